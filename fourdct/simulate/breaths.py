"""The breathing that drives the phantom: invented, or taken from a recorded trace."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from fourdct.breathing.cycles import end_inhales
from fourdct.data import Signal
from fourdct.errors import DataError

USUAL_PERIOD_S = 4.0
SAMPLE_S = 0.04
DIAPHRAGM_LEAD_S = 0.4
TRACE_NOISE = 0.01
POWERS = {"sine": 2, "cos4": 4}
"""Of the cosine in each exact waveform."""


@dataclass(frozen=True)
class Breathing:
    """The two signals that move the thorax: about 0 at a usual end-exhale, and 1 at end-inhale."""

    chest: Signal
    diaphragm: Signal


def invented_chest(duration: float, irregularity: float, random: np.random.Generator) -> Signal:
    """Breaths whose period, depth and baseline vary. A longer duration only adds breaths."""
    turns, heights = [-USUAL_PERIOD_S * random.uniform(1, 2)], [0.0]
    while turns[-1] < duration + SAMPLE_S:
        length, size, drift = irregularity * np.clip(random.standard_normal(3), -2, 2)
        period = USUAL_PERIOD_S * np.exp(0.12 * length + 0.06 * size)
        baseline = heights[-1]
        turns += [turns[-1] + 0.43 * period, turns[-1] + period]
        heights += [baseline + max(1 + 0.3 * size, 0.25), 0.6 * baseline + 0.09 * drift]
    times = np.arange(-USUAL_PERIOD_S, duration + SAMPLE_S, SAMPLE_S)
    half_breaths = np.interp(times, turns, np.arange(len(turns)))
    # A power above 2 makes the pause at end-exhale that real breathing has.
    fullness = np.abs(np.sin(np.pi / 2 * half_breaths)) ** 3
    peak = np.take(heights, 2 * (half_breaths // 2).astype(int) + 1)
    trough = np.take(heights, 2 * np.rint(half_breaths / 2).astype(int))
    return Signal(times, trough + fullness * (peak - trough))


def exact_chest(waveform: str, period: float, duration: float) -> Signal:
    """Runs from 0 to 1, with an end-inhale at time 0."""
    times = SAMPLE_S * np.arange(-round(period / SAMPLE_S), duration / SAMPLE_S + 1)
    return Signal(times, np.cos(np.pi * times / period) ** POWERS[waveform])


def lujan_chest(times: np.ndarray, irregularity: float, random: np.random.Generator) -> Signal:
    """z0 + b cos^4(pi t / tau), from an end-inhale: Rit et al. 2007, section 2.2.

    Each breath has its own tau = 4 +- 0.5 s and b = 1 +- 0.07, both log-normal, and a normal
    z0 = 0 +- 0.07. `irregularity` scales these deviations.
    """
    spreads = np.sqrt(np.log1p((irregularity * np.array([0.5 / USUAL_PERIOD_S, 0.07])) ** 2))
    peaks, depths, baselines = [0.0], [], []
    while peaks[-1] <= times[-1]:
        length, depth = random.lognormal(-(spreads**2) / 2, spreads)
        peaks.append(peaks[-1] + USUAL_PERIOD_S * length)
        depths.append(depth)
        baselines.append(random.normal(0, 0.07 * irregularity))
    breaths = np.interp(times, peaks, np.arange(len(peaks)))
    breath = breaths.astype(int)
    fullness = np.cos(np.pi * breaths) ** 4
    return Signal(times, np.take(baselines, breath) + np.take(depths, breath) * fullness)


def recorded_chest(trace: Signal, duration: float) -> Signal:
    """The first `duration` seconds of a trace, without its noise and its units."""
    length = trace.times[-1] - trace.times[0]
    if length < duration:
        raise DataError(
            f"{trace.source.name}: the trace lasts {length:.1f} s, but this scan needs "
            f"{duration:.1f} s; give a longer trace, or make the scan shorter"
        )
    times = np.arange(0, duration + SAMPLE_S, SAMPLE_S)
    values = gaussian_filter1d(trace.at(trace.times[0] + times), 0.1 / SAMPLE_S, mode="nearest")
    low, high = np.percentile(values, (10, 95))
    if high <= low:
        raise DataError(f"{trace.source.name}: no breathing in the first {duration:.1f} s")
    return Signal(times, (values - low) / (high - low))


def usual_period(trace: Signal) -> float:
    peaks = end_inhales(trace)
    if len(peaks) < 2:
        raise DataError(f"{trace.source.name}: holds no whole breath; give a longer trace")
    return float(np.median(np.diff(peaks)))


def with_diaphragm(chest: Signal, irregularity: float, random: np.random.Generator) -> Breathing:
    """Adds a diaphragm that leads the chest, and whose relative amplitude drifts slowly."""
    nodes = np.arange(chest.times[0], chest.times[-1] + 20, 10)
    drift = CubicSpline(nodes, random.uniform(-1, 1, len(nodes)))(chest.times)
    share = 1 + 0.15 * irregularity * drift
    return Breathing(chest, Signal(chest.times, share * chest.at(chest.times + DIAPHRAGM_LEAD_S)))


def record(chest: Signal, noise: float, random: np.random.Generator) -> Signal:
    """What a marker on the chest reports, from the start of the scan."""
    times = np.arange(0, chest.times[-1] + SAMPLE_S / 2, SAMPLE_S)
    return Signal(times, chest.at(times) + random.normal(0, noise, len(times)))
