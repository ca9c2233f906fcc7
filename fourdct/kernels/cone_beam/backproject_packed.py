"""Backprojection of upright views as 16-bit integers, for CPUs with AVX2.

Half as many bytes pass through the caches, and a byte shuffle finds four voxels' neighbours at
once, where floats must be fetched pair by pair. Rounding moves a voxel by about 0.01 HU RMS.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import (
    ALL,
    FLOATS,
    INTEGERS,
    WIDTH,
    Emitter,
    Lanes,
    aligned_zeros,
    emit,
    filled,
    filled_integers,
    floats,
    floor,
    greatest,
    integers,
    lane_numbers,
    least,
    load,
    rounded,
    store,
    store_where,
)

F32 = np.float32
PATCH = 4
"""Voxel columns along each side of a square that has one for each lane."""
_GREATEST_STEP = 4
"""In rows a voxel: four voxels then find their neighbours among sixteen rows."""
_MARGIN = _GREATEST_STEP * WIDTH
"""Copies of each end row, for the voxels that fill a vector beyond the field of view."""
_PEAK, _ONE = 32000, 32767
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_BYTES, _WORDS, _INTS = ir.VectorType(_I8, 32), ir.VectorType(_I16, 16), ir.VectorType(_I32, 8)
_LEFT, _SHARE, _PLACE, _FOUR_STEPS = range(4)

Patch = tuple[int, int, int, int]
"""Its first y and x, its first z and one past its last; those two are multiples of 16."""
Scratch = tuple[np.ndarray, np.ndarray, np.ndarray]


def packed_room(views: int, columns: int, rows: int) -> np.ndarray:
    """Allocates the int16 array that `pack_view` fills.

    A column takes an odd number of cache lines, so that neighbours use different cache sets.
    """
    lines = -(-(rows + 2 * _MARGIN) // (2 * WIDTH)) | 1
    return aligned_zeros((views, columns, lines * WIDTH)).view(np.int16)


def _has_avx2(e: Emitter) -> bool:
    return e.has_registers("ymm", "zmm")


def _picked(e: Emitter, first: Any, second: Any, places: Any) -> Any:
    places = list(places)
    return e.builder.shuffle_vector(first, second, ir.VectorType(_I32, len(places))(places))


def _words_at(e: Emitter, array: int, index: Any, count: int) -> Any:
    data = e.context.make_array(e.types[array])(e.context, e.builder, e.values[array]).data
    return e.builder.bitcast(e.builder.gep(data, [index]), ir.VectorType(_I16, count).as_pointer())


@intrinsic
def _can_pack(_: Any) -> Any:
    return emit(types.boolean(), lambda e: ir.IntType(1)(_has_avx2(e)))


@intrinsic
def _blend(_: Any, line: Any, row: Any, values: Any, left: Any, right: Any, share: Any) -> Any:
    """line[row:] = ((_ONE - share) * values[left:] + share * values[right:]) / 2^15, for 16."""

    def body(e: Emitter) -> None:
        if not _has_avx2(e):
            return
        builder, share, parts = e.builder, e.scalar(5, types.int16), []
        for at, weight in ((3, builder.sub(_I16(_ONE), share)), (4, share)):
            one = builder.insert_element(_WORDS(ir.Undefined), weight, _I32(0))
            words = builder.load(_words_at(e, 2, e.values[at], 16), align=2)
            weights = _picked(e, one, one, [0] * 16)
            parts.append(e.call("x86.avx2.pmul.hr.sw", _WORDS, words, weights))
        builder.store(builder.add(*parts), _words_at(e, 0, e.values[1], 16), align=2)

    return emit(types.void(line, row, values, left, right, share), body)


def _eight_samples(e: Emitter, starts: list[Any], places: Any, windows: int) -> Any:
    """Interpolates the line at eight `places`, which are rows with 16 bits of fraction.

    The first four count from one of the `starts`, and the last four from the other.
    """
    builder = e.builder

    def shuffled(table: Any, picks: Any) -> Any:
        return e.call("x86.avx2.pshuf.b", _BYTES, builder.bitcast(table, _BYTES), picks)

    def in_each_place(*bytes_: int) -> Any:
        return shuffled(places, _BYTES([4 * (n // 4 % 4) + bytes_[n % 4] for n in range(32)]))

    rows, pairs = in_each_place(2, 2, 2, 2), _BYTES(None)
    # A pick with its top bit set gives zero, so each byte comes from just one of the two windows.
    for skip, bias in ((0, 112), (8, -16))[:windows]:
        ats = (_words_at(e, 0, builder.add(start, _I64(skip)), 8) for start in starts)
        low, high = (builder.load(at, align=2) for at in ats)
        picks = builder.add(builder.add(rows, rows), _BYTES([bias + n % 4 for n in range(32)]))
        pairs = builder.or_(pairs, shuffled(_picked(e, low, high, range(16)), picks))
    shares = builder.lshr(builder.bitcast(in_each_place(0, 1, 0, 1), _WORDS), _WORDS([1] * 16))
    weights = builder.xor(shares, _WORDS([_ONE, 0] * 8))
    return e.call("x86.avx2.pmadd.wd", _INTS, builder.bitcast(pairs, _WORDS), weights)


@intrinsic(prefer_literal=True)
def _samples(_: Any, line: Any, place: Any, step: Any, places: Any, windows: Any) -> Any:
    """Gives _ONE * the line at 16 voxels, in four groups that start at place + (0 to 3) * step.

    `places` count from the whole row of each group's first voxel. All have 16 bits of fraction, and
    each group must fit in so many `windows` of eight rows.
    """

    def body(e: Emitter) -> Any:
        builder, (_, place, step, places, _) = e.builder, e.values
        if not _has_avx2(e):
            return e.lanes(1)
        firsts = (builder.add(place, builder.mul(step, _I64(n))) for n in range(4))
        starts = [builder.lshr(first, _I64(16)) for first in firsts]
        halves = (_picked(e, places, places, range(n, n + 8)) for n in (0, 8))
        low, high = (
            _eight_samples(e, starts[n : n + 2], half, windows.literal_value)
            for n, half in zip((0, 2), halves, strict=True)
        )
        both = _picked(e, low, high, range(WIDTH))
        return builder.sitofp(both, ir.VectorType(ir.FloatType(), WIDTH))

    if not isinstance(windows, types.IntegerLiteral):
        return None
    return emit(FLOATS(line, types.int64, types.int64, INTEGERS, windows), body)


@intrinsic
def _add_fractions(_: Any, a: Any, b: Any) -> Any:
    """The low 16 bits of each lane are added, and what they carry is dropped."""

    def body(e: Emitter) -> Any:
        words = (e.builder.bitcast(v, ir.VectorType(_I16, 2 * WIDTH)) for v in e.values)
        return e.builder.bitcast(e.builder.add(*words), e.values[0].type)

    return emit(INTEGERS(a, b), body)


@serial
def pack_view(view: np.ndarray, rows: int, packed: np.ndarray) -> float:
    """Rounds a (column, row) view into `packed`; gives the value of 1 there, or 0 on failure."""
    if not _can_pack():
        return 0.0
    # As integers, since fast floats would overlook a NaN.
    most = np.int32(0)
    for column in range(len(view)):
        bits = view[column].view(np.int32)
        for row in range(rows):
            most = max(most, np.int32(bits[row] & np.int32(0x7FFFFFFF)))
    if not 0x10000000 < most < 0x70000000:
        return 0.0
    scale, stride = F32(_PEAK) / np.int32(most).view(F32), packed.shape[1]
    for column in range(len(view)):
        kept = packed[column]
        for row in range(0, rows, WIDTH):
            store_where(kept, _MARGIN + row, ALL, rounded(load(view, (column, row)) * scale))
        first, last = kept[_MARGIN], kept[_MARGIN + rows - 1]
        for row in range(_MARGIN):
            kept[row] = first
        for row in range(np.uint64(_MARGIN + rows), np.uint64(stride)):
            kept[row] = last
    return 1.0 / float(scale)


@register_jitable
def patch_scratch(packed: np.ndarray) -> Scratch:
    lines = aligned_zeros((2, packed.shape[2] // 2 + 2 * WIDTH)).view(np.int16)
    return lines, aligned_zeros((4, WIDTH)).view(np.int32), aligned_zeros((WIDTH,))


@inline
def _project_patch(
    packed: np.ndarray, m: np.ndarray, gain: float, patch: Patch, scratch: Scratch
) -> tuple[int, int, int]:
    """Notes in `scratch` where the patch's voxel columns fall on the view, one to a lane.

    Gives the lowest and highest rows that they reach, and their greatest step between voxels; all
    with 16 bits of fraction.
    """
    (y0, x0, first, end), (_, table, weights) = patch, scratch
    down = floor(floats(lane_numbers()) * F32(1 / PATCH))
    x, y = floats(lane_numbers()) - PATCH * down + F32(x0), down + F32(y0)
    near = 1 / (m[2, 0] * x + m[2, 1] * y + m[2, 3])
    column = (m[0, 0] * x + m[0, 1] * y + m[0, 3]) * near
    column = least(greatest(column, 0), F32(packed.shape[1] - 1))
    left = least(floor(column), F32(packed.shape[1] - 2))
    bottom = (m[1, 0] * x + m[1, 1] * y + (m[1, 2] * F32(first) + m[1, 3])) * near + _MARGIN
    store(table, (_LEFT, 0), integers(left))
    store(table, (_SHARE, 0), integers((column - left) * _ONE + F32(0.5)))
    store(table, (_PLACE, 0), integers(least(greatest(bottom, -1), 2**14) * 2**16))
    step = least(greatest(m[1, 2] * near, 0), 2 * _GREATEST_STEP)
    store(table, (_FOUR_STEPS, 0), integers(step * 2**18 + F32(0.5)))
    store(weights, 0, F32(gain * 2**15 / _ONE**2) * near * near)
    low, high, least_step, greatest_step = table[_PLACE, 0], table[_PLACE, 0], 2**30, 0
    # Both change steadily across the patch, so its corners have the extremes.
    for n in (0, PATCH - 1, WIDTH - PATCH, WIDTH - 1):
        place, four = table[_PLACE, n], table[_FOUR_STEPS, n]
        low, high = min(low, place), max(high, place + (four * (end - first - 1) >> 2))
        least_step, greatest_step = min(least_step, four), max(greatest_step, four)
    return (low - 2**10 if least_step else -1), high + 2**10, (greatest_step + 3) >> 2


@inline
def _add_samples(
    line: np.ndarray,
    place: int,
    step: int,
    weight: Lanes,
    narrow: bool,
    sums: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Adds the weighted line to a column of `sums`. `step` is in rows, over four voxels."""
    fours = integers(floats(lane_numbers()) * F32(0.25))
    offsets = integers(floats(lane_numbers() - 4 * fours) * F32(0.25) * F32(step))
    fractions, advance = (fours * step + place) & 0xFFFF, filled_integers(4 * step & 0xFFFF)
    for at in range(span[0], span[1], WIDTH):
        if narrow:
            samples = _samples(line, place, step, fractions + offsets, 1)
        else:
            samples = _samples(line, place, step, fractions + offsets, 2)
        store(sums, at, load(sums, at) + weight * samples)
        place, fractions = place + 4 * step, _add_fractions(fractions, advance)


