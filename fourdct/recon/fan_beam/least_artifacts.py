"""Choosing the candidates that join best along the table: step 2 of Werner et al. 2017.

The paper's artifactness is how much less two adjacent slices correlate than their neighbours do.
Anatomy raises it too, and a path that lowers it slice by slice bends the diaphragm. Raw data
allow a cleaner test: the slice where one breath takes over from the next is made from each of
them, so that its two images differ by motion alone.

The paper's candidates all have about the trace's amplitude. A marker can move further in one
breath while the diaphragm does not, so the moment of the same phase is a candidate too.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from fourdct.data import Binning, Grid, ProjectionScan
from fourdct.errors import DataError
from fourdct.progress import log
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.recon.fan_beam.planes import reconstruct_planes
from fourdct.recon.fan_beam.spiral import Spiral
from fourdct.recon.ramp import Filter
from fourdct.threads import in_threads

DRAFT_PIXELS, DRAFT_THICKNESS_MM = 128, 3.0
"""Candidates are compared in drafts of the whole field, so the choice is the same for any grid."""
OFF_CENTRE_COST = 0.3
"""The cost of a pass's outermost candidates, in the bin's mean mismatch before any choice.

Without it, whole bins would drift towards exhale, where all breaths agree.
"""
LEAST_MISMATCH = 1e-5
"""Below this, rounding would choose."""
TOWARDS_PHASE = np.array([0.5, 1.0])
"""Further candidates lie these shares of the way from the middle one to the state's phase."""
CONTRAST_PIXELS, FAINT_HU = 5, 100.0
"""Differences count relative to the contrast within so many pixels, or else the skin would outweigh
the lung's vessels. Fainter contrast than the second may be a half turn's streaks."""


def with_least_artifacts(scan: ProjectionScan, binning: Binning, water: float) -> Binning:
    """Rebins with the candidate of each pass that makes consecutive breaths join best."""
    if (candidates := binning.candidates) is None:
        raise DataError(
            f"{binning.source.name}: has no candidates for --least-artifacts to choose from; "
            "make it with bin-reference"
        )
    spiral, middle = Spiral.of(scan), candidates.views.shape[1] // 2
    bins, centres = candidates.bins, candidates.views[:, middle]
    to_phase = np.outer(_at_phase(binning, bins, centres) - centres, TOWARDS_PHASE).astype(int)
    views = np.hstack([candidates.views, centres[:, None] + to_phase])
    off_centre = OFF_CENTRE_COST * np.append(np.linspace(-1, 1, 2 * middle + 1), TOWARDS_PHASE) ** 2
    joins = np.flatnonzero(bins[:-1] == bins[1:])
    heights = spiral.helix.heights[[centres[joins], centres[joins + 1]]].mean(axis=0)
    pairs = np.stack([views[joins], views[joins + 1]], axis=1)
    mismatches = _mismatches(scan, spiral, pairs, heights + spiral.helix.middle, water)
    choices = np.full(len(views), middle)
    for index in np.unique(bins[joins]):
        edges = mismatches[bins[joins] == index]
        usual = max(edges[:, middle, middle].mean(), LEAST_MISMATCH)
        choices[bins == index] = shortest_path(edges, usual * off_centre)
    if len(joins):
        chosen = mismatches[np.arange(len(joins)), choices[joins], choices[joins + 1]]
        log.info(
            "%s: %d candidates and the phase bring the mismatch at %d joins between breaths from "
            "%.2g to %.2g on average",
            *(spiral.name, candidates.views.shape[1], len(joins)),
            *(mismatches[:, middle, middle].mean(), chosen.mean()),
        )
    moments = views[np.arange(len(views)), choices]
    gates = [spiral.gate(moments[bins == index]) for index in range(len(binning.labels))]
    return replace(binning, weights=np.array(gates))


def _at_phase(binning: Binning, bins: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Gives the view nearest to each of these at which the breath had its bin's phase.

    If the scan did not see that moment, the view stands for itself.
    """
    if binning.phases is None or binning.record is None or binning.record.phases is None:
        return views
    breaths = np.maximum.accumulate(np.unwrap(binning.record.phases, period=1))
    phases = np.array(binning.phases)[bins] / 100
    wanted = phases + np.rint(breaths[views] - phases)
    seen = (wanted >= breaths[0]) & (wanted <= breaths[-1])
    return np.where(seen, np.searchsorted(breaths, wanted), views)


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
    scan: ProjectionScan, spiral: Spiral, moments: np.ndarray, heights: np.ndarray, water: float
) -> np.ndarray:
    """Compares (join, earlier, later) the drafts of two passes' candidates at these heights."""
    (joins, _, count), helix = moments.shape, spiral.helix
    if not joins:
        return np.empty((0, count, count))
    pixel = max(2 * helix.radius / DRAFT_PIXELS, helix.pixel)
    across = int(2 * helix.radius / pixel)
    corner = -(across - 1) * pixel / 2
    grid = Grid((across, across, 1), (pixel, pixel, DRAFT_THICKNESS_MM), (corner, corner, 0))
    smooth = Filter("shepp-logan", helix.pixel / pixel, DRAFT_THICKNESS_MM)
    drafts = reconstruct_planes(
        ParallelViews(scan, helix, grid, smooth, water, extend=True, draft=True),
        grid,
        np.repeat(heights, 2 * count),
        _HalfTurns(spiral, moments.ravel()),
    )
    by_join = drafts.reshape(joins, 2 * count, across, across)
    return np.array(in_threads(lambda planes: _differences(planes / water * 1000), by_join))


def _differences(planes: np.ndarray) -> np.ndarray:
    """Gives the mean square (earlier, later) between the first half of the planes and the rest."""
    means, squares = (
        ndimage.uniform_filter(values, CONTRAST_PIXELS, axes=(1, 2))
        for values in (planes, planes**2)
    )
    contrast = np.sqrt((squares - means**2).mean(axis=0) + FAINT_HU**2)
    earlier, later = np.split(planes / contrast, 2)
    return np.array([((later - plane) ** 2).mean(axis=(1, 2)) for plane in earlier])


class _HalfTurns(Sequence[np.ndarray]):
    """A gate for each moment, made when it is asked for: a long scan's would fill gigabytes."""

    def __init__(self, spiral: Spiral, moments: np.ndarray) -> None:
        self._spiral, self._moments = spiral, moments

    def __len__(self) -> int:
        return len(self._moments)

    def __getitem__(self, index: Any) -> Any:
        return self._spiral.gate([self._moments[index]])
