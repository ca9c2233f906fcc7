"""The lungs of single slices, as Xu 2006 needs them (figure 4)."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.metrics.masks import COARSE_MM, SMALLEST_LUNG_ML, SOLID_HU, grown, lung_mask
from fourdct.motion.registration.settings import LungSettings
from fourdct.motion.stack import Stack
from fourdct.threads import in_threads

_BORDER = 4


def stack_lungs(stack: Stack, settings: LungSettings) -> np.ndarray:
    """(slice, y, x): the labels of `slice_lungs` for every slice."""
    labels = np.empty(stack.pixels.shape, np.uint8)

    def segment(index: int) -> None:
        labels[index] = slice_lungs(stack.pixels[index], stack.grid, settings)

    in_threads(segment, range(len(labels)))
    return labels


def coarser_labels(labels: np.ndarray, fine: Grid, coarse: Grid) -> np.ndarray:
    """Samples labels (..., y, x) at a coarser level of their image pyramid."""
    step = round(coarse.spacing[0] / fine.spacing[0])
    y, x = (
        np.minimum(step * np.arange(coarse.size[a]) + step // 2, fine.size[a] - 1) for a in (1, 0)
    )
    return labels.take(y, -2).take(x, -1)


def slice_lungs(pixels: np.ndarray, grid: Grid, settings: LungSettings) -> np.ndarray:
    """(y, x) uint8: 1 and 2 in the lung on either side, with its vessels and nodules.

    They stop short of the pleura, and further short of the heart.
    """
    strides = np.maximum(np.rint(COARSE_MM / np.array(grid.spacing[1::-1])), 1).astype(int)
    coarse = pixels[strides[0] // 2 :: strides[0], strides[1] // 2 :: strides[1]]
    coarse = _with_border(coarse, settings.air_hu)
    (ny, nx), (dy, dx) = coarse.shape, strides * grid.spacing[1::-1]
    # At this thickness, the smallest volume that `lung_mask` keeps has the smallest area.
    thickness = 1000 * SMALLEST_LUNG_ML / settings.smallest_mm2
    lungs = lung_mask(coarse[None], Grid((nx, ny, 1), (dx, dy, thickness), (0, 0, 0)))[0]
    if not lungs.any():
        return np.zeros(pixels.shape, np.uint8)
    outside = ndimage.label(~lungs)[0]
    labels = _sides(outside != outside[0, 0])[_BORDER:-_BORDER, _BORDER:-_BORDER]
    for axis in (1, 0):
        nearest = np.minimum(np.arange(pixels.shape[axis]) // strides[axis], labels.shape[axis] - 1)
        labels = labels.take(nearest, axis)
    return labels


def _with_border(coarse: np.ndarray, air_hu: int) -> np.ndarray:
    """Adds a border of air, which is tissue where a small field of view cuts the patient."""
    pockets, patient = ndimage.label(coarse <= SOLID_HU)[0], np.ones(coarse.shape, bool)
    for label in np.unique(np.concatenate([*pockets[[0, -1]], *pockets.T[[0, -1]]])):
        pocket = pockets == label
        if label and 2 * np.count_nonzero(pocket & (coarse < air_hu)) > np.count_nonzero(pocket):
            patient &= ~pocket
    bordered = np.where(np.pad(patient, _BORDER, "edge"), 0, -1000).astype(np.int16)
    bordered[_BORDER:-_BORDER, _BORDER:-_BORDER] = coarse
    return bordered


def _sides(lungs: np.ndarray) -> np.ndarray:
    """Labels the two lungs, split at the column with least lung if that is narrow and central."""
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
    beside_heart = grown(after_one & before_other & ~lungs)
    return ((lungs & ~beside_heart) * (1 + (columns >= split))).astype(np.uint8)
