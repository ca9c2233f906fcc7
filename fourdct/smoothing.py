"""scipy's box and Gaussian filters in float32, several times as fast, for the hot paths."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse

from fourdct.kernels.separable import along


def box_mean(values: np.ndarray, widths: Sequence[int] | np.ndarray) -> np.ndarray:
    """Over so many voxels along each of the last axes."""
    return _filtered(values, ndimage.uniform_filter1d, [int(width) for width in widths])


def gaussian_mean(values: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """With so many voxels of standard deviation along each of the last axes."""
    return _filtered(values, ndimage.gaussian_filter1d, sigmas)


def _filtered(values: np.ndarray, kind: Callable[..., np.ndarray], sizes: Sequence) -> np.ndarray:
    for axis, size in enumerate(sizes, start=-len(sizes)):
        values = along(_matrix(kind, size, values.shape[axis]), values, axis)
    return values


@lru_cache(64)
def _matrix(kind: Callable[..., np.ndarray], size: float, count: int) -> sparse.csr_array:
    weights = kind(np.eye(count), size, axis=0)
    # A running sum leaves rounding errors where there should be zeros.
    return sparse.csr_array(weights * (weights > 1e-9))
