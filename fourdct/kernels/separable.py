"""Sparse matrices applied along array axes: splines, resampling and their adjoints."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from fourdct.kernels import lanes
from fourdct.kernels.compile import serial
from fourdct.kernels.lanes import WIDTH, aligned_zeros, load, store
from fourdct.threads import in_parts

Taps = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A matrix as compressed rows: their starts, columns and weights."""


@serial
def _mix_rows(taps: Taps, array: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    starts, columns, weights = taps
    _, rows, length = out.shape
    for job in range(start, stop):
        outer, row = job // rows, job % rows
        first, last, source = starts[row], starts[row + 1], outer * array.shape[1]
        for i in range(0, length, WIDTH):
            total = lanes.filled(0)
            if length >= WIDTH:
                # The last vector overlaps the one before it.
                at = min(i, length - WIDTH)
                for tap in range(first, last):
                    total += weights[tap] * load(array, (source + columns[tap]) * length + at)
                store(out, job * length + at, total)
            else:
                live = (1 << length) - 1
                for tap in range(first, last):
                    at = (source + columns[tap]) * length
                    total += weights[tap] * lanes.load_where(array, at, live, 0.0)
                lanes.store_where(out, job * length, live, total)


@serial
def _mix_last(bands: Taps, array: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    starts, columns, weights = bands
    length = out.shape[1]
    for outer in range(start, stop):
        for band in range(len(starts) - 1):
            even = odd = lanes.filled(0)
            for tap in range(starts[band], starts[band + 1], 2):
                even += array[outer, columns[tap]] * load(weights, tap * WIDTH)
                odd += array[outer, columns[tap + 1]] * load(weights, (tap + 1) * WIDTH)
            at = max(min(band * WIDTH, length - WIDTH), 0)
            lanes.store_where(out, (outer, at), (1 << min(length, WIDTH)) - 1, even + odd)


def _bands(matrix: sparse.csr_array) -> Taps:
    """The matrix in bands of 16 rows, each as an even number of dense columns. The last band
    overlaps the one before it."""
    rows = matrix.shape[0]
    dense = np.pad(matrix.toarray(), ((0, max(WIDTH - rows, 0)), (0, 0)))
    columns, weights = [], []
    for first in range(0, rows, WIDTH):
        band = dense[min(first, len(dense) - WIDTH) :][:WIDTH]
        used = np.flatnonzero(band.any(axis=0))
        spare = len(used) % 2
        columns.append(np.append(used, used[:spare]))
        weights += [band[:, used].T, np.zeros((spare, WIDTH))]
    starts = np.cumsum([0, *map(len, columns)])
    aligned = aligned_zeros((starts[-1], WIDTH))
    aligned[:] = np.concatenate(weights)
    return starts, np.concatenate(columns).astype(np.uint32), aligned


def _taps(matrix: sparse.csr_array) -> Taps:
    return matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data.astype(np.float32)


def _packed(matrix: sparse.csr_array, form: Callable[[sparse.csr_array], Taps]) -> Taps:
    """Most matrices serve many times, so each keeps its packed forms. None is changed after use."""
    kept = vars(matrix).setdefault("_packed", {})
    if form not in kept:
        kept[form] = form(matrix)
    return kept[form]


def along(matrix: sparse.csr_array, array: np.ndarray, axis: int) -> np.ndarray:
    """Multiplies every line of `array` along `axis` by `matrix`, in float32."""
    axis %= array.ndim
    rows, columns = matrix.shape
    if columns != array.shape[axis]:
        raise ValueError(f"a {matrix.shape} matrix cannot act on axis {axis} of {array.shape}")
    array = np.ascontiguousarray(array, np.float32)
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    out = np.empty((*before, rows, *after), np.float32)
    if not out.size:
        return out
    lines, size = math.prod(before), max(array.size, out.size)
    if after:
        arrays = (each.reshape(lines, -1, math.prod(after)) for each in (array, out))
        in_parts(partial(_mix_rows, _packed(matrix, _taps), *arrays), lines * rows, size)
    else:
        flat = array.reshape(lines, -1), out.reshape(lines, -1)
        in_parts(partial(_mix_last, _packed(matrix, _bands), *flat), lines, size)
    return out


def separable(matrices: Sequence[sparse.csr_array], array: np.ndarray) -> np.ndarray:
    """Applies one matrix along each of the last axes of `array`."""
    steps = list(enumerate(matrices, start=-len(matrices)))
    # The last axis does not vectorise, so it goes when the array is smallest.
    grows = np.prod([m.shape[0] / m.shape[1] for m in matrices[:-1]]) > 1
    for axis, matrix in reversed(steps) if grows else steps:
        array = along(matrix, array, axis)
    return array
