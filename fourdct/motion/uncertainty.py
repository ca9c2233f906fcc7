"""The radius about a tracked place that should hold the true one nine times in ten.

It is a sum in quadrature, whose factors were fitted to scans with known truth. docs/check.md has
the terms.
"""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Image, Moments, Motion, Source
from fourdct.data.boxes import indices_in
from fourdct.errors import DataError
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.spline import displacement_at
from fourdct.motion.states import States, choose_states
from fourdct.motion.verdict import history_of

FLOOR_MM = 0.1
DRIFT = 0.15
"""Of the usual breath's RMS there. No slice shows a slow drift of the baseline."""
IRREGULARITY, UNSEEN = 1.5, 1.5
"""Of a moment's median departure from that breath: always, and if its slices show nothing."""
DEPARTURE = 0.2
"""Of this moment's own."""
MISMATCH = 13.0
"""Of the shift that the slices still show there, which is only the visible part of an error."""
MOST_MOMENTS = 97


def uncertainty(motion: Motion, places: np.ndarray, states: States) -> np.ndarray | None:
    """(place, state) in mm, for places (place, xyz). None if its check could not tell."""
    spread, breath = motion.check.spread if motion.check else None, motion.representative_breath
    if spread is None or breath is None:
        return None
    points = motion.deformation.control_grid
    fields = np.array([displacement_at(f, points, places) for f in motion.deformation.fields])
    gram = np.einsum("kpa,lpa->pkl", fields, fields).reshape(len(places), -1).astype(np.float32)

    def squares(changes: np.ndarray) -> np.ndarray:
        products = np.einsum("sk,sl->skl", changes, changes).reshape(len(changes), -1)
        return (gram @ products.T.astype(np.float32)).clip(0)

    if states.moments is None:
        # The representative breath has no departure; the deepest has that from its nearest state.
        apart = states.values[:, None] - breath
        own = apart[np.arange(len(apart)), np.abs(apart).sum(axis=2).argmin(axis=1)]
        unseen = np.full(len(own), spread.unseen.mean())
    else:
        own, unseen = spread.departures[states.moments], spread.unseen[states.moments]
    some = spread.departures[spread_evenly(len(spread.departures), MOST_MOMENTS)]
    usual = np.median(squares(some), axis=1, keepdims=True)
    at = indices_in(spread.grid, places.T)
    misses = ndimage.map_coordinates(spread.misses, at, order=1, mode="nearest")[:, None]
    return np.sqrt(
        FLOOR_MM**2
        + DRIFT**2 * squares(breath).mean(axis=1, keepdims=True)
        + (IRREGULARITY**2 + (UNSEEN * unseen) ** 2) * usual
        + DEPARTURE**2 * squares(own)
        + (MISMATCH * misses) ** 2
    )


def uncertainty_map(
    motion: Motion, *, at: Moments | None = None, state: str | None = None, grid: Grid | None = None
) -> Image:
    """The `uncertainty_mm` of `track` for each voxel of the volumes that `mc_recon` would give."""
    states, name = choose_states(motion, at, state), motion.source.name
    if motion.check is None or (spread := motion.check.spread) is None:
        raise DataError(
            f"{name}: has no uncertainty; only a fit by this version to a breathing patient's "
            "sorted 4D CT or cine slices has one"
        )
    grid, coarse = grid or motion.image_grid, spread.grid
    check_grid_fits(grid, 4 * len(states.values), name)
    radii = uncertainty(motion, coarse.places(np.ones(coarse.shape, bool)), states)
    assert radii is not None
    voxels = radii.T.reshape(-1, *coarse.shape).astype(np.float32)
    for axis in range(3):
        # Beyond the scan it keeps its last value, where resampling would give air.
        units = np.eye(coarse.size[axis])
        weights = [np.interp(grid.centres(axis), coarse.centres(axis), unit) for unit in units]
        voxels = np.tensordot(voxels, np.array(weights, np.float32), (3 - axis, 0))
        voxels = np.moveaxis(voxels, -1, 3 - axis)
    source, voxels = Source(name, history=history_of(motion)), np.ascontiguousarray(voxels)
    return Image(voxels, grid, states.phases, states.labels, "mm", source=source)
