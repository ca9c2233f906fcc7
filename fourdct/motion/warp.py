"""A deformation, laid out for the warp kernels."""

from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Grid, Timeline
from fourdct.kernels.lanes import WIDTH
from fourdct.kernels.motion.warp import SamplingGrid
from fourdct.kernels.separable import along
from fourdct.motion.spline import basis, taps


def sampling_grid(deformation: Deformation, grid: Grid, reference: Grid) -> SamplingGrid:
    """Where the voxels of `grid` look in a reference image on the grid `reference`."""
    control_grid = deformation.control_grid
    grid = replace(grid, size=(-(-grid.size[0] // WIDTH) * WIDTH, *grid.size[1:]))
    in_voxels = deformation.fields / np.array(reference.spacing, np.float32)[:, None, None, None]
    channels = in_voxels.reshape(-1, *control_grid.shape).transpose(1, 2, 0, 3)
    along_z = basis(control_grid, 2, grid.centres(2))
    fields = along(along_z, along(basis(control_grid, 0, grid.centres(0)), channels, 3), 0)
    x, y, z = (
        ((grid.centres(axis) - reference.origin[axis]) / reference.spacing[axis]).astype(np.float32)
        for axis in range(3)
    )
    density = along(along_z, deformation.density.T, 0)
    return SamplingGrid(x, y, z, fields, *taps(control_grid, 1, grid.centres(1)), density)


def reach(deformation: Deformation, timeline: Timeline, grid: Grid, axis: int) -> np.ndarray:
    """(slab, 2): bounds in mm on its displacement along an axis, at its own moments.

    A spline lies between its least and its greatest coefficient.
    """
    point, _ = taps(deformation.control_grid, 2, grid.centres(2))
    bounds = np.zeros((len(timeline.slabs), 2))
    for bound, (low, high, first, last) in zip(bounds, timeline.slabs, strict=True):
        near = deformation.fields[:, axis, point[low] : point[high - 1] + 4]
        shifts = deformation.surrogates[first:last] @ near.reshape(len(near), -1)
        bound[:] = shifts.min(), shifts.max()
    return bounds
