"""Slices seen through a motion model (Huang 2024, eq. 1-3), and the derivatives of that.

A reference holds HU + 1000, so that air is zero. Each loop evaluates the spline fields once for
all the frames that share an image row, then takes 16 pixels at a time. Motion is smooth, so those
16 fall into one or two runs of neighbouring voxels, which plain masked loads fetch.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from fourdct.kernels import lanes
from fourdct.kernels.compile import inline, parallel, serial
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    greatest,
    least,
    load,
    load_where,
    store,
)

F32 = np.float32
AIR = 1000.0


class SamplingGrid(NamedTuple):
    """Where a grid's voxels sample the reference, in the reference's voxels."""

    x: np.ndarray
    """Padded to a multiple of WIDTH, as is the last axis of `fields`."""
    y: np.ndarray
    z: np.ndarray
    fields: np.ndarray
    """(z, y control point, surrogate and axis, x): the splines, evaluated along x and z."""
    first_point: np.ndarray
    point_weights: np.ndarray
    """(y, 4): the rest of the evaluation."""
    density: np.ndarray
    """(z, surrogate)"""


class Slices(NamedTuple):
    """Measured slices, and the state of the patient in each."""

    pixels: np.ndarray
    table: np.ndarray
    """(z, repeat): indices into `pixels`, then -1."""
    first_moment: np.ndarray
    """(z): the row of `surrogates` and `weights` for repeat 0."""
    surrogates: np.ndarray
    weights: np.ndarray
    spans: np.ndarray
    """(z, y, 2): the part of each row that counts."""
    shares: np.ndarray
    """(z, repeat): that moment's share of its slice. It is below one in a blend of moments."""
    period: int
    """The repeats that blend into one slice are so far apart."""


@inline
def _lung_share(value: Lanes) -> Lanes:
    """Gives the part of a voxel's HU + 1000 that is parenchyma, whose density follows volume."""
    return greatest(least(value, 0.33 * (850.0 - value)), 0.0)


@inline
def _density_change(sampling: SamplingGrid, z: int, states: np.ndarray, moment: int) -> np.float32:
    total = F32(0)
    for k in range(states.shape[1]):
        total += states[moment, k] * sampling.density[z, k]
    return total


@inline
def _first(count: int) -> int:
    return (1 << min(max(count, 0), WIDTH)) - 1


@inline
def row_fields(
    sampling: SamplingGrid, z: int, y: int, start: int, stop: int, out: np.ndarray
) -> None:
    point = sampling.first_point[y]
    for channel in range(len(out)):
        for x in range(start & -WIDTH, stop, WIDTH):
            value = lanes.filled(0)
            for tap in range(4):
                value += sampling.point_weights[y, tap] * load(
                    sampling.fields, (z, point + tap, channel, x)
                )
            store(out, (channel, x), value)


@inline
def _split(place: Lanes, count: int) -> tuple[Lanes, Lanes]:
    inside = least(greatest(place, 0.0), count - 1)
    whole = least(lanes.floor(inside), count - 2)
    return lanes.integers(whole), inside - whole


@inline
def locate(
    sampling: SamplingGrid,
    fields: np.ndarray,
    states: np.ndarray,
    moment: int,
    z: int,
    y: int,
    x: int,
    shape: tuple[int, int, int],
) -> tuple[Lanes, ...]:
    """Finds where 16 pixels sample the reference, for `sample` and `splat`.

    Gives where each one's run starts in the flat reference and in its row, then the fractions along
    x, y and z.
    """
    px, py, pz = load(sampling.x, x), lanes.filled(sampling.y[y]), lanes.filled(sampling.z[z])
    for k in range(states.shape[1]):
        state = states[moment, k]
        px += state * load(fields, (3 * k, x))
        py += state * load(fields, (3 * k + 1, x))
        pz += state * load(fields, (3 * k + 2, x))
    (ix, u), (iy, v), (iz, w) = _split(px, shape[2]), _split(py, shape[1]), _split(pz, shape[0])
    columns = ix - lanes.lane_numbers()
    return (iz * shape[1] + iy) * shape[2] + columns, columns, u, v, w


