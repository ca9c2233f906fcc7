"""Images on another grid."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fourdct.data import Grid, Image, SliceTags
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError
from fourdct.kernels.separable import separable


def axis_weights(old: Grid, new: Grid, axis: int) -> sparse.csr_array:
    """(new, old) weights along x (0), y (1) or z (2); a row is empty outside the old grid.

    Each new voxel is the mean over its own width, but at least over an old voxel's. That is
    linear interpolation onto finer voxels, and averaging without aliasing onto coarser ones.
    """
    count = old.size[axis]
    centres = (new.centres(axis)[:, None] - old.origin[axis]) / old.spacing[axis]
    half = max(new.spacing[axis] / old.spacing[axis], 1) / 2
    first = np.clip(np.floor(centres - half), 0, count).astype(np.int64)
    columns = first + np.arange(min(int(2 * half) + 3, count))
    shared = np.minimum(columns + 0.5, centres + half) - np.maximum(columns - 0.5, centres - half)
    inside = abs(centres - (count - 1) / 2) <= count / 2 + 1e-6
    weights = np.where(inside & (columns < count) & (shared > 1e-6), shared, 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-6)
    rows, taps = np.nonzero(weights)
    shape = (new.size[axis], count)
    return sparse.csr_array((weights[rows, taps], (rows, columns[rows, taps])), shape)


def resample(image: Image, grid: Grid) -> Image:
    """`image` on `grid`, with air where it has no voxels. Whole numbers stay whole."""
    if grid.matches(image.grid):
        return replace(image, grid=grid)
    matrices = [axis_weights(image.grid, grid, axis) for axis in (2, 1, 0)]
    if not all(matrix.nnz for matrix in matrices):
        raise DataError(f"{image.source.name}: its {image.grid} lie wholly outside {grid}")
    z, y, x = (np.diff(matrix.indptr) == 0 for matrix in matrices)
    voxels = np.empty((len(image.voxels), *grid.shape), image.voxels.dtype)
    for old, new in zip(image.voxels, voxels, strict=True):
        values = separable(matrices, old)
        new[:] = np.rint(values, out=values) if voxels.dtype == np.int16 else values
        new[z] = new[:, y] = new[:, :, x] = AIR_HU if image.units == "HU" else 0
    same_slices = np.array_equal(grid.centres(2).round(2), image.grid.centres(2).round(2))
    return replace(image, voxels=voxels, grid=grid, tags=image.tags if same_slices else SliceTags())
