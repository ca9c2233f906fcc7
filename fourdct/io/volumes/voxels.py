"""Checks voxels, and gives them one of the two types that they have in memory."""

import math
from collections.abc import Sequence

import numpy as np

from fourdct.errors import DataError

INT16 = np.iinfo(np.int16)
MOST_VALUES = 1 << 32
"""Ten times those of a 4D CT of 512 x 512 x 150 in ten phases."""
BEST_DEFLATE_RATIO = 1032


def check_count(sizes: Sequence[int], name: str) -> None:
    """Refuses a size that a header claims, before any memory is taken for it."""
    if math.prod(sizes) > MOST_VALUES:
        raise DataError(
            f"{name}: claims {' x '.join(f'{size:.6g}' for size in sizes)} values; "
            f"the limit is {MOST_VALUES:,}"
        )


def check_finite(array: np.ndarray, name: str) -> None:
    # The extremes show any NaN or infinity, without a mask as large as the array.
    if array.dtype.kind == "f" and array.size and not np.isfinite([array.min(), array.max()]).all():
        raise DataError(f"{name}: some values are NaN or infinite")


def fits_int16(array: np.ndarray) -> bool:
    return bool(array.min() >= INT16.min and array.max() <= INT16.max)


def as_voxels(array: np.ndarray, name: str) -> np.ndarray:
    """Gives contiguous int16 if the type is whole and the values fit, else finite float32."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise DataError(f"{name}: its voxels are not plain real numbers")
    if not array.size:
        raise DataError(f"{name}: holds no voxels")
    small = np.can_cast(array.dtype, np.int16) or (array.dtype.kind != "f" and fits_int16(array))
    with np.errstate(over="ignore"):
        voxels = np.ascontiguousarray(array, np.int16 if small else np.float32)
    check_finite(voxels, name)
    return voxels
