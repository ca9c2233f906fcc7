"""How a patient breathes: period, depth, irregularity, drift and pauses."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy
from scipy import ndimage

from fourdct.breathing.cycles import STEP_S, end_inhales, step_means
from fourdct.data import Signal

LONGEST_S = 6 * 3600
PAUSE_DEPTH = 0.2
"""In a pause, the trace stays within this share of the usual depth for a usual period or more."""
LOST_SHARE = 0.4
"""Of the usual period. A longer time without samples may hide a breath."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """Each whole breath, from one end-inhale to the next, in s and the trace's units."""

    starts: np.ndarray
    periods: np.ndarray
    depths: np.ndarray
    baselines: np.ndarray
    """The values at end-exhale."""
    pauses: list[tuple[float, float]]
    """When each begins and ends."""

    @property
    def drift(self) -> float | None:
        """Of the baseline in a minute. A few odd breaths do not move the Theil-Sen slope."""
        if len(self.starts) < 3:
            return None
        some = slice(None, None, len(self.starts) // 1000 + 1)
        return float(60 * scipy.stats.theilslopes(self.baselines[some], self.starts[some]).slope)


def breathing_pattern(signal: Signal) -> Pattern | None:
    """None if the trace holds no whole breath, or is too long to be one scan's."""
    if np.ptp(signal.times) > LONGEST_S or len(peaks := end_inhales(signal)) < 2:
        return None
    period = np.median(np.diff(peaks))
    clock = np.arange(signal.times[0], signal.times[-1], STEP_S)
    # A parabola takes the noise off a peak without lowering it.
    values = scipy.signal.savgol_filter(
        step_means(signal, clock), max(int(period / 6 / STEP_S) | 1, 3), 2
    )
    steps = np.diff(signal.times)
    lost = steps[np.searchsorted(signal.times, clock, "right").clip(1, len(steps)) - 1]
    lost = lost > LOST_SHARE * period
    breaths = [slice(*ends) for ends in pairwise(np.searchsorted(clock, peaks))]
    whole = np.array([values[each].size > 0 and not lost[each].any() for each in breaths])
    if not whole.any():
        return None
    starts = peaks[:-1][whole]
    baselines = np.array([values[breaths[n]].min() for n in np.flatnonzero(whole)])
    depths = np.interp(starts, clock, values) - baselines

    window = int(period / STEP_S) | 1
    ranges = ndimage.morphological_gradient(values, window)
    still = (ranges < PAUSE_DEPTH * np.median(depths)) & ~ndimage.maximum_filter1d(lost, window)
    still[: window // 2] = still[len(still) - window // 2 :] = False
    runs = ndimage.find_objects(ndimage.label(ndimage.maximum_filter1d(still, window))[0])
    pauses = [(float(clock[run][0]), float(clock[run][-1])) for run in runs]
    return Pattern(starts, np.diff(peaks)[whole], depths, baselines, pauses)
