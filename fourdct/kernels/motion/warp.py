"""Slices seen through a motion model (Huang 2024, eq. 1-3), and the derivatives of that.

A reference holds HU + 1000, so that air is zero. Each loop evaluates the spline fields once for
all the frames that share an image row, then takes 16 pixels at a time. Placing a row, sampling it
and using the result are separate short loops, whose turns a processor can overlap.
"""

from typing import NamedTuple

import numpy as np

from fourdct.kernels import lanes
from fourdct.kernels.compile import called, inline, serial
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
_PLACES, _VALUES, _SLOPES = np.arange(3)
"""How much is wanted of a row. As literals, they would each be compiled anew."""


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
    """The repeats that blend into one slice are so far apart. Without blends, it is their count."""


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
    """Finds where 16 pixels sample the reference, for `sample` and `_splat`.

    Gives each one's voxel in the flat reference and in its row, then its three fractions.
    """
    px, py, pz = load(sampling.x, x), lanes.filled(sampling.y[y]), lanes.filled(sampling.z[z])
    for k in range(states.shape[1]):
        state = states[moment, k]
        px += state * load(fields, (3 * k, x))
        py += state * load(fields, (3 * k + 1, x))
        pz += state * load(fields, (3 * k + 2, x))
    (ix, u), (iy, v), (iz, w) = _split(px, shape[2]), _split(py, shape[1]), _split(pz, shape[0])
    return (iz * shape[1] + iy) * shape[2] + ix, ix, u, v, w


