"""Where the slices differ from the model: by a shift, or by something that comes and goes."""

import numpy as np
from scipy import ndimage

from fourdct.data.check import Finding
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.places import peaks, when

SMOOTHING_VOXELS, WINDOW_MM, SPOT_MM = 0.6, 15.0, 9.0
FAINTEST_SLOPE = 12.0
"""HU a mm. Fainter structure shows no shift reliably."""
MISS_MM, MISS_PIXELS, EDGE = 1.0, 0.2, 0.8
"""A shift is a finding from the larger of the first two, which reaches as far as that share."""
MOVING_HU, FAILING_SHARE = 50.0, 0.15
"""A fit fails if it misses that share of the voxels whose frames differ by so much RMS."""
SPOT_HU, SPOT_SLACK_MM = 60.0, 2.5
"""A spot differs from the model by the first, beyond what a shift of the second could make."""


class Mismatch:
    """The shift that would best take the model's image to each frame, in a window about each voxel.

    It is one step of Lucas and Kanade's method, so it finds only the part of a shift that crosses
    an edge, and too little of a large one.
    """

    def __init__(self, held: HeldOut) -> None:
        self._held, stack, shape = held, held.stack, held.grid.shape
        self._shifts, self._spots = np.zeros((2, stack.table.shape[1], *shape), np.float32)
        gains, weights = np.zeros((2, *shape), np.float32)
        for frame, slices in enumerate(stack.table.T):
            taken = (slices >= 0)[:, None, None]
            slices = np.where(slices >= 0, slices, stack.table[:, 0])
            left, seen = (
                ndimage.gaussian_filter(values[slices], SMOOTHING_VOXELS, output=np.float32)
                for values in (held.residuals, stack.pixels)
            )
            slopes = np.gradient(seen - left / 2, *held.grid.spacing[::-1])
            left *= held.body & taken
            power = held.averaged(np.square(slopes).sum(axis=0), WINDOW_MM).clip(0)
            weight = power + FAINTEST_SLOPE**2
            gain = sum(held.averaged(left * slope, WINDOW_MM) ** 2 for slope in slopes) / weight
            gains += gain * taken
            weights += weight * taken
            self._shifts[frame] = np.sqrt(gain / weight) * taken
            spots = held.averaged(left, SPOT_MM) * taken
            self._spots[frame] = spots / (SPOT_HU + SPOT_SLACK_MM * np.sqrt(power))
        self.misses = np.sqrt(gains / weights) * held.body
        """(z, y, x): the RMS shift over the frames, in mm."""

    def unfollowed(self) -> list[Finding]:
        held, found = self._held, []
        least = max(MISS_MM, MISS_PIXELS * held.grid.spacing[0])
        for where, mask in peaks(self.misses, least, EDGE * least):
            shifts = (self._shifts[:, *where] * mask).max(axis=(2, 3)).T
            moments = held.moments[where[0]][shifts >= min(least, shifts.max())]
            message = f"the model is {shifts.max():.1f} mm or more off the slices here"
            box, times = held.grid.part(where).box, when(held.motion.timeline, moments)
            found.append(Finding.in_box("not followed", "review", box, message, **times))
        moving = held.body & (held.variance > MOVING_HU**2)
        if (
            found
            and moving.any()
            and (share := (self.misses[moving] > least).mean()) > FAILING_SHARE
        ):
            message = f"the model does not follow {share:.0%} of what moves"
            found.append(Finding.in_box("poor fit", "fail", held.grid.box, message))
        return found

    def passing(self) -> list[Finding]:
        held, found = self._held, []
        for where, mask in peaks(np.abs(self._spots).max(axis=0), 1, 0.7):
            spots = self._spots[:, *where] * mask
            sign = np.sign(spots.flat[np.abs(spots).argmax()])
            strengths = (sign * spots).max(axis=(2, 3)).T
            moments = held.moments[where[0]][strengths >= 0.7 * strengths.max()]
            kind, message = "passing", "something, such as gas, is here in some frames only"
            if sign > 0 and np.median(held.mean[where][mask]) > 0:
                kind, message = "bolus", "tissue is brighter in some frames, as with contrast agent"
            box, times = held.grid.part(where).box, when(held.motion.timeline, moments)
            found.append(Finding.in_box(kind, "review", box, message, **times))
        return found
