"""Cone-beam projection of a volume that moves from view to view, and its adjoint.

Each column of voxels is warped from the reference, as in `warp`, and projected at once, with the
weights of Joseph (IEEE Trans Med Imaging 1:192, 1982). The reference is (y, x, z), so what `warp`
calls z, y and x are y, x and z here. Views are (view, column, row), on upright panels whose rows
are at least a voxel apart wherever they cross the volume. Both have whole vectors along their last
axis.
"""

from typing import NamedTuple

import numpy as np

from fourdct.kernels import lanes
from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import ALL, WIDTH, Lanes, aligned_zeros, greatest, least, load, store
from fourdct.kernels.motion.warp import SamplingGrid, locate, row_fields, sample, splat

F32 = np.float32


class ViewGeometry(NamedTuple):
    """Some views, and the state of the patient in each."""

    matrices: np.ndarray
    """(view, 3, 4): from a voxel's (x, y, z, 1) to (column w, row w, w)."""
    sources: np.ndarray
    """(view, 3): in voxels."""
    states: np.ndarray
    aspect: float
    """A voxel's height over its width."""


class Footprint(NamedTuple):
    """Where one column of voxels projects to in one view."""

    column: float
    width: float
    """From its middle to its edge, in columns."""
    row: float
    rise: float
    """The voxel z falls on row + rise * z."""
    gain: float
    slant: float
    """The square of a ray's slope, over the square of its height above the source."""


@inline
def _footprint(beams: ViewGeometry, view: int, x: float, y: float) -> Footprint:
    m = beams.matrices[view]
    scale = F32(1) / (m[2, 0] * x + m[2, 1] * y + m[2, 3])
    column = (m[0, 0] * x + m[0, 1] * y + m[0, 3]) * scale
    width = max(abs(m[0, 0] - column * m[2, 0]), abs(m[0, 1] - column * m[2, 1])) * scale
    dx, dy = abs(x - beams.sources[view, 0]), abs(y - beams.sources[view, 1])
    square = dx * dx + dy * dy
    row = (m[1, 0] * x + m[1, 1] * y + m[1, 3]) * scale
    gain = np.sqrt(square) / max(dx, dy)
    return Footprint(column, width, row, m[1, 2] * scale, gain, F32(beams.aspect) ** 2 / square)


@inline
def _reached(footprint: Footprint, views: np.ndarray, nz: int) -> tuple[int, int, int, int]:
    """Gives the range of panel columns under a footprint, and of the voxels that project on it."""
    left = max(int(np.ceil(footprint.column - footprint.width)), 0)
    right = min(int(np.floor(footprint.column + footprint.width)) + 1, views.shape[1])
    low = -footprint.row / footprint.rise
    high = (F32(views.shape[2]) - footprint.row) / footprint.rise
    return left, right, max(int(low) - 1, 0) & -WIDTH, min(int(high) + 2, nz)


@inline
def _share(footprint: Footprint, column: int) -> np.floating:
    return footprint.gain * (F32(1) - abs(F32(column) - footprint.column) / footprint.width)


@inline
def _rays_at(footprint: Footprint, row: int, source: float) -> tuple[Lanes, Lanes]:
    """Gives the z at which 16 rows' rays cross the column, and their length over a level ray's."""
    rows = lanes.floats(lanes.lane_numbers()) + (F32(row) - footprint.row)
    z = rows * (F32(1) / footprint.rise)
    return z, 1.0 + (z - source) * (z - source) * (F32(0.5) * footprint.slant)


@inline
def _around(line: np.ndarray, place: Lanes, count: int) -> tuple[Lanes, Lanes, Lanes]:
    """Gives the values on either side of `place`, and the fraction between them.

    The line has a vector of zeros at each end.
    """
    place = least(greatest(place, -1.0), count) + WIDTH
    whole = lanes.integers(place)
    below, above = lanes.gather_pairs(line, 0, whole)
    return below, above, place - lanes.floats(whole)