@inline
def sample(volume: np.ndarray, place: tuple[Lanes, ...], todo: int) -> tuple[Lanes, ...]:
    """Gives trilinear values, and their slopes along x, y and z, in the lanes of mask `todo`."""
    runs, _, u, v, w = place
    row, plane = volume.shape[2], volume.shape[1] * volume.shape[2]
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = lanes.filled(0)
    while todo:
        at = lanes.first_where(runs, todo)
        run = lanes.equal(runs, at) & todo
        todo ^= run
        a0, a1 = load_where(volume, at, run, a0), load_where(volume, at + 1, run, a1)
        b0, b1 = load_where(volume, at + row, run, b0), load_where(volume, at + row + 1, run, b1)
        at += plane
        c0, c1 = load_where(volume, at, run, c0), load_where(volume, at + 1, run, c1)
        d0, d1 = load_where(volume, at + row, run, d0), load_where(volume, at + row + 1, run, d1)
    da, db, dc, dd = a1 - a0, b1 - b0, c1 - c0, d1 - d0
    a, b, c, d = a0 + u * da, b0 + u * db, c0 + u * dc, d0 + u * dd
    low, high, slope = a + v * (b - a), c + v * (d - c), da + v * (db - da)
    along_x = slope + w * (dc + v * (dd - dc) - slope)
    return low + w * (high - low), along_x, b - a + w * (d - c - (b - a)), high - low


@inline
def _add(volume: np.ndarray, at: int, run: int, in_row: bool, left: Lanes, right: Lanes) -> None:
    # Masked stores are slow on many CPUs. But beyond its row, a vector may meet another thread's.
    if in_row:
        moved, last = lanes.shifted(right)
        store(volume, at, load(volume, at) + (left + moved))
        volume.flat[np.uint64(at + WIDTH)] += last
    else:
        lanes.store_where(volume, at, run, load_where(volume, at, run, 0.0) + left)
        lanes.store_where(volume, at + 1, run, load_where(volume, at + 1, run, 0.0) + right)


@inline
def splat(volume: np.ndarray, place: tuple[Lanes, ...], todo: int, value: Lanes) -> None:
    """Spreads values over their neighbouring voxels: the adjoint of `sample`'s values."""
    runs, columns, u, v, w = place
    row, plane = volume.shape[2], volume.shape[1] * volume.shape[2]
    high = value * w
    b, d = (value - high) * v, high * v
    a, c = value - high - b, high - d
    while todo:
        at, column = lanes.first_where(runs, todo), lanes.first_where(columns, todo)
        run = lanes.equal(runs, at) & todo
        todo ^= run
        in_row = 0 <= column < row - WIDTH
        left, right = lanes.where(run, 1.0 - u, 0.0), lanes.where(run, u, 0.0)
        _add(volume, at, run, in_row, a * left, a * right)
        _add(volume, at + row, run, in_row, b * left, b * right)
        _add(volume, at + plane, run, in_row, c * left, c * right)
        _add(volume, at + plane + row, run, in_row, d * left, d * right)


@inline
def _render_slice(
    reference: np.ndarray,
    sampling: SamplingGrid,
    states: np.ndarray,
    z: int,
    fields: np.ndarray,
    out: np.ndarray,
) -> None:
    width = out.shape[3]
    for y in range(len(sampling.y)):
        row_fields(sampling, z, y, 0, width, fields)
        for moment in range(len(states)):
            denser = _density_change(sampling, z, states, moment)
            for x in range(0, width, WIDTH):
                live = _first(width - x)
                place = locate(sampling, fields, states, moment, z, y, x, reference.shape)
                value = sample(reference, place, live)[0]
                hu = lanes.rounded(value + denser * _lung_share(value) - AIR)
                lanes.store_where(out, (moment, z, y, x), live, least(greatest(hu, -32768), 32767))


