"""A planning CT, as the prior image for a cone-beam fit's reference."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from fourdct.data import Grid, Image, ProjectionScan
from fourdct.data.image import AIR_HU
from fourdct.motion.cone_beam.isocentre import find_isocentre
from fourdct.motion.cone_beam.settings import PriorImageSettings
from fourdct.motion.cone_beam.support import Support, Volume
from fourdct.motion.stack import any_stack, check_ct
from fourdct.recon.cone_beam.field_of_view import choose_filter
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.orbit import Orbit


class PriorImage:
    """A planning CT, placed about a cone-beam scan's isocentre.

    The fit penalises the total variation of the reference's difference from it (Chen et al., Med
    Phys 35:660, 2008), so that fine anatomy costs nothing while streaks still do. None of it enters
    a result's voxels.
    """

    def __init__(
        self,
        image: Image,
        scan: ProjectionScan,
        orbit: Orbit,
        support: Support,
        settings: PriorImageSettings,
    ) -> None:
        check_ct(any_stack(image), image.source.name)
        chosen = choose_filter(scan.geometry, support.fdk.grid)
        views = FilteredViews(scan, orbit, chosen, support.water, extend=True)
        isocentre = find_isocentre(views, scan, image, "leave out --reference", settings.isocentre)
        # One phase of a 4D CT is as good as another, and sharper than their mean.
        values = (image.voxels[len(image.voxels) // 2].astype(np.float32) - AIR_HU).clip(0)
        grid = Grid(
            image.grid.size, image.grid.spacing, tuple(np.subtract(image.grid.origin, isocentre))
        )
        self._volume, self._settings = Volume(values.transpose(1, 2, 0), grid), settings

    def aligned_with(self, today: Volume) -> np.ndarray:
        """Deforms the image to match today's reference. It is zero where it has no voxels."""
        grid, settings = today.grid, self._settings
        covered = Volume(np.ones_like(self._volume.values), self._volume.grid).on(grid)
        # Filled with today's image, its ends make no false edge for the demons to follow.
        planned = self._volume.on(grid) + (1 - covered) * today.values
        widths = settings.shading_mm / np.take(grid.spacing, [1, 0, 2])
        shading = ndimage.gaussian_filter(today.values - planned, widths)
        fixed, moving, mask = (_image(v, grid) for v in (today.values - shading, planned, covered))
        field = sitk.Image(fixed.GetSize(), sitk.sitkVectorFloat64, 3)
        field.CopyInformation(fixed)
        for merged, iterations in settings.demons:
            small = [sitk.BinShrink(image, [merged] * 3) for image in (fixed, moving)]
            demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
            demons.SetNumberOfIterations(iterations)
            demons.SetStandardDeviations(settings.smoothing_voxels)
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
