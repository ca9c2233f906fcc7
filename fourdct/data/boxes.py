"""Boxes, as (axis, 2) in mm, and the grids that cover them."""

import numpy as np

from fourdct.data import Grid


def describe_box(box: np.ndarray) -> str:
    ranges = (
        f"{axis} = {low:.0f} to {high:.0f}" for axis, (low, high) in zip("xyz", box, strict=True)
    )
    return f"{', '.join(ranges)} mm"


def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.column_stack([np.maximum(a[:, 0], b[:, 0]), np.minimum(a[:, 1], b[:, 1])])


def widened(box: np.ndarray, by: np.ndarray | float) -> np.ndarray:
    return box + np.multiply.outer(by, [-1, 1])


def box_of(places: np.ndarray) -> np.ndarray:
    """The bounding box of places (xyz, ...)."""
    return np.array([(axis.min(), axis.max()) for axis in places], float)


def in_box(places: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether each of the places (xyz, ...) lies in the box."""
    sides = [(axis >= low) & (axis <= high) for axis, (low, high) in zip(places, box, strict=True)]
    return np.logical_and.reduce(sides)


def covering(box: np.ndarray, spacing: np.ndarray | tuple, through: tuple = (0, 0, 0)) -> Grid:
    """The smallest grid whose centres span the box, and that would have one at `through`."""
    low, high = (box.T - through) / spacing
    first, last = np.floor(low), np.floor(high) + 1
    return Grid(tuple(last - first + 1), tuple(spacing), tuple(through + first * spacing))


def places_of(grid: Grid) -> np.ndarray:
    """(xyz, z, y, x): the centre of every voxel, in mm."""
    axes = (grid.centres(axis).astype(np.float32) for axis in (2, 1, 0))
    return np.array(np.meshgrid(*axes, indexing="ij", copy=False)[::-1])


def indices_in(grid: Grid, places: np.ndarray) -> np.ndarray:
    """(zyx, ...): the fractional indices of places (xyz, ...)."""
    return np.array([(places[a] - grid.origin[a]) / grid.spacing[a] for a in (2, 1, 0)])