@parallel
def render(
    reference: np.ndarray, sampling: SamplingGrid, states: np.ndarray, out: np.ndarray
) -> None:
    """Warps the reference to each state, as int16 HU in `out` (state, z, y, x)."""
    for z in prange(len(sampling.z)):
        fields = aligned_zeros((sampling.fields.shape[2], len(sampling.x)))
        _render_slice(reference, sampling, states, np.int64(z), fields, out)


@inline
def _blend_residuals(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    z: int,
    y: int,
    fields: np.ndarray,
    out: np.ndarray,
) -> None:
    """Gives a row's residual in each slice that is a blend, as `out` (repeat % period, x)."""
    start, stop = slices.spans[z, y, 0], slices.spans[z, y, 1]
    for repeat in range(slices.table.shape[1]):
        index, moment = slices.table[z, repeat], slices.first_moment[z] + repeat
        share, slot = slices.shares[z, repeat], repeat % slices.period
        if index < 0 or share == 1:
            continue
        denser = _density_change(sampling, z, slices.surrogates, moment)
        for x in range(start & -WIDTH, stop, WIDTH):
            live = _first(stop - x) ^ _first(start - x)
            place = locate(sampling, fields, slices.surrogates, moment, z, y, x, reference.shape)
            value = sample(reference, place, live)[0]
            if repeat == slot:
                left = load_where(slices.pixels, (index, y, x), live, 0.0) + AIR
            else:
                left = load(out, (slot, x))
            store(out, (slot, x), left - share * (value + denser * _lung_share(value)))


@inline
def _backproject_row(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    z: int,
    y: int,
    first: bool,
    fields: np.ndarray,
    blends: np.ndarray,
    out: np.ndarray,
) -> None:
    start, stop = slices.spans[z, y, 0], slices.spans[z, y, 1]
    row_fields(sampling, z, y, start, stop, fields)
    if not first:
        _blend_residuals(reference, sampling, slices, z, y, fields, blends)
    for repeat in range(slices.table.shape[1]):
        index, moment = slices.table[z, repeat], slices.first_moment[z] + repeat
        if index < 0:
            break
        denser = _density_change(sampling, z, slices.surrogates, moment)
        share, slot = slices.shares[z, repeat], repeat % slices.period
        weight = slices.weights[moment] * share
        for x in range(start & -WIDTH, stop, WIDTH):
            live = _first(stop - x) ^ _first(start - x)
            place = locate(sampling, fields, slices.surrogates, moment, z, y, x, reference.shape)
            seen = load_where(slices.pixels, (index, y, x), live, 0.0) + AIR
            if first:
                splat(reference, place, live, lanes.filled(weight))
                residual = seen - denser * _lung_share(seen)
            elif share < 1:
                residual = load(blends, (slot, x))
            else:
                value = sample(reference, place, live)[0]
                residual = seen - value - denser * _lung_share(value)
            splat(out, place, live, weight * residual)


@parallel
def backproject(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    tiles: np.ndarray,
    first: bool,
    out: np.ndarray,
) -> None:
    """Adds to `out` the slices' weighted residuals, by the adjoint of the warp.

    If `first`, there is no reference yet: the slices themselves are added to `out`, and their
    weights to `reference`. No two tiles (z, z, y, y) may reach the same voxel.
    """
    for tile in prange(len(tiles)):
        fields = aligned_zeros((sampling.fields.shape[2], len(sampling.x)))
        blends = aligned_zeros((slices.period, len(sampling.x)))
        for z in range(tiles[tile, 0], tiles[tile, 1]):
            for y in range(tiles[tile, 2], tiles[tile, 3]):
                _backproject_row(reference, sampling, slices, z, y, first, fields, blends, out)


