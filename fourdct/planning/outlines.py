"""Between closed outlines and the pixels that they enclose."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from fourdct.data import Grid

WHOLLY = 0.98
"""Of an outline's pixels. A hole may touch the wall, and rounding may then take it across."""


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
    """(y, x) from the outlines of one plane, whichever way round each runs."""
    inside, last = np.zeros(grid.shape[1:], bool), None
    for contour in sorted(contours, key=lambda contour: -abs(_area(contour))):
        own = _enclosed(contour, grid)
        if exclusive:
            inside ^= own
        elif last is None or not np.array_equal(own, last):
            is_hole = np.count_nonzero(own & inside) >= WHOLLY * np.count_nonzero(own)
            inside = inside & ~own if is_hole else inside | own
        last = own
    return inside


def _area(ring: np.ndarray) -> float:
    x, y = (ring[:, :2] - ring[0, :2]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def traced(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """Outlines (point, xyz) round the voxels of `values` (z, y, x) that are positive.

    The values are at most 1, and -1 beyond the grid. A hole is joined to its wall by a cut of no
    width, since programs disagree on what an outline inside another means.
    """
    from matplotlib.figure import Figure

    # All the planes in one picture, one above the other, since each picture takes long to set up.
    rows, contours = grid.size[1] + 2, []
    picture = np.pad(values, [(0, 0), (1, 1), (1, 1)], constant_values=-1)
    drawn = Figure().add_subplot().contourf(picture.reshape(-1, picture.shape[2]), [0, 2])
    (path,) = drawn.get_paths()
    starts = np.flatnonzero(np.asarray(path.codes) == path.MOVETO)
    rings = [ring[:-1] for ring in np.split(np.asarray(path.vertices), starts[1:])]
    for ring in _with_keyholes(rings):
        level = ring[0, 1] // rows
        indices = np.insert(ring - (1, 1 + level * rows), 2, level, axis=1)
        contours.append(grid.origin + indices * grid.spacing)
    return tuple(contours)


def _with_keyholes(rings: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Each wall runs anticlockwise, and is followed by its holes."""
    walls = [index for index, ring in enumerate(rings) if _area(ring) > 0]
    for first, stop in pairwise([*walls, len(rings)]):
        wall, tree = rings[first], KDTree(rings[first])
        # The nearest go first, so that a cut seldom has another hole to cross.
        for hole in sorted(rings[first + 1 : stop], key=lambda hole: tree.query(hole)[0].min()):
            distances, nearest = KDTree(wall).query(hole)
            mouth = int(distances.argmin())
            at = nearest[mouth]
            wall = np.concatenate([wall[: at + 1], hole[mouth:], hole[: mouth + 1], wall[at:]])
        yield wall
