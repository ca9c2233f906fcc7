"""A result that breathes much less or more deeply than the slices that show the motion."""

import numpy as np

from fourdct.data.boxes import box_of
from fourdct.data.check import Finding
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.mismatch import MOVING_HU

DOUBTFUL_RATIO, FAILING_RATIO = 1.6, 2.5


def wrong_depth(held: HeldOut) -> list[Finding]:
    """A model may fit every slice, and yet take its usual breath from slices that show nothing."""
    breath, moving = held.motion.representative_breath, held.body & (held.variance > MOVING_HU**2)
    if breath is None or not moving.any() or not held.amplitude.any():
        return []
    states = held.motion.deformation.surrogates
    mix = np.linalg.lstsq(states - states.mean(axis=0), held.amplitude, rcond=None)[0]
    # Each slice counts by its moving voxels, so that one sigh does not decide.
    seen = np.quantile(held.depths, 0.5, weights=moving.sum(axis=(1, 2)), method="inverted_cdf")
    kept = np.ptp(breath @ mix) / (seen + 1e-9)
    if (ratio := max(kept, 1 / (kept + 1e-9))) < DOUBTFUL_RATIO or not seen:
        return []
    message = f"the result's breath is {kept:.2f} times as deep as those that were seen here"
    severity, box = (
        "fail" if ratio > FAILING_RATIO else "review",
        box_of(held.grid.places(moving).T),
    )
    return [Finding.in_box("wrong depth", severity, box, message)]
