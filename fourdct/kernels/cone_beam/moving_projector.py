"""Cone-beam projection of a volume that moves from view to view, and its adjoint.

Warping costs many times what projecting does, so the views of a group share one warp, as in `warp`,
at the group's mean state. Each view adds the first-order change to its own state. The weights are
those of Joseph (IEEE Trans Med Imaging 1:192, 1982). The 16 columns of voxels in a tile are taken
to be equally magnified along z, so that they are summed before they are resampled to the rows.

The reference is (y, x, z), so what `warp` calls z, y and x are y, x and z here. Views are (view,
column, row), on upright panels whose rows are at least a voxel apart wherever they cross the
volume. Both have whole vectors along their last axis.
"""

from typing import NamedTuple

import numpy as np

from fourdct.kernels import lanes
from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import ALL, WIDTH, Lanes, greatest, least, load, store
from fourdct.kernels.motion.warp import SamplingGrid, locate, row_fields, sample

F32 = np.float32
TILE = 4
"""Voxel columns along each side of a square that has one for each lane."""


class ViewGroups(NamedTuple):
    """A scan's views, in groups of nearly one state."""

    matrices: np.ndarray
    """(view, 3, 4): from a voxel's (x, y, z, 1) to (column w, row w, w)."""
    sources: np.ndarray
    """(view, 3): in voxels."""
    aspect: float
    """A voxel's height over its width."""
    members: np.ndarray
    starts: np.ndarray
    """Group g has the views members[starts[g] : starts[g + 1]]."""
    means: np.ndarray
    """(group, surrogate)"""
    terms: np.ndarray
    """(view, 1 + surrogate): one, and then its state less its group's."""


class Scratch(NamedTuple):
    """One thread's room for a tile, which starts as zeros."""

    fields: np.ndarray
    """(lane, surrogate and axis, z)"""
    warped: np.ndarray
    """(lane, z and term): the group's image, and its slope with each surrogate."""
    slopes: np.ndarray
    """(lane, axis, z): the reference's, where the group samples it."""
    on_fields: np.ndarray
    on_warped: np.ndarray
    firsts: np.ndarray
    """(lane): the first of the `sheet`'s lines that a column of voxels adds to."""
    shares: np.ndarray
    """(tap, lane): its weight in that line and the next ones."""
    sheet: np.ndarray
    """(line, z): a line for each panel column under the tile, between two vectors of zeros."""
    line: np.ndarray
    """(line, row): likewise between zeros."""
    column: np.ndarray
    """(z)"""


class Footprint(NamedTuple):
    """Where a tile projects to in one view."""

    left: int
    right: int
    """The range of columns, which may be off the panel."""
    taps: int
    row: float
    rise: float
    """The voxel z falls on row + rise * z."""
    source: float
    slant: float
    """The square of a ray's slope, over the square of its height above the source."""


