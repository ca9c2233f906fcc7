"""Weighted backprojection of parallel views through motion, sixteen voxels of a line at a time.

Over a short arc, a voxel's row, its weight and its displacement change almost linearly. So they
are worked out only at the arc's ends, and each view between costs little more than its reading.
The source makes one pass over the arc in each half turn.
"""

from typing import Any

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.fan_beam.packed import packed_samples
from fourdct.kernels.fan_beam.passing import moved_weight
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    filled,
    floats,
    floor,
    greatest,
    integers,
    least,
    load,
    store,
    total,
)

F32 = np.float32
_ROW, _SHIFT, _WEIGHT = range(3)
_NEGLIGIBLE = F32(1e-5)


@inline
def _list_places(
    x: Lanes,
    y: float,
    turns: np.ndarray,
    ends: np.ndarray,
    which: int,
    channels: int,
    offsets: np.ndarray,
    fractions: np.ndarray,
) -> None:
    """Notes where a line falls in each view of one pass. `x` and `y` are in channels."""
    per_step = F32(1) / F32(max(len(turns) - 1, 1))
    row, shift = load(ends, (which, 0, _ROW, 0)), load(ends, (which, 0, _SHIFT, 0))
    row_step = (load(ends, (which, 1, _ROW, 0)) - row) * per_step
    shift_step = (load(ends, (which, 1, _SHIFT, 0)) - shift) * per_step
    for view in range(len(turns)):
        channel = x * turns[view, 0] + (y * filled(turns[view, 1]) + shift)
        channel = least(greatest(channel, F32(1e-9)), channels - 2)
        r, c = floor(row), floor(channel)
        store(offsets, view * WIDTH, integers(r * channels + c))
        store(fractions, view * 2 * WIDTH, channel - c)
        store(fractions, view * 2 * WIDTH + WIDTH, row - r)
        row += row_step
        shift += shift_step


