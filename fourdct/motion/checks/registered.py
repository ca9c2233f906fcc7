"""Registered slices, predicted from their reference, which is a scan of its own."""

from dataclasses import replace

import numpy as np

from fourdct.data import Grid, Image, Motion, SliceScan
from fourdct.data.check import Finding
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.metrics.masks import lung_mask
from fourdct.motion.checks.held_out import PIXEL_MM, HeldOut
from fourdct.motion.checks.places import slab_box
from fourdct.motion.registration.reference import ReferenceVolume, bends_of, lacking_sharpness
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.settings import recorded_settings
from fourdct.motion.slices.reference import slice_residuals
from fourdct.motion.spline import displacement
from fourdct.motion.stack import Stack, moments_of
from fourdct.motion.warp import Reference, render

FEWEST_SLICES, WIDEST_STEP = 4, 1.5
"""Slices make a volume if there are so many, no further apart than so many thicknesses."""
SLIVER = 0.2
"""Slices at the lungs' foot, with under that share of the widest slice's lung, show only the recess
between the ribs and the diaphragm. No smooth motion opens it, so like sliding it is a note."""


def slice_thickness(motion: Motion, scan: Image | SliceScan) -> float:
    step = scan.grid.spacing[2]
    usual = recorded_settings(motion, "region", RegistrationSettings.region).usual_thickness_mm
    return scan.thickness or (step if step <= THICKEST_SLICE_MM else usual)


def make_a_volume(grid: Grid, thickness: float) -> bool:
    return grid.size[2] >= FEWEST_SLICES and grid.spacing[2] <= WIDEST_STEP * thickness


def against_reference(motion: Motion, whole: Stack, reference: Stack, thickness: float) -> HeldOut:
    """`whole` holds the slices that were registered, on their own pixels."""
    assert motion.breaths is not None
    deformation = motion.deformation
    moments_of(motion, stack := whole.near(PIXEL_MM))
    mid_position, margin = motion.breaths.mid_position, RegistrationSettings.search.margin_mm
    offset = np.median(displacement(deformation, mid_position, stack.grid)[2])
    reach = offset + np.array([-1, 1]) * (RegistrationSettings.search.breath_mm[2] + thickness)
    volume = ReferenceVolume.near(reference, whole.grid, thickness, margin, reach)
    model = volume.like(stack).blurred

    def residuals(rise: float = 0.0) -> np.ndarray:
        lower = model.grid.origin[2] - rise
        grid = replace(model.grid, origin=(*model.grid.origin[:2], lower))
        return slice_residuals(stack, motion.timeline, deformation, Reference(model.values, grid))

    slopes = None
    if not make_a_volume(stack.grid, thickness):
        slopes = np.subtract(residuals(-thickness), residuals(thickness), dtype=np.float32)
        slopes /= 2 * thickness
    middle = render(model, deformation, mid_position[None], stack.grid)[0]
    return HeldOut(motion, stack, _without_blur(residuals(), stack), middle, slopes)


def _without_blur(residuals: np.ndarray, stack: Stack) -> np.ndarray:
    """Two scans differ in sharpness, which leaves a multiple of the Laplacian and is no motion."""
    bends = bends_of(np.subtract(stack.pixels, residuals, dtype=np.float32))
    return residuals - np.float32(lacking_sharpness(bends, residuals)) * bends


def failed_slices(held: HeldOut) -> list[Finding]:
    """Those that `register-2d3d` names, by couch position."""
    slices, timeline, found = held.motion.registration, held.motion.timeline, []
    assert slices is not None
    if not slices.failed.any():
        return []
    indices = np.abs(slices.z[:, None] - held.grid.centres(2)).argmin(axis=1)
    areas = lung_mask(held.mean, held.grid).sum(axis=(1, 2))
    recess = np.maximum.accumulate(areas) < SLIVER * areas.max()
    for position in np.unique(timeline.position_of[slices.moments[slices.failed]]):
        own = slices.failed & (timeline.position_of[slices.moments] == position)
        box = slab_box(held.grid, indices[own].min(), indices[own].max() + 1)
        message = f"the reference does not explain {own.sum()} of the slices here"
        sliver = slices.in_lung[own].all() and recess[indices[own]].all()
        severity, times = "note" if sliver else "review", held.when(slices.moments[own])
        found.append(Finding.in_box("not explained", severity, box, message, **times))
    return found