@inline
def _footprint(
    groups: ViewGroups, view: int, y0: int, x0: int, live: int, room: Scratch
) -> Footprint:
    """Also sets `room.firsts` and `room.shares`."""
    m, source = groups.matrices[view], groups.sources[view]
    along = lanes.floats(lanes.lane_numbers() & (TILE - 1))
    x, y = along + x0, (lanes.floats(lanes.lane_numbers()) - along) * (1 / TILE) + y0
    scale = 1.0 / (m[2, 0] * x + m[2, 1] * y + m[2, 3])
    column = (m[0, 0] * x + m[0, 1] * y + m[0, 3]) * scale
    width = _larger(m[0, 0] - column * m[2, 0], m[0, 1] - column * m[2, 1]) * scale
    dx, dy = x - source[0], y - source[1]
    gain = lanes.sqrt(dx * dx + dy * dy) / _larger(dx, dy)
    first = lanes.floor(column - width) + 1.0
    store(room.firsts, 0, first)
    store(room.shares, 0, lanes.floor(column + width) - first)
    low = high = room.firsts[0]
    more = F32(0)
    for lane in range(WIDTH):
        low, high = min(low, room.firsts[lane]), max(high, room.firsts[lane])
        more = max(more, room.shares[0, lane])
    store(room.firsts, 0, first - low)
    taps = int(more) + 1
    for tap in range(taps):
        away = (first + tap - column) / width
        store(room.shares, (tap, 0), gain * greatest(1.0 - _larger(away, away), 0.0))
    mx, my = F32(x0 + (TILE - 1) / 2), F32(y0 + (TILE - 1) / 2)
    if live & (live - 1) == 0:  # A lone column has its own magnification.
        mx, my = lanes.total(lanes.where(live, x, 0.0)), lanes.total(lanes.where(live, y, 0.0))
    near = F32(1) / (m[2, 0] * mx + m[2, 1] * my + m[2, 3])
    row = (m[1, 0] * mx + m[1, 1] * my + m[1, 3]) * near
    slant = F32(groups.aspect * groups.aspect) / (
        (mx - source[0]) * (mx - source[0]) + (my - source[1]) * (my - source[1])
    )
    return Footprint(int(low), int(high) + taps, taps, row, m[1, 2] * near, source[2], slant)


@inline
def _larger(a: Lanes, b: Lanes) -> Lanes:
    """Gives the greater magnitude."""
    return greatest(greatest(a, b), 0.0 - least(a, b))


@inline
def _rays_at(footprint: Footprint, row: int) -> tuple[Lanes, Lanes]:
    """Gives the z at which 16 rows' rays cross the tile, and their length over a level ray's."""
    rows = lanes.floats(lanes.lane_numbers()) + (F32(row) - footprint.row)
    z = rows * (F32(1) / footprint.rise)
    height = z - footprint.source
    return z, 1.0 + height * height * (F32(0.5) * footprint.slant)


@inline
def _between(place: Lanes, count: int) -> tuple[Lanes, Lanes]:
    """Gives the index before `place` in a line between zeros, and the fraction beyond that."""
    place = least(greatest(place, -1.0), count) + WIDTH
    whole = lanes.integers(place)
    return whole, place - lanes.floats(whole)


@inline
def _live_lanes(solid: np.ndarray, y0: int, x0: int) -> int:
    live = 0
    for y in range(y0, min(y0 + TILE, solid.shape[0])):
        for x in range(x0, min(x0 + TILE, solid.shape[1])):
            if solid[y, x]:
                live |= 1 << ((y - y0) * TILE + x - x0)
    return live


@serial
def _tile_fields(sampling: SamplingGrid, y0: int, x0: int, live: int, fields: np.ndarray) -> None:
    for lane in range(WIDTH):
        if live >> lane & 1:
            y, x = y0 + lane // TILE, x0 + lane % TILE
            row_fields(sampling, y, x, 0, fields.shape[2], fields[lane])


@inline
def _warp_tile(
    reference: np.ndarray,
    sampling: SamplingGrid,
    means: np.ndarray,
    group: int,
    y0: int,
    x0: int,
    live: int,
    room: Scratch,
) -> None:
    count = means.shape[1]
    for lane in range(WIDTH):
        y, x, fields = y0 + lane // TILE, x0 + lane % TILE, room.fields[lane]
        for z in range(0, reference.shape[2] * (live >> lane & 1), WIDTH):
            place = locate(sampling, fields, means, group, y, x, z, reference.shape)
            value, a, b, c = sample(reference, place)
            at = z * (count + 1)
            store(room.warped, (lane, at), value)
            for k in range(count):
                slope = a * load(fields, (3 * k, z)) + b * load(fields, (3 * k + 1, z))
                slope += c * load(fields, (3 * k + 2, z))
                store(room.warped, (lane, at + (k + 1) * WIDTH), slope)
            store(room.slopes, (lane, 0, z), a)
            store(room.slopes, (lane, 1, z), b)
            store(room.slopes, (lane, 2, z), c)


