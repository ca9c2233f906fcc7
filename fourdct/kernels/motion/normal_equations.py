"""Products with the Gauss-Newton matrix of a motion model, from the sums of `warp.linearise`.

The reference is an unknown too. Were it held fixed, any change that moves all the frames of a
couch position alike would look costly, when really the reference would follow at no cost. So
each cell of the reference is left free to shift, and that shift is eliminated (a Schur complement).
This only approximates the reference's response: it is one shift for a whole cell, each cell of a
frame is taken to show the nearest reference cell along z, and the inverse is regularised.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from fourdct.kernels import lanes
from fourdct.kernels.compile import inline, parallel, serial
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
    """(layer, surrogate and axis, row, column): the present fields in mm."""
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
def _fetch(fields: np.ndarray, layer: int, row: int, strip: int, out: np.ndarray) -> None:
    for channel in range(fields.shape[1]):
        store(out, channel * WIDTH, load(fields, (layer, channel, row, strip * WIDTH)))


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
def _prepare_row(cells: Cells, row: int, blocks: np.ndarray) -> None:
    count = cells.surrogates.shape[1]
    fields = aligned_zeros((count, 3, WIDTH))
    for strip in range(cells.occupied.shape[1]):
        hessian, inverse_hessian = cells.hessian[row, strip], cells.inverse_hessian[row, strip]
        shown, ranges = cells.reference_cells[row, strip], cells.reference_ranges[row, strip]
        for layer in np.flatnonzero(cells.occupied[row, strip]):
            _fetch(cells.fields, layer, row, strip, fields)
            for frame in range(cells.frame_counts[layer]):
                entry = cells.first_entries[layer] + frame
                moment = cells.first_moments[layer] + frame
                store(shown, entry * WIDTH, _reference_cells(cells, fields, layer, moment))
                ranges[entry, 0], ranges[entry, 1] = shown[entry].min(), shown[entry].max() + 1
                for half in range(VECTORS):
                    part = _get(hessian, VECTORS * entry + half)
                    _add_to_reference(shown, ranges, entry, part, inverse_hessian, VECTORS, half)
                for k in range(count):
                    descent = _times(hessian, entry, _get(fields, k))
                    for j in range(count):
                        blocks[entry, k, j] += lanes.total(_dot(_get(fields, j), descent))
        for cell in range(len(inverse_hessian)):
            _invert(inverse_hessian, cell)


@parallel
def prepare(cells: Cells, blocks: np.ndarray) -> None:
    """Fills `reference_cells` and their ranges, `inverse_hessian` and `blocks`, from zeros.

    `blocks` (row, entry, surrogate, surrogate) are those of J'J for each frame's surrogate values,
    with the reference held fixed.
    """
    for row in prange(len(blocks)):
        _prepare_row(cells, np.int64(row), blocks[row])


@serial
def _product_row(
    cells: Cells,
    d_fields: np.ndarray,
    d_surrogates: np.ndarray,
    residual: bool,
    absorbed: float,
    row: int,
    on_fields: np.ndarray,
    on_surrogates: np.ndarray,
) -> None:
    surrogates, zero = cells.surrogates, lanes.filled(0)
    count, entries = surrogates.shape[1], cells.hessian.shape[2]
    fields, other = aligned_zeros((count, 3, WIDTH)), aligned_zeros((count, 3, WIDTH))
    descents, by_lane = aligned_zeros((entries, 3, WIDTH)), aligned_zeros((surrogates.size, WIDTH))
    for strip in range(cells.occupied.shape[1]):
        hessian, first_order = cells.hessian[row, strip], cells.first_order[row, strip]
        inverse_hessian = cells.inverse_hessian[row, strip]
        layers = np.flatnonzero(cells.occupied[row, strip])
        shown, ranges = cells.reference_cells[row, strip], cells.reference_ranges[row, strip]
        net = aligned_zeros((len(inverse_hessian), 3, WIDTH))
        for layer in layers:
            _fetch(cells.fields, layer, row, strip, fields)
            _fetch(d_fields, layer, row, strip, other)
            for frame in range(cells.frame_counts[layer]):
                entry = cells.first_entries[layer] + frame
                moment = cells.first_moments[layer] + frame
                shift = zero, zero, zero
                for k in range(count):
                    shift = _plus(shift, surrogates[moment, k], _get(other, k))
                    shift = _plus(shift, d_surrogates[moment, k], _get(fields, k))
                descent = (
                    _get(first_order, VECTORS * entry + DESCENT)
                    if residual
                    else _times(hessian, entry, shift)
                )
                _put(descents, entry, descent)
                if absorbed:
                    _add_to_reference(shown, ranges, entry, descent, net, 1, 0)
        for index in range(len(net)):
            _put(net, index, _times(inverse_hessian, index, _get(net, index)))
        for layer in layers:
            _fetch(cells.fields, layer, row, strip, fields)
            for k in range(count):
                _put(other, k, (zero, zero, zero))
            for frame in range(cells.frame_counts[layer]):
                entry = cells.first_entries[layer] + frame
                moment = cells.first_moments[layer] + frame
                descent = _get(descents, entry)
                if absorbed:
                    absorbed_part = _times(
                        hessian, entry, _from_reference(shown, ranges, entry, net)
                    )
                    descent = _plus(descent, -absorbed, absorbed_part)
                for k in range(count):
                    _put(other, k, _plus(_get(other, k), surrogates[moment, k], descent))
                    at = (moment * count + k) * WIDTH
                    store(by_lane, at, load(by_lane, at) + _dot(_get(fields, k), descent))
            for channel in range(3 * count):
                store(on_fields, (layer, channel, row, strip * WIDTH), load(other, channel * WIDTH))
    for moment in range(len(surrogates)):
        for k in range(count):
            on_surrogates[moment, k] += lanes.total(load(by_lane, (moment * count + k) * WIDTH))


@parallel
def product(
    cells: Cells,
    d_fields: np.ndarray,
    d_surrogates: np.ndarray,
    residual: bool,
    absorbed: float,
    on_fields: np.ndarray,
    on_surrogates: np.ndarray,
) -> None:
    """Computes J'J (d_fields, d_surrogates), or J'r if `residual`.

    The fields' part is stored in `on_fields`, where cells are occupied, and the surrogates' part is
    added to `on_surrogates[row]`. `absorbed` scales the Schur complement's correction: at 0, the
    reference is held fixed.
    """
    for row in prange(len(on_surrogates)):
        _product_row(
            cells,
            d_fields,
            d_surrogates,
            residual,
            absorbed,
            np.int64(row),
            on_fields,
            on_surrogates[row],
        )