@serial
def project_moving(
    reference: np.ndarray,
    sampling: SamplingGrid,
    solid: np.ndarray,
    beams: ViewGeometry,
    views: np.ndarray,
) -> None:
    """Adds the line integrals, in voxel widths, through the columns (y, x) that are `solid`."""
    ny, nx, nz = reference.shape
    fields, line = aligned_zeros((sampling.fields.shape[2], nz)), aligned_zeros((nz + 2 * WIDTH,))
    for y in range(ny):
        for x in range(nx):
            if not solid[y, x]:
                continue
            row_fields(sampling, y, x, 0, nz, fields)
            for view in range(len(views)):
                footprint = _footprint(beams, view, F32(x), F32(y))
                left, right, low, high = _reached(footprint, views, nz)
                if left >= right:
                    continue
                for z in range(low, high, WIDTH):
                    place = locate(sampling, fields, beams.states, view, y, x, z, reference.shape)
                    store(line, WIDTH + z, sample(reference, place, ALL)[0])
                for row in range(0, views.shape[2], WIDTH):
                    heights, length = _rays_at(footprint, row, beams.sources[view, 2])
                    below, above, t = _around(line, heights, nz)
                    value = length * (below + t * (above - below))
                    for column in range(left, right):
                        at = view, column, row
                        store(views, at, load(views, at) + _share(footprint, column) * value)


@inline
def _blend(
    views: np.ndarray,
    view: int,
    footprint: Footprint,
    left: int,
    right: int,
    z: float,
    line: np.ndarray,
) -> None:
    for row in range(0, views.shape[2], WIDTH):
        value = lanes.filled(0)
        for column in range(left, right):
            value += _share(footprint, column) * load(views, (view, column, row))
        store(line, WIDTH + row, value * _rays_at(footprint, row, z)[1])


@inline
def _gathered(line: np.ndarray, footprint: Footprint, z: int, rows: int) -> Lanes:
    """Backprojects the line to 16 voxels, each from at most one row on either side."""
    place = footprint.row + footprint.rise * (lanes.floats(lanes.lane_numbers()) + F32(z))
    below, above, t = _around(line, place, rows)
    step = F32(1) / footprint.rise
    return below * greatest(1.0 - t * step, 0.0) + above * greatest(1.0 - (1.0 - t) * step, 0.0)


@serial
def backproject_moving(
    reference: np.ndarray,
    sampling: SamplingGrid,
    solid: np.ndarray,
    beams: ViewGeometry,
    views: np.ndarray,
    on_reference: np.ndarray,
    on_fields: np.ndarray,
    on_states: np.ndarray,
    with_motion: bool,
) -> None:
    """Adds the gradients of the sum of `views` times `project_moving`.

    That for the reference, which is the adjoint, goes to `on_reference`. If `with_motion`, that for
    `sampling.fields` goes to `on_fields`, and that for the states to `on_states`, as (view,
    surrogate, 16) whose lanes are still to be summed.
    """
    (ny, nx, nz), count = reference.shape, beams.states.shape[1]
    fields, by_field = aligned_zeros((3 * count, nz)), aligned_zeros((3 * count, nz))
    line = aligned_zeros((views.shape[2] + 2 * WIDTH,))
    for y in range(ny):
        for x in range(nx):
            if not solid[y, x]:
                continue
            row_fields(sampling, y, x, 0, nz, fields)
            for view in range(len(views)):
                footprint = _footprint(beams, view, F32(x), F32(y))
                left, right, low, high = _reached(footprint, views, nz)
                if left >= right:
                    continue
                _blend(views, view, footprint, left, right, beams.sources[view, 2], line)
                for z in range(low, high, WIDTH):
                    value = _gathered(line, footprint, z, views.shape[2])
                    place = locate(sampling, fields, beams.states, view, y, x, z, reference.shape)
                    splat(on_reference, place, ALL, value)
                    if not with_motion:
                        continue
                    _, a, b, c = sample(reference, place, ALL)
                    by_shift = value * a, value * b, value * c
                    for k in range(count):
                        by_state, state = load(on_states, (view, k, 0)), beams.states[view, k]
                        for axis in range(3):
                            at = 3 * k + axis, z
                            store(by_field, at, load(by_field, at) + state * by_shift[axis])
                            by_state += load(fields, at) * by_shift[axis]
                        store(on_states, (view, k, 0), by_state)
            for channel in range(3 * count):
                for z in range(0, nz, WIDTH):
                    gradient = load(by_field, (channel, z))
                    store(by_field, (channel, z), 0.0)
                    for tap in range(4):
                        to = y, sampling.first_point[x] + tap, channel, z
                        weight = sampling.point_weights[x, tap]
                        store(on_fields, to, load(on_fields, to) + weight * gradient)
