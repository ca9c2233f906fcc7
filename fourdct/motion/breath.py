"""The breaths of a scan, from its surrogates: a representative one, and the extremes."""

import numpy as np
from scipy.stats import rankdata

from fourdct.data import Deformation, Grid, Timeline
from fourdct.motion.rate import rate_matrix
from fourdct.motion.spline import displacement
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import visibility

STEPS, MOST_HARMONICS = 100, 5


def representative_breath(
    surrogates: np.ndarray, depth: np.ndarray, timeline: Timeline, weights: np.ndarray
) -> np.ndarray:
    """(step, surrogate): the usual state at each hundredth of a breath.

    `depth` (moment) rises on inhaling. A sorted scan keeps the scanner's phases; otherwise the
    breath starts at end-inhale.
    """
    if timeline.phases is None:
        turns, harmonics = (
            _turns(depth, timeline),
            int(np.clip(len(depth) // 12, 1, MOST_HARMONICS)),
        )
    else:
        turns, harmonics = (
            timeline.phases / 100,
            min(len(np.unique(timeline.phases)) // 2, MOST_HARMONICS),
        )
    values, design = np.column_stack([depth, surrogates]), waves(turns, harmonics)
    # The slight penalty decides what the phases leave open, such as the shape within a gap.
    penalty = 1e-6 * weights.sum() * np.diag(np.abs(np.arange(-harmonics, harmonics + 1)) ** 4.0)
    robust = weights
    for _ in range(10):
        weighted = design.T * robust
        series = np.linalg.solve(weighted @ design + penalty, weighted @ values)
        miss = np.abs(depth - design @ series[:, 0])
        # Cauchy weights, so that a sigh does not deepen the usual breath.
        robust = weights / (1 + (miss / (3.5 * np.median(miss) + 1e-3 * depth.std() + 1e-9)) ** 2)
    steps = np.arange(STEPS) / STEPS
    if timeline.phases is None:
        steps += steps[(waves(steps, harmonics) @ series[:, 0]).argmax()]
    return (waves(steps, harmonics) @ series[:, 1:]).astype(np.float32)


def extreme_inhales(depth: np.ndarray, timeline: Timeline) -> tuple[int, int]:
    """The moments of the deepest and of the shallowest end-inhale (Huang 2024, fig. 3)."""
    peaks = []
    for visit in timeline.moments_by_position:
        own = depth[visit]
        tops = [own.argmax()]
        if timeline.phases is None:
            # The highest frame of a position may only be on the way to a peak.
            inner = 1 + np.flatnonzero((own[1:-1] >= own[:-2]) & (own[1:-1] > own[2:]))
            tops = [top for top in inner if own[top] - own.min() > 0.4 * np.ptp(own)]
        peaks += [visit.start + top for top in tops]
    deepest = int(depth.argmax())
    return deepest, int(min(peaks, key=lambda moment: depth[moment], default=deepest))


def waves(turns: np.ndarray, harmonics: int) -> np.ndarray:
    """(turn, term): sines, then 1, then cosines."""
    orders = np.arange(-harmonics, harmonics + 1)
    return np.cos(2 * np.pi * turns[:, None] * orders + np.pi / 2 * (orders < 0))


def _turns(depth: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Each moment's fraction of a breath, from any start.

    The angle in the plane of depth and rate puts the frames in order round the cycle. Frames
    come at a steady pace, so their ranks are in proportion to time.
    """
    rate, angles = rate_matrix(timeline) @ depth, np.empty(len(depth))
    for visit in timeline.moments_by_position:
        height, slope = (
            depth[visit] - np.median(depth[visit]) / 2 - depth[visit].max() / 2,
            rate[visit],
        )
        angles[visit] = np.arctan2(-slope / (slope.std() or 1), height / (height.std() or 1))
    return rankdata(angles) / len(angles)


def breathing_depth(deformation: Deformation, grid: Grid, tissue: np.ndarray) -> np.ndarray:
    """(moment): how far the body has moved in its main way of moving, in mm, inhale upward.

    On inhaling, the organs move towards the feet and the body swells.
    """
    count = deformation.surrogates.shape[1]
    if not (
        deformation.fields.any() and tissue.any() and np.ptp(deformation.surrogates, axis=0).any()
    ):
        return np.zeros(len(deformation.surrogates))
    fields = np.array(
        [displacement(deformation, unit, grid)[:, tissue] for unit in np.eye(count)], float
    )
    gram = np.einsum("kai,lai->kl", fields, fields) / tissue.sum()
    swings = deformation.surrogates - deformation.surrogates.mean(axis=0)
    power, modes = np.linalg.eig(np.atleast_2d(np.cov(swings.T)) @ gram)
    mode = modes[:, power.real.argmax()].real
    shape = np.tensordot(mode, fields, 1)
    _, y, x = np.nonzero(tissue)
    inward = -np.sign(x - x.mean()) * shape[0] - np.sign(y - y.mean()) * shape[1]
    sign = 1 if (shape[2] + inward).mean() >= 0 else -1
    return sign * swings @ gram @ mode / np.sqrt(mode @ gram @ mode)


def say_in_the_breath(deformation: Deformation, timeline: Timeline, coarse: Stack) -> np.ndarray:
    """(position): one in which little moves says little about the breath that it saw."""
    if not timeline.helical:
        return visibility(deformation, timeline)
    # Single slices can trade the size of their surrogates against the fields', so the breath is
    # sized where an error would show most.
    return np.array([coarse.level(z).var(axis=0).mean() + 1 for z in timeline.positions[:, 0]])
