"""From one disk's match to a whole lung's displacement (Xu et al. 2006, eq. 3 and figure 3)."""

from typing import NamedTuple

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.kernels.registration.disks import (
    AFFINE,
    F32,
    QUADRATIC,
    Disk,
    Volume,
    fit,
    in_plane,
    solve,
)

MOST_UNEXPLAINED = 0.5
"""The residual's share of a disk's variance, beyond which the paper's weight r is zero."""
MOST_DISAGREEMENT_MM = 3.0
"""A disk's RMS difference from the disks before it, beyond which the paper's weight c is zero."""
WINDOW = 0.45
"""The standard deviation of the paper's w, in radii."""
RIM, BEYOND_LUNG = 1.3, 0.05
"""Outside its radius or the lung, a disk has the weight BEYOND_LUNG, as far as RIM radii."""
LEAST_OVERLAP = 0.15
WEIGHT = 3
"""Where a node's sums hold its weight. Before it come the weighted displacements, by axis."""


class Lung(NamedTuple):
    """One lung in one slice. Nodes are every `stride` pixels, from the first."""

    pixels: np.ndarray
    inside: np.ndarray
    corner: np.ndarray
    """(xyz): the first pixel, in mm from the volume's first voxel."""
    pixel: np.ndarray
    """(xy) in mm."""
    stride: int
    radius: float
    centres: np.ndarray
    """(disk, xy): pixel indices, the most textured first."""
    textures: np.ndarray
    """(disk): the variance of its pixels."""


@serial
def _disk(lung: Lung, index: int, step: int) -> Disk:
    (ny, nx), (cx, cy) = lung.pixels.shape, lung.centres[index]
    rx, ry = int(lung.radius / lung.pixel[0]), int(lung.radius / lung.pixel[1])
    found, count = np.empty(((2 * rx + 1) * (2 * ry + 1), 3), F32), 0
    for y in range(max(cy - ry, 0), min(cy + ry + 1, ny)):
        for x in range(max(cx - rx, 0), min(cx + rx + 1, nx)):
            u, v = (x - cx) * lung.pixel[0] / lung.radius, (y - cy) * lung.pixel[1] / lung.radius
            if lung.inside[y, x] and u * u + v * v <= 1 and (x + y) % step == 0:
                found[count, 0], found[count, 1], found[count, 2] = u, v, lung.pixels[y, x]
                count += 1
    centre = lung.corner.copy()
    centre[0] += cx * lung.pixel[0]
    centre[1] += cy * lung.pixel[1]
    return Disk(found[:count].T.copy(), centre, lung.radius)


@serial
def measure_textures(lung: Lung) -> np.ndarray:
    """Fills `lung.textures`, and gives the number of each disk's pixels."""
    counts = np.empty(len(lung.centres))
    for index in range(len(counts)):
        values, total, squares = _disk(lung, index, np.int64(1)).points[2], 0.0, 0.0
        for value in values:
            total, squares = total + value, squares + value * value
        counts[index] = len(values)
        lung.textures[index] = squares / len(values) - (total / len(values)) ** 2
    return counts


