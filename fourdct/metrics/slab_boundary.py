"""Sorting artifacts between axial slices: the slice artifactness of Werner et al. 2017."""

import numpy as np
from scipy import ndimage

LEAST_RISE = 0.5
"""At an artifact, two slices differ by this share more than their neighbours do."""
LEAST_PEAK = 0.001
"""Lower peaks cannot be seen, however alike the neighbours are."""
SURE_PEAK = 0.25
"""No organ's edge gives a peak this high; a blank slice does."""
TILES = 16


def slice_correlations(volume: np.ndarray) -> np.ndarray:
    """Pearson's CC(z, z + 1).

    A blank slice correlates with nothing but another blank one. Blank slices beyond the ends
    of the anatomy are padding, and give NaN.
    """
    correlations = np.full(len(volume) - 1, np.nan)
    filled = np.flatnonzero(volume.max(axis=(1, 2)) > volume.min(axis=(1, 2)))
    if len(filled):
        below = standardised(volume[filled[0]])
        for z in range(filled[0], filled[-1]):
            above = standardised(volume[z + 1])
            correlations[z] = below @ above if z in filled or z + 1 in filled else 1
            below = above
    return correlations


def artifactness(correlations: np.ndarray) -> np.ndarray:
    """C(z) = (CC(z - 1, z) + CC(z + 1, z + 2)) / 2 - CC(z, z + 1); NaN at either end."""
    padded = np.pad(correlations, 1, constant_values=np.nan)
    return (padded[:-2] + padded[2:]) / 2 - correlations


def find_artifacts(volume: np.ndarray, correlations: np.ndarray) -> list[int]:
    """Each z with a sorting artifact between slices z and z + 1, where C(z) peaks.

    The paper gives no threshold. Ours is relative to 1 - CC nearby, which grows with slice
    spacing and noise just as the ripple of C does. The median keeps a lasting change, such as
    the start of the lungs, from counting.
    """
    peaks, unlike = artifactness(correlations), 1 - correlations
    lasting = ndimage.median_filter(np.nan_to_num(unlike), 5, mode="mirror")
    usual = np.maximum(unlike - peaks, lasting)
    high = np.flatnonzero(peaks > np.maximum(LEAST_RISE * usual, LEAST_PEAK))
    return [int(z) for z in high if peaks[z] > SURE_PEAK or _is_widespread(volume[z - 1 : z + 3])]


def _is_widespread(four_slices: np.ndarray) -> bool:
    """Whether the middle step is the largest of the three in more tiles than chance would give.

    An artifact crosses the slice, but the flat top of the diaphragm raises C from one spot. Tiles
    are weighted by how much anatomy changes in them, so that air does not count.
    """
    steps = np.diff(four_slices.astype(np.float64), axis=0) ** 2
    for axis in (1, 2):
        starts = np.unique(np.arange(TILES) * steps.shape[axis] // TILES)
        steps = np.add.reduceat(steps, starts, axis)
    below, middle, above = steps
    weights = np.sqrt(below + above)
    return 3 * weights[middle > np.maximum(below, above)].sum() >= weights.sum()


def standardised(pixels: np.ndarray) -> np.ndarray:
    values = pixels.ravel().astype(np.float64)
    values -= values.mean()
    values /= np.linalg.norm(values) or 1
    return values