@inline
def _onto_sheet(terms: np.ndarray, taps: int, live: int, room: Scratch) -> None:
    nz, stride = room.fields.shape[2], room.sheet.shape[1]
    for lane in range(WIDTH):
        if not live >> lane & 1:
            continue
        at, first = lane * room.warped.shape[1], int(room.firsts[lane]) * stride + WIDTH
        for z in range(first, first + nz, WIDTH):
            value = load(room.warped, at)
            for k in range(1, len(terms)):
                value += terms[k] * load(room.warped, at + k * WIDTH)
            at += len(terms) * WIDTH
            for tap in range(taps):
                to = z + tap * stride
                store(room.sheet, to, load(room.sheet, to) + room.shares[tap, lane] * value)


@inline
def _onto_view(footprint: Footprint, room: Scratch, view: np.ndarray) -> None:
    """Also clears the sheet."""
    nz, stride, left = room.fields.shape[2], room.sheet.shape[1], footprint.left
    for row in range(0, view.shape[1], WIDTH):
        heights, length = _rays_at(footprint, row)
        whole, t = _between(heights, nz)
        upper = length * t
        for column in range(max(left, 0), min(footprint.right, len(view))):
            below, above = lanes.gather_pairs(room.sheet, (column - left) * stride, whole)
            to = column, row
            store(view, to, load(view, to) + (length - upper) * below + upper * above)
    for at in range(0, (footprint.right - left) * stride, WIDTH):
        store(room.sheet, at, 0.0)


@inline
def _project(
    reference: np.ndarray,
    sampling: SamplingGrid,
    groups: ViewGroups,
    group: int,
    y0: int,
    x0: int,
    live: int,
    room: Scratch,
    views: np.ndarray,
) -> None:
    seen = False
    for member in range(groups.starts[group], groups.starts[group + 1]):
        view = groups.members[member]
        footprint = _footprint(groups, view, y0, x0, live, room)
        if footprint.right <= 0 or footprint.left >= views.shape[1]:
            continue
        if not seen:
            _warp_tile(reference, sampling, groups.means, group, y0, x0, live, room)
            seen = True
        _onto_sheet(groups.terms[view], footprint.taps, live, room)
        _onto_view(footprint, room, views[view])


@serial
def project_moving(
    reference: np.ndarray,
    sampling: SamplingGrid,
    solid: np.ndarray,
    groups: ViewGroups,
    chosen: np.ndarray,
    room: Scratch,
    views: np.ndarray,
) -> None:
    """Adds to the `chosen` groups' views the line integrals, in voxel widths, through the columns
    (y, x) that are `solid`."""
    for y0 in range(0, solid.shape[0], TILE):
        for x0 in range(0, solid.shape[1], TILE):
            live = _live_lanes(solid, y0, x0)
            if live:
                _tile_fields(sampling, y0, x0, live, room.fields)
                for group in chosen:
                    _project(reference, sampling, groups, group, y0, x0, live, room, views)


@inline
def _from_view(footprint: Footprint, view: np.ndarray, room: Scratch) -> None:
    """The adjoint of `_onto_view`. Each voxel takes from at most one row on either side."""
    (columns, rows), left, step = view.shape, footprint.left, F32(1) / footprint.rise
    stride = room.line.shape[1]
    for row in range(0, rows, WIDTH):
        length = _rays_at(footprint, row)[1]
        for column in range(left, footprint.right):
            value = length * load(view, (column, row)) if 0 <= column < columns else lanes.filled(0)
            store(room.line, (column - left, WIDTH + row), value)
    for z in range(0, room.fields.shape[2], WIDTH):
        heights = lanes.floats(lanes.lane_numbers()) + F32(z)
        whole, t = _between(footprint.row + footprint.rise * heights, rows)
        lower, upper = greatest(1.0 - t * step, 0.0), greatest(1.0 - (1.0 - t) * step, 0.0)
        for line in range(footprint.right - left):
            below, above = lanes.gather_pairs(room.line, line * stride, whole)
            store(room.sheet, (line, WIDTH + z), lower * below + upper * above)


