"""Drawing the phantom's tubes, and cutting slices from its two moving layers."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import inline, parallel, serial

ONE = np.uint32(1)
"""Unsigned indices spare numba its test for negative ones."""


@serial
def blend_tubes(volume: np.ndarray, tubes: np.ndarray, value: float, edge: float) -> None:
    """Blends `value` into `volume` inside round-ended tubes whose edges are `edge` wide.

    A row of `tubes` is one end's x, y, z, the other's, and the radius. All lengths are in voxels.
    """
    cover = np.zeros(volume.shape, np.float32)
    depth, height, width = volume.shape
    for tube in tubes:
        x0, y0, z0, x1, y1, z1, radius = tube
        dx, dy, dz = x1 - x0, y1 - y0, z1 - z0
        length2 = dx * dx + dy * dy + dz * dz + 1e-9
        # A tube too thin to resolve is drawn wider and fainter, with the same mass.
        drawn = max(radius, edge / 2)
        strength = radius**2 / (drawn**2 + edge**2 / 12) if radius < drawn else 1.0
        reach = drawn + edge / 2 + 1
        for k in range(max(int(min(z0, z1) - reach), 0), min(int(max(z0, z1) + reach), depth)):
            for j in range(max(int(min(y0, y1) - reach), 0), min(int(max(y0, y1) + reach), height)):
                first, last = int(min(x0, x1) - reach), int(max(x0, x1) + reach)
                for i in range(max(first, 0), min(last, width)):
                    x, y, z = i - x0, j - y0, k - z0
                    along = min(max((x * dx + y * dy + z * dz) / length2, 0.0), 1.0)
                    x, y, z = x - along * dx, y - along * dy, z - along * dz
                    inside = min(0.5 + (drawn - np.sqrt(x * x + y * y + z * z)) / edge, 1.0)
                    cover[k, j, i] = max(cover[k, j, i], strength * inside)
    for k in range(depth):
        for j in range(height):
            for i in range(width):
                volume[k, j, i] += cover[k, j, i] * (value - volume[k, j, i])


@inline
def _mix(a: float, b: float, fraction: float) -> float:
    return a + fraction * (b - a)


@inline
def _cell(position: float, size: int) -> tuple[np.uint32, np.float32]:
    """The node below `position` and the way on to the next. Beyond the ends, the ends repeat."""
    clamped = min(max(np.float32(position), np.float32(0)), np.float32(size - 1.001))
    node = np.uint32(clamped)
    return node, clamped - np.float32(node)


@inline
def _sample(layer: np.ndarray, x: float, y: float, z: float) -> tuple[float, float]:
    """Both channels, interpolated linearly."""
    k, w = _cell(z, layer.shape[0])
    j, v = _cell(y, layer.shape[1])
    i, u = _cell(x, layer.shape[2])
    return (
        _mix(_in_plane(layer, k, j, i, 0, v, u), _in_plane(layer, k + ONE, j, i, 0, v, u), w),
        _mix(_in_plane(layer, k, j, i, 1, v, u), _in_plane(layer, k + ONE, j, i, 1, v, u), w),
    )


@inline
def _in_plane(layer: np.ndarray, k: int, j: int, i: int, channel: int, v: float, u: float) -> float:
    return _mix(
        _mix(layer[k, j, i, channel], layer[k, j, i + ONE, channel], u),
        _mix(layer[k, j + ONE, i, channel], layer[k, j + ONE, i + ONE, channel], u),
        v,
    )


@parallel
def cut_slices(
    wall: np.ndarray,
    organs: np.ndarray,
    maps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fills `out` (slice, y, x) with the mean density of each slice's planes.

    `wall` is (z, y, x, 2): density, and the share of the voxel that is left to `organs`.
    `organs` is (z, y, x, 2): density that is fixed, and density that follows volume.
    `maps` is (slice, plane, node y, node x, 7): where a node lies in `wall` (x, y, z in voxels),
    where in `organs`, and how compressed it is. `rows` and `columns` place pixels among the nodes.
    """
    count, planes, nodes_y, nodes_x, fields = maps.shape
    for n in prange(count):
        line = np.empty((nodes_x, fields), np.float32)
        out[n] = 0
        for j in range(len(rows)):
            row, v = _cell(rows[j], nodes_y)
            for plane in range(planes):
                for node in range(nodes_x):
                    for f in range(fields):
                        line[node, f] = _mix(
                            maps[n, plane, row, node, f], maps[n, plane, row + 1, node, f], v
                        )
                for i in range(len(columns)):
                    left, u = _cell(columns[i], nodes_x)
                    right = left + ONE
                    density, share = _sample(
                        wall,
                        _mix(line[left, 0], line[right, 0], u),
                        _mix(line[left, 1], line[right, 1], u),
                        _mix(line[left, 2], line[right, 2], u),
                    )
                    if share > 0:
                        solid, spongy = _sample(
                            organs,
                            _mix(line[left, 3], line[right, 3], u),
                            _mix(line[left, 4], line[right, 4], u),
                            _mix(line[left, 5], line[right, 5], u),
                        )
                        density += share * (solid + spongy * _mix(line[left, 6], line[right, 6], u))
                    out[n, j, i] += density / np.float32(planes)
