"""Products with the Gauss-Newton matrix of a motion model, from the sums of `warp.linearise`.

The reference is an unknown too. Were it held fixed, any change that moves all the frames of a
couch position alike would look costly, when really the reference would follow at no cost. So
each cell of the reference is left free to shift, and that shift is eliminated (a Schur complement).
This only approximates the reference's response: it is one shift for a whole cell, each cell of a
frame is taken to show the nearest reference cell along z, and the inverse is regularised.
"""

from typing import NamedTuple

import numpy as np

from fourdct.kernels import lanes
from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import WIDTH, Lanes, aligned_zeros, load, store
from fourdct.kernels.motion.cell_sums import DESCENT, DIAGONAL, OFF_DIAGONAL, VECTORS

F32 = np.float32
Vector = tuple[Lanes, Lanes, Lanes]


class Cells(NamedTuple):
    """The linearised data term, by cell. A strip is 16 cells along x; a layer is some slices."""

    hessian: np.ndarray
    first_order: np.ndarray
    """(row, strip, entry, 6, 16): as in `CellSums`. An entry is one frame of a layer."""
    first_entries: np.ndarray
    first_moments: np.ndarray
    frame_counts: np.ndarray
    """(layer)"""
    occupied: np.ndarray
    """(row, strip, layer): whether it holds any pixels."""
    fields: np.ndarray
    """(row, strip, plane, surrogate and axis, 16): the present fields in mm, on the planes of
    control points."""
    first_planes: np.ndarray
    plane_weights: np.ndarray
    """(layer, 4): the spline along z."""
    surrogates: np.ndarray
    heights: np.ndarray
    """(layer): in mm above the lowest cell of the reference."""
    thickness: float
    inverse_hessian: np.ndarray
    """(row, strip, cell of the reference, 6, 16): the inverse of its summed hessian."""
    reference_cells: np.ndarray
    """(row, strip, entry, 16): the cell of the reference that each cell shows."""
    reference_ranges: np.ndarray
    """(row, strip, entry, 2): the least of those 16, and one more than the greatest."""


@inline
def _get(array: np.ndarray, index: int) -> Vector:
    """Loads one of the vectors that lie end to end in `array`."""
    at = index * 3 * WIDTH
    return load(array, at), load(array, at + WIDTH), load(array, at + 2 * WIDTH)


@inline
def _put(array: np.ndarray, index: int, vector: Vector) -> None:
    for axis in range(3):
        store(array, (index * 3 + axis) * WIDTH, vector[axis])


@inline
def _matrix(matrices: np.ndarray, index: int) -> tuple[Vector, Vector]:
    """Loads a symmetric matrix, as (xx, yy, zz) and (xy, xz, yz)."""
    at = VECTORS * index
    return _get(matrices, at + DIAGONAL), _get(matrices, at + OFF_DIAGONAL)


@inline
def _times(matrices: np.ndarray, index: int, vector: Vector) -> Vector:
    (xx, yy, zz), (xy, xz, yz) = _matrix(matrices, index)
    x, y, z = vector
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@inline
def _plus(a: Vector, scale: Lanes, b: Vector) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inline
def _dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _fetch(cells: Cells, planes: np.ndarray, layer: int, out: np.ndarray) -> None:
    """Evaluates a strip's `planes` (plane, channel, 16) in a layer."""
    first, step = cells.first_planes[layer], planes.shape[1] * WIDTH
    for at in range(0, step, WIDTH):
        value = lanes.filled(0)
        for tap in range(4):
            value += cells.plane_weights[layer, tap] * load(planes, (first + tap) * step + at)
        store(out, at, value)


