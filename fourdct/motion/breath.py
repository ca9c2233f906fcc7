"""The breaths of a scan, from its surrogates: a representative one, and the extremes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fourdct.data import Timeline
from fourdct.motion.surrogates import SECOND, derivative_matrix

STEPS = 100
"""A representative breath has a state for each percent of the cycle."""


@dataclass(frozen=True)
class BreathSettings:
    most_harmonics: int = 5
    """The most harmonics in the Fourier series. Ten phases cannot show more."""
    moments_per_harmonic: int = 12
    """A short scan gets fewer, so that they do not follow its noise."""
    outlier_scale: float = 3.5
    """In median misses of the amplitude. Moments beyond it, such as a sigh's, count for little."""
    depth_quantile: float = 0.7
    """Of a sorted scan's breaths, the usual one. Over a half, as blur makes each seem shallow."""
    most_deepening: float = 1.5
    """The most by which a sorted scan's mean breath is scaled, to be as deep as that one."""
    least_peak: float = 0.4
    """The share of its position's range by which a peak must rise to be an end-inhale."""


def representative_breath(
    surrogates: np.ndarray,
    amplitude: np.ndarray,
    timeline: Timeline,
    weights: np.ndarray,
    settings: BreathSettings,
) -> np.ndarray:
    """(step, surrogate): a robust Fourier series of the surrogates against the breathing phase.

    `amplitude` (moment) rises on inhaling. A sorted scan keeps the scanner's phases; otherwise the
    breath starts at end-inhale.
    """
    if timeline.phases is None:
        phases = phases_from_amplitude(amplitude, timeline)
        harmonics = max(len(amplitude) // settings.moments_per_harmonic, 1)
    else:
        phases, harmonics = timeline.phases / 100, len(np.unique(timeline.phases)) // 2
    harmonics = min(harmonics, settings.most_harmonics)
    values, design = np.column_stack([amplitude, surrogates]), fourier_basis(phases, harmonics)
    # The slight penalty decides what the phases leave open, such as the shape within a gap.
    penalty = 1e-6 * weights.sum() * np.diag(np.abs(np.arange(-harmonics, harmonics + 1)) ** 4.0)
    # In a helical scan, the second surrogate tells inhaling from exhaling.
    robust, judged = weights, [0, 1 + SECOND][: surrogates.shape[1] if timeline.helical else 1]
    for _ in range(10):
        weighted = design.T * robust
        series = np.linalg.solve(weighted @ design + penalty, weighted @ values)
        # Cauchy weights, so that a sigh does not deepen the usual breath, nor a badly sorted
        # breath bend it.
        misses = np.abs(values - design @ series)[:, judged]
        scales = settings.outlier_scale * np.median(misses, axis=0)
        scales += 1e-3 * values[:, judged].std(axis=0) + 1e-9
        robust = weights / (1 + (misses / scales) ** 2).prod(axis=1)
    steps = np.arange(STEPS) / STEPS
    if timeline.phases is None:
        steps += steps[(fourier_basis(steps, harmonics) @ series[:, 0]).argmax()]
    breath = fourier_basis(steps, harmonics) @ series[:, 1:]
    if timeline.phases is not None and len(timeline.positions) > 1:
        # Breaths whose peaks fall in different phases flatten their mean, so it is scaled up.
        depths = [np.ptp(amplitude[own]) for own in timeline.moments_by_position]
        depth = np.quantile(
            depths,
            settings.depth_quantile,
            weights=weights[timeline.first_moments],
            method="inverted_cdf",
        )
        scale = np.clip(depth / (np.ptp(design @ series[:, 0]) + 1e-9), 1, settings.most_deepening)
        breath = breath.mean(axis=0) + scale * (breath - breath.mean(axis=0))
    return breath.astype(np.float32)


def breath_at(breath: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(phase, surrogate): a cycle (step, surrogate), interpolated at fractions of it."""
    steps = np.arange(len(breath)) / len(breath)
    return np.column_stack([np.interp(phases, steps, values, period=1) for values in breath.T])


def phases_apart(these: ArrayLike, those: ArrayLike) -> np.ndarray:
    """(this, that): the distance in percent, round the cycle."""
    return np.abs((np.subtract.outer(these, those) + 50) % 100 - 50)


def extreme_inhales(
    amplitude: np.ndarray, timeline: Timeline, settings: BreathSettings
) -> tuple[int, int]:
    """The moments of the deepest and of the shallowest end-inhale (Huang 2024, fig. 3)."""
    peaks = []
    for moments in timeline.moments_by_position:
        own = amplitude[moments]
        tops = [own.argmax()]
        if timeline.phases is None:
            # The highest frame of a position may only be on the way to a peak.
            inner = 1 + np.flatnonzero((own[1:-1] >= own[:-2]) & (own[1:-1] > own[2:]))
            tops = [t for t in inner if own[t] - own.min() > settings.least_peak * np.ptp(own)]
        peaks += [moments.start + top for top in tops]
    deepest = int(amplitude.argmax())
    return deepest, int(min(peaks, key=lambda moment: amplitude[moment], default=deepest))


def fourier_basis(phases: np.ndarray, harmonics: int) -> np.ndarray:
    """(phase, term), for phases in cycles: sines, then 1, then cosines."""
    orders = np.arange(-harmonics, harmonics + 1)
    return np.cos(2 * np.pi * phases[:, None] * orders + np.pi / 2 * (orders < 0))


def phases_from_amplitude(amplitude: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Each moment's fraction of a breath, from any start.

    The angle in the plane of amplitude and rate puts the frames in order round the cycle. Frames
    come at even intervals, so their ranks are in proportion to time.
    """
    rate, angles = derivative_matrix(timeline) @ amplitude, np.empty(len(amplitude))
    for moments in timeline.moments_by_position:
        own, slope = amplitude[moments], rate[moments]
        height = own - np.median(own) / 2 - own.max() / 2
        angles[moments] = np.arctan2(-slope / (slope.std() or 1), height / (height.std() or 1))
    _, places, counts = np.unique(angles, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places] / len(angles)
