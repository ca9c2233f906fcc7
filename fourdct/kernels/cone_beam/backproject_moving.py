"""Backprojection into voxels that move from view to view (Rit et al., Med Phys 36:2283, 2009).

Sums, views and spans are laid out as in `backproject`.
"""

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.cone_beam.backproject import TILE
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    floats,
    gather_pairs,
    greatest,
    integers,
    lane_numbers,
    least,
    load,
    store,
)

F32 = np.float32


@inline
def _project_column(
    shifts: np.ndarray,
    m: np.ndarray,
    zs: np.ndarray,
    first: int,
    end: int,
    out: np.ndarray,
    start: int,
) -> None:
    """Stores what a lattice column's (axis, z) shifts add to (column w, row w, w) at each z."""
    count = len(shifts) // 3
    for z in range(first, end, WIDTH):
        place = load(zs, z)
        cell = integers(place)
        t = place - floats(cell)
        x0, x1 = gather_pairs(shifts, 0, cell)
        y0, y1 = gather_pairs(shifts, count, cell)
        z0, z1 = gather_pairs(shifts, 2 * count, cell)
        dx, dy = x0 + t * (x1 - x0), y0 + t * (y1 - y0)
        up = z0 + t * (z1 - z0) + (floats(lane_numbers()) + F32(z))
        for k in range(3):
            store(out, start + 3 * z + k * WIDTH, m[k, 0] * dx + m[k, 1] * dy + m[k, 2] * up)


@inline
def _between(values: np.ndarray, at: int, step: int, share: float) -> Lanes:
    near = load(values, at)
    return near + share * (load(values, at + step) - near)


@inline
def _sample(views: np.ndarray, view: int, rows: int, column: Lanes, row: Lanes) -> Lanes:
    """Interpolates a view bilinearly. Beyond its edges, it keeps their values."""
    _, columns, stride = views.shape
    column, row = least(greatest(column, 0), columns - 2), least(greatest(row, 0), rows - 1)
    left, low = integers(column), integers(row)
    start, offsets, t = view * columns * stride, left * stride + low, row - floats(low)
    a, b = gather_pairs(views, start, offsets)
    c, d = gather_pairs(views, start + stride, offsets)
    near = a + t * (b - a)
    return near + (column - floats(left)) * (c + t * (d - c) - near)


@serial
def backproject_moving_tile(
    views: np.ndarray,
    rows: int,
    matrices: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    sums: np.ndarray,
    fields: np.ndarray,
    field_weights: np.ndarray,
    places: tuple[np.ndarray, np.ndarray, np.ndarray],
    tile: tuple[int, int],
) -> None:
    """Does as `backproject_tile`, with each voxel shifted by field_weights[view] @ fields.

    `fields` is (field, y, x, axis and z) in voxels, on a lattice between whose points it is
    linear. `places` are those of the voxels in the lattice along x, y and z, the last padded like
    `sums`; each must lie below the lattice's last point.
    """
    (ny, nx, room), (xs, ys, zs) = sums.shape, places
    y0, x0, y1, x1 = tile[0], tile[1], min(tile[0] + TILE, ny), min(tile[1] + TILE, nx)
    low, high = room, 0
    for y in range(y0, y1):
        for x in range(x0, x1):
            if spans[y, x, 0] < spans[y, x, 1]:
                low, high = min(low, spans[y, x, 0] & -WIDTH), max(high, spans[y, x, 1])
    if low >= high:
        return
    j0, i0 = int(ys[y0]), int(xs[x0])
    deep, wide, length = int(ys[y1 - 1]) + 2 - j0, int(xs[x1 - 1]) + 2 - i0, 3 * room
    shifts = np.empty(fields.shape[3], np.float32)
    # The projection is linear, so it is applied on the lattice, and interpolated from there.
    projected, line = aligned_zeros((deep * wide * length,)), aligned_zeros((wide * length,))
    for view in range(len(views)):
        m, weight = matrices[view], weights[view]
        for point in range(deep * wide):
            shifts[:] = 0
            for k in range(len(fields)):
                share = field_weights[view, k]
                field = fields[k, j0 + point // wide, i0 + point % wide]
                if share:
                    for n in range(len(shifts)):
                        shifts[n] += share * field[n]
            _project_column(shifts, m, zs, low, high, projected, point * length)
        for y in range(y0, y1):
            front, share = (int(ys[y]) - j0) * len(line), ys[y] - F32(int(ys[y]))
            for at in range(0, len(line), WIDTH):
                store(line, at, _between(projected, front + at, len(line), share))
            for x in range(x0, x1):
                side, share = (int(xs[x]) - i0) * length, xs[x] - F32(int(xs[x]))
                column = m[0, 0] * F32(x) + m[0, 1] * F32(y) + m[0, 3]
                row = m[1, 0] * F32(x) + m[1, 1] * F32(y) + m[1, 3]
                depth = m[2, 0] * F32(x) + m[2, 1] * F32(y) + m[2, 3]
                for z in range(spans[y, x, 0] & -WIDTH, spans[y, x, 1], WIDTH):
                    at, out = side + 3 * z, (y * nx + x) * room + z
                    scale = 1 / (depth + _between(line, at + 2 * WIDTH, length, share))
                    u = (column + _between(line, at, length, share)) * scale
                    v = (row + _between(line, at + WIDTH, length, share)) * scale
                    value = weight * scale * scale * _sample(views, view, rows, u, v)
                    store(sums, out, load(sums, out) + value)
