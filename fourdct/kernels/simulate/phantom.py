"""Drawing the phantom's tubes, and taking slices and rays through its two moving layers."""

import numpy as np
from numba import njit, prange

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
    """Gives the node below `position` and the fraction to the next, clamped to the ends."""
    clamped = min(max(np.float32(position), np.float32(0)), np.float32(size - 1.001))
    node = np.uint32(clamped)
    return node, clamped - np.float32(node)


@inline
def _sample(layer: np.ndarray, x: float, y: float, z: float) -> tuple[float, float]:
    """Interpolates both channels trilinearly."""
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


# Inlined by numba: left to LLVM, it would round differently, and so change every phantom.
@njit(inline="always")
def _density(wall: np.ndarray, organs: np.ndarray, line: np.ndarray, left: int, u: float) -> float:
    """Gives the density at `u` of the way from node `left` of a line of maps to the next."""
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
    return density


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
                    out[n, j, i] += _density(wall, organs, line, left, u) / np.float32(planes)


@inline
def _crossing(start: float, step: float, end: float) -> tuple[float, float]:
    """The range of t for which start + t * step lies between 0 and `end`."""
    step = step if abs(step) > 1e-9 else 1e-9
    one, other = -start / step, (end - start) / step
    return min(one, other), max(one, other)


@inline
def _piece_sum(
    wall: np.ndarray, organs: np.ndarray, line: np.ndarray, left: int, steps: int
) -> float:
    """Sums the densities at even steps between a line's node `left` and the next."""
    total, stride = np.float32(0), np.float32(1 / steps)
    for step in range(steps):
        total += _density(wall, organs, line, left, np.float32(step + 0.5) * stride)
    return float(total)


@serial
def cast_rays(
    wall: np.ndarray,
    organs: np.ndarray,
    couch: np.ndarray,
    maps: np.ndarray,
    source: np.ndarray,
    rays: np.ndarray,
    steps: int,
    out: np.ndarray,
) -> None:
    """Fills `out` with the integral of density along `rays` (ray, xyz), which start at `source`.

    `maps` is (node z, node y, node x, 7), as for `cut_slices`, and lengths are in nodes. Rays take
    `steps` samples a node, and meet only air beyond the nodes' x and y. `couch` is (1, y, x, 1):
    the density of something that stands still, over the nodes' x and y.
    """
    _, nodes_y, nodes_x, fields = maps.shape
    _, couch_rows, couch_columns, _ = couch.shape
    to_row, to_column = (couch_rows - 1) / (nodes_y - 1), (couch_columns - 1) / (nodes_x - 1)
    couch_top = np.argmax(couch > 0) // couch_columns - 1
    line = np.empty((nodes_x + nodes_y + len(maps) + 1, fields), np.float32)
    for n in range(len(rays)):
        dx, dy, dz = rays[n]
        enters_x, leaves_x = _crossing(source[0], dx, nodes_x - 1)
        enters_y, leaves_y = _crossing(source[1], dy, nodes_y - 1)
        enters = max(enters_x, enters_y, 0.0)
        share = min(leaves_x, leaves_y, 1.0) - enters
        out[n] = 0
        if share <= 0:
            continue
        length = share * np.sqrt(dx * dx + dy * dy + dz * dz)
        pieces = min(int(length) + 1, len(line) - 1)
        x, y, z = source[0] + enters * dx, source[1] + enters * dy, source[2] + enters * dz
        dx, dy, dz = dx * share / pieces, dy * share / pieces, dz * share / pieces
        for node in range(pieces + 1):
            k, w = _cell(z + node * dz, len(maps))
            j, v = _cell(y + node * dy, nodes_y)
            i, u = _cell(x + node * dx, nodes_x)
            for f in range(fields):
                below = _in_plane(maps, k, j, i, f, v, u)
                line[node, f] = _mix(below, _in_plane(maps, k + ONE, j, i, f, v, u), w)
        total = 0.0
        for node in range(pieces):
            total += _piece_sum(wall, organs, line, np.uint32(node), steps)
            if (y + node * dy + 1) * to_row > couch_top:
                for step in range(steps):
                    way = node + (step + 0.5) / steps
                    j, v = _cell((y + way * dy) * to_row, couch_rows)
                    i, u = _cell((x + way * dx) * to_column, couch_columns)
                    total += _in_plane(couch, 0, j, i, 0, v, u)
        out[n] = total * length / (pieces * steps)
