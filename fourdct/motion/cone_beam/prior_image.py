"""A planning CT, as a guide to what a cone-beam fit's reference should look like."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from fourdct.data import Grid, Image, ProjectionScan
from fourdct.data.image import AIR_HU
from fourdct.motion.cone_beam.data_term import Volume
from fourdct.motion.cone_beam.extent import Extent
from fourdct.motion.cone_beam.isocentre import find_isocentre
from fourdct.motion.stack import any_stack, check_ct
from fourdct.recon.cone_beam.field_of_view import choose_filter
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.orbit import Orbit

DEMONS = (4, 40), (2, 40), (1, 15)
"""How much the voxels are merged, and the iterations."""
SUPPLENESS, SHADING_MM = 1.5, 20.0
"""Gaussian widths: of the alignment in voxels, and of what scatter does to a cone beam's HU."""


class PriorImage:
    """The fit flattens the reference's difference from it (Chen et al., Med Phys 35:660, 2008), so
    that fine anatomy costs nothing while streaks still do. None of it enters a result's voxels."""

    def __init__(self, image: Image, scan: ProjectionScan, orbit: Orbit, extent: Extent) -> None:
        check_ct(any_stack(image), image.source.name)
        chosen = choose_filter(scan.geometry, extent.grid)
        views = FilteredViews(scan, orbit, chosen, extent.water, extend=True)
        origin = np.subtract(
            image.grid.origin, find_isocentre(views, scan, image, "leave out --reference")
        )
        # One phase of a 4D CT is as good as another, and sharper than their mean.
        values = (image.voxels[len(image.voxels) // 2].astype(np.float32) - AIR_HU).clip(0)
        grid = Grid(image.grid.size, image.grid.spacing, tuple(origin))
        self._volume = Volume(values.transpose(1, 2, 0), grid)

    def like(self, today: Volume) -> np.ndarray:
        """Deformed to match today's reference, and as that is where the plan has no voxels."""
        grid, known = today.grid, self._volume._replace(values=np.ones_like(self._volume.values))
        covered = known.on(grid)
        planned = self._volume.on(grid) + (1 - covered) * today.values
        widths = SHADING_MM / np.take(grid.spacing, [1, 0, 2])
        shading = ndimage.gaussian_filter(today.values - planned, widths)
        fixed, moving, mask = (_image(v, grid) for v in (today.values - shading, planned, covered))
        field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64, 3)
        field.CopyInformation(fixed)
        for merged, iterations in DEMONS:
            small = [sitk.BinShrink(image, [merged] * 3) for image in (fixed, moving)]
            demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
            demons.SetNumberOfIterations(iterations)
            demons.SetStandardDeviations(SUPPLENESS)
            start = sitk.Resample(field, small[0], useNearestNeighborExtrapolator=True)
            field = demons.Execute(*small, start)
        moved = sitk.DisplacementFieldTransform(field)
        values, kept = (
            sitk.GetArrayFromImage(sitk.Resample(image, moved, order, 0, image.GetPixelID(), True))
            for image, order in ((moving, sitk.sitkBSpline), (mask, sitk.sitkLinear))
        )
        return values * kept


def _image(values: np.ndarray, grid: Grid) -> sitk.Image:
    image = sitk.GetImageFromArray(values)
    image.SetSpacing(np.take(grid.spacing, [2, 0, 1]).tolist())
    return image