@inline
def sample(volume: np.ndarray, place: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """Gives trilinear values, and their slopes along x, y and z."""
    voxels, _, u, v, w = place
    row, plane = volume.shape[2], volume.shape[1] * volume.shape[2]
    a0, a1 = lanes.gather_pairs(volume, 0, voxels)
    b0, b1 = lanes.gather_pairs(volume, row, voxels)
    c0, c1 = lanes.gather_pairs(volume, plane, voxels)
    d0, d1 = lanes.gather_pairs(volume, plane + row, voxels)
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
def _add_cube(
    volume: np.ndarray,
    at: int,
    run: int,
    in_row: bool,
    left: Lanes,
    right: Lanes,
    v: Lanes,
    w: Lanes,
) -> None:
    row, plane = volume.shape[2], volume.shape[1] * volume.shape[2]
    d = v * w
    b, c = v - d, w - d
    a = (1.0 - v) * (1.0 - w)
    _add(volume, at, run, in_row, a * left, a * right)
    _add(volume, at + row, run, in_row, b * left, b * right)
    _add(volume, at + plane, run, in_row, c * left, c * right)
    _add(volume, at + plane + row, run, in_row, d * left, d * right)


@inline
def _splat(
    volume: np.ndarray,
    place: tuple[Lanes, ...],
    todo: int,
    value: Lanes,
    weights: np.ndarray,
    weight: float,
) -> None:
    """Spreads values over their neighbouring voxels: the adjoint of `sample`'s values.

    Motion is smooth, so the lanes of mask `todo` fall into a few runs of neighbouring voxels. A
    `weight` is spread over `weights` likewise, unless that is empty.
    """
    voxels, columns, u, v, w = place
    runs, columns = voxels - lanes.lane_numbers(), columns - lanes.lane_numbers()
    while todo:
        at, column = lanes.first_where(runs, todo), lanes.first_where(columns, todo)
        run = lanes.equal(runs, at) & todo
        todo ^= run
        in_row = 0 <= column < volume.shape[2] - WIDTH
        left, right = lanes.where(run, 1.0 - u, 0.0), lanes.where(run, u, 0.0)
        _add_cube(volume, at, run, in_row, value * left, value * right, v, w)
        if weights.size:
            _add_cube(weights, at, run, in_row, weight * left, weight * right, v, w)


class RowRoom(NamedTuple):
    """A thread's work space for one image row, with a part for each moment of a blend."""

    fields: np.ndarray
    voxels: np.ndarray
    fractions: np.ndarray
    """(part, 2, x) and (part, 3, x): as `locate` gives them."""
    seen: np.ndarray
    """(part, 4, x): as `sample` gives them."""
    residuals: np.ndarray
    """(x)"""

    @classmethod
    def of(cls, sampling: SamplingGrid, slices: Slices | None = None) -> "RowRoom":
        width = len(sampling.x)
        parts = 1 if slices is None else -(-slices.table.shape[1] // slices.period)
        return cls(
            aligned_zeros((sampling.fields.shape[2], width)),
            aligned_zeros((parts, 2, width)).view(np.int32),
            aligned_zeros((parts, 3, width)),
            aligned_zeros((parts, 4, width)),
            aligned_zeros((width,)),
        )


@inline
def _place(room: RowRoom, part: int, x: int) -> tuple[Lanes, ...]:
    voxels, fractions, width = room.voxels, room.fractions, len(room.residuals)
    first, at = 2 * part * width + x, 3 * part * width + x
    return (
        load(voxels, first), load(voxels, first + width),
        load(fractions, at), load(fractions, at + width), load(fractions, at + 2 * width),
    )  # fmt: skip


@called
def _trace(
    reference: np.ndarray,
    sampling: SamplingGrid,
    states: np.ndarray,
    moment: int,
    row: tuple[int, int, int, int],
    wanted: int,
    room: RowRoom,
    part: int,
) -> None:
    """Places a `row` (z, y, x, x) in the reference, and samples what is `wanted` there."""
    z, y, start, stop = row
    width = len(room.residuals)
    for x in range(start & -WIDTH, stop, WIDTH):
        place = locate(sampling, room.fields, states, moment, z, y, x, reference.shape)
        first, at = 2 * part * width + x, 3 * part * width + x
        store(room.voxels, first, place[0])
        store(room.voxels, first + width, place[1])
        store(room.fractions, at, place[2])
        store(room.fractions, at + width, place[3])
        store(room.fractions, at + 2 * width, place[4])
    if wanted == _PLACES:
        return
    for x in range(start & -WIDTH, stop, WIDTH):
        found, at = sample(reference, _place(room, part, x)), 4 * part * width + x
        store(room.seen, at, found[0])
        if wanted == _SLOPES:
            store(room.seen, at + width, found[1])
            store(room.seen, at + 2 * width, found[2])
            store(room.seen, at + 3 * width, found[3])


@inline
def _repeats(slices: Slices, z: int, slot: int) -> int:
    """Counts the repeats that are in one slice."""
    count = 0
    for repeat in range(slot, slices.table.shape[1], slices.period):
        count += slices.table[z, repeat] >= 0
    return count


@inline
def _counts(slices: Slices, z: int, slot: int) -> bool:
    """Whether a slice has any weight."""
    weight = F32(0)
    for part in range(_repeats(slices, z, slot)):
        weight += abs(slices.weights[slices.first_moment[z] + slot + part * slices.period])
    return bool(weight)


@called
def _compare(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    row: tuple[int, int, int, int],
    slot: int,
    wanted: int,
    room: RowRoom,
) -> None:
    """Traces a row of one slice at each of its moments, and gives `room` its residuals.

    If only places are `wanted`, those are of an empty reference.
    """
    z, y, start, stop = row
    for x in range(start & -WIDTH, stop, WIDTH):
        store(room.residuals, x, 0.0)
    for part in range(_repeats(slices, z, slot)):
        repeat = slot + part * slices.period
        share, moment = slices.shares[z, repeat], slices.first_moment[z] + repeat
        if share == 0:
            continue
        _trace(reference, sampling, slices.surrogates, moment, row, wanted, room, part)
        denser = _density_change(sampling, z, slices.surrogates, moment)
        for x in range(start & -WIDTH, stop, WIDTH):
            inside = _first(slices.pixels.shape[2] - x)
            seen = load_where(slices.pixels, (slices.table[z, slot], y, x), inside, 0.0) + AIR
            if wanted == _PLACES:
                left = seen - denser * _lung_share(seen)
            else:
                value = load(room.seen, (part, 0, x))
                left = seen - value - denser * _lung_share(value)
            store(room.residuals, x, load(room.residuals, x) + share * left)


@inline
def _store_hu(out: np.ndarray, index: tuple[int, ...], hu: Lanes) -> None:
    whole = least(greatest(lanes.rounded(hu), -32768), 32767)
    lanes.store_where(out, index, _first(out.shape[-1] - index[-1]), whole)


@serial
def render(
    reference: np.ndarray,
    sampling: SamplingGrid,
    states: np.ndarray,
    z: int,
    room: RowRoom,
    out: np.ndarray,
) -> None:
    """Warps the reference to each state, as int16 HU in a slice of `out` (state, z, y, x)."""
    width, zero = out.shape[3], np.int64(0)
    for y in range(len(sampling.y)):
        row_fields(sampling, z, y, zero, width, room.fields)
        for moment in range(len(states)):
            _trace(reference, sampling, states, moment, (z, y, zero, width), _VALUES, room, zero)
            denser = _density_change(sampling, z, states, moment)
            for x in range(0, width, WIDTH):
                value = load(room.seen, x)
                _store_hu(out, (moment, z, y, x), value + denser * _lung_share(value) - AIR)


@serial
def subtract(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    z: int,
    room: RowRoom,
    out: np.ndarray,
) -> None:
    """Stores the residuals of the slices at `z` in `out`, which is like their pixels."""
    for y in range(len(sampling.y)):
        start, stop = slices.spans[z, y, 0], slices.spans[z, y, 1]
        row_fields(sampling, z, y, start, stop, room.fields)
        for slot in range(slices.period):
            if slices.table[z, slot] >= 0:
                _compare(reference, sampling, slices, (z, y, start, stop), slot, _VALUES, room)
                for x in range(start & -WIDTH, stop, WIDTH):
                    _store_hu(out, (slices.table[z, slot], y, x), load(room.residuals, x))


@serial
def backproject(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    tile: tuple[int, int, int, int],
    room: RowRoom,
    out: np.ndarray,
    weights: np.ndarray,
    weighing: np.ndarray,
) -> None:
    """Adds to `out` the weighted residuals in a `tile` (z, z, y, y), by the adjoint of the warp.

    Unless `weights` is empty, each moment's `weighing` is added to it likewise. With an empty
    `reference`, the residuals are the slices themselves.
    """
    wanted, sampled = (_VALUES, reference) if reference.size else (_PLACES, out)
    for z in range(tile[0], tile[1]):
        for y in range(tile[2], tile[3]):
            start, stop = slices.spans[z, y, 0], slices.spans[z, y, 1]
            row_fields(sampling, z, y, start, stop, room.fields)
            for slot in range(slices.period if stop > start else 0):
                if not _counts(slices, z, slot):
                    continue
                _compare(sampled, sampling, slices, (z, y, start, stop), slot, wanted, room)
                for part in range(_repeats(slices, z, slot)):
                    repeat = slot + part * slices.period
                    moment, share = slices.first_moment[z] + repeat, slices.shares[z, repeat]
                    weight, plain = share * slices.weights[moment], share * weighing[moment]
                    for x in range(start & -WIDTH, stop if weight else 0, WIDTH):
                        live, place = _first(stop - x) ^ _first(start - x), _place(room, part, x)
                        _splat(out, place, live, weight * load(room.residuals, x), weights, plain)


@inline
def _add_products(
    room: RowRoom,
    part: int,
    start: int,
    stop: int,
    share: float,
    per_mm: np.ndarray,
    huber_threshold: float,
    frame: int,
    sums: np.ndarray,
) -> None:
    width, step = len(room.residuals), sums.shape[2]
    for x in range(start & -WIDTH, stop, WIDTH):
        at, r = 4 * part * width + x, load(room.residuals, x)
        gx = load(room.seen, at + width) * per_mm[0]
        gy = load(room.seen, at + 2 * width) * per_mm[1]
        gz = load(room.seen, at + 3 * width) * per_mm[2]
        q = _lung_share(load(room.seen, at))
        huber = huber_threshold / lanes.sqrt(huber_threshold * huber_threshold + r * r)
        weight = lanes.where(_first(stop - x) ^ _first(start - x), huber * share, 0.0)
        wx, wy, wz, wq = weight * gx, weight * gy, weight * gz, weight * q
        products = (
            wx * gx, wy * gy, wz * gz, wx * gy, wx * gz, wy * gz,
            wx * r, wy * r, wz * r, wq * q, wq * r, weight * r * r,
        )  # fmt: skip
        for slot in range(12):
            at = (12 * frame + slot) * step + x
            store(sums, at, load(sums, at) + products[slot])


@inline
def _empty_into_cells(
    sums: np.ndarray, frame: int, cell: int, row: int, entry: int, out: np.ndarray
) -> None:
    width = out.shape[2] * WIDTH
    for slot in range(12):
        line, size = (12 * frame + slot) * sums.shape[2], cell
        while size > 1:
            size //= 2
            for x in range(0, width * size, WIDTH):
                left, right = load(sums, line + 2 * x), load(sums, line + 2 * x + WIDTH)
                store(sums, line + x, lanes.pair_sums(left, right))
        for strip in range(out.shape[2]):
            cells = load(sums, line + strip * WIDTH)
            store(out, (slot // 6, row, strip, entry, slot % 6, 0), cells)
        for x in range(0, width * cell, WIDTH):
            store(sums, line + x, 0.0)


@serial
def linearise(
    reference: np.ndarray,
    sampling: SamplingGrid,
    slices: Slices,
    layers: np.ndarray,
    cell: int,
    per_mm: np.ndarray,
    huber_threshold: float,
    row: int,
    room: RowRoom,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sums the Gauss-Newton model of the data term, for each frame in one `row` of small cells.

    A cell is `cell` pixels square, a power of two, and as thick as its layer (z, z, moment,
    moment). `out` is the buffer of a `CellSums`, and `sums` (frame, 12, x) are zeros to work in.
    Residuals beyond `huber_threshold` count linearly. Each moment of a blend gets the blend's
    residual, weighted by its share: the gradient is then exact, and the curvature errs on the safe
    side.
    """
    entry = 0
    for layer in range(len(layers)):
        first, last = layers[layer, 2], layers[layer, 3]
        for z in range(layers[layer, 0], layers[layer, 1]):
            for y in range(row * cell, min((row + 1) * cell, len(sampling.y))):
                start, stop = slices.spans[z, y, 0], slices.spans[z, y, 1]
                row_fields(sampling, z, y, start, stop, room.fields)
                for slot in range(slices.period if stop > start else 0):
                    _compare(reference, sampling, slices, (z, y, start, stop), slot, _SLOPES, room)
                    for part in range(_repeats(slices, z, slot)):
                        repeat = slot + part * slices.period
                        frame = slices.first_moment[z] + repeat - first
                        share = slices.shares[z, repeat]
                        if share:
                            _add_products(
                                room, part, start, stop, share, per_mm, huber_threshold, frame, sums
                            )
        for frame in range(last - first):
            _empty_into_cells(sums, frame, cell, row, entry, out)
            entry += 1
