"""First guesses at surrogates, from the slices alone."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from fourdct.data import Timeline
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.settings import InitialSettings
from fourdct.motion.stack import Stack


def initial_surrogates(stack: Stack, timeline: Timeline, settings: InitialSettings) -> np.ndarray:
    """(moment, 2): each slab's first principal component over time, and the body's cross-section.

    A component's sign is arbitrary, so the signs are chosen to rise on inhaling.
    """
    z_gradients = np.gradient(stack.mean, axis=0)
    changes, bodies, airs = [], [], []
    for low, high, _, _ in timeline.slabs:
        slab = np.stack([stack.frames_at(z) for z in range(low, high)]).astype(np.float32)
        body, solid = body_and_solid(slab)
        bodies.append(body.sum(axis=(0, 2, 3), dtype=float) / (high - low))
        airs.append(bodies[-1] - solid.sum(axis=(0, 2, 3), dtype=float) / (high - low))
        changes.append((slab - slab.mean(axis=1, keepdims=True)).reshape(*slab.shape[:2], -1))
    grams = [np.einsum("zai,zbi->ab", change, change, dtype=float) for change in changes]
    if timeline.helical:
        width = settings.helical_window_mm / stack.grid.spacing[2]
        grams, bodies, airs = (
            list(ndimage.gaussian_filter1d(v, width, axis=0)) for v in (grams, bodies, airs)
        )
    modes = [np.linalg.eigh(gram)[1][:, -1] for gram in grams]
    slab_gradients = [z_gradients[low:high] for low, high, _, _ in timeline.slabs]
    by_slab = zip(modes, changes, bodies, airs, slab_gradients, strict=True)
    hints = np.array([_inhale_hint(*slab, settings.lung_share) for slab in by_slab])
    if timeline.phases is None:
        signs = _agreeing_signs(hints, _agreements(modes, changes, timeline.slabs, settings))
    else:
        # Sorting has already put the positions in step.
        signs = np.where(modes @ np.linalg.svd(modes, full_matrices=False)[2][0] < 0, -1, 1)
        signs *= 1 if signs @ hints >= 0 else -1
    main = [sign * mode * np.sqrt(len(mode)) for sign, mode in zip(signs, modes, strict=True)]
    sections = [body - body.mean() for body in bodies]
    return np.column_stack([_joined(parts, timeline.slabs) for parts in (main, sections)])


def body_and_solid(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For images (..., y, x): each pixel's share that is within the skin, and that is not air."""
    solid = np.clip((images + 900) / 700, 0, 1)
    front = np.maximum.accumulate(solid, axis=-2)
    back = np.maximum.accumulate(solid[..., ::-1, :], axis=-2)[..., ::-1, :]
    return np.minimum(front, back), solid


def _inhale_hint(
    mode: np.ndarray,
    change: np.ndarray,
    body: np.ndarray,
    air: np.ndarray,
    z_gradient: np.ndarray,
    lung_share: float,
) -> float:
    """Positive if a slab's mode rises on inhaling. It sums four clues, as none holds everywhere.

    The lungs fill; the belly swells, though some chests sink; the organs come down from above;
    and people rest at exhale, so inhale is the long tail.
    """
    lung = min(air.mean() / (lung_share * body.mean() + 1e-9), 1)
    return (
        lung * cosine(mode, air - air.mean())
        + (1 - 0.7 * lung) * cosine(mode, body - body.mean())
        + cosine(mode @ change, z_gradient.reshape(len(z_gradient), -1)) / 2
        + np.tanh(np.sqrt(len(mode)) * (mode**3).sum()) / 2
    )


def initial_leftover(
    term: SliceDataTerm, surrogates: np.ndarray, settings: InitialSettings
) -> np.ndarray:
    """(moment): the first principal component of the motion that the `surrogates` miss."""
    modes, faces, timeline = [], [], term.timeline
    starts = term.first_slices[: term.slab_layers]
    slabs = timeline.slabs if timeline.seen is None else term.layers[: term.slab_layers]
    for low, high, first, last in slabs:
        layers = np.flatnonzero((starts >= low) & (starts < high))
        descents = [_scaled_descent(term, int(layer)) for layer in layers]
        known = np.linalg.qr(np.column_stack([np.ones(last - first), surrogates[first:last]])).Q
        free = np.eye(len(known)) - known @ known.T
        power, vectors = np.linalg.eigh(free @ sum(d @ d.T for d in descents) @ free)
        modes.append(vectors[:, -1] * np.sqrt(np.ptp(power[-2:])))
        faces.append([descents[0], descents[-1]])
    signs = _agreeing_signs(np.zeros(len(modes)), _agreements(modes, faces, slabs, settings))
    return _joined([sign * mode for sign, mode in zip(signs, modes, strict=True)], slabs)


def _joined(parts: list[np.ndarray], slabs: np.ndarray) -> np.ndarray:
    """(moment): the mean of the slabs' values for it."""
    moments = np.concatenate([np.arange(first, last) for _, _, first, last in slabs])
    return np.bincount(moments, np.concatenate(parts)) / np.bincount(moments)


def _scaled_descent(term: SliceDataTerm, layer: int) -> np.ndarray:
    """(frame, cell and axis): the shift that each cell's residual asks for, in standard errors."""
    entries = term.entries_of(layer)
    diagonal, descent = term.sums.hessian_diagonal[:, :, entries], term.sums.descent[:, :, entries]
    trace = diagonal.sum(axis=3, keepdims=True).mean(axis=2, keepdims=True)
    scaled = descent / np.sqrt(trace + trace.mean() + 1e-9)
    return np.moveaxis(scaled, 2, 0).reshape(descent.shape[2], -1)


def cosine(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a.astype(float), b.astype(float)
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) or 1))


def _agreements(
    modes: list[np.ndarray], changes: list, slabs: np.ndarray, settings: InitialSettings
) -> np.ndarray:
    """The correlation of each slab's mode with the next one's: over the moments that they share,
    if they share any, and else over the slices where they meet."""
    if sum(map(len, modes)) > (count := slabs[:, 3].max()):
        spread = np.zeros((len(modes), count))
        for row, mode, (_, _, first, last) in zip(spread, modes, slabs, strict=True):
            row[first:last] = mode
        return settings.shared_moments_weight * np.array(
            [cosine(*pair) for pair in pairwise(spread)]
        )
    faces = [
        (mode @ change[0], mode @ change[-1]) for mode, change in zip(modes, changes, strict=True)
    ]
    return np.array([cosine(lower[1], upper[0]) for lower, upper in pairwise(faces)])


def _agreeing_signs(hints: np.ndarray, agreements: np.ndarray) -> np.ndarray:
    """The signs s that maximise sum(hints[i] s[i] + agreements[i] s[i] s[i + 1]), by Viterbi."""
    choices = np.array([1, -1])
    best, trail = hints[0] * choices, []
    for hint, link in zip(hints[1:], agreements, strict=True):
        scores = best[:, None] + link * np.outer(choices, choices)
        trail.append(scores.argmax(axis=0))
        best = scores.max(axis=0) + hint * choices
    path = [best.argmax()]
    for previous in reversed(trail):
        path.append(previous[path[-1]])
    return choices[path[::-1]]
