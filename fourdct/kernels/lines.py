"""Sampling a sheet of numbers along a nearly upright line: the core of both projectors.

A column of voxels casts a straight line on a flat detector, and a column of pixels casts one on
a sheet of voxels. So the sheet is first blended across, row by row, into one line of numbers,
which the samples then interpolate. Neither step needs scattered reads.
"""

import numpy as np

from fourdct.kernels.compile import inline
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    filled,
    filled_integers,
    floats,
    gather,
    gather_pairs,
    greatest,
    integers,
    lane_numbers,
    least,
    load,
    store,
)

F32 = np.float32
SPARE_ROWS = 5 * WIDTH
"""What a line needs beyond its sheet's rows, for the reach of `gather_pairs`."""

_SLIGHT_SLOPE = F32(0.027)
"""In columns a row. Up to this, a vector strays at most 0.2 columns from the pair at its middle,
and extrapolating so far errs no more than interpolating does."""
_MIDDLE = F32((WIDTH - 1) / 2)
_BITS = 24
_ONE = 1 << _BITS

Sheet = tuple[int, int, int, int]
"""In a flat array: its start, the stride between columns, and how many columns and rows it has.
Each column has room for whole vectors."""
Linear = tuple[float, float]
"""A function of the sample number k: the value at 0, and the step."""


@inline
def _clamped(value: float, top: float) -> float:
    return min(max(value, F32(0)), F32(top))


@inline
def _blend_upright(
    values: np.ndarray, sheet: Sheet, column: float, low: int, high: int, line: np.ndarray
) -> None:
    start, stride, columns, _ = sheet
    column = _clamped(column, columns - 1)
    left = min(int(column), columns - 2)
    fraction, start = filled(column - F32(left)), start + left * stride
    for row in range(low, high, WIDTH):
        near = load(values, start + row)
        store(line, row, near + fraction * (load(values, start + stride + row) - near))


@inline
def _blend_slight(
    values: np.ndarray, sheet: Sheet, column: Linear, low: int, high: int, line: np.ndarray
) -> None:
    """Each vector blends the two columns beside its middle, which must lie inside the sheet."""
    start, stride, _, _ = sheet
    drift = column[1] * (floats(lane_numbers()) - _MIDDLE)
    # In fixed point, which leaves the vector units to the blending.
    place = int((column[0] + column[1] * (F32(low) + _MIDDLE)) * F32(_ONE))
    step = int(column[1] * F32(WIDTH * _ONE))
    for row in range(low, high, WIDTH):
        at = start + (place >> _BITS) * stride + row
        fraction = drift + floats(filled_integers(place & (_ONE - 1))) * F32(1 / _ONE)
        near = load(values, at)
        store(line, row, near + fraction * (load(values, at + stride) - near))
        place += step


@inline
def _blend_leaning(
    values: np.ndarray, sheet: Sheet, column: Linear, low: int, high: int, line: np.ndarray
) -> None:
    start, stride, columns, _ = sheet
    slope = column[1]
    drift, reach = slope * floats(lane_numbers()), F32(WIDTH - 1) * slope
    crossed = min(int(abs(reach)) + 2, columns - 1)
    for row in range(low, high, WIDTH):
        first = column[0] + slope * F32(row)
        left = int(_clamped(first + min(reach, F32(0)), columns - 1 - crossed))
        beyond, at = drift + (first - F32(left)), start + left * stride + row
        blend = near = load(values, at)
        for _ in range(crossed):
            at += stride
            far = load(values, at)
            blend += least(greatest(beyond, 0), 1) * (far - near)
            near, beyond = far, beyond - 1
        store(line, row, blend)


@inline
def _interpolated(line: np.ndarray, rows: Lanes, last: Lanes, stride: int) -> Lanes:
    rows = least(greatest(rows, 0), last)
    whole = integers(rows)
    if stride == 2:
        below, above = gather_pairs(line, 0, whole, 2)
    elif stride == 3:
        below, above = gather_pairs(line, 0, whole, 3)
    elif stride == 4:
        below, above = gather_pairs(line, 0, whole, 4)
    else:
        below, above = gather(line, 0, whole), gather(line, 1, whole)
    return below + (rows - floats(whole)) * (above - below)


@inline
def _stride(least_step: float, greatest_step: float) -> int:
    """The stride for `gather_pairs`, with a margin for rounding; 0 if none will do."""
    if least_step < F32(0.01) or greatest_step > F32(3.99):
        return 0
    return max(int(greatest_step + F32(1.01)), 2)


@inline
def add_line(
    values: np.ndarray,
    sheet: Sheet,
    column: Linear,
    row: Linear,
    depth: Linear,
    gain: float,
    inverse_square: bool,
    line: np.ndarray,
    sums: np.ndarray,
    start: int,
    first: int,
    end: int,
) -> None:
    """sums[start + k] += gain * the sheet at (column(k), row(k)) / depth(k).

    k runs from `first` to `end`, both multiples of 16, and depth must be positive there. With
    `inverse_square`, samples are divided by the square of the depth. Beyond its edges the sheet
    keeps their values. `line` is scratch space.
    """
    top, numbers = F32(sheet[3] - 1), floats(lane_numbers()) + F32(first)
    upright = column[1] == 0 and depth[1] == 0
    near = far = F32(1) / (depth[0] + depth[1] * F32(first))
    if not upright:
        far = F32(1) / (depth[0] + depth[1] * F32(end - 1))
    ends = (row[0] + row[1] * F32(first)) * near, (row[0] + row[1] * F32(end - 1)) * far
    low = int(_clamped(min(ends) - F32(0.5), top)) & -WIDTH
    high = int(_clamped(max(ends) + F32(1.5), top)) + 1
    last = filled(top)
    if upright:
        _blend_upright(values, sheet, column[0] * near, low, high, line)
        origin, step = row[0] * near, row[1] * near
        stride = _stride(step, step)
        weight = filled(gain * near * near if inverse_square else gain)
        for at in range(start + first, start + end, WIDTH):
            sample = _interpolated(line, origin + step * numbers, last, stride)
            store(sums, at, load(sums, at) + weight * sample)
            numbers += WIDTH
        return
    rise = row[1] * depth[0] - row[0] * depth[1]
    slope = (column[1] * depth[0] - column[0] * depth[1]) / rise
    foot = (column[0] + column[1] * F32(first)) * near - slope * ends[0]
    sides = foot + slope * F32(low), foot + slope * F32(high + WIDTH)
    if abs(slope) <= _SLIGHT_SLOPE and min(sides) > F32(0.01) and max(sides) < sheet[2] - F32(1.01):
        _blend_slight(values, sheet, (foot, slope), low, high, line)
    else:
        _blend_leaning(values, sheet, (foot, slope), low, high, line)
    steps = rise * near * near, rise * far * far
    stride = _stride(min(steps), max(steps))
    for at in range(start + first, start + end, WIDTH):
        scale = 1 / (depth[0] + depth[1] * numbers)
        sample = _interpolated(line, (row[0] + row[1] * numbers) * scale, last, stride)
        weight = gain * scale * scale if inverse_square else filled(gain)
        store(sums, at, load(sums, at) + weight * sample)
        numbers += WIDTH
