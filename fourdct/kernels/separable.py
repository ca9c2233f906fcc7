"""Sparse matrices applied along array axes: splines, resampling and their adjoints."""

from collections.abc import Sequence

import numpy as np
from numba import prange
from scipy import sparse

from fourdct.kernels.compile import parallel


@parallel
def _mix_rows(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, array: np.ndarray, out: np.ndarray
) -> None:
    count, rows, length = out.shape
    for job in prange(count * rows):
        outer, row = job // rows, job % rows
        target = out[outer, row]
        target[:] = 0
        for tap in range(starts[row], starts[row + 1]):
            weight, line = weights[tap], array[outer, columns[tap]]
            for i in range(length):
                target[i] += weight * line[i]


@parallel
def _mix_last(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, array: np.ndarray, out: np.ndarray
) -> None:
    for outer in prange(len(out)):
        line = array[outer]
        for row in range(out.shape[1]):
            total = np.float32(0)
            tap = starts[row]
            while tap < starts[row + 1]:
                total += weights[tap] * line[columns[tap]]
                tap += np.uint32(1)
            out[outer, row] = total


def along(matrix: sparse.csr_array, array: np.ndarray, axis: int) -> np.ndarray:
    """Multiplies every line of `array` along `axis` by `matrix`, in float32."""
    axis %= array.ndim
    if matrix.shape[1] != array.shape[axis]:
        raise ValueError(f"a {matrix.shape} matrix cannot act on axis {axis} of {array.shape}")
    array = np.ascontiguousarray(array, np.float32)
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    out = np.empty((*before, matrix.shape[0], *after), np.float32)
    taps = (
        matrix.indptr.astype(np.uint32),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(np.float32),
    )
    inner = (int(np.prod(after)),) if after else ()
    kernel = _mix_rows if after else _mix_last
    kernel(
        *taps, array.reshape(-1, matrix.shape[1], *inner), out.reshape(-1, matrix.shape[0], *inner)
    )
    return out


def separable(matrices: Sequence[sparse.csr_array], array: np.ndarray) -> np.ndarray:
    """Applies one matrix along each of the last axes of `array`."""
    steps = list(enumerate(matrices, start=-len(matrices)))
    # The last axis does not vectorise, so it goes when the array is smallest.
    grows = np.prod([m.shape[0] / m.shape[1] for m in matrices[:-1]]) > 1
    for axis, matrix in reversed(steps) if grows else steps:
        array = along(matrix, array, axis)
    return array
