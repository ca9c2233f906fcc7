"""Fills closed contours to pixels, and traces the contours of a signed distance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from scipy.spatial import KDTree

from fourdct.data import Grid

HOLE_SHARE = 0.98
"""A contour is a hole if this share of its pixels lies inside others. A hole may touch the outer
contour, and rounding may then take it across."""
_STARTS_A_RING = 1
"""contourpy's code for the first point of a closed line."""


def _enclosed(contour: np.ndarray, grid: Grid) -> np.ndarray:
    """(y, x): the centres with an odd number of edges to their left."""
    x, y = ((contour[:, :2] - grid.origin[:2]) / grid.spacing[:2]).T
    next_x, next_y = np.roll(x, -1), np.roll(y, -1)
    crossings = np.zeros((grid.size[1], grid.size[0] + 1), np.uint8)
    for row in range(max(int(y.min()), 0), min(int(y.max()) + 1, grid.size[1])):
        cut = (y <= row) != (next_y <= row)
        at = x[cut] + (row - y[cut]) / (next_y[cut] - y[cut]) * (next_x[cut] - x[cut])
        np.bitwise_xor.at(crossings[row], np.ceil(at).clip(0, grid.size[0]).astype(int), 1)
    return np.bitwise_xor.accumulate(crossings, axis=1)[:, :-1].astype(bool)


def filled(contours: Sequence[np.ndarray], grid: Grid, exclusive: bool) -> np.ndarray:
    """(y, x): the pixels inside the contours of one plane, whichever way round each runs."""
    inside, last = np.zeros(grid.shape[1:], bool), None
    for contour in sorted(contours, key=lambda contour: -abs(_area(contour))):
        own = _enclosed(contour, grid)
        if exclusive:
            inside ^= own
        elif last is None or not np.array_equal(own, last):
            is_hole = np.count_nonzero(own & inside) >= HOLE_SHARE * np.count_nonzero(own)
            inside = inside & ~own if is_hole else inside | own
        last = own
    return inside


def _area(ring: np.ndarray) -> float:
    x, y = (ring[:, :2] - ring[0, :2]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def traced(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """Contours (point, xyz) round the voxels of `values` (z, y, x) that are positive.

    The values are at most 1, and -1 beyond the grid. A hole is joined to its outer contour by a cut
    of no width (a keyhole), since programs disagree on what a contour inside another means.
    """
    contours = []
    rows, planes = grid.size[1] + 2, np.pad(values, [(0, 0), (1, 1), (1, 1)], constant_values=-1)
    # The planes lie one above the other in one picture, so that a single call traces them all.
    picture = planes.reshape(-1, planes.shape[2])
    tracer: Any = contour_generator(z=picture, name="mpl2014", fill_type="OuterCode")
    for points, codes in zip(*tracer.filled(0, 2), strict=True):
        starts = np.flatnonzero(codes == _STARTS_A_RING)
        ring = _with_keyholes(*(closed[:-1] for closed in np.split(points, starts[1:])))
        plane = ring[0, 1] // rows
        indices = np.insert(ring - (1, 1 + plane * rows), 2, plane, axis=1)
        contours.append(grid.origin + indices * grid.spacing)
    return tuple(contours)


def _with_keyholes(outer: np.ndarray, *holes: np.ndarray) -> np.ndarray:
    tree = KDTree(outer)
    # The nearest go first, so that a cut seldom has another hole to cross.
    for hole in sorted(holes, key=lambda hole: tree.query(hole)[0].min()):
        distances, nearest = KDTree(outer).query(hole)
        mouth = int(distances.argmin())
        at = nearest[mouth]
        outer = np.concatenate([outer[: at + 1], hole[mouth:], hole[: mouth + 1], outer[at:]])
    return outer
