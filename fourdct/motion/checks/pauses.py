"""Slices in which no breathing was seen, so that the motion there is a guess."""

import numpy as np
from scipy import ndimage

from fourdct.data import Motion
from fourdct.data.check import Finding
from fourdct.metrics.masks import lung_mask
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.places import slab_box

SHALLOWEST = 0.2
"""A breath is no breath below this share of the usual one."""
LEAST_LUNG_PIXELS, LEAST_TEXTURE, APEX_SHARE = 30, 3.0, 0.3
"""Lung shows its motion if its values change by so many HU a mm along z. The uppermost share of it
may well be still."""
LEAST_MM = 9.0
MESSAGE = "no breathing was seen here, so the motion there is a guess"


def no_motion(motion: Motion) -> list[Finding]:
    """Where a scan of many moments was taken to be still."""
    fields, states = motion.deformation.fields, motion.deformation.surrogates
    if len(states) < 2 or (fields.any() and np.ptp(states, axis=0).any()):
        return []
    return [Finding.in_box("no breathing", "review", motion.known_box, MESSAGE)]


def pauses(held: HeldOut) -> list[Finding]:
    shallow = (held.depths < SHALLOWEST * np.median(held.depths)) & ~held.brief
    if (still := shallow | _still_lung(held)).any():
        quiet = [held.stack.differs_by_noise_alone(z, z + 1) for z in range(len(still))]
        still = ndimage.binary_propagation(still, mask=still | quiet)
    labels, _ = ndimage.label(still)
    found = []
    for (run,) in ndimage.find_objects(labels):
        if (run.stop - run.start) * held.grid.spacing[2] >= LEAST_MM:
            box, timeline = slab_box(held.grid, run.start, run.stop), held.motion.timeline
            moments = held.moments[run][held.moments[run] >= 0]
            times = held.when(moments) if timeline.phases is None else {}
            found.append(Finding.in_box("no breathing", "review", box, MESSAGE, **times))
    return found


def _still_lung(held: HeldOut) -> np.ndarray:
    """(z): by the slices alone, as a fit may put a pause down to tissue that never moves."""
    lungs, shifts = lung_mask(held.mean, held.grid), np.full(held.grid.size[2], np.nan)
    areas, slopes = lungs.sum(axis=(1, 2)), held.mean_z_slopes
    for z in np.flatnonzero((areas >= LEAST_LUNG_PIXELS) & (held.stack.frame_counts > 3)).tolist():
        if (texture := np.sqrt(np.mean(slopes[z, lungs[z]] ** 2))) >= LEAST_TEXTURE:
            changes = held.stack.frames_at(z)[:, lungs[z]] - held.mean[z, lungs[z]]
            powers = np.linalg.eigvalsh(changes @ changes.T / changes.size)[1:]
            shifts[z] = np.sqrt(powers[-1] - np.median(powers)) / texture
    if np.isnan(shifts).all():
        return np.zeros(len(shifts), bool)
    below_apex = np.cumsum(areas) <= (1 - APEX_SHARE) * areas.sum()
    return below_apex & (shifts < SHALLOWEST * np.nanquantile(shifts, 0.75))