@inline
def _from_sheet(
    terms: np.ndarray, taps: int, live: int, room: Scratch, on_state: np.ndarray
) -> None:
    """The adjoint of `_onto_sheet`, which also adds the gradient for the view's state, if any."""
    nz, stride, size = room.fields.shape[2], room.sheet.shape[1], len(terms) * WIDTH
    for lane in range(WIDTH):
        if not live >> lane & 1:
            continue
        start, first = lane * room.warped.shape[1], int(room.firsts[lane]) * stride + WIDTH
        for z in range(0, nz, WIDTH):
            value = lanes.filled(0)
            for tap in range(taps):
                value += room.shares[tap, lane] * load(room.sheet, first + z + tap * stride)
            store(room.column, z, value)
            for k in range(len(terms)):
                at = start + z * len(terms) + k * WIDTH
                store(room.on_warped, at, load(room.on_warped, at) + terms[k] * value)
        for k in range(len(on_state)):
            total, at = lanes.filled(0), start + (k + 1) * WIDTH
            for z in range(0, nz, WIDTH):
                total += load(room.column, z) * load(room.warped, at)
                at += size
            store(on_state, (k, 0), load(on_state, (k, 0)) + total)


@inline
def _halves(value: Lanes, slope: Lanes, t: Lanes) -> tuple[Lanes, Lanes]:
    """The adjoint of interpolating between two neighbours, and of their difference."""
    upper = value * t + slope
    return value - upper, upper


@inline
def _add_pair(sums: np.ndarray, at: int, run: int, pair: tuple[Lanes, Lanes]) -> None:
    moved, last = lanes.shifted(lanes.where(run, pair[1], 0.0))
    store(sums, at, load(sums, at) + (lanes.where(run, pair[0], 0.0) + moved))
    sums[np.uint64(at + WIDTH)] += last


@inline
def _spread(
    sums: np.ndarray,
    start: int,
    shape: tuple[int, int, int],
    place: tuple[Lanes, ...],
    on_sample: tuple[Lanes, ...],
) -> None:
    """The adjoint of `sample`'s value and its slopes. sums[start] is the first voxel."""
    (voxels, _, u, v, w), (value, along_u, along_v, along_w) = place, on_sample
    runs = voxels - lanes.lane_numbers()
    low, high = _halves(value, along_w, w)
    low_u, high_u, low_v, high_v = (
        along_u - along_u * w,
        along_u * w,
        along_v - along_v * w,
        along_v * w,
    )
    (a, b), (c, d) = _halves(low, low_v, v), _halves(high, high_v, v)
    first, second = _halves(a, low_u - low_u * v, u), _halves(b, low_u * v, u)
    third, fourth = _halves(c, high_u - high_u * v, u), _halves(d, high_u * v, u)
    row, plane, todo = shape[2], shape[1] * shape[2], ALL
    while todo:
        at = lanes.first_where(runs, todo)
        run = lanes.equal(runs, at) & todo
        todo ^= run
        at += start
        _add_pair(sums, at, run, first)
        _add_pair(sums, at + row, run, second)
        _add_pair(sums, at + plane, run, third)
        _add_pair(sums, at + plane + row, run, fourth)


