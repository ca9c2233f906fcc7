"""Choosing the candidates that join best along the table: step 2 of Werner et al. 2017.

The paper's artifactness is how much less two adjacent slices correlate than their neighbours do.
Anatomy raises it too, and a path that lowers it slice by slice bends the diaphragm. Raw data
allow a cleaner test: the slice where one breath takes over from the next is made from each of
them, so that its two images differ by motion alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fourdct.data import Binning, Grid, ProjectionScan
from fourdct.errors import DataError
from fourdct.metrics.slab_boundary import standardised
from fourdct.progress import log
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.recon.fan_beam.planes import reconstruct_planes
from fourdct.recon.fan_beam.spiral import Spiral
from fourdct.recon.ramp import Filter

DRAFT_PIXELS, DRAFT_THICKNESS_MM = 128, 3.0
"""Candidates are compared in drafts of the whole field, so the choice is the same for any grid."""
OFF_CENTRE_COST = 0.3
"""The cost of a pass's outermost candidates, in the bin's mean mismatch before any choice.

Without it, whole bins would drift towards exhale, where all breaths agree.
"""
LEAST_MISMATCH = 1e-5
"""Below this, rounding would choose."""


def with_least_artifacts(scan: ProjectionScan, binning: Binning, water: float) -> Binning:
    """Rebins with the candidate of each pass that makes consecutive breaths join best."""
    if (candidates := binning.candidates) is None:
        raise DataError(
            f"{binning.source.name}: has no candidates for --least-artifacts to choose from; "
            "make it with bin-reference"
        )
    spiral, middle = Spiral.of(scan), candidates.views.shape[1] // 2
    bins, views = candidates.bins, candidates.views
    joins = np.flatnonzero(bins[:-1] == bins[1:])
    mismatches = _mismatches(scan, spiral, np.stack([views[joins], views[joins + 1]], 1), water)
    choices = np.full(len(views), middle)
    for index in np.unique(bins[joins]):
        edges = mismatches[bins[joins] == index]
        usual = max(edges[:, middle, middle].mean(), LEAST_MISMATCH)
        off_centre = OFF_CENTRE_COST * usual * np.linspace(-1, 1, 2 * middle + 1) ** 2
        choices[bins == index] = shortest_path(edges, off_centre)
    if len(joins):
        chosen = mismatches[np.arange(len(joins)), choices[joins], choices[joins + 1]]
        log.info(
            "%s: the best of %d candidates bring the mismatch (1 - correlation) at %d joins "
            "between breaths from %.2g to %.2g on average",
            *(spiral.name, views.shape[1], len(joins)),
            *(mismatches[:, middle, middle].mean(), chosen.mean()),
        )
    moments = views[np.arange(len(views)), choices]
    gates = [spiral.gate(moments[bins == index]) for index in range(len(binning.labels))]
    return replace(binning, weights=np.array(gates))


def shortest_path(edges: np.ndarray, nodes: np.ndarray) -> list[int]:
    """Finds the cheapest path through the layers, whose `edges` are (layer, from, to)."""
    totals, ways_in = nodes, []
    for costs in edges:
        through = totals[:, None] + costs + nodes
        totals = through.min(axis=0)
        ways_in.append(through.argmin(axis=0))
    path = [int(totals.argmin())]
    for way in reversed(ways_in):
        path.append(int(way[path[-1]]))
    return path[::-1]


def _mismatches(
    scan: ProjectionScan, spiral: Spiral, moments: np.ndarray, water: float
) -> np.ndarray:
    """Gives 1 - correlation (join, earlier, later) between the drafts of two passes' candidates."""
    (joins, _, count), helix = moments.shape, spiral.helix
    if not joins:
        return np.empty((0, count, count))
    pixel = max(2 * helix.radius / DRAFT_PIXELS, helix.pixel)
    across = int(2 * helix.radius / pixel)
    corner = -(across - 1) * pixel / 2
    grid = Grid((across, across, 1), (pixel, pixel, DRAFT_THICKNESS_MM), (corner, corner, 0))
    smooth = Filter("shepp-logan", helix.pixel / pixel, DRAFT_THICKNESS_MM)
    heights = helix.heights[moments[..., count // 2]].mean(axis=1) + helix.middle
    drafts = reconstruct_planes(
        ParallelViews(scan, helix, grid, smooth, water, True),
        grid,
        np.repeat(heights, 2 * count),
        _HalfTurns(spiral, moments.ravel()),
    )
    mismatches = np.empty((joins, count, count))
    for join, planes in enumerate(drafts.reshape(joins, 2 * count, -1)):
        earlier, later = np.split(np.array([standardised(plane) for plane in planes]), 2)
        mismatches[join] = 1 - earlier @ later.T
    return mismatches


class _HalfTurns(Sequence[np.ndarray]):
    """A gate for each moment, made when it is asked for: a long scan's would fill gigabytes."""

    def __init__(self, spiral: Spiral, moments: np.ndarray) -> None:
        self._spiral, self._moments = spiral, moments

    def __len__(self) -> int:
        return len(self._moments)

    def __getitem__(self, index: Any) -> Any:
        return self._spiral.gate([self._moments[index]])
