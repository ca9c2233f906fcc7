"""How much a column of a table looks like breathing, whatever its unit."""

import numpy as np
import scipy
from scipy import ndimage

# Gaussian widths that part breathing from noise and heartbeat, and from drift.
NOISE_S, DRIFT_S = 0.2, 4.0
PERIODS_S = 1.0, 15.0
AS_GOOD = 0.9
"""Columns that score this share of the best may be one movement, seen along several axes."""


def _smoothed(values: np.ndarray, width_s: float, step: float) -> np.ndarray:
    """Box filters make the Gaussian, so any rate is cheap."""
    size = int(min(2 * width_s / step, len(values))) | 1
    for _ in range(3):
        values = ndimage.uniform_filter1d(values, size, axis=0)
    return values


def breathing_band(values: np.ndarray, step: float) -> np.ndarray:
    return _smoothed(values, NOISE_S, step) - _smoothed(values, DRIFT_S, step)


def _likeness(values: np.ndarray, step: float) -> tuple[float, float]:
    """A score up to 1, for being smooth and for repeating; and the size of the movement."""
    values = values[np.isfinite(values)]
    if len(np.unique(values)) < 3:
        return -1.0, 0.0
    changes = np.diff(values)
    if (changes >= 0).all() or (changes <= 0).all():
        return -0.5, 0.0  # A count or a clock.
    band = breathing_band(values, step)
    smooth = band.var() / ((values - _smoothed(values, DRIFT_S, step)).var() or 1)
    band -= band.mean()
    echoes = scipy.signal.correlate(band, band, method="fft")[len(band) - 1 :] / (band @ band or 1)
    shortest, longest = (int(min(period / step, len(echoes))) for period in PERIODS_S)
    # A drift also resembles itself a little later, but only a rhythm does so after a dip.
    rebound = (echoes - np.minimum.accumulate(echoes))[shortest:longest].max(initial=0)
    # A device's phase and its flags have the rhythm too, but they jump once in every breath.
    jumps = abs(changes) > max(np.ptp(values) / 2, 5 * np.median(abs(changes)))
    wraps = np.count_nonzero(jumps) * PERIODS_S[1] >= len(values) * step
    score = min(smooth, 1) * (0.1 + 0.9 * min(rebound, 1)) * (0.1 if wraps else 1)
    return float(score), float(band.std())


def likeliest(columns: list[np.ndarray], units: list[str], step: float) -> int:
    """The index of the best column; of several as good and in one unit, the one that moves most."""
    scores, sizes = np.array([_likeness(values, step) for values in columns]).T
    best = int(scores.argmax())
    alike = (scores >= min(AS_GOOD * scores[best], scores[best])) & (np.array(units) == units[best])
    return int(np.where(alike, sizes, -1).argmax())