@inline
def _unwarp_tile(
    shape: tuple[int, int, int],
    sampling: SamplingGrid,
    means: np.ndarray,
    group: int,
    y0: int,
    x0: int,
    live: int,
    room: Scratch,
    sums: np.ndarray,
    start: int,
    with_motion: bool,
) -> None:
    """The adjoint of `_warp_tile`. It clears `room.on_warped`."""
    count = means.shape[1]
    for lane in range(WIDTH):
        y, x, fields = y0 + lane // TILE, x0 + lane % TILE, room.fields[lane]
        for z in range(0, shape[2] * (live >> lane & 1), WIDTH):
            at = z * (count + 1)
            value = load(room.on_warped, (lane, at))
            store(room.on_warped, (lane, at), 0.0)
            a = b = c = lanes.filled(0)
            for k in range(count):
                at += WIDTH
                on_slope = load(room.on_warped, (lane, at))
                store(room.on_warped, (lane, at), 0.0)
                a += on_slope * load(fields, (3 * k, z))
                b += on_slope * load(fields, (3 * k + 1, z))
                c += on_slope * load(fields, (3 * k + 2, z))
                by_state = on_slope + means[group, k] * value
                for axis in range(3 * with_motion):
                    to, slope = (lane, 3 * k + axis, z), load(room.slopes, (lane, axis, z))
                    store(room.on_fields, to, load(room.on_fields, to) + by_state * slope)
            place = locate(sampling, fields, means, group, y, x, z, shape)
            _spread(sums, start, shape, place, (value, a, b, c))


@inline
def _onto_control_points(
    sampling: SamplingGrid, y0: int, x0: int, live: int, by_lane: np.ndarray, on_fields: np.ndarray
) -> None:
    """The adjoint of `_tile_fields`. It clears `by_lane`."""
    for lane in range(WIDTH):
        y, x = y0 + lane // TILE, x0 + lane % TILE
        for channel in range(by_lane.shape[1] * (live >> lane & 1)):
            for z in range(0, by_lane.shape[2], WIDTH):
                gradient = load(by_lane, (lane, channel, z))
                store(by_lane, (lane, channel, z), 0.0)
                for tap in range(4):
                    to = y, sampling.first_point[x] + tap, channel, z
                    weight = sampling.point_weights[x, tap]
                    store(on_fields, to, load(on_fields, to) + weight * gradient)


@inline
def _backproject(
    reference: np.ndarray,
    sampling: SamplingGrid,
    groups: ViewGroups,
    group: int,
    y0: int,
    x0: int,
    live: int,
    room: Scratch,
    views: np.ndarray,
    on_states: np.ndarray,
) -> bool:
    """Tells whether any view sees the tile."""
    seen = False
    for member in range(groups.starts[group], groups.starts[group + 1]):
        view = groups.members[member]
        footprint = _footprint(groups, view, y0, x0, live, room)
        if footprint.right <= 0 or footprint.left >= views.shape[1]:
            continue
        if on_states.shape[1] and not seen:
            _warp_tile(reference, sampling, groups.means, group, y0, x0, live, room)
        seen = True
        _from_view(footprint, views[view], room)
        _from_sheet(groups.terms[view], footprint.taps, live, room, on_states[view])
    return seen


@serial
def backproject_moving(
    reference: np.ndarray,
    sampling: SamplingGrid,
    solid: np.ndarray,
    groups: ViewGroups,
    band: tuple[int, int],
    room: Scratch,
    views: np.ndarray,
    sums: np.ndarray,
    start: int,
    on_fields: np.ndarray,
    on_states: np.ndarray,
) -> None:
    """Adds the gradients of the sum of `views` times `project_moving`, over a `band` of y.

    That for the reference, which is the adjoint, goes to the flat `sums`, where the reference would
    begin at `start`. They need a vector to spare at each end. That for the states goes to
    `on_states`, as (view, surrogate, 16) whose lanes are still to be summed. Unless it has no
    surrogates, that for `sampling.fields` goes to `on_fields`.
    """
    shape, means, with_motion = reference.shape, groups.means, on_states.shape[1] > 0
    for y0 in range(band[0], band[1], TILE):
        for x0 in range(0, solid.shape[1], TILE):
            live = _live_lanes(solid, y0, x0)
            if not live:
                continue
            _tile_fields(sampling, y0, x0, live, room.fields)
            for g in range(len(means)):
                if _backproject(
                    reference, sampling, groups, g, y0, x0, live, room, views, on_states
                ):
                    _unwarp_tile(
                        shape, sampling, means, g, y0, x0, live, room, sums, start, with_motion
                    )
            if with_motion:
                _onto_control_points(sampling, y0, x0, live, room.on_fields, on_fields)
