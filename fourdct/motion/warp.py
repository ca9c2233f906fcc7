"""A reference image, and how it looks in any state of a deformation (Huang 2024, eq. 2)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.kernels.lanes import WIDTH
from fourdct.kernels.motion import warp
from fourdct.kernels.separable import along
from fourdct.motion.spline import basis, taps
from fourdct.motion.surrogates import MAIN
from fourdct.threads import in_threads


@dataclass(frozen=True, eq=False)
class Trend:
    """A change of each voxel with the main surrogate, for what no smooth motion makes, such as
    lung that opens the recess between the ribs and the diaphragm."""

    values: np.ndarray
    """(z, y, x): HU for a unit of the surrogate."""
    limit: float
    """The surrogate is clipped to this, so that the trend is not extrapolated."""

    def factors(self, states: np.ndarray) -> np.ndarray:
        return states[:, MAIN].clip(-self.limit, self.limit)


@dataclass(frozen=True, eq=False)
class Reference:
    """The patient in the state of all zeros."""

    values: np.ndarray
    """(z, y, x) in HU + 1000, float32."""
    grid: Grid
    trend: Trend | None = None


def sampling_grid(deformation: Deformation, grid: Grid, reference: Grid) -> warp.SamplingGrid:
    """Where the voxels of `grid` sample an image on the grid `reference`, for the kernels."""
    points = deformation.control_grid
    grid = replace(grid, size=(-(-grid.size[0] // WIDTH) * WIDTH, *grid.size[1:]))
    in_voxels = deformation.fields / np.array(reference.spacing, np.float32)[:, None, None, None]
    channels = in_voxels.reshape(-1, *points.shape).transpose(1, 2, 0, 3)
    along_z = basis(points, 2, grid.centres(2))
    along_x = basis(points, 0, grid.centres(0))
    if grid.size[2] < points.size[2]:
        fields = along(along_x, along(along_z, channels, 0), 3)
    else:
        fields = along(along_z, along(along_x, channels, 3), 0)
    x, y, z = (
        ((grid.centres(axis) - reference.origin[axis]) / reference.spacing[axis]).astype(np.float32)
        for axis in range(3)
    )
    density = along(along_z, deformation.density.T, 0)
    return warp.SamplingGrid(x, y, z, fields, *taps(points, 1, grid.centres(1)), density)


def render(
    reference: Reference, deformation: Deformation, states: np.ndarray, grid: Grid
) -> np.ndarray:
    """(state, z, y, x) int16 HU: the reference, warped into each state."""
    voxels = np.empty((len(states), *grid.shape), np.int16)
    sampling, trend = sampling_grid(deformation, grid, reference.grid), reference.trend
    states = np.ascontiguousarray(states, np.float32)

    def fill(values: np.ndarray, which: slice) -> None:
        work = partial(warp.render, values, sampling, states[which])
        in_threads(lambda z: work(z, warp.RowRoom.of(sampling), voxels[which]), range(grid.size[2]))

    if trend is None:
        fill(reference.values, slice(None))
        return voxels
    values = np.empty_like(reference.values)
    for index, factor in enumerate(trend.factors(states)):
        np.multiply(trend.values, factor, out=values)
        values += reference.values
        fill(values, slice(index, index + 1))
    return voxels
