"""Motion-compensated FBP of an ungated scan (Kim et al., Sci Rep 11:3695, 2021)."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Image, Motion, ProjectionScan, SliceTags
from fourdct.errors import OptionError
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.ungated.moving_views import arc_bytes, backproject_moving
from fourdct.motion.ungated.settings import AS_FIRST_RELEASED, ReconstructionSettings
from fourdct.motion.ungated.shading import remove_shading
from fourdct.recon.attenuation import in_units
from fourdct.recon.fan_beam.fbp import default_grid, parallel_views
from fourdct.recon.fan_beam.helix import classify_helix
from fourdct.recon.fan_beam.planes import PLANES, sweep


def whole_field(_: Motion, scan: ProjectionScan) -> Grid:
    """The grid of `recon_fbp`. The motion's own is coarser, and cropped to the patient."""
    return default_grid(classify_helix(scan.geometry, scan.source.name))


def reconstruct_ungated(motion: Motion, scan: ProjectionScan, request: ReconRequest) -> Image:
    """Reconstructs one volume, with each slice as it was when the source passed it."""
    name = scan.source.name
    if request.at is not None or request.state is not None:
        raise OptionError(
            f"{name} saw each slice at one moment only, so --at and --state cannot apply"
        )
    settings = recorded_settings(
        motion, "reconstruction", ReconstructionSettings(), AS_FIRST_RELEASED
    )
    views, grid = parallel_views(scan, request.grid, **request.filtering)
    zs, pixels = grid.centres(2), math.prod(grid.size[:2])
    needed = arc_bytes(views, PLANES * grid.spacing[2], settings)
    needed += 4 * pixels * (len(zs) + 14 * PLANES)
    steps = sweep(views, zs, needed, f"a volume of {grid}")
    voxels = np.zeros((1, *grid.shape), np.float32)
    for block, ring, held in steps:
        low, end = min(block), max(block) + 1
        slab = Grid((*grid.size[:2], end - low), grid.spacing, (*grid.origin[:2], zs[low]))
        sums = backproject_moving(views, ring, held, slab, motion.deformation, settings)
        if not motion.settings:
            still = replace(motion.deformation, fields=0 * motion.deformation.fields)
            plain = backproject_moving(views, ring, held, slab, still, settings)
            sums = np.where(_near_patient(plain / views.water, grid), sums, plain)
        voxels[0, block] = sums[np.subtract(block, low)]
    if settings.shading_wedges:
        remove_shading(voxels[0], grid, motion, views, settings)
    return Image(
        in_units(voxels, "HU", views.water, name),
        grid,
        tags=SliceTags(views.thickness),
        source=request.source,
    )


def _near_patient(densities: np.ndarray, grid: Grid) -> np.ndarray:
    """(y, x): all that a motion from before version 4 moves. It leaves the air as FBP gives it."""
    solid, margin = densities.max(axis=0) > 0.1, math.ceil(8 / min(grid.spacing[:2]))
    return ndimage.binary_fill_holes(ndimage.maximum_filter(solid, 2 * margin + 1))