@inline
def _linearise_row(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    z: int,
    y: int,
    per_mm: np.ndarray,
    huber_threshold: float,
    fields: np.ndarray,
    blends: np.ndarray,
    first_moment: int,
    sums: np.ndarray,
) -> None:
    start, stop = slices.spans[z, y, 0], slices.spans[z, y, 1]
    row_fields(sampling, z, y, start, stop, fields)
    _blend_residuals(reference, sampling, slices, z, y, fields, blends)
    for repeat in range(slices.table.shape[1]):
        index, moment = slices.table[z, repeat], slices.first_moment[z] + repeat
        if index < 0:
            break
        denser = _density_change(sampling, z, slices.surrogates, moment)
        share, blend, frame = (
            slices.shares[z, repeat],
            repeat % slices.period,
            moment - first_moment,
        )
        for x in range(start & -WIDTH, stop, WIDTH):
            live = _first(stop - x) ^ _first(start - x)
            place = locate(sampling, fields, slices.surrogates, moment, z, y, x, reference.shape)
            value, gx, gy, gz = sample(reference, place, live)
            gx, gy, gz, q = gx * per_mm[0], gy * per_mm[1], gz * per_mm[2], _lung_share(value)
            if share < 1:
                r = load(blends, (blend, x))
            else:
                r = load_where(slices.pixels, (index, y, x), live, 0.0) + AIR - value - denser * q
            huber = huber_threshold / lanes.sqrt(huber_threshold * huber_threshold + r * r)
            weight = lanes.where(live, huber * share, 0.0)
            wx, wy, wz, wq = weight * gx, weight * gy, weight * gz, weight * q
            products = (
                wx * gx, wy * gy, wz * gz, wx * gy, wx * gz, wy * gz,
                wx * r, wy * r, wz * r, wq * q, wq * r, weight * r * r,
            )  # fmt: skip
            for slot in range(12):
                store(sums, (frame, slot, x), load(sums, (frame, slot, x)) + products[slot])


@inline
def _sum_cells(sums: np.ndarray, repeat: int, slot: int, cell: int, width: int) -> None:
    while cell > 1:
        cell //= 2
        for x in range(0, width * cell, WIDTH):
            left = load(sums, (repeat, slot, 2 * x))
            right = load(sums, (repeat, slot, 2 * x + WIDTH))
            store(sums, (repeat, slot, x), lanes.pair_sums(left, right))


@serial
def _linearise_cells(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    layers: np.ndarray,
    cell: int,
    per_mm: np.ndarray,
    huber_threshold: float,
    row: int,
    out: np.ndarray,
) -> None:
    fields = aligned_zeros((sampling.fields.shape[2], len(sampling.x)))
    width = out.shape[2] * WIDTH
    blends = aligned_zeros((slices.period, len(sampling.x)))
    sums = aligned_zeros(((layers[:, 3] - layers[:, 2]).max(), 12, width * cell + WIDTH))
    entry = 0
    for low, high, first, last in layers:
        sums.reshape(-1)[:] = 0
        for z in range(low, high):
            for y in range(row * cell, min((row + 1) * cell, len(sampling.y))):
                _linearise_row(
                    reference, sampling, slices, z, y, per_mm, huber_threshold,
                    fields, blends, first, sums,
                )  # fmt: skip
        for repeat in range(last - first):
            for slot in range(12):
                _sum_cells(sums, repeat, slot, cell, width)
                for strip in range(out.shape[2]):
                    cells = load(sums, (repeat, slot, strip * WIDTH))
                    store(out, (slot // 6, row, strip, entry, slot % 6, 0), cells)
            entry += 1


@parallel
def linearise(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    layers: np.ndarray,
    cell: int,
    per_mm: np.ndarray,
    huber_threshold: float,
    out: np.ndarray,
) -> None:
    """Sums the Gauss-Newton model of the data term, for each frame in each small cell.

    A cell is `cell` pixels square, a power of two, and as thick as its layer (z, z, moment,
    moment). `out` is the buffer of a `CellSums`. Residuals beyond `huber_threshold` count
    linearly. Each moment of a blend gets the blend's residual, weighted by its share: the gradient
    is then exact, and the curvature errs on the safe side.
    """
    for row in prange(out.shape[1]):
        _linearise_cells(
            reference, sampling, slices, layers, cell, per_mm, huber_threshold, np.int64(row), out
        )
