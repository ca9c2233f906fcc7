"""Cone-beam projection of a volume that moves from view to view, and its adjoint.

Each column of voxels is pulled from the reference, as in `warp`, and casts its shadow at once,
with the weights of Joseph (IEEE Trans Med Imaging 1:192, 1982). The reference is (y, x, z), so
what `warp` calls z, y and x are y, x and z here. Views are (view, column, row), on upright panels
whose rows are at least a voxel apart wherever they cross the volume. Both have whole vectors along
their last axis.
"""

from typing import NamedTuple

import numpy as np

from fourdct.kernels import lanes
from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import ALL, WIDTH, Lanes, aligned_zeros, greatest, least, load, store
from fourdct.kernels.motion.warp import SamplingGrid, locate, row_fields, sample, splat

F32 = np.float32


class Beams(NamedTuple):
    """Some views, and the state of the patient in each."""

    matrices: np.ndarray
    """(view, 3, 4): from a voxel's (x, y, z, 1) to (column w, row w, w)."""
    sources: np.ndarray
    """(view, 3): in voxels."""
    states: np.ndarray
    aspect: float
    """A voxel's height over its width."""


class Shadow(NamedTuple):
    """Of one column of voxels in one view."""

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
def _shadow(beams: Beams, view: int, x: float, y: float) -> Shadow:
    m = beams.matrices[view]
    scale = F32(1) / (m[2, 0] * x + m[2, 1] * y + m[2, 3])
    column = (m[0, 0] * x + m[0, 1] * y + m[0, 3]) * scale
    width = max(abs(m[0, 0] - column * m[2, 0]), abs(m[0, 1] - column * m[2, 1])) * scale
    dx, dy = abs(x - beams.sources[view, 0]), abs(y - beams.sources[view, 1])
    square = dx * dx + dy * dy
    row = (m[1, 0] * x + m[1, 1] * y + m[1, 3]) * scale
    gain = np.sqrt(square) / max(dx, dy)
    return Shadow(column, width, row, m[1, 2] * scale, gain, F32(beams.aspect) ** 2 / square)


@inline
def _reached(shadow: Shadow, views: np.ndarray, nz: int) -> tuple[int, int, int, int]:
    """The panel's columns from and up to, and the voxels that its rows lie among."""
    left = max(int(np.ceil(shadow.column - shadow.width)), 0)
    right = min(int(np.floor(shadow.column + shadow.width)) + 1, views.shape[1])
    low, high = -shadow.row / shadow.rise, (F32(views.shape[2]) - shadow.row) / shadow.rise
    return left, right, max(int(low) - 1, 0) & -WIDTH, min(int(high) + 2, nz)


@inline
def _share(shadow: Shadow, column: int) -> np.floating:
    return shadow.gain * (F32(1) - abs(F32(column) - shadow.column) / shadow.width)


@inline
def _rays_at(shadow: Shadow, row: int, source: float) -> tuple[Lanes, Lanes]:
    """Where 16 rows cross the column, and how much longer their slope makes them."""
    z = (lanes.floats(lanes.lane_numbers()) + (F32(row) - shadow.row)) * (F32(1) / shadow.rise)
    return z, 1.0 + (z - source) * (z - source) * (F32(0.5) * shadow.slant)


@inline
def _around(line: np.ndarray, place: Lanes, count: int) -> tuple[Lanes, Lanes, Lanes]:
    """The values on either side, and the fraction. The line has a vector of zeros at each end."""
    place = least(greatest(place, -1.0), count) + WIDTH
    whole = lanes.integers(place)
    below, above = lanes.gather_pairs(line, 0, whole)
    return below, above, place - lanes.floats(whole)


@serial
def project_moving(
    reference: np.ndarray,
    sampling: SamplingGrid,
    solid: np.ndarray,
    beams: Beams,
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
                shadow = _shadow(beams, view, F32(x), F32(y))
                left, right, low, high = _reached(shadow, views, nz)
                if left >= right:
                    continue
                for z in range(low, high, WIDTH):
                    place = locate(sampling, fields, beams.states, view, y, x, z, reference.shape)
                    store(line, WIDTH + z, sample(reference, place, ALL)[0])
                for row in range(0, views.shape[2], WIDTH):
                    heights, length = _rays_at(shadow, row, beams.sources[view, 2])
                    below, above, t = _around(line, heights, nz)
                    value = length * (below + t * (above - below))
                    for column in range(left, right):
                        at = view, column, row
                        store(views, at, load(views, at) + _share(shadow, column) * value)


@inline
def _blend(
    views: np.ndarray, view: int, shadow: Shadow, left: int, right: int, z: float, line: np.ndarray
) -> None:
    for row in range(0, views.shape[2], WIDTH):
        value = lanes.filled(0)
        for column in range(left, right):
            value += _share(shadow, column) * load(views, (view, column, row))
        store(line, WIDTH + row, value * _rays_at(shadow, row, z)[1])


@inline
def _gathered(line: np.ndarray, shadow: Shadow, z: int, rows: int) -> Lanes:
    """What 16 voxels get from the rows that interpolate them: at most one on either side."""
    place = shadow.row + shadow.rise * (lanes.floats(lanes.lane_numbers()) + F32(z))
    below, above, t = _around(line, place, rows)
    step = F32(1) / shadow.rise
    return below * greatest(1.0 - t * step, 0.0) + above * greatest(1.0 - (1.0 - t) * step, 0.0)


@serial
def backproject_moving(
    reference: np.ndarray,
    sampling: SamplingGrid,
    solid: np.ndarray,
    beams: Beams,
    views: np.ndarray,
    on_reference: np.ndarray,
    on_fields: np.ndarray,
    on_states: np.ndarray,
    with_motion: bool,
) -> None:
    """Adds the gradients of the sum of `views` times `project_moving`: for the reference, which is
    the adjoint; for `sampling.fields`; and for the states, as (view, surrogate, 16) to be summed."""
    (ny, nx, nz), count = reference.shape, beams.states.shape[1]
    fields, forces = aligned_zeros((3 * count, nz)), aligned_zeros((3 * count, nz))
    line = aligned_zeros((views.shape[2] + 2 * WIDTH,))
    for y in range(ny):
        for x in range(nx):
            if not solid[y, x]:
                continue
            row_fields(sampling, y, x, 0, nz, fields)
            for view in range(len(views)):
                shadow = _shadow(beams, view, F32(x), F32(y))
                left, right, low, high = _reached(shadow, views, nz)
                if left >= right:
                    continue
                _blend(views, view, shadow, left, right, beams.sources[view, 2], line)
                for z in range(low, high, WIDTH):
                    value = _gathered(line, shadow, z, views.shape[2])
                    place = locate(sampling, fields, beams.states, view, y, x, z, reference.shape)
                    splat(on_reference, place, ALL, value)
                    if not with_motion:
                        continue
                    _, a, b, c = sample(reference, place, ALL)
                    pulls = value * a, value * b, value * c
                    for k in range(count):
                        work, state = load(on_states, (view, k, 0)), beams.states[view, k]
                        for axis in range(3):
                            at = 3 * k + axis, z
                            store(forces, at, load(forces, at) + state * pulls[axis])
                            work += load(fields, at) * pulls[axis]
                        store(on_states, (view, k, 0), work)
            for channel in range(3 * count):
                for z in range(0, nz, WIDTH):
                    force = load(forces, (channel, z))
                    store(forces, (channel, z), 0.0)
                    for tap in range(4):
                        to = y, sampling.first_point[x] + tap, channel, z
                        store(
                            on_fields,
                            to,
                            load(on_fields, to) + sampling.point_weights[x, tap] * force,
                        )
