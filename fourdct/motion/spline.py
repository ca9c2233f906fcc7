"""Cubic B-splines on a grid of knots."""

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Deformation, Grid
from fourdct.kernels.separable import along, separable


def knots_over(grid: Grid, spacing: tuple[float, float, float]) -> Grid:
    """The fewest knots, centred on `grid`, whose splines cover its voxels."""
    spans = np.ceil(np.multiply(grid.size, grid.spacing) / spacing)
    return grid.resized(tuple(spans.astype(int) + 3), spacing)


def taps(knots: Grid, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of the four knots that reach each place, and their weights.

    Beyond the knots, a spline keeps its last value.
    """
    spans = knots.size[axis] - 3
    at = np.clip((places - knots.origin[axis]) / knots.spacing[axis] - 1, 0, spans)
    first = np.minimum(at.astype(np.int64), spans - 1)
    t = at - first
    u = 1 - t
    weights = np.stack([u**3, 4 - 3 * t**2 * (1 + u), 4 - 3 * u**2 * (1 + t), t**3], axis=1) / 6
    return first, weights.astype(np.float32)


def basis(knots: Grid, axis: int, places: np.ndarray) -> sparse.csr_array:
    """(place, knot): the matrix that evaluates a spline along one axis."""
    first, weights = taps(knots, axis, places)
    columns = (first[:, None] + np.arange(4)).ravel()
    starts = 4 * np.arange(len(places) + 1)
    return sparse.csr_array((weights.ravel(), columns, starts), (len(places), knots.size[axis]))


def displacement(deformation: Deformation, state: np.ndarray, grid: Grid) -> np.ndarray:
    """(axis, z, y, x) in mm: from each voxel in that state to its tissue in the reference."""
    matrices = [basis(deformation.knots, axis, grid.centres(axis)) for axis in (2, 1, 0)]
    return separable(matrices, np.tensordot(state, deformation.fields, 1))


def displacement_at(field: np.ndarray, knots: Grid, places: np.ndarray) -> np.ndarray:
    """(place, axis): as `displacement`, for one field (axis, z, y, x) at places (place, xyz)."""
    at = np.clip((places - knots.origin) / knots.spacing, 1, np.subtract(knots.size, 2))[:, ::-1].T
    return np.transpose(
        [ndimage.map_coordinates(axis, at, float, prefilter=False) for axis in field]
    )


def on_knots(deformation: Deformation, knots: Grid) -> Deformation:
    """The nearest deformation on other knots."""
    if knots == deformation.knots:
        return deformation
    matrices = [_transfer(deformation.knots, knots, axis) for axis in (2, 1, 0)]
    fields, density = (
        separable(matrices, deformation.fields),
        along(matrices[0], deformation.density, 1),
    )
    return Deformation(deformation.courses, fields, density, knots)


def _transfer(old: Grid, new: Grid, axis: int) -> sparse.csr_array:
    low, high = new.centres(axis)[[1, -2]]
    places = np.linspace(low, high, 4 * max(old.size[axis], new.size[axis]))
    have, want = (basis(knots, axis, places).toarray() for knots in (old, new))
    return sparse.csr_array(np.linalg.lstsq(want.astype(float), have, rcond=None)[0])
