"""A patient's own typical breath, and how near each moment is to its states.

Step 1 of Werner et al. 2017. The paper keeps inhaling and exhaling apart; here the amplitude's
derivative does that, as the second axis of a plane in which a breath is a loop.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from fourdct.data import ReferenceCycle

SAMPLES = 100
OUTLIER_DEPTH = 2.0
"""The paper leaves out breaths that are deeper than this many times the mean."""
SMOOTHING = 0.025
"""In periods: enough to differentiate a noisy trace, and it lowers a peak by only 1%."""
RATE_WEIGHT = 0.5
"""At 1, a sinusoid's loop would be a circle. Less, because anatomy follows amplitude most."""


def plane_path(values: np.ndarray, period: float, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Smooths `values` that are `step_s` apart, and gives them with their rate a second."""
    amplitudes = ndimage.gaussian_filter1d(values, SMOOTHING * period / step_s, mode="nearest")
    return amplitudes, np.gradient(amplitudes, step_s)


def reference_cycle(clock: np.ndarray, amplitudes: np.ndarray, peaks: np.ndarray) -> ReferenceCycle:
    """The mean of the breaths between `peaks`, each stretched to end at the next end-inhale."""
    times = np.array([np.linspace(*ends, SAMPLES + 1) for ends in pairwise(peaks)])
    breaths = np.interp(times, clock, amplitudes)
    depths = np.ptp(breaths, axis=1)
    usual = depths <= OUTLIER_DEPTH * depths.mean()
    mean = breaths[usual].mean(axis=0)
    # The first and the last peak differ, which would leave a step in the loop.
    mean -= (mean[-1] - mean[0]) * np.linspace(-0.5, 0.5, SAMPLES + 1)
    return ReferenceCycle(mean[:-1], float(np.diff(peaks)[usual].mean()))


def distances(
    cycle: ReferenceCycle, phase: float, amplitudes: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Gives each moment's distance from the cycle's state at `phase`, in depths of the cycle."""
    amplitude, rate = cycle.at(phase)
    seconds = RATE_WEIGHT * cycle.period / (2 * np.pi)
    return np.hypot(amplitudes - amplitude, seconds * (rates - rate)) / cycle.depth
