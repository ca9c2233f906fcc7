"""First guesses at surrogates, from the slices alone."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from fourdct.data import Timeline
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.stack import Stack

HELICAL_WINDOW_MM = 8.0
SHARED_MOMENTS_LINK = 10.0
"""Slices that were taken at the same moments outweigh any hint of which way is inhale."""
LUNG_SHARE = 0.2
"""A slab with this much air inside the skin is plainly in the lungs."""


def breathing_guess(stack: Stack, timeline: Timeline) -> np.ndarray:
    """(moment, 2): each position's main mode of change, inhale upward, and the body's girth."""
    rises = np.gradient([stack.level(z).mean(axis=0) for z in range(len(stack.table))], axis=0)
    changes, bodies, airs = [], [], []
    for low, high, _, _ in timeline.slabs:
        slab = np.stack([stack.level(z) for z in range(low, high)]).astype(np.float32)
        solid = np.clip((slab + 900) / 700, 0, 1)
        front = np.maximum.accumulate(solid, axis=2)
        back = np.maximum.accumulate(solid[:, :, ::-1], axis=2)[:, :, ::-1]
        bodies.append(np.minimum(front, back).sum(axis=(0, 2, 3), dtype=float) / (high - low))
        airs.append(bodies[-1] - solid.sum(axis=(0, 2, 3), dtype=float) / (high - low))
        changes.append((slab - slab.mean(axis=1, keepdims=True)).reshape(*slab.shape[:2], -1))
    grams = [np.einsum("zai,zbi->ab", change, change, dtype=float) for change in changes]
    if timeline.helical:
        width = HELICAL_WINDOW_MM / stack.grid.spacing[2]
        grams, bodies, airs = (
            list(ndimage.gaussian_filter1d(v, width, axis=0)) for v in (grams, bodies, airs)
        )
    modes = [np.linalg.eigh(gram)[1][:, -1] for gram in grams]
    slab_rises = [rises[low:high] for low, high, _, _ in timeline.slabs]
    hints = np.array(list(map(_inhale_hint, modes, changes, bodies, airs, slab_rises)))
    if timeline.phases is None:
        signs = _agreeing_signs(hints, _links(modes, changes, timeline))
    else:
        # Sorting has already put the positions in step.
        signs = np.where(modes @ np.linalg.svd(modes, full_matrices=False)[2][0] < 0, -1, 1)
        signs *= 1 if signs @ hints >= 0 else -1
    main = [sign * mode * np.sqrt(len(mode)) for sign, mode in zip(signs, modes, strict=True)]
    return np.column_stack([_joined(v, timeline) for v in (main, [v - v.mean() for v in bodies])])


def _inhale_hint(
    mode: np.ndarray, change: np.ndarray, body: np.ndarray, air: np.ndarray, rise: np.ndarray
) -> float:
    """Positive if a slab's mode rises on inhaling. No one sign of that holds everywhere.

    The lungs fill; the belly swells, though some chests sink; the organs come down from above;
    and people rest at exhale, so inhale is the long tail.
    """
    lung = min(air.mean() / (LUNG_SHARE * body.mean() + 1e-9), 1)
    return (
        lung * cosine(mode, air - air.mean())
        + (1 - 0.7 * lung) * cosine(mode, body - body.mean())
        + cosine(mode @ change, rise.reshape(len(rise), -1)) / 2
        + np.tanh(np.sqrt(len(mode)) * (mode**3).sum()) / 2
    )


def leftover_guess(level: SliceDataTerm, surrogates: np.ndarray) -> np.ndarray:
    """(moment): the main mode of what `level` finds unexplained, such as a heartbeat."""
    modes, pulls = [], []
    lows = level.layers[: level.slab_layers, 0]
    for low, high, first, last in level.timeline.slabs:
        layers = np.flatnonzero((lows >= low) & (lows < high))
        pull = [_scaled_pull(level, int(layer)) for layer in layers]
        known = np.linalg.qr(np.column_stack([np.ones(len(pull[0])), surrogates[first:last]]))[0]
        free = np.eye(len(known)) - known @ known.T
        power, vectors = np.linalg.eigh(free @ sum(p @ p.T for p in pull) @ free)
        modes.append(vectors[:, -1] * np.sqrt(np.ptp(power[-2:])))
        pulls.append([pull[0], pull[-1]])
    signs = _agreeing_signs(np.zeros(len(modes)), _links(modes, pulls, level.timeline))
    return _joined([sign * mode for sign, mode in zip(signs, modes, strict=True)], level.timeline)


def _joined(parts: list[np.ndarray], timeline: Timeline) -> np.ndarray:
    """(moment): from a value for each moment of each slab, the mean of those that share it."""
    moments = np.concatenate([np.arange(first, last) for first, last in timeline.slabs[:, 2:]])
    return np.bincount(moments, np.concatenate(parts)) / np.bincount(moments)


def _scaled_pull(level: SliceDataTerm, layer: int) -> np.ndarray:
    """(frame, cell and axis): how each cell wants to move, in standard errors."""
    curvature, pull = level.sums[:, :, :, level.entries_of(layer), :3]
    firmness = curvature.sum(axis=3, keepdims=True).mean(axis=2, keepdims=True)
    scaled = pull / np.sqrt(firmness + firmness.mean() + 1e-9)
    return np.moveaxis(scaled, 2, 0).reshape(pull.shape[2], -1)


def cosine(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a.astype(float), b.astype(float)
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) or 1))


def _links(modes: list[np.ndarray], changes: list, timeline: Timeline) -> np.ndarray:
    """How alike the modes of neighbouring slabs look where they meet, or run while both last."""
    if timeline.seen is not None:
        spread = np.zeros((len(modes), timeline.count))
        for row, mode, (first, last) in zip(spread, modes, timeline.seen, strict=True):
            row[first:last] = mode
        return SHARED_MOMENTS_LINK * np.array([cosine(*pair) for pair in pairwise(spread)])
    faces = [
        (mode @ change[0], mode @ change[-1]) for mode, change in zip(modes, changes, strict=True)
    ]
    return np.array([cosine(lower[1], upper[0]) for lower, upper in pairwise(faces)])


def _agreeing_signs(hints: np.ndarray, links: np.ndarray) -> np.ndarray:
    """The signs s that maximise the sum of hints[i] s[i] and links[i] s[i] s[i + 1] (Viterbi)."""
    choices = np.array([1, -1])
    best, trail = hints[0] * choices, []
    for hint, link in zip(hints[1:], links, strict=True):
        scores = best[:, None] + link * np.outer(choices, choices)
        trail.append(scores.argmax(axis=0))
        best = scores.max(axis=0) + hint * choices
    path = [best.argmax()]
    for previous in reversed(trail):
        path.append(previous[path[-1]])
    return choices[path[::-1]]