@inline
def add_packed_patch(
    packed: np.ndarray,
    view: int,
    matrix: np.ndarray,
    gain: float,
    patch: Patch,
    scratch: Scratch,
    sums: np.ndarray,
) -> bool:
    """Adds one view to a patch as `backproject_tile` does, and says whether it could.

    It cannot if the view is tilted, the voxels are too tall, or the patch passes the margins.
    """
    if not _can_pack() or matrix[0, 2] != 0 or matrix[2, 2] != 0:
        return False
    (y0, x0, first, end), (lines, table, weights) = patch, scratch
    (_, columns, stride), (ny, nx, room) = packed.shape, sums.shape
    low, high, step = _project_patch(packed, matrix, gain, patch, scratch)
    if low < 0 or high >> 16 >= stride - 1 or step > _GREATEST_STEP << 16:
        return False
    # Each line is blended an iteration ahead, since loads wait long on stores that they straddle.
    for ahead in range(WIDTH + 1):
        if ahead < WIDTH:
            left, share = (view * columns + table[_LEFT, ahead]) * stride, table[_SHARE, ahead]
            line = (ahead & 1) * lines.shape[1]
            for row in range(low >> 16 & -WIDTH, (high >> 16) + 2, WIDTH):
                _blend(lines, line + row, packed, left + row, left + stride + row, share)
        n = ahead - 1
        y, x = y0 + n // PATCH, x0 + n % PATCH
        if n >= 0 and y < ny and x < nx:
            start, place = (y * nx + x) * room, table[_PLACE, n] + ((n & 1) * lines.shape[1] << 16)
            _add_samples(
                lines, place, np.int64(table[_FOUR_STEPS, n]), filled(weights[n]), step <= 2 << 16,
                sums, (start + first, start + end),
            )  # fmt: skip
    return True
