"""The breaths in a trace. Every threshold is relative to the trace's own period and depth."""

import numpy as np
import scipy
from scipy import ndimage

from fourdct.data import Signal
from fourdct.errors import DataError

STEP_S = 0.04
FASTEST_BREATH_S, SLOWEST_BREATH_S = 0.8, 30.0
# A peak is a breath if it stands this far out, in depths of the breaths around it and overall.
LOCAL_PROMINENCE, OVERALL_PROMINENCE = 0.25, 0.1
# In usual periods.
CLOSEST_PEAKS, LONGEST_COUGH, SMOOTHING, WHOLE_BREATH = 0.4, 0.12, 0.04, 1.5


def end_inhales(signal: Signal) -> np.ndarray:
    """The time of each breath's peak; empty if the trace does not breathe."""
    clock = np.arange(signal.times[0], signal.times[-1], STEP_S)
    if len(clock) * STEP_S < FASTEST_BREATH_S or np.ptp(signal.values) == 0:
        return np.empty(0)
    values = step_means(signal, clock)
    period = _usual_period(values) / STEP_S
    smooth = ndimage.median_filter(values, int(2 * LONGEST_COUGH * period) | 1, mode="nearest")
    smooth = ndimage.gaussian_filter1d(smooth, SMOOTHING * period, mode="nearest")
    window = int(WHOLE_BREATH * period) | 1
    ranges = ndimage.maximum_filter1d(smooth, window) - ndimage.minimum_filter1d(smooth, window)
    ripple = OVERALL_PROMINENCE * np.percentile(ranges, 75)
    peaks, found = scipy.signal.find_peaks(
        smooth, prominence=ripple, distance=max(CLOSEST_PEAKS * period, 1)
    )
    depths = found["prominences"]
    # A median, so that one sigh does not hide the breaths beside it.
    peaks = peaks[depths >= LOCAL_PROMINENCE * ndimage.median_filter(depths, 5, mode="mirror")]
    # The median filter cut the tops off with the coughs; put back as much as a breath can have.
    restored = smooth + np.clip(values - smooth, -ripple, ripple)
    restored = ndimage.gaussian_filter1d(restored, SMOOTHING * period, mode="nearest")
    reach = max(int(LONGEST_COUGH * period), 1)
    return clock[0] + STEP_S * np.unique([_summit(restored, peak, reach) for peak in peaks])


def phase_at(signal: Signal, times: np.ndarray) -> np.ndarray:
    """The fraction of the breath since the last end-inhale, in [0, 1).

    Before the first peak and after the last, breaths go on with the period of the nearest three, or
    more slowly if the trace shows that no peak came so soon.
    """
    peaks = whole_breaths(signal)
    periods = np.diff(peaks)
    first = max(np.median(periods[:3]), peaks[0] - signal.times[0])
    last = max(np.median(periods[-3:]), signal.times[-1] - peaks[-1])
    breaths = np.interp(times, peaks, np.arange(len(peaks)))
    breaths += np.minimum(times - peaks[0], 0) / first + np.maximum(times - peaks[-1], 0) / last
    return breaths % 1 % 1  # The first remainder of a tiny negative number rounds to 1.


def local_amplitude_at(signal: Signal, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The depth within each half breath, from 0 at exhale to 1 at inhale; and if it is rising.

    A half breath that the trace holds only part of borrows the extremes of its neighbour.
    """
    peaks = whole_breaths(signal)
    cuts = np.searchsorted(signal.times, peaks)
    clocks, pieces = np.split(signal.times, cuts), np.split(signal.values, cuts)
    troughs = np.array([clock[p.argmin()] for clock, p in zip(clocks, pieces, strict=True)])
    lows, highs = signal.at(troughs), np.pad(signal.at(peaks), 1, mode="edge")
    lows[0], lows[-1] = lows[:2].min(), lows[-2:].min()
    breath = np.searchsorted(peaks, times)
    inhaling = times >= troughs[breath]
    depth = np.maximum(highs[breath + inhaling] - lows[breath], 1e-9 * np.ptp(signal.values))
    return np.clip((signal.at(times) - lows[breath]) / depth, 0, 1), inhaling


def whole_breaths(signal: Signal) -> np.ndarray:
    """Gives `end_inhales`, and refuses a trace with fewer than two."""
    peaks = end_inhales(signal)
    if len(peaks) < 2:
        raise DataError(
            f"{signal.source.name}: no whole breath between {signal.times[0]:.1f} and "
            f"{signal.times[-1]:.1f} s; check that it is a breathing trace, and its time unit"
        )
    return peaks


def step_means(signal: Signal, clock: np.ndarray) -> np.ndarray:
    """Averages the trace over each step: sampling would alias a fast trace's noise."""
    parts = int(np.clip(STEP_S / np.median(np.diff(signal.times)), 1, 40))
    offsets = STEP_S * (np.arange(parts) - (parts - 1) / 2) / parts
    return np.mean([signal.at(clock + offset) for offset in offsets], axis=0)


def _usual_period(values: np.ndarray) -> float:
    """Gives the period of the octave with the most power; drift spreads its own over many."""
    length = min(len(values), int(3 * SLOWEST_BREATH_S / STEP_S))
    frequency, power = scipy.signal.welch(
        values, 1 / STEP_S, nperseg=length, nfft=2**13, detrend="linear"
    )
    centres = np.geomspace(1 / SLOWEST_BREATH_S, 1 / FASTEST_BREATH_S, 100)
    octaves = np.log2(frequency[1:] / centres[:, None])
    # Weighting by frequency holds down the steep rise of drift towards the slow end.
    weights = np.exp(-8 * octaves**2) @ (power * frequency)[1:]
    return float(1 / centres[weights.argmax()])


def _summit(values: np.ndarray, near: int, reach: int) -> float:
    """Finds the highest point within reach of `near`, between samples by a parabola."""
    start = max(near - reach, 1)
    top = start + int(values[start : min(near + reach + 1, len(values) - 1)].argmax())
    before, at, after = values[top - 1 : top + 2]
    curvature = before - 2 * at + after
    return top + (
        float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature < 0 else 0.0
    )
