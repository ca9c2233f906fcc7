"""What a scan tells of its motion's uncertainty. The motion keeps it, so `track` needs no scan."""

import numpy as np
from scipy import ndimage

from fourdct.data.check import Spread
from fourdct.motion.breath import STEPS, breath_at, phases_from_amplitude
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.spline import displacement

SMOOTHING_MM = 8.0


def spread_of(held: HeldOut, misses: np.ndarray) -> Spread | None:
    """None if the scan shows no breath to compare its moments with."""
    motion, grid = held.motion, held.grid
    if (breath := motion.representative_breath) is None or not held.amplitude.any():
        return None
    shift = displacement(motion.deformation, breath[0] - breath[len(breath) // 2], grid)
    slopes = np.gradient(held.mean, *grid.spacing[::-1])[::-1]
    # The root of the data term's curvature, for the depth of a breath.
    shown = np.linalg.norm((shift * slopes).sum(axis=0) * held.body, axis=(1, 2))
    seen, (z, frame) = np.zeros(motion.timeline.count), np.nonzero(held.moments >= 0)
    np.maximum.at(seen, held.moments[z, frame], shown[z] / (shown.max() or 1))
    smooth = ndimage.gaussian_filter(misses, np.divide(SMOOTHING_MM, grid.spacing[::-1]))
    sparse = np.s_[::2, ::2, ::2]
    return Spread(1 - seen, _departures(held, breath), smooth[sparse], grid.part(sparse))


def _departures(held: HeldOut, breath: np.ndarray) -> np.ndarray:
    timeline, states = held.motion.timeline, held.motion.deformation.surrogates
    if timeline.phases is not None:
        return states - breath_at(breath, timeline.phases / 100)
    phases = phases_from_amplitude(held.amplitude, timeline)
    tried = (states - breath_at(breath, phases + start / STEPS) for start in range(STEPS))
    return min(tried, key=lambda departures: np.abs(departures).sum())
