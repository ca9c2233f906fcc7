"""Weighted backprojection of parallel views through motion, sixteen voxels of a line at a time."""

from typing import Any

import numpy as np
from numba import prange

from fourdct.kernels.compile import parallel
from fourdct.kernels.fan_beam.backproject import row_weight
from fourdct.kernels.lanes import (
    WIDTH,
    filled,
    floats,
    gather_pairs,
    greatest,
    integers,
    least,
    load,
    store,
    total,
)

F32 = np.float32
_TILE_LINES = 16


@parallel
def add_moving_views(
    ring: np.ndarray,
    table: np.ndarray,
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
    """Backprojects the views of some directions into `sums` (z, y, x), through the motion.

    `turns` (direction, 2) is their cosine and sine. `table` (direction, view) has places in the
    `ring`, or -1, and `facts` (direction, view, 4) each view's side, height, and the start and wrap
    of `Lags`. A ray's lag is start + clock[0] * z + clock[1] * side * asin(p / distance), less the
    whole part of its product with wrap. The voxel is then lag * fields[0] + lag^2 * fields[1] away,
    each (axis, z, y, x) in mm. Views that see a line beyond `furthest` half-heights of the detector
    are skipped, as are the lines not `used`.
    """
    xs, ys, zs = places
    rows, channels = ring.shape[1] - 2, ring.shape[2]
    climb, per_row = F32(beam.climb), F32(1 / beam.row_height)
    zero, middle, half = F32(-beam.bottom / beam.row_height), F32(beam.middle), F32(beam.half)
    per_channel, centre = F32(1 / beam.spacing), F32((channels - 1) / 2)
    per_z, per_fan, per_mm = F32(clock[0]), F32(clock[1]), F32(1 / beam.distance)
    limit, strips, flat = F32(furthest * beam.half), len(xs) // WIDTH, beam.flat
    for tile in prange(strips * -(-len(ys) // _TILE_LINES)):
        strip, first = np.int64(tile) % strips, np.int64(tile) // strips * _TILE_LINES
        i, end = strip * WIDTH, np.minimum(first + _TILE_LINES, len(ys))
        x = load(xs, i)
        for k in range(len(zs)):
            z = zs[k]
            for j in range(first, end):
                if not used[j, strip]:
                    continue
                vx, ax = load(fields, (0, 0, k, j, i)), load(fields, (1, 0, k, j, i))
                vy, ay = load(fields, (0, 1, k, j, i)), load(fields, (1, 1, k, j, i))
                vz, az = load(fields, (0, 2, k, j, i)), load(fields, (1, 2, k, j, i))
                line = load(sums, (k, j, i))
                for direction in range(len(table)):
                    cos, sin = turns[direction, 0], turns[direction, 1]
                    p, s = x * cos + ys[j] * sin, (ys[j] * cos - x * sin) * per_mm
                    vp, ap, sine = vx * cos + vy * sin, ax * cos + ay * sin, p * per_mm
                    square = sine * sine
                    fan = sine + sine * square * (F32(1 / 6) + F32(3 / 40) * square)
                    cosine = 1 - square * (F32(1 / 2) + square * (F32(1 / 8) + F32(0.07) * square))
                    scale = per_row / cosine if flat else filled(per_row)
                    mid_s, mid_fan = total(s) / F32(WIDTH), total(fan) / F32(WIDTH)
                    value, weight = filled(0), filled(F32(1e-37))
                    for view in range(table.shape[1]):
                        if table[direction, view] < 0:
                            break
                        side, rise = facts[direction, view, 0], z - facts[direction, view, 1]
                        off = (rise - side * climb * mid_fan) * per_row
                        if abs(off + zero - middle) > limit * (F32(1) + side * mid_s):
                            continue
                        lag = facts[direction, view, 2] + per_z * z + per_fan * side * fan
                        wrap = facts[direction, view, 3]
                        if wrap != 0:
                            lag = lag - floats(integers(lag * wrap))
                        row = rise - side * climb * fan + lag * (vz + lag * az)
                        row = row * scale / (cosine + side * s) + zero
                        w = row_weight(row, middle, half)
                        row = least(greatest(row, 0), rows - 1)
                        channel = (p + lag * (vp + lag * ap)) * per_channel + centre
                        channel = least(greatest(channel, 0), channels - 2)
                        r, c = integers(row), integers(channel)
                        start = (table[direction, view] * (rows + 2) + 1) * channels
                        at = r * channels
                        a, b = gather_pairs(ring, start, at + c)
                        d, e = gather_pairs(ring, start + channels, at + c)
                        across = channel - floats(c)
                        low, high = a + across * (b - a), d + across * (e - d)
                        value += w * (low + (row - floats(r)) * (high - low))
                        weight += w
                    line += value / weight
                store(sums, (k, j, i), line)