@inline
def _read_pass(
    words: np.ndarray, units: np.ndarray, which: int, offsets: np.ndarray, fractions: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Sums the views at those places, with weights that fall from 1 to 0, and that rise."""
    _, count, rows, channels = words.shape
    both, falling = filled(0), filled(0)
    for view in range(count):
        across, down = load(fractions, 2 * view * WIDTH), load(fractions, (2 * view + 1) * WIDTH)
        start = (which * count + view) * rows * channels
        value = packed_samples(words, start, offsets, view * WIDTH, across, down)
        falling += both
        both += units[np.uint64(which), view] * value
    falling = falling * (F32(1) / F32(max(count - 1, 1)))
    return falling, both - falling


@serial
def add_moving_views(
    words: np.ndarray,
    units: np.ndarray,
    facts: np.ndarray,
    turns: np.ndarray,
    beam: Any,
    clock: tuple[float, float],
    furthest: float,
    row_shares: tuple[float, float],
    places: tuple[np.ndarray, np.ndarray, np.ndarray],
    lines: np.ndarray,
    fields: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Backprojects the views of an arc of directions into `sums` (z, line, 16), through motion.

    `lines` (line, 2) has each one's first index into the x and y of `places`. `turns`
    (direction, 2) is the cosine and sine. `words` and `units` (pass, direction) are the views,
    from `pack_rows`. `facts` (end, pass, 4) has the first and last view's side, height, and the
    start and wrap of `Lags`.

    A ray's lag is start + clock[0] * z + clock[1] * side * asin(p / distance), less the whole part
    of its product with wrap. The voxel is then lag * v + lag^2 * a away, in mm, and `fields` is
    (z, line, v's and a's xyz, 16). Passes that see a line beyond `furthest` half-heights of the
    detector are skipped.
    """
    xs, ys, zs = places
    passes, count, rows, channels = words.shape
    climb, per_row = F32(beam.climb), F32(1 / beam.row_height)
    zero, middle, half = F32(-beam.bottom / beam.row_height), F32(beam.middle), F32(beam.half)
    per_channel, centre = F32(1 / beam.spacing), F32((channels - 1) / 2)
    per_z, per_fan, per_mm = F32(clock[0]), F32(clock[1]), F32(1 / beam.distance)
    of_moved, of_unmoved = F32(row_shares[0]), F32(row_shares[1])
    limit, near = F32(furthest * beam.half), np.empty(passes, np.uint64)
    ends, fractions = aligned_zeros((passes, 2, 3, WIDTH)), aligned_zeros((count, 2, WIDTH))
    offsets, weights = np.empty(count * WIDTH, np.int32), aligned_zeros((2, WIDTH))
    for k in range(len(zs)):
        for line in range(len(lines)):
            i, y, z = lines[line, 0], ys[lines[line, 1]], zs[k]
            x, x_mid, found = load(xs, i), (xs[i] + xs[i + WIDTH - 1]) * F32(0.5), 0
            cos, sin = turns[count // 2, 0] * per_mm, turns[count // 2, 1] * per_mm
            mid_fan, mid_s = x_mid * cos + y * sin, y * cos - x_mid * sin
            for each in range(passes):
                side, height = facts[0, each, 0], F32(0.5) * (facts[0, each, 1] + facts[1, each, 1])
                off = (z - height - side * climb * mid_fan) * per_row
                near[found] = each
                found += abs(off + zero - middle) <= limit * (F32(1) + side * mid_s)
            for end in range(2):
                cos, sin = turns[end * (count - 1), 0], turns[end * (count - 1), 1]
                sine, s = (x * cos + y * sin) * per_mm, (y * cos - x * sin) * per_mm
                square = sine * sine
                fan = sine + sine * square * (F32(1 / 6) + F32(3 / 40) * square)
                cosine = 1 - square * (F32(1 / 2) + square * (F32(1 / 8) + F32(0.07) * square))
                scale = per_row / cosine if beam.flat else filled(per_row)
                vp = load(fields, (k, line, 0, 0)) * cos + load(fields, (k, line, 1, 0)) * sin
                ap = load(fields, (k, line, 3, 0)) * cos + load(fields, (k, line, 4, 0)) * sin
                vz, az = load(fields, (k, line, 2, 0)), load(fields, (k, line, 5, 0))
                weight = filled(F32(1e-37))
                for n in range(found):
                    side, wrap = facts[end, near[n], 0], facts[end, near[n], 3]
                    lag = facts[end, near[n], 2] + per_z * z + per_fan * side * fan
                    if wrap != 0:
                        lag = lag - floats(integers(lag * wrap))
                    per_height = scale / (cosine + side * s)
                    unmoved = (z - facts[end, near[n], 1] - side * climb * fan) * per_height + zero
                    row = unmoved + lag * (vz + lag * az) * per_height
                    w = moved_weight(
                        of_moved * (row - middle), of_unmoved * (unmoved - middle), half
                    )
                    # The edge rows are stored twice, so rounding cannot lead outside.
                    store(ends, (n, end, _ROW, 0), least(greatest(row, 0), rows - 2) + 1)
                    store(ends, (n, end, _SHIFT, 0), lag * (vp + lag * ap) * per_channel + centre)
                    store(ends, (n, end, _WEIGHT, 0), w)
                    weight += w
                store(weights, (end, 0), 1 / weight)
            x, y, value = x * per_channel, y * per_channel, load(sums, (k, line, 0))
            for n in range(found):
                w0 = load(ends, (n, 0, _WEIGHT, 0)) * load(weights, (0, 0))
                w1 = load(ends, (n, 1, _WEIGHT, 0)) * load(weights, (1, 0))
                if total(w0 + w1) > _NEGLIGIBLE:
                    _list_places(x, y, turns, ends, n, channels, offsets, fractions)
                    falling, rising = _read_pass(
                        words, units, np.int64(near[n]), offsets, fractions
                    )
                    value += w0 * falling + w1 * rising
            store(sums, (k, line, 0), value)
