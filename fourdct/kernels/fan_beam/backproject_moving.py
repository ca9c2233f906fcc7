"""Weighted backprojection of parallel views through motion, sixteen voxels of a line at a time.

Over a short arc, a voxel's row, its weight and its displacement change almost linearly. So they
are worked out only at the arc's ends, and each view between costs little more than its reading.
"""

from typing import Any

import numpy as np
from numba import prange

from fourdct.kernels.compile import inline, parallel
from fourdct.kernels.fan_beam.backproject import row_weight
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
    listed_pairs,
    load,
    store,
    total,
)

F32 = np.float32
_TILE_LINES = 32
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
        channel = x * turns[view, 0] + (shift + y * turns[view, 1])
        channel = least(greatest(channel, 0), channels - 2)
        r, c = floor(row), floor(channel)
        store(offsets, view * WIDTH, integers(r * channels + c))
        store(fractions, view * 2 * WIDTH, channel - c)
        store(fractions, view * 2 * WIDTH + WIDTH, row - r)
        row += row_step
        shift += shift_step


@inline
def _read_pass(
    ring: np.ndarray, starts: np.ndarray, which: int, offsets: np.ndarray, fractions: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Sums the views at those places, with weights that fall from 1 to 0, and that rise."""
    both, falling, count = filled(0), filled(0), starts.shape[1]
    for view in range(count):
        start, across = starts[which, view], load(fractions, view * 2 * WIDTH)
        a, b = listed_pairs(ring, start, offsets, view * WIDTH)
        d, e = listed_pairs(ring, start + ring.shape[2], offsets, view * WIDTH)
        low, high = a + across * (b - a), d + across * (e - d)
        falling += both
        both += low + load(fractions, view * 2 * WIDTH + WIDTH) * (high - low)
    falling = falling * (F32(1) / F32(max(count - 1, 1)))
    return falling, both - falling


@parallel
def add_moving_views(
    ring: np.ndarray,
    starts: np.ndarray,
    facts: np.ndarray,
    turns: np.ndarray,
    beam: Any,
    clock: tuple[float, float],
    furthest: float,
    places: tuple[np.ndarray, np.ndarray, np.ndarray],
    fields: np.ndarray,
    used: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Backprojects the views of an arc of directions into `sums` (z, y, x), through the motion.

    `turns` (direction, 2) is their cosine and sine. The source makes a pass over the arc in each
    half turn. `starts` (pass, direction) is where each view begins in the flat `ring`.
    `facts` (end, pass, 4) has the first and last view's side, height, and the start and wrap of
    `Lags`. A ray's lag is start + clock[0] * z + clock[1] * side * asin(p / distance), less the
    whole part of its product with wrap. The voxel is then lag * fields[0] + lag^2 * fields[1] away,
    each (axis, z, y, x) in mm. Passes that see a line beyond `furthest` half-heights of the
    detector are skipped, as are the lines not `used`.
    """
    xs, ys, zs = places
    (passes, count), channels = starts.shape, ring.shape[2]
    climb, per_row = F32(beam.climb), F32(1 / beam.row_height)
    zero, middle, half = F32(-beam.bottom / beam.row_height), F32(beam.middle), F32(beam.half)
    per_channel, centre = F32(1 / beam.spacing), F32((channels - 1) / 2)
    per_z, per_fan, per_mm = F32(clock[0]), F32(clock[1]), F32(1 / beam.distance)
    limit, strips, flat = F32(furthest * beam.half), len(xs) // WIDTH, beam.flat
    top, tiles = F32(ring.shape[1] - 3), -(-len(ys) // _TILE_LINES)
    for tile in prange(strips * tiles):
        strip, first = np.int64(tile) // tiles, np.int64(tile) % tiles * _TILE_LINES
        i, last = strip * WIDTH, np.minimum(first + _TILE_LINES, len(ys))
        x, near = load(xs, i), np.empty(passes, np.int64)
        ends, fractions = aligned_zeros((passes, 2, 3, WIDTH)), aligned_zeros((count, 2, WIDTH))
        offsets, weights = np.empty(count * WIDTH, np.int32), aligned_zeros((2, WIDTH))
        for k in range(len(zs)):
            z = zs[k]
            for j in range(first, last):
                if not used[j, strip]:
                    continue
                x_mid, found = (xs[i] + xs[i + WIDTH - 1]) * F32(0.5), 0
                cos, sin = turns[count // 2, 0] * per_mm, turns[count // 2, 1] * per_mm
                mid_fan, mid_s = x_mid * cos + ys[j] * sin, ys[j] * cos - x_mid * sin
                for each in range(passes):
                    side, height = facts[0, each, 0], (facts[0, each, 1] + facts[1, each, 1])
                    off = (z - F32(0.5) * height - side * climb * mid_fan) * per_row
                    near[found] = each
                    found += abs(off + zero - middle) <= limit * (F32(1) + side * mid_s)
                for end in range(2):
                    cos, sin = turns[end * (count - 1), 0], turns[end * (count - 1), 1]
                    sine = (x * cos + ys[j] * sin) * per_mm
                    s, square = (ys[j] * cos - x * sin) * per_mm, sine * sine
                    fan = sine + sine * square * (F32(1 / 6) + F32(3 / 40) * square)
                    cosine = 1 - square * (F32(1 / 2) + square * (F32(1 / 8) + F32(0.07) * square))
                    scale = per_row / cosine if flat else filled(per_row)
                    vp = load(fields, (0, 0, k, j, i)) * cos + load(fields, (0, 1, k, j, i)) * sin
                    ap = load(fields, (1, 0, k, j, i)) * cos + load(fields, (1, 1, k, j, i)) * sin
                    vz, az = load(fields, (0, 2, k, j, i)), load(fields, (1, 2, k, j, i))
                    weight = filled(F32(1e-37))
                    for n in range(found):
                        side, wrap = facts[end, near[n], 0], facts[end, near[n], 3]
                        lag = facts[end, near[n], 2] + per_z * z + per_fan * side * fan
                        if wrap != 0:
                            lag = lag - floats(integers(lag * wrap))
                        row = z - facts[end, near[n], 1] - side * climb * fan
                        row = (row + lag * (vz + lag * az)) * scale / (cosine + side * s) + zero
                        w = row_weight(row, middle, half)
                        # Rounding may then take a row a little outside, where the edges repeat.
                        store(ends, (n, end, _ROW, 0), least(greatest(row, 0), top) + 1)
                        shift = lag * (vp + lag * ap) * per_channel + centre
                        store(ends, (n, end, _SHIFT, 0), shift)
                        store(ends, (n, end, _WEIGHT, 0), w)
                        weight += w
                    store(weights, (end, 0), 1 / weight)
                line, y = load(sums, (k, j, i)), ys[j] * per_channel
                for n in range(found):
                    w0 = load(ends, (n, 0, _WEIGHT, 0)) * load(weights, (0, 0))
                    w1 = load(ends, (n, 1, _WEIGHT, 0)) * load(weights, (1, 0))
                    if total(w0 + w1) > _NEGLIGIBLE:
                        _list_places(x * per_channel, y, turns, ends, n, channels, offsets, fractions)
                        falling, rising = _read_pass(ring, starts, near[n], offsets, fractions)
                        line += w0 * falling + w1 * rising
                store(sums, (k, j, i), line)
