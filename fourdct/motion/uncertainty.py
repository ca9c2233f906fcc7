"""The radius about a tracked place that should hold the true one nine times in ten.

It is a sum in quadrature, whose factors were fitted to scans with known truth. docs/check.md has
the terms.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fourdct.data import (
    Acquisition,
    ConeBeamViews,
    Grid,
    Image,
    Moments,
    Motion,
    Registered,
    Slabs,
    SortedHelical,
    Source,
    SpiralFrames,
    Ungated,
)
from fourdct.data.boxes import indices_in
from fourdct.data.check import Spread
from fourdct.errors import DataError
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.spline import displacement_at
from fourdct.motion.states import States, choose_states
from fourdct.motion.verdict import history_of

MOST_MOMENTS = 97


class Factors(NamedTuple):
    """Each is the factor of one term, at one place."""

    floor_mm: float
    drift: float
    """Of the usual breath's RMS. No slice shows a slow drift of the baseline."""
    irregularity: float
    unseen: float
    """Of a moment's median departure from that breath: always, and if its data show nothing."""
    departure: float
    unseen_departure: float
    """Of this moment's own, likewise."""
    mismatch: float
    """Of the shift that the data still show, which is only the visible part of an error."""


FACTORS: dict[type[Acquisition], Factors] = {
    **dict.fromkeys((Slabs, SortedHelical), Factors(0.1, 0.15, 1.5, 1.5, 0.2, 0, 13)),
    SpiralFrames: Factors(0.6, 0.22, 1.3, 1.0, 0.2, 0, 8),
    Registered: Factors(0.6, 0.25, 0, 1.3, 0.25, 0, 8),
    ConeBeamViews: Factors(0.7, 0.1, 0.9, 1.3, 0.6, 0.9, 7),
    Ungated: Factors(0.7, 0.22, 0, 0, 0.4, 0, 12),
}


def uncertainty(motion: Motion, places: np.ndarray, states: States) -> np.ndarray | None:
    """(place, state) in mm, for places (place, xyz). None if its check could not tell."""
    if motion.check is None or (spread := motion.check.spread) is None:
        return None
    factors, terms = FACTORS[type(motion.acquisition)], _terms(motion, spread, places, states)
    total = np.zeros((len(places), len(states.values)), np.float32)
    for factor, squares in zip(factors, terms, strict=True):
        total += factor**2 * squares
    return np.sqrt(total)


def _terms(
    motion: Motion, spread: Spread, places: np.ndarray, states: States
) -> tuple[np.ndarray | float, ...]:
    """The square of what each of the `Factors` multiplies. They broadcast to (place, state)."""
    points = motion.deformation.control_grid
    fields = np.array([displacement_at(f, points, places) for f in motion.deformation.fields])
    gram = np.einsum("kpa,lpa->pkl", fields, fields).reshape(len(places), -1).astype(np.float32)

    def squares(changes: np.ndarray) -> np.ndarray:
        products = np.einsum("sk,sl->skl", changes, changes).reshape(len(changes), -1)
        return (gram @ products.T.astype(np.float32)).clip(0)

    at = indices_in(spread.grid, places.T)
    misses = ndimage.map_coordinates(spread.misses, at, order=1, mode="nearest")[:, None] ** 2
    if motion.breaths is None:
        # An ungated slice is its own reference, and was in the beam for about a turn.
        turns = np.abs(states.values[:, 0])
        reach = np.maximum(turns, 2 * turns**2) ** 2
        speeds = squares(np.eye(2)).sum(axis=1, keepdims=True)
        return reach, reach * speeds, 0, 0, squares(states.values), 0, reach * misses
    breath = motion.representative_breath
    breath = motion.breaths.mid_position[None] if breath is None else breath
    if states.moments is None:
        # The representative breath has no departure; the deepest has that from its nearest state.
        apart = states.values[:, None] - breath
        own = apart[np.arange(len(apart)), np.abs(apart).sum(axis=2).argmin(axis=1)]
        unseen = np.full(len(own), spread.unseen.mean())
    else:
        own, unseen = spread.departures[states.moments], spread.unseen[states.moments]
    some = spread.departures[spread_evenly(len(spread.departures), MOST_MOMENTS)]
    usual, own = np.median(squares(some), axis=1, keepdims=True), squares(own)
    depth = squares(breath - breath.mean(axis=0)).mean(axis=1, keepdims=True)
    return 1, depth, usual, unseen**2 * usual, own, unseen**2 * own, misses


def uncertainty_map(
    motion: Motion, *, at: Moments | None = None, state: str | None = None, grid: Grid | None = None
) -> Image:
    """The `uncertainty_mm` of `track` for each voxel of the volumes that `mc_recon` would give.

    For an ungated scan's one volume, it is that of half a turn after the source passed.
    """
    name = motion.source.name
    if motion.breaths is None and at is None and state is None:
        states = States(np.array([[0.5, 0.25]]))
    else:
        states = choose_states(motion, at, state)
    if motion.check is None or (spread := motion.check.spread) is None:
        raise DataError(
            f"{name}: has no uncertainty; only a fit by this version to a breathing patient has one"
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
