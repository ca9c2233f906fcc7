"""Voxels along tilted or oblique axes, interpolated onto the patient's."""

from itertools import permutations

import numpy as np

from fourdct.data import Grid
from fourdct.data.image import AIR_HU
from fourdct.io.volumes.ct_numbers import AIR_BELOW_HU, sample_of
from fourdct.io.volumes.orientation import Placement, degrees_off_axis
from fourdct.io.volumes.voxels import check_count
from fourdct.memory import check_input_fits
from fourdct.progress import progress

MOST_LABELS = 16
"""An image with so few values, from 0, is a mask: it must gain no values between them."""


def straight_grid(placement: Placement, name: str) -> Grid:
    """A grid that holds every voxel's centre, with the spacing of the nearest axes.

    It grows by whole voxels on either side, so that a slight tilt hardly blurs the middle.
    """
    cosines = abs(placement.directions)
    nearest = max(permutations(range(3)), key=lambda axes: cosines[axes, range(3)].sum())
    spacing = placement.spacing[[*nearest]].round(9)
    low, high = placement.corners.min(axis=0), placement.corners.max(axis=0)
    before = np.take(placement.size, nearest)
    size = before + 2 * np.ceil(((high - low) / spacing - before) / 2)
    size = np.maximum(size, 1)
    check_count(size.tolist(), name)
    origin = (low + high - (size - 1) * spacing) / 2
    return Grid(tuple(size), tuple(spacing), tuple(origin.round(9)))


def straightened(
    voxels: np.ndarray, placement: Placement, name: str
) -> tuple[np.ndarray, Grid, str]:
    """Gives `voxels` (volume, slowest, middle, fastest) on a straight grid, and a note."""
    import SimpleITK

    grid, sample = straight_grid(placement, name), sample_of(voxels)
    check_input_fits(voxels.itemsize * len(voxels) * np.prod(grid.size, dtype=float), name)
    is_mask = sample.min() == 0 and len(np.unique(sample)) <= MOST_LABELS
    resampler = SimpleITK.ResampleImageFilter()
    resampler.SetSize(grid.size)
    resampler.SetOutputSpacing(grid.spacing)
    resampler.SetOutputOrigin(grid.origin)
    resampler.SetOutputPixelType(SimpleITK.sitkFloat32)
    resampler.SetInterpolator(SimpleITK.sitkNearestNeighbor if is_mask else SimpleITK.sitkLinear)
    resampler.SetDefaultPixelValue(AIR_HU if sample.min() < AIR_BELOW_HU else 0)
    result = np.empty((len(voxels), *grid.shape), voxels.dtype)
    for index, volume in enumerate(progress(voxels, "resampling")):
        image = SimpleITK.GetImageFromArray(volume)
        image.SetSpacing(placement.spacing.tolist())
        image.SetOrigin(placement.origin.tolist())
        image.SetDirection(placement.directions.T.ravel().tolist())
        values = SimpleITK.GetArrayFromImage(resampler.Execute(image))
        result[index] = np.rint(values) if voxels.dtype == np.int16 else values
    degrees = degrees_off_axis(placement.directions)
    return result, grid, f"resampled from axes {degrees:.2g} degrees off the patient's"
