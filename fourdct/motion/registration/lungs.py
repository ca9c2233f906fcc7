"""The lungs of single slices, as Xu 2006 needs them (figure 4)."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.metrics.masks import COARSE_MM, SMALLEST_LUNG_ML, SOLID_HU, lung_mask

SMALLEST_LUNG_MM2 = 500.0
"""The trachea is smaller."""
AIR_HU = -950
_FRAME = 4


def slice_lungs(pixels: np.ndarray, grid: Grid) -> np.ndarray:
    """(y, x) uint8: 1 and 2 in the lung on either side, with its vessels and nodules.

    They stop short of the pleura, and further short of the heart.
    """
    strides = np.maximum(np.rint(COARSE_MM / np.array(grid.spacing[1::-1])), 1).astype(int)
    coarse = _closed(pixels[strides[0] // 2 :: strides[0], strides[1] // 2 :: strides[1]])
    (ny, nx), (dy, dx) = coarse.shape, strides * grid.spacing[1::-1]
    thickness = 1000 * SMALLEST_LUNG_ML / SMALLEST_LUNG_MM2
    lungs = lung_mask(coarse[None], Grid((nx, ny, 1), (dx, dy, thickness), (0, 0, 0)))[0]
    if not lungs.any():
        return np.zeros(pixels.shape, np.uint8)
    outside = ndimage.label(~lungs)[0]
    labels = _sides(outside != outside[0, 0])[_FRAME:-_FRAME, _FRAME:-_FRAME]
    for axis in (1, 0):
        nearest = np.minimum(np.arange(pixels.shape[axis]) // strides[axis], labels.shape[axis] - 1)
        labels = labels.take(nearest, axis)
    return labels


def _closed(coarse: np.ndarray) -> np.ndarray:
    """In a frame that is solid wherever a small field of view cuts through the patient."""
    pockets, patient = ndimage.label(coarse <= SOLID_HU)[0], np.ones(coarse.shape, bool)
    for label in np.unique(np.concatenate([*pockets[[0, -1]], *pockets.T[[0, -1]]])):
        if label and np.median(coarse[pockets == label]) < AIR_HU:
            patient[pockets == label] = False
    framed = np.where(np.pad(patient, _FRAME, "edge"), 0, -1000).astype(np.int16)
    framed[_FRAME:-_FRAME, _FRAME:-_FRAME] = coarse
    return framed


def _sides(lungs: np.ndarray) -> np.ndarray:
    """Split at the column with the least lung, if there is a narrow one near the middle."""
    heights = lungs.sum(axis=0)
    first, last = np.flatnonzero(heights)[[0, -1]]
    middle = slice(first + (last - first) // 4, last + 1 - (last - first) // 4)
    narrowest = np.flatnonzero(heights[middle] == heights[middle].min())
    split = middle.start + narrowest[len(narrowest) // 2]
    if 3 * heights[split] > heights.max():
        return lungs.astype(np.uint8)
    columns = np.arange(len(heights))
    # Between the lungs lies the heart.
    after_one = np.maximum.accumulate(lungs & (columns < split), axis=1)
    before_other = np.maximum.accumulate((lungs & (columns >= split))[:, ::-1], axis=1)[:, ::-1]
    beside_heart = ndimage.binary_dilation(after_one & before_other & ~lungs)
    return ((lungs & ~beside_heart) * (1 + (columns >= split))).astype(np.uint8)
