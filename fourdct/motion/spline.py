"""Cubic B-splines on a grid of control points."""

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Deformation, Grid
from fourdct.kernels.separable import along, separable


def control_grid_over(grid: Grid, spacing: tuple[float, float, float]) -> Grid:
    """The fewest control points, centred on `grid`, whose splines cover its voxels."""
    spans = np.ceil(np.multiply(grid.size, grid.spacing) / spacing)
    return grid.resized(tuple(spans.astype(int) + 3), spacing)


def taps(points: Grid, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of the four control points that reach each place, and their weights.

    Beyond the control points, a spline keeps its last value.
    """
    spans = points.size[axis] - 3
    at = np.clip((places - points.origin[axis]) / points.spacing[axis] - 1, 0, spans)
    first = np.minimum(at.astype(np.int64), spans - 1)
    t = at - first
    u = 1 - t
    weights = np.stack([u**3, 4 - 3 * t**2 * (1 + u), 4 - 3 * u**2 * (1 + t), t**3], axis=1) / 6
    return first, weights.astype(np.float32)


def basis(points: Grid, axis: int, places: np.ndarray) -> sparse.csr_array:
    """(place, control point): the matrix that evaluates a spline along one axis."""
    first, weights = taps(points, axis, places)
    columns = (first[:, None] + np.arange(4)).ravel()
    starts = 4 * np.arange(len(places) + 1)
    return sparse.csr_array((weights.ravel(), columns, starts), (len(places), points.size[axis]))


def displacement(deformation: Deformation, state: np.ndarray, grid: Grid) -> np.ndarray:
    """(axis, z, y, x) in mm: from each voxel in that state to its tissue in the reference."""
    matrices = [basis(deformation.control_grid, axis, grid.centres(axis)) for axis in (2, 1, 0)]
    return separable(matrices, np.tensordot(state, deformation.fields, 1))


def displacement_at(field: np.ndarray, control_grid: Grid, places: np.ndarray) -> np.ndarray:
    """(place, axis): one field (axis, z, y, x), evaluated at places (place, xyz)."""
    at = (places - control_grid.origin) / control_grid.spacing
    at = at.clip(1, np.subtract(control_grid.size, 2))[:, ::-1].T
    return np.transpose(
        [ndimage.map_coordinates(axis, at, float, prefilter=False) for axis in field]
    )


def without_motion(grid: Grid, surrogates: np.ndarray) -> Deformation:
    """Fields of zero for these surrogates, on the fewest control points."""
    points, count = control_grid_over(grid, (1000, 1000, 1000)), surrogates.shape[1]
    fields = np.zeros((count, 3, *points.shape), np.float32)
    density = np.zeros((count, points.size[2]), np.float32)
    return Deformation(surrogates.astype(np.float32), fields, density, points)


def on_control_grid(deformation: Deformation, control_grid: Grid) -> Deformation:
    """The nearest deformation on other control points."""
    if control_grid == deformation.control_grid:
        return deformation
    matrices = [_transfer(deformation.control_grid, control_grid, axis) for axis in (2, 1, 0)]
    fields, density = (
        separable(matrices, deformation.fields),
        along(matrices[0], deformation.density, 1),
    )
    return Deformation(deformation.surrogates, fields, density, control_grid)


def _transfer(old: Grid, new: Grid, axis: int) -> sparse.csr_array:
    """(new, old): the least-squares fit of one set of splines to another, along an axis."""
    low, high = new.centres(axis)[[1, -2]]
    places = np.linspace(low, high, 4 * max(old.size[axis], new.size[axis]))
    have, want = (basis(points, axis, places).toarray().astype(float) for points in (old, new))
    return sparse.csr_array(np.linalg.solve(want.T @ want, want.T @ have))
