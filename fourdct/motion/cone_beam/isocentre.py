"""Where a cone-beam scan's isocentre lies in a planning CT."""

import numpy as np

from fourdct.data import Image, ProjectionScan, SliceScan
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError
from fourdct.motion.cone_beam.settings import ConeBeamSettings, IsocentreSettings
from fourdct.motion.stack import any_stack
from fourdct.progress import log
from fourdct.recon.cone_beam.field_of_view import default_grid, spans_in_view, within
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.matching import best_shift
from fourdct.recon.cone_beam.projectors import whole_scan
from fourdct.resampling import resample


def find_isocentre(
    views: FilteredViews,
    scan: ProjectionScan,
    planning_ct: Image | SliceScan,
    remedy: str,
    settings: IsocentreSettings = ConeBeamSettings.prior_image.isocentre,
) -> Triple:
    """Finds the shift at which the two images correlate best, each blurred by its own breathing.

    `remedy` ends the message, if they do not match.
    """
    name, stack = scan.source.name, any_stack(planning_ct)
    voxel = (settings.voxel_mm,) * 3
    grid = default_grid(scan.geometry, views.orbit).resized(spacing=voxel)
    spans = spans_in_view(scan.geometry, views.orbit, grid)
    today = whole_scan(views, grid, spans, "finding the isocentre") / views.water
    mean = np.array(
        [stack.frames_at(z).mean(axis=0, dtype=np.float32) for z in range(len(stack.table))]
    )
    planned = resample(Image(mean[None], planning_ct.grid), planning_ct.grid.resized(spacing=voxel))
    fixed, moved = (v.clip(0, settings.densest) for v in (1 - planned.voxels[0] / AIR_HU, today))
    shift, match = best_shift(fixed, moved, within(spans, grid), settings.least_overlap)
    if match < settings.least_correlation:
        raise DataError(
            f"{name}: does not look like the anatomy in {planning_ct.source.name} at any shift "
            f"(they correlate at {match:.2f}); check the patient and the axes, or {remedy}"
        )
    x, y, z = (planned.grid.origin + shift[::-1] * voxel - grid.origin).tolist()
    log.info(
        "%s: its isocentre lies at (%.1f, %.1f, %.1f) mm in %s, where the two correlate at %.2f",
        *(name, x, y, z, planning_ct.source.name, match),
    )
    return x, y, z
