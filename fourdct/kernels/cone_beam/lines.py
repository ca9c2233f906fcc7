"""Sampling a 2D array, a "sheet", along a nearly upright line: the core of both projectors.

A column of voxels projects to a straight line on a flat detector, and the rays of a column of
pixels cross a plane of voxels along one. So the sheet is first interpolated across, row by row,
into one line of numbers, which the samples then interpolate from the first-level cache.
"""

from typing import Any

import numpy as np

from fourdct.kernels.compile import inline
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    can_permute,
    filled,
    filled_integers,
    floats,
    gather_pairs,
    greatest,
    integers,
    lane_numbers,
    least,
    load,
    rising_pairs,
    stepped_pairs,
    store,
)

F32 = np.float32
SPARE_ROWS = 5 * WIDTH
"""What a line needs beyond its sheet's rows, for the reach of `rising_pairs`."""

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
def _clamped(value: float, top: float) -> Any:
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
def _window(least_step: float, greatest_step: float) -> int:
    """Gives the `vectors` for `rising_pairs`, with a margin for rounding; 0 if it is of no use."""
    if not can_permute() or least_step < F32(0.01) or greatest_step > F32(4.1):
        return 0
    return 2 if greatest_step < F32(1.99) else 4


@inline
def _interpolated(line: np.ndarray, rows: Lanes, last: Lanes, window: int) -> Lanes:
    rows = least(greatest(rows, 0), last)
    whole = integers(rows)
    if window == 2:
        below, above = rising_pairs(line, 0, whole, 2)
    elif window == 4:
        below, above = rising_pairs(line, 0, whole, 4)
    else:
        below, above = gather_pairs(line, 0, whole)
    return below + (rows - floats(whole)) * (above - below)


@inline
def _add_evenly(
    line: np.ndarray,
    top: float,
    row: Linear,
    weight: Lanes,
    sums: np.ndarray,
    span: tuple[int, int],
) -> None:
    """sums[span[0] + k] += weight * the line at row(k), up to sums[span[1]]."""
    window, numbers = _window(row[1], row[1]), floats(lane_numbers())
    # Rows in fixed point, of which the lanes keep only the fraction, less a half.
    place, step = int(row[0] * F32(2**32)), int(row[1] * F32(2**32))
    fractions = lane_numbers() * step + (place + 2**31)
    limit = 0 if window or step < 0 else (int(top) << 32) - (WIDTH - 1) * step
    for at in range(span[0], span[1], WIDTH):
        if 0 <= place < limit:
            below, above = stepped_pairs(line, 0, place, step)
            sample = below + (floats(fractions) * F32(2**-32) + F32(0.5)) * (above - below)
        else:
            rows = row[0] + row[1] * (numbers + F32(at - span[0]))
            sample = _interpolated(line, rows, filled(top), window)
        store(sums, at, load(sums, at) + weight * sample)
        place += WIDTH * step
        fractions += WIDTH * step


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
    top, upright = F32(sheet[3] - 1), column[1] == 0 and depth[1] == 0
    near = far = F32(1) / (depth[0] + depth[1] * F32(first))
    if not upright:
        far = F32(1) / (depth[0] + depth[1] * F32(end - 1))
    ends = (row[0] + row[1] * F32(first)) * near, (row[0] + row[1] * F32(end - 1)) * far
    low = int(_clamped(min(ends) - F32(0.5), top)) & -WIDTH
    high = int(_clamped(max(ends) + F32(1.5), top)) + 1
    if upright:
        _blend_upright(values, sheet, column[0] * near, low, high, line)
        weight = filled(gain * near * near if inverse_square else gain)
        _add_evenly(line, top, (ends[0], row[1] * near), weight, sums, (start + first, start + end))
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
    window, numbers = _window(min(steps), max(steps)), floats(lane_numbers()) + F32(first)
    for at in range(start + first, start + end, WIDTH):
        scale = 1 / (depth[0] + depth[1] * numbers)
        sample = _interpolated(line, (row[0] + row[1] * numbers) * scale, filled(top), window)
        weight = gain * scale * scale if inverse_square else filled(gain)
        store(sums, at, load(sums, at) + weight * sample)
        numbers += WIDTH
