"""Slices in which no breathing was seen, so that the motion there is a guess."""

import numpy as np
from scipy import ndimage

from fourdct.data import Motion
from fourdct.data.check import Finding
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.places import slab_box
from fourdct.motion.slices.pauses import SHALLOWEST, paused_slices
from fourdct.motion.slices.settings import is_phantom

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
    still = (
        shallow
        if is_phantom(held.motion)
        else paused_slices(held.stack, held.mean_z_slopes, shallow)
    )
    labels, _ = ndimage.label(still)
    found = []
    for (run,) in ndimage.find_objects(labels):
        if (run.stop - run.start) * held.grid.spacing[2] >= LEAST_MM:
            box, timeline = slab_box(held.grid, run.start, run.stop), held.motion.timeline
            moments = held.moments[run][held.moments[run] >= 0]
            times = held.when(moments) if timeline.phases is None else {}
            found.append(Finding.in_box("no breathing", "review", box, MESSAGE, **times))
    return found