@inline
def _deposit(cells: Cells, vector: Vector, layer: int, index: int, planes: np.ndarray) -> None:
    """The adjoint of `_fetch`, for the channels of one vector."""
    for tap in range(4):
        at = (cells.first_planes[layer] + tap) * (planes.shape[1] // 3) + index
        _put(planes, at, _plus(_get(planes, at), cells.plane_weights[layer, tap], vector))


@inline
def _reference_cells(cells: Cells, fields: np.ndarray, layer: int, moment: int) -> Lanes:
    """Gives the reference cell along z that each cell shows; shifts within a slice are ignored."""
    z = lanes.filled(cells.heights[layer])
    for k in range(cells.surrogates.shape[1]):
        z += cells.surrogates[moment, k] * _get(fields, k)[2]
    nearest = lanes.rounded(z * (1 / cells.thickness))
    return lanes.least(lanes.greatest(nearest, 0), cells.inverse_hessian.shape[2] - 1)


@inline
def _shows(shown: np.ndarray, entry: int, cell: int) -> Lanes:
    return lanes.where(lanes.equal(lanes.integers(load(shown, entry * WIDTH)), cell), 1.0, 0.0)


@inline
def _add_to_reference(
    shown: np.ndarray,
    ranges: np.ndarray,
    entry: int,
    vector: Vector,
    out: np.ndarray,
    stride: int,
    offset: int,
) -> None:
    for cell in range(ranges[entry, 0], ranges[entry, 1]):
        at = cell * stride + offset
        _put(out, at, _plus(_get(out, at), _shows(shown, entry, cell), vector))


@inline
def _from_reference(
    shown: np.ndarray, ranges: np.ndarray, entry: int, vectors: np.ndarray
) -> Vector:
    zero = lanes.filled(0)
    found = zero, zero, zero
    for cell in range(ranges[entry, 0], ranges[entry, 1]):
        found = _plus(found, _shows(shown, entry, cell), _get(vectors, cell))
    return found


@inline
def _invert(matrices: np.ndarray, index: int) -> None:
    (a, b, c), (d, e, f) = _matrix(matrices, index)
    # The floor is for straight edges, whose motion along themselves cannot be seen.
    scale, floor = 1.0 / (a + b + c + 1e-3), 1e-3
    a, b, c = a * scale + floor, b * scale + floor, c * scale + floor
    d, e, f = d * scale, e * scale, f * scale
    xx, xy, xz = b * c - f * f, e * f - d * c, d * f - b * e
    scale = scale / (a * xx + d * xy + e * xz)
    at = VECTORS * index
    _put(matrices, at + DIAGONAL, (xx * scale, (a * c - e * e) * scale, (a * b - d * d) * scale))
    _put(matrices, at + OFF_DIAGONAL, (xy * scale, xz * scale, (d * e - a * f) * scale))


@serial
def prepare(
    cells: Cells, row: int, fields: np.ndarray, blocks: np.ndarray, diagonal: np.ndarray
) -> None:
    """Fills a row of `reference_cells` and their ranges, `inverse_hessian` and the outputs.

    `blocks` (entry, surrogate, surrogate) are those of J'J for each frame's surrogate values, with
    the reference held fixed. `diagonal`, which is like one field, sums that of the hessian.
    All start as zeros. `fields` (surrogate, 3, 16) is work space.
    """
    count, zero = cells.surrogates.shape[1], lanes.filled(0)
    for strip in range(cells.occupied.shape[1]):
        hessian, inverse_hessian = cells.hessian[row, strip], cells.inverse_hessian[row, strip]
        shown, ranges = cells.reference_cells[row, strip], cells.reference_ranges[row, strip]
        for layer in range(len(cells.frame_counts)):
            if not cells.occupied[row, strip, layer]:
                continue
            _fetch(cells, cells.fields[row, strip], layer, fields)
            total = zero, zero, zero
            for frame in range(cells.frame_counts[layer]):
                entry = cells.first_entries[layer] + frame
                moment = cells.first_moments[layer] + frame
                store(shown, entry * WIDTH, _reference_cells(cells, fields, layer, moment))
                low = high = shown[entry, 0]
                for lane in range(WIDTH):
                    low, high = min(low, shown[entry, lane]), max(high, shown[entry, lane])
                ranges[entry, 0], ranges[entry, 1] = low, high + 1
                total = _plus(total, 1.0, _get(hessian, VECTORS * entry + DIAGONAL))
                for half in range(VECTORS):
                    part = _get(hessian, VECTORS * entry + half)
                    _add_to_reference(shown, ranges, entry, part, inverse_hessian, VECTORS, half)
                for k in range(count):
                    descent = _times(hessian, entry, _get(fields, k))
                    for j in range(k + 1):
                        blocks[entry, k, j] += lanes.total(_dot(_get(fields, j), descent))
                        blocks[entry, j, k] = blocks[entry, k, j]
            _deposit(cells, total, layer, 0, diagonal[row, strip])
        for cell in range(len(inverse_hessian)):
            _invert(inverse_hessian, cell)


class ProductRoom(NamedTuple):
    """A thread's work space, in vectors of 16 cells."""

    fields: np.ndarray
    changes: np.ndarray
    """(surrogate, axis)"""
    descents: np.ndarray
    """(entry, axis)"""
    shifts: np.ndarray
    """(cell of the reference, axis)"""
    on_surrogates: np.ndarray
    """(moment, surrogate)"""

    @classmethod
    def of(cls, cells: Cells) -> "ProductRoom":
        count = cells.surrogates.shape[1]
        sizes = count, count, cells.hessian.shape[2], cells.inverse_hessian.shape[2]
        a, b, c, d = (aligned_zeros((size, 3, WIDTH)) for size in sizes)
        return cls(a, b, c, d, aligned_zeros((*cells.surrogates.shape, WIDTH)))


@inline
def _layer_descents(
    cells: Cells, d_surrogates: np.ndarray, layer: int, hessian: np.ndarray, room: ProductRoom
) -> None:
    surrogates, zero = cells.surrogates, lanes.filled(0)
    first_entry, first_moment = cells.first_entries[layer], cells.first_moments[layer]
    for frame in range(cells.frame_counts[layer]):
        by_fields = by_surrogates = zero, zero, zero
        for k in range(surrogates.shape[1]):
            at = (first_moment + frame) * surrogates.shape[1] + k
            by_fields = _plus(by_fields, surrogates.flat[np.uint64(at)], _get(room.changes, k))
            by_surrogates = _plus(
                by_surrogates, d_surrogates.flat[np.uint64(at)], _get(room.fields, k)
            )
        shift = _plus(by_fields, 1.0, by_surrogates)
        _put(room.descents, first_entry + frame, _times(hessian, first_entry + frame, shift))


@inline
def _absorb(cells: Cells, row: int, strip: int, absorbed: float, room: ProductRoom) -> None:
    """Takes from a strip's descents what a shift of the reference would."""
    hessian, inverse_hessian = cells.hessian[row, strip], cells.inverse_hessian[row, strip]
    shown, ranges = cells.reference_cells[row, strip], cells.reference_ranges[row, strip]
    zero = lanes.filled(0)
    for cell in range(len(room.shifts)):
        _put(room.shifts, cell, (zero, zero, zero))
    # An entry that is not occupied has an empty range.
    for entry in range(len(ranges)):
        _add_to_reference(shown, ranges, entry, _get(room.descents, entry), room.shifts, 1, 0)
    for cell in range(len(room.shifts)):
        _put(room.shifts, cell, _times(inverse_hessian, cell, _get(room.shifts, cell)))
    for entry in range(len(ranges)):
        if ranges[entry, 1]:
            taken = _times(hessian, entry, _from_reference(shown, ranges, entry, room.shifts))
            _put(room.descents, entry, _plus(_get(room.descents, entry), -absorbed, taken))


@inline
def _gather_layer(cells: Cells, layer: int, room: ProductRoom, on_fields: np.ndarray) -> None:
    count, zero = cells.surrogates.shape[1], lanes.filled(0)
    first_entry, first_moment = cells.first_entries[layer], cells.first_moments[layer]
    for k in range(count):
        field, total = _get(room.fields, k), (zero, zero, zero)
        for frame in range(cells.frame_counts[layer]):
            descent, at = (
                _get(room.descents, first_entry + frame),
                (first_moment + frame) * count + k,
            )
            total = _plus(total, cells.surrogates.flat[np.uint64(at)], descent)
            at *= WIDTH
            store(room.on_surrogates, at, load(room.on_surrogates, at) + _dot(field, descent))
        _deposit(cells, total, layer, k, on_fields)


@serial
def product(
    cells: Cells,
    d_fields: np.ndarray,
    d_surrogates: np.ndarray,
    residual: bool,
    absorbed: float,
    start: int,
    stop: int,
    room: ProductRoom,
    on_fields: np.ndarray,
) -> None:
    """Computes J'J (d_fields, d_surrogates), or J'r if `residual`, over a range of rows.

    The fields' part is stored in `on_fields`, and the surrogates' part is
    added to the `room`'s. `absorbed` scales the Schur complement's correction: at 0, the reference
    is held fixed.
    """
    for row in range(start, stop):
        for strip in range(cells.occupied.shape[1]):
            occupied = cells.occupied[row, strip]
            for layer in range(len(occupied)):
                if occupied[layer] and residual:
                    for frame in range(cells.frame_counts[layer]):
                        entry = cells.first_entries[layer] + frame
                        descent = _get(cells.first_order[row, strip], VECTORS * entry + DESCENT)
                        _put(room.descents, entry, descent)
                elif occupied[layer]:
                    _fetch(cells, cells.fields[row, strip], layer, room.fields)
                    _fetch(cells, d_fields[row, strip], layer, room.changes)
                    _layer_descents(cells, d_surrogates, layer, cells.hessian[row, strip], room)
            planes = on_fields[row, strip]
            for at in range(0, planes.size, WIDTH):
                store(planes, at, 0.0)
            if absorbed:
                _absorb(cells, row, strip, absorbed, room)
            for layer in range(len(occupied)):
                if occupied[layer]:
                    _fetch(cells, cells.fields[row, strip], layer, room.fields)
                    _gather_layer(cells, layer, room, planes)
