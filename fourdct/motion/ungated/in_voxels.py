"""A motion and a view's geometry, in the voxel indices that the warping kernels work in."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.kernels.lanes import WIDTH
from fourdct.kernels.separable import separable
from fourdct.motion.spline import basis
from fourdct.recon.fan_beam.lags import lags_of
from fourdct.recon.fan_beam.parallel import ParallelViews


def whole_vectors(grid: Grid) -> Grid:
    """The grid, continued along x to a whole number of vectors."""
    return replace(grid, size=(grid.size[0] + -grid.size[0] % WIDTH, *grid.size[1:]))


def fields_in_voxels(deformation: Deformation, grid: Grid) -> np.ndarray:
    """(6, z, y, x): the velocity along x, y and z, and then the acceleration."""
    points = deformation.control_grid
    bases = [basis(points, axis, grid.centres(axis)) for axis in (2, 1, 0)]
    fields = deformation.fields / np.reshape(grid.spacing, (3, 1, 1, 1))
    return separable(bases, fields.reshape(6, *points.shape))


def linear_terms(views: ParallelViews, chosen: Iterable[int], grid: Grid) -> np.ndarray:
    """(view, kind, 4): three things about a voxel, each as its coefficients of (1, k, j, i).

    They are its lag; its rise above the source, in half-heights of the detector; and its distance
    from the source, over that of the axis.
    """
    helix, lags, terms = views.helix, lags_of(views), []
    (dx, dy, dz), (x0, y0, z0) = grid.spacing, grid.origin
    one, z = np.array([1, 0, 0, 0]), np.array([z0, dz, 0, 0])
    y, x = np.array([y0, 0, dy, 0]), np.array([x0, 0, 0, dx])
    for view in chosen:
        angle, side = views.angles[views.direction_of[view]], views.sides[view]
        cos, sin = side * np.cos(angle), side * np.sin(angle)
        fan = (x * cos + y * sin) / helix.distance
        lag = lags.starts[view] * one + lags.per_z * z + lags.per_fan * fan
        rise = z - (views.heights[view] + helix.middle) * one - views.beam.climb * fan
        terms.append([lag, rise / helix.reach, one + (y * cos - x * sin) / helix.distance])
    return np.array(terms, np.float32)
