"""Boxes, as (axis, 2) in mm: where a motion is known, and the grids that cover them."""

import numpy as np

from fourdct.data import Grid, Motion
from fourdct.progress import quietly
from fourdct.recon.memory import check_memory
from fourdct.recon.warped import known_grid


def known_box(motion: Motion) -> np.ndarray:
    return motion.registration.region if motion.registration else motion.grid.box


def usual_grid(motion: Motion) -> Grid:
    """That of `mc_recon`'s images."""
    return known_grid(motion.registration) if motion.registration else motion.grid


def check_room(grid: Grid, bytes_a_voxel: float, name: str) -> None:
    with quietly():
        check_memory(bytes_a_voxel * np.prod(grid.size, dtype=float), name, str(grid))


def box_of(places: np.ndarray) -> np.ndarray:
    """Of places (xyz, ...)."""
    return np.array([(axis.min(), axis.max()) for axis in places], float)


def in_box(places: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Of places (xyz, ...)."""
    sides = [(axis >= low) & (axis <= high) for axis, (low, high) in zip(places, box, strict=True)]
    return np.logical_and.reduce(sides)


def covering(box: np.ndarray, spacing: np.ndarray | tuple, through: tuple = (0, 0, 0)) -> Grid:
    """The smallest grid whose centres span the box, and that would have one at `through`."""
    low, high = (box.T - through) / spacing
    first, last = np.floor(low), np.floor(high) + 1
    return Grid(tuple(last - first + 1), tuple(spacing), tuple(through + first * spacing))


def places_of(grid: Grid) -> np.ndarray:
    """(xyz, z, y, x)"""
    axes = (grid.centres(axis).astype(np.float32) for axis in (2, 1, 0))
    return np.array(np.meshgrid(*axes, indexing="ij", copy=False)[::-1])


def indices_in(grid: Grid, places: np.ndarray) -> np.ndarray:
    """(zyx, ...): the fractional indices of places (xyz, ...)."""
    return np.array([(places[a] - grid.origin[a]) / grid.spacing[a] for a in (2, 1, 0)])
