"""What a scan tells of its motion's uncertainty. The motion keeps it, so `track` needs no scan."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.data.check import Spread
from fourdct.motion.breath import breath_at
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.phase_sorting import representative_phases
from fourdct.motion.spline import displacement

SMOOTHING_MM = 8.0


def spread_of(held: HeldOut, misses: np.ndarray, unseen: np.ndarray | None = None) -> Spread | None:
    """None if the scan shows no breath to compare its moments with, unless it has a reference."""
    motion = held.motion
    states, breath = motion.deformation.surrogates, motion.representative_breath
    if breath is None or not held.amplitude.any():
        if motion.registration is None:
            return None
        departures = states - states.mean(axis=0)
        return Spread(np.zeros(len(states)), departures, *smoothed(misses, held.grid))
    departures = states - breath_at(breath, representative_phases(motion, held.amplitude))
    unseen = _unseen(held, breath) if unseen is None else unseen
    return Spread(unseen, departures, *smoothed(misses, held.grid))


def smoothed(misses: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    smooth = ndimage.gaussian_filter(misses, np.divide(SMOOTHING_MM, grid.spacing[::-1]))
    sparse = np.s_[::2, ::2, ::2]
    return smooth[sparse], grid.part(sparse)


def _unseen(held: HeldOut, breath: np.ndarray) -> np.ndarray:
    motion, grid = held.motion, held.grid
    shift = displacement(motion.deformation, breath[0] - breath[len(breath) // 2], grid)
    along_y, along_x = np.gradient(held.mean, *grid.spacing[1::-1], axis=(1, 2))
    slopes = along_x, along_y, held.mean_z_slopes
    # The root of the data term's curvature, for the depth of a breath.
    shown = np.linalg.norm((shift * slopes).sum(axis=0) * held.body, axis=(1, 2))
    seen, (z, frame) = np.zeros(motion.timeline.count), np.nonzero(held.moments >= 0)
    np.maximum.at(seen, held.moments[z, frame], shown[z] / (shown.max() or 1))
    return 1 - seen
