"""The breathing that a cone-beam scan's own views show."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from fourdct.breathing.cycles import end_inhales
from fourdct.breathing.descent import Descent, measure_descent
from fourdct.breathing.view_clock import USUAL_VIEW_S, view_times
from fourdct.data import ProjectionScan, Signal, Source
from fourdct.errors import DataError
from fourdct.progress import log

LONGEST_STEP_S = 1.0
FEWEST_BREATHS = 3
QUICK_S, SLOW_S = 0.2, 4.0
"""Gaussian widths: breathing lies between the noise and what the gantry's turning does."""
LEAST_RATE, CLEAR_RATE = 0.1, 0.25
"""RMS descent in mm a degree. The gantry alone gives about 0.04, and quiet breathing 0.5."""
LEAST_AGREEMENT, CLEAR_AGREEMENT = 0.65, 0.85
"""The correlation between the descents in two interleaved halves of the views."""
MOST_THICKENING = 0.3
"""The correlation of attenuation with descent, which is negative in a thorax."""
BASELINE_BREATHS, INHALE_WEIGHT = 0.45, 0.1
LEAST_MATCH = 0.5
"""Chest and diaphragm correlate better than this, although one lags the other."""
FARTHEST_PEAK = 0.2
"""Of a breath."""


class NoBreathing(DataError):
    """The views are sound, but give no signal."""

    def __init__(self, name: str, cause: str, remedy: str) -> None:
        super().__init__(f"{name}: {cause}; {remedy}")
        self.cause = cause


class Motionless(NoBreathing):
    """The views would give a signal, if anything in them breathed."""


def signal_from_projections(scan: ProjectionScan) -> Signal:
    """Gives the descent of what moves most, at each view; roughly in mm from the usual exhale."""
    return announced_signal(scan, "give --signal, or reconstruct it without sorting")


def announced_signal(scan: ProjectionScan, remedy: str) -> Signal:
    """Finds the signal and logs what it is like. If there is none, `remedy` ends the message."""
    name = scan.source.name
    signal, doubts = _breathing(scan, remedy)
    peaks = end_inhales(signal)
    unit, period = ("s", 1.0) if scan.times is not None else ("views", 1 / USUAL_VIEW_S)
    log.info(
        "%s: breathing taken from the views: %d breaths of about %.1f %s",
        *(name, len(peaks), period * np.median(np.diff(peaks)), unit),
    )
    for doubt in doubts:
        log.warning("%s: %s", name, doubt)
    return signal


def check_trace(scan: ProjectionScan, values: np.ndarray, name: str) -> Signal | None:
    """Gives the breathing in the views, if a trace with these `values` at them agrees with it."""
    seen = breathing_if_any(scan, name)
    return seen if seen and trace_agrees(scan, seen, values, name) else None


def trace_agrees(scan: ProjectionScan, seen: Signal, values: np.ndarray, name: str) -> bool:
    """Compares a trace with the breathing `seen` in the views, and warns if they disagree."""
    match = _correlation(values, seen.values)
    if match >= LEAST_MATCH:
        log.info("%s: correlates at %.2f with the breathing in the views", name, match)
        return True
    hints = [f"--signal-invert gives {-match:.2f}"] * (-match >= LEAST_MATCH)
    if scan.times is not None:
        times = seen.times
        shifts = np.arange(-np.ptp(times) / 3, np.ptp(times) / 3, np.ptp(times) / len(times))
        moved = (np.interp(times, times + shift, values, np.nan, np.nan) for shift in shifts)
        fits = [_correlation(v[np.isfinite(v)], seen.values[np.isfinite(v)]) for v in moved]
        if max(fits) >= LEAST_MATCH:
            best = shifts[np.argmax(fits)]
            hints.append(f"{best:+.1f} s more of --signal-offset gives {max(fits):.2f}")
    log.warning(
        "%s: correlates at only %.2f with the breathing in the views of %s; %s",
        *(name, match, scan.source.name, "; ".join(hints) or "is it this scan's trace?"),
    )
    return False


def check_phases(scan: ProjectionScan, phases: np.ndarray, name: str) -> None:
    """Warns unless phase 0 is end-inhale in the views. In RTK's files it may be any state."""
    if (seen := breathing_if_any(scan, name)) is None:
        return
    cos, sin = (_correlation(wave(2 * np.pi * phases), seen.values) for wave in (np.cos, np.sin))
    peak = np.arctan2(sin, cos) / (2 * np.pi)
    if np.hypot(cos, sin) < LEAST_MATCH:
        log.warning("%s: do not follow the breathing in %s", name, scan.source.name)
    elif abs(peak) > FARTHEST_PEAK:
        log.warning(
            "%s: put end-inhale near %.0f%%, so bin 0%% is not end-inhale", name, 100 * (peak % 1)
        )


def breathing_if_any(scan: ProjectionScan, name: str) -> Signal | None:
    """Gives the breathing in the views, or logs that the file `name` cannot be checked by it."""
    try:
        return _breathing(scan)[0]
    except NoBreathing:
        log.info("%s: not checked, as no breathing can be followed in the views", name)
        return None


