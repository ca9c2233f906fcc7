"""The parts of image rows that are worth the work, as (z, y, 2) ranges of columns."""

import numpy as np
from scipy import ndimage

from fourdct.motion.stack import Stack
from fourdct.threads import in_threads


def spans_near(mask: np.ndarray, margin: int) -> np.ndarray:
    """Those within so many pixels of a `mask` (..., y, x)."""
    width = mask.shape[-1]
    gaps = np.stack([mask.argmax(axis=-1), mask[..., ::-1].argmax(axis=-1)], axis=-1)
    gaps[~mask.any(axis=-1)] = width + margin
    gaps = (ndimage.minimum_filter1d(gaps, 2 * margin + 1, -2) - margin).clip(0)
    spans = gaps * (1, -1) + (0, width)
    return spans * (spans[..., :1] < spans[..., 1:])


def solid_spans(stack: Stack, air_hu: int, margin_mm: float) -> np.ndarray:
    """Those that are ever near anything but air."""
    margin = int(np.ceil(margin_mm / stack.grid.spacing[0]))

    def of_slice(z: int) -> np.ndarray:
        return spans_near(stack.frames_at(z).max(axis=0) > air_hu, margin)

    return np.array(in_threads(of_slice, range(len(stack.table))))
