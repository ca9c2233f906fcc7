"""Between the reference and any one State, also a phase whose slabs each have their own."""

from typing import NamedTuple

import numpy as np

from fourdct.data import Grid, Motion
from fourdct.motion.inverse import inverse_at
from fourdct.motion.spline import displacement, displacement_at
from fourdct.motion.states import State


class Slab(NamedTuple):
    """The range of z, in mm, over which a State has these surrogates."""

    low: float
    high: float
    values: np.ndarray

    def distance(self, z: np.ndarray) -> np.ndarray:
        """How far outside it each z lies."""
        return np.maximum(np.maximum(self.low - z, z - self.high), 0)


def slabs_of(motion: Motion, state: State) -> list[Slab]:
    """They cover every z, in order."""
    if state.by_slice is None:
        return [Slab(-np.inf, np.inf, state.values)]
    starts = 1 + np.flatnonzero(np.diff(state.by_slice, axis=0).any(axis=1))
    seams = (motion.grid.centres(2)[starts] - motion.grid.spacing[2] / 2).tolist()
    return list(map(Slab, [-np.inf, *seams], [*seams, np.inf], state.by_slice[[0, *starts]]))


def shifts_on(motion: Motion, state: State, grid: Grid) -> np.ndarray:
    """(axis, z, y, x) in mm: from each voxel in that state to its tissue in the reference."""
    parts = []
    for slab in slabs_of(motion, state):
        first, last = np.searchsorted(grid.centres(2), (slab.low, slab.high))
        if last > first:
            part = grid if last - first == grid.size[2] else grid.part(np.s_[first:last, :, :])
            parts.append(displacement(motion.deformation, slab.values, part))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def to_reference(motion: Motion, state: State, places: np.ndarray) -> np.ndarray:
    """(place, xyz): where the reference has the tissue that `state` has at those places."""
    deformation, home = motion.deformation, places.astype(float)
    for slab in slabs_of(motion, state):
        own = (places[:, 2] >= slab.low) & (places[:, 2] < slab.high)
        field = np.tensordot(slab.values, deformation.fields, 1)
        home[own] += displacement_at(field, deformation.control_grid, places[own])
    return home


def from_reference(motion: Motion, state: State, home: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `to_reference`, and whether each place is lost, having none.

    Tissue that fell between two slabs is lost, and is placed as in the nearer of them.
    """
    deformation, places = motion.deformation, home.astype(float)
    lost, apart = np.ones(len(home), bool), np.full(len(home), np.inf)
    for slab in slabs_of(motion, state):
        field, busy = np.tensordot(slab.values, deformation.fields, 1), np.flatnonzero(apart > 0)
        found, unsolved = inverse_at(field, deformation.control_grid, home[busy], home[busy])
        distance = slab.distance(found[:, 2])
        better = distance < apart[busy]
        for kept, new in ((places, found), (lost, unsolved), (apart, distance)):
            kept[busy[better]] = new[better]
    return places, lost | (apart > motion.grid.spacing[2] / 2)
