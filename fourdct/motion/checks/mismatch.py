"""Where the slices differ from the model: by a shift, or by something that comes and goes."""

import numpy as np

from fourdct.data import Motion
from fourdct.data.check import Finding
from fourdct.metrics.masks import SOLID_HU
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.places import peaks
from fourdct.smoothing import gaussian_mean

SMOOTHING_VOXELS, WINDOW_MM, SPOT_MM = 0.6, 15.0, 9.0
FAINTEST_SLOPE = 12.0
"""HU a mm. Fainter structure shows no shift reliably."""
MISS_MM, MISS_PIXELS, EDGE = 1.0, 0.2, 0.8
"""A shift is a finding from the larger of the first two, which reaches as far as that share."""
MOVING_HU, FAILING_SHARE = 50.0, 0.15
"""A fit fails if it misses that share of the voxels whose frames differ by so much RMS."""
SPOT_HU, SPOT_SLACK_MM = 60.0, 2.5
"""A spot differs from the model by the first, beyond what a shift of the second could make."""
BONE_HU, RECESS_MM, RECESS_SLACK = 150.0, 20.0, 2.0
"""Where the lung's lower edge slides along the ribs, every smooth motion misses. So near to that, a
shift is only a note until it is so many times the usual limit."""
BASE_SHARE = 0.25
"""That edge is sought in this lowest share of the lungs."""


class Mismatch:
    """The shift that would best take the model's image to each frame, in a window about each voxel.

    It is one step of Lucas and Kanade's method, so it finds only the part of a shift that crosses
    an edge, and too little of a large one.
    """

    def __init__(self, held: HeldOut) -> None:
        self._held, stack, shape = held, held.stack, held.grid.shape
        self._shifts, self._spots = np.zeros((2, stack.table.shape[1], *shape), np.float32)
        gains, weights = np.zeros((2, *shape), np.float32)
        for frame, slices in enumerate(held.table.T):
            taken = (slices >= 0)[:, None, None]
            slices = np.where(slices >= 0, slices, stack.table[:, 0])
            left, seen = (
                _smoothed(values[slices], held) for values in (held.residuals, stack.pixels)
            )
            steps = np.take(held.grid.spacing[::-1], held.axes).tolist()
            slopes = [*np.gradient(seen - left / 2, *steps, axis=held.axes)]
            if held.z_slopes is not None:
                slopes.append(_smoothed(held.z_slopes[slices], held))
            left *= held.body & taken
            power = held.averaged(sum(slope * slope for slope in slopes), WINDOW_MM).clip(0)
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
        if self.misses.max() < least:
            return []
        sliding = _recesses(held) & (self.misses < RECESS_SLACK * least)
        for where, _ in peaks(self.misses * sliding, least, EDGE * least):
            message = "the lung's edge slides along the ribs, which the model follows only roughly"
            found.append(Finding.in_box("sliding", "note", held.grid.part(where).box, message))
        for where, mask in peaks(self.misses * ~sliding, least, EDGE * least):
            shifts = (self._shifts[:, *where] * mask).max(axis=(2, 3)).T
            moments = held.moments[where[0]][shifts >= min(least, shifts.max())]
            message = f"the model is {shifts.max():.1f} mm or more off the scan here"
            box, times = held.grid.part(where).box, held.when(moments)
            found.append(Finding.in_box("not followed", "review", box, message, **times))
        moving = held.body & (held.variance > MOVING_HU**2)
        if moving.any() and (share := (self.misses[moving] > least).mean()) > FAILING_SHARE:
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
            box, times = held.grid.part(where).box, held.when(moments)
            found.append(Finding.in_box(kind, "review", box, message, **times))
        return found


def poor_fit(motion: Motion, explained: float, severity: str) -> Finding:
    message = f"the motion explains only {explained:.0%} of what changes"
    return Finding.in_box("poor fit", severity, motion.known_box, message)


def _smoothed(values: np.ndarray, held: HeldOut) -> np.ndarray:
    return gaussian_mean(values, [SMOOTHING_VOXELS] * len(held.axes))


def _recesses(held: HeldOut) -> np.ndarray:
    """(z, y, x): near the lowest lung of a column, if it comes and goes there beside a bone."""

    def near(mask: np.ndarray, mm: float) -> np.ndarray:
        return held.averaged(mask.astype(np.float32), 2 * mm) > 1e-4

    frames = [held.stack.frames_at(z) for z in range(held.grid.size[2])]
    lung = held.body & np.array([own.min(axis=0) < SOLID_HU for own in frames])
    shares = lung.sum(axis=(1, 2)).cumsum() / max(lung.sum(), 1)
    lowest = lung & (lung.cumsum(axis=0) == 1) & (shares < BASE_SHARE)[:, None, None]
    passing = np.array([own.max(axis=0) > SOLID_HU for own in frames])
    passing &= held.variance > (2 * MOVING_HU) ** 2
    return near(lowest & passing & near(held.mean > BONE_HU, RECESS_MM / 2), RECESS_MM)