@serial
def _nodes(lung: Lung, index: int, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Gives the row and column (node, 2) of the nodes that a disk reaches, and their places.

    Those are (node, 3): u, v, and the paper's window w.
    """
    (cx, cy), stride = lung.centres[index], lung.stride
    rx, ry = int(RIM * lung.radius / lung.pixel[0]), int(RIM * lung.radius / lung.pixel[1])
    most, count = (2 * rx // stride + 2) * (2 * ry // stride + 2), 0
    nodes, places = np.empty((most, 2), np.int64), np.empty((most, 3))
    for j in range(max(cy - ry, 0) // stride, min((cy + ry) // stride + 1, shape[0])):
        for i in range(max(cx - rx, 0) // stride, min((cx + rx) // stride + 1, shape[1])):
            u = (i * stride - cx) * lung.pixel[0] / lung.radius
            v = (j * stride - cy) * lung.pixel[1] / lung.radius
            square = u * u + v * v
            if square <= RIM**2:
                share = 1.0 if square <= 1 and lung.inside[j * stride, i * stride] else BEYOND_LUNG
                nodes[count, 0], nodes[count, 1], places[count, 0], places[count, 1] = j, i, u, v
                places[count, 2] = share * np.exp(-square / (2 * WINDOW**2))
                count += 1
    return nodes[:count], places[:count]


@serial
def _from_neighbours(
    sums: np.ndarray, nodes: np.ndarray, places: np.ndarray, transform: np.ndarray
) -> None:
    """Starts a transform as the plane that best fits the displacements found so far."""
    system = np.zeros((3, 6))
    for n in range(len(nodes)):
        there, terms = sums[:, nodes[n, 0], nodes[n, 1]], (1.0, places[n, 0], places[n, 1])
        for a in range(3):
            for b in range(3):
                system[a, b] += places[n, 2] * terms[a] * terms[b] * there[WEIGHT]
                system[a, 3 + b] += places[n, 2] * terms[a] * there[b]
    for a in range(3):
        system[a, a] += 0.02 * system[0, 0] if a else 1e-30
    solve(system)
    for a in range(3):
        for axis in range(3):
            transform[axis, a] = system[a, 3 + axis]


@serial
def _disagreement(
    sums: np.ndarray, nodes: np.ndarray, places: np.ndarray, transform: np.ndarray
) -> float:
    squares, total = 0.0, 1e-30
    for n in range(len(nodes)):
        there = sums[:, nodes[n, 0], nodes[n, 1]]
        if there[WEIGHT] > 0:
            weight = there[WEIGHT] * places[n, 2]
            total += weight
            for axis in range(3):
                own = in_plane(transform, axis, places[n, 0], places[n, 1])
                squares += weight * (own - there[axis] / there[WEIGHT]) ** 2
    return np.sqrt(squares / total)


@serial
def propagate(volume: Volume, lung: Lung, seed: int, shift: np.ndarray, sums: np.ndarray) -> int:
    """Registers disk after disk, from `seed`, which lies near `shift`; gives how many were kept.

    Adds to `sums` (4, row, column) the weighted displacements along x, y and z, and the weights.
    """
    count = len(lung.centres)
    overlaps, tried, kept, index = np.zeros(count), np.zeros(count, np.bool_), 0, seed
    while index >= 0:
        tried[index] = True
        nodes, places = _nodes(lung, index, sums.shape[1:])
        transform = np.zeros((3, QUADRATIC), F32)
        if kept:
            _from_neighbours(sums, nodes, places, transform)
        else:
            for axis in range(3):
                transform[axis, 0] = shift[axis]
        for step, terms in ((2, AFFINE), (1, QUADRATIC)):
            variance = fit(volume, _disk(lung, index, step), transform, terms)
        unexplained = variance / (lung.textures[index] + 1)
        disagreement = _disagreement(sums, nodes, places, transform) / MOST_DISAGREEMENT_MM
        if unexplained < MOST_UNEXPLAINED and disagreement < 1:
            kept += 1
            fitness = 1 / (unexplained + 0.05) - 1 / (MOST_UNEXPLAINED + 0.05)
            weight = fitness * (1 - disagreement**2)
            for n in range(len(nodes)):
                (j, i), (u, v, window) = nodes[n], places[n]
                sums[WEIGHT, j, i] += weight * window
                for axis in range(3):
                    sums[axis, j, i] += weight * window * in_plane(transform, axis, u, v)
            for other in range(count):
                dx = (lung.centres[other, 0] - lung.centres[index, 0]) * lung.pixel[0]
                dy = (lung.centres[other, 1] - lung.centres[index, 1]) * lung.pixel[1]
                overlaps[other] += max(1 - np.sqrt(dx * dx + dy * dy) / (2 * lung.radius), 0)
        # The most textured disk on the border comes next, but one that overlaps well before others.
        index = -1
        for least in (LEAST_OVERLAP, 0.5):
            for other in range(count):
                if not tried[other] and overlaps[other] >= least:
                    index = other
                    break
    return kept