def rising_times(scan: ProjectionScan, remedy: str) -> np.ndarray:
    """Gives the views' times, spread out where a coarse clock gave several the same.

    It refuses times at which breathing cannot be followed.
    """
    name, times = scan.source.name, view_times(scan)
    if (longest := np.diff(times).max(initial=0)) > LONGEST_STEP_S:
        cause = f"breathing cannot be followed across {longest:.1f} s between two views"
        raise NoBreathing(name, cause, remedy)
    if not longest:
        raise NoBreathing(name, "all its views have the same time", remedy)
    rising = np.append(True, np.diff(times) > 0) & (times < times[-1])
    rising[-1] = True
    return np.interp(np.arange(len(times)), np.flatnonzero(rising), times[rising])


def check_breath_count(count: int, name: str, remedy: str) -> None:
    if count < FEWEST_BREATHS:
        cause = f"shows fewer than {FEWEST_BREATHS} breaths, too few to tell from rotation"
        raise NoBreathing(name, cause, remedy)


def _breathing(scan: ProjectionScan, remedy: str = "") -> tuple[Signal, list[str]]:
    """Finds the breathing in the views, and any reasons to doubt it."""
    name = scan.source.name
    if len(scan.geometry) < 4 * FEWEST_BREATHS:
        raise NoBreathing(name, f"{len(scan.geometry)} views are too few to show breathing", remedy)
    times = rising_times(scan, remedy)
    descent, view_s = measure_descent(scan), np.median(np.diff(times))
    quick, slow = QUICK_S / view_s, SLOW_S / view_s
    speeds = _band(descent.steps(), quick, slow)
    rate = speeds.std() / np.abs(np.diff(scan.geometry.angles)).mean()
    rows, columns = np.indices(descent.weights.shape[1:])
    half = np.asarray((rows // 2 + columns // 3) % 2)
    agreement = _correlation(
        *(_band(descent.steps(cells), quick, slow) for cells in (half, 1 - half))
    )
    evidence = (
        f"its anatomy moves by {rate:.2f} mm a degree of rotation, and two halves of the views "
        f"agree on that at {agreement:.2f}"
    )
    if rate < LEAST_RATE or agreement < LEAST_AGREEMENT:
        limits = f"it takes {LEAST_RATE} and {LEAST_AGREEMENT}"
        cause = f"shows no breathing that can be followed: {evidence} ({limits})"
        raise Motionless(name, cause, remedy)
    depths = np.cumsum(np.append(0, descent.steps(_breathing_shares(descent, speeds, slow))))
    peaks = end_inhales(Signal(times, depths - _baseline(depths, slow / 2)))
    if len(peaks) >= FEWEST_BREATHS:
        depths -= _baseline(depths, BASELINE_BREATHS * np.median(np.diff(peaks)) / view_s)
        peaks = end_inhales(Signal(times, depths))
    check_breath_count(len(peaks), name, remedy)
    doubts = []
    if rate < CLEAR_RATE or agreement < CLEAR_AGREEMENT:
        doubts.append(
            f"its breathing is faint: {evidence}; look at --save-signal, or give --signal"
        )
    # Air fills the lungs on inhale, whichever way up the views are.
    changes = (_band(v, quick, 2 * quick) for v in (np.diff(descent.attenuation), descent.steps()))
    if _correlation(*changes) > MOST_THICKENING:
        doubts.append(
            "the patient attenuates more when the anatomy moves to the feet, so inhale and exhale "
            "may be swapped; if the image is upside down, use --flip-rows, or else give --signal"
        )
    return Signal(times, depths, source=Source(f"the breathing in {name}")), doubts


def _breathing_shares(descent: Descent, speeds: np.ndarray, slow: float) -> np.ndarray:
    """Finds how far each cell moves for a mm of `speeds`, near each view: most at the diaphragm."""
    speeds = speeds[:, None, None]
    moments = descent.moments - _smooth(descent.moments, slow)
    # The second term keeps a cell with hardly an edge from seeming to move far.
    weights = descent.weights + 0.1 * descent.weights.mean(axis=(1, 2), keepdims=True)
    gains = _smooth(moments * speeds, slow) / (_smooth(weights * speeds**2, slow) + 1e-12)
    return np.maximum(gains, 0)


def _baseline(depths: np.ndarray, views: float) -> np.ndarray:
    """Fits a curve that is smooth over so many views, by Eilers's asymmetric least squares.

    It keeps to the exhales, which repeat better than the inhales: a sigh stays a sigh.
    """
    count = len(depths)
    differences = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (count - 2, count))
    penalty, weights = views**4 * differences.T @ differences, np.ones(count)
    for _ in range(8):
        baseline = spsolve((sparse.diags(weights) + penalty).tocsc(), weights * depths)
        weights = np.where(depths > baseline, INHALE_WEIGHT, 2 - INHALE_WEIGHT)
    return baseline


def _smooth(values: np.ndarray, views: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(values, views, axis=0)


def _band(values: np.ndarray, quick: float, slow: float) -> np.ndarray:
    return _smooth(values - _smooth(values, slow), quick)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0
