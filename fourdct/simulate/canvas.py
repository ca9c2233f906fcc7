"""Painting shapes into a volume, with soft edges."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fourdct.data import Grid
from fourdct.data.grid import Triple
from fourdct.kernels.simulate.phantom import blend_tubes

EDGE_VOXELS = 1.7
"""Wide enough that an edge looks the same wherever it falls between voxels."""
SHEET_VOXELS = 2**17


def tube_along(path: ArrayLike, radius: float) -> np.ndarray:
    """The tubes that join a path's points: rows of one end, the other end and the radius."""
    points = np.asarray(path, float)
    return np.column_stack([points[:-1], points[1:], np.full(len(points) - 1, radius)])


def ellipsoid(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, centre: Triple, radii: Triple
) -> np.ndarray:
    """Signed distance in mm, negative inside; accurate near the surface."""
    u, v, w = (((p - c) / r) ** 2 for p, c, r in zip((x, y, z), centre, radii, strict=True))
    level = np.sqrt(u + v + w) + 1e-6
    slope = np.sqrt(u / radii[0] ** 2 + v / radii[1] ** 2 + w / radii[2] ** 2) + 1e-9
    return (level - 1) * level / slope


class Canvas:
    """A volume in which each shape covers those painted before it."""

    def __init__(self, grid: Grid, values: np.ndarray) -> None:
        self.grid, self.values = grid, values
        x, y, z = (grid.centres(axis).astype(np.float32) for axis in range(3))
        self.points = x[None, None, :], y[None, :, None], z[:, None, None]

    @classmethod
    def blank(cls, grid: Grid, value: float) -> "Canvas":
        return cls(grid, np.full(grid.shape, value, np.float32))

    def sheets(self) -> Iterator[tuple["Canvas", slice]]:
        """Yields a few slices at a time: painting is several times faster within the cache."""
        grid = self.grid
        step = max(SHEET_VOXELS // self.values[0].size, 1)
        for first in range(0, grid.size[2], step):
            slices = slice(first, first + step)
            z = grid.centres(2)[slices]
            part = Grid((*grid.size[:2], len(z)), grid.spacing, (*grid.origin[:2], z[0]))
            yield Canvas(part, self.values[slices]), slices

    def cover(self, distance: np.ndarray) -> np.ndarray:
        """The share of each voxel that lies where `distance` is negative."""
        return np.clip(0.5 - distance / (EDGE_VOXELS * self.grid.spacing[0]), 0, 1)

    def fill(self, distance: np.ndarray, value: float | np.ndarray) -> None:
        self.values += self.cover(distance) * (value - self.values)

    def blob(self, centre: Triple, radii: Triple, value: float) -> None:
        reach = np.add(radii, EDGE_VOXELS * self.grid.spacing[0])
        i, j, k = (
            slice(*np.searchsorted(axis.ravel(), (middle - half, middle + half)))
            for axis, middle, half in zip(self.points, centre, reach, strict=True)
        )
        x, y, z = self.points
        cover = self.cover(ellipsoid(x[..., i], y[:, j], z[k], centre, radii))
        self.values[k, j, i] += cover * (value - self.values[k, j, i])

    def tubes(self, tubes: np.ndarray, value: float, thicker: float = 0.0) -> None:
        origin, step = self.grid.origin, self.grid.spacing[0]
        in_voxels = (tubes - (*origin, *origin, -thicker)) / step
        blend_tubes(self.values, in_voxels, float(value), EDGE_VOXELS)
