"""Weighted backprojection of parallel views into axial planes (Stierstorfer et al. 2004).

Along a ray, the weighted mean of a direction's views changes slowly. So it is worked out only
at a few nodes along each ray, into a `sheet` of (node, channel, plane). Voxels then interpolate
between nodes and channels, and all planes share those weights: nothing is gathered, and the work
per voxel does not grow as the pitch falls.
"""

import numpy as np
from numba import prange

from fourdct.kernels.compile import inline, parallel
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    filled,
    floor,
    gather_pairs,
    greatest,
    lane_numbers,
    least,
    load,
    store,
    total,
)

F32 = np.float32
PLANES = 2 * WIDTH
DIRECTIONS = WIDTH
SPARE_CHANNELS = 3
FAINT = 1e-4
"""Gates this low are only looked at where the others leave a ray all but unseen."""
_SEEN = F32(0.05)
_FLAT_TOP = 0.6
_OFF_DETECTOR = F32(1e-18)
_STRIP, _RUN = 16, 8


@inline
def row_weight(row: Lanes, middle: float, half: float) -> Lanes:
    """Gives the paper's row weight W(q), as a cubic that is within 0.01 of its cos^2.

    It never quite reaches zero, so a ray that no view holds is taken from the nearest edge.
    """
    q = greatest(row - middle, middle - row) * (F32(1) / half)
    u = least(greatest((1 - q) * F32(1 / (1 - _FLAT_TOP)), 0), 1)
    return u * u * (3 - 2 * u) + _OFF_DETECTOR * greatest(F32(1.5) - q, F32(1e-3))


@parallel
def fill_sheets(
    ring: np.ndarray,
    table: np.ndarray,
    sides: np.ndarray,
    rises: np.ndarray,
    gates: np.ndarray,
    scales: np.ndarray,
    climbs: np.ndarray,
    rows: tuple[float, float, float],
    spans: np.ndarray,
    sheets: np.ndarray,
) -> None:
    """Fills each direction's sheet with the weighted mean of its views.

    `table` holds each direction's places in the `ring` of views, and `sides` their sides.

    `rises` and `gates` are (direction, plane, view): the plane's height above the view, and the
    view's weight; 0 if it is too far. A point is in row (rise - side * climbs[channel]) *
    scales[side < 0, node, channel] + rows[0], and rows[1:] are the detector's middle and half its
    height. `spans` are (direction, node, 2): the channels that are needed.
    """
    count, planes, views = gates.shape
    channels, top = ring.shape[2], F32(ring.shape[1] - 3)
    zero, middle, half = F32(rows[0]), F32(rows[1]), F32(rows[2])
    for direction in prange(count):
        means = aligned_zeros((PLANES, WIDTH))
        order, strong = np.empty((planes, views), np.int64), np.zeros((planes, 2), np.int64)
        for plane in range(planes):
            found = 0
            for faint in range(2):
                for view in range(views):
                    gate = gates[direction, plane, view]
                    if gate > 0 and (gate <= F32(FAINT)) == faint:
                        order[plane, found] = view
                        found += 1
                strong[plane, faint] = found
        across = lane_numbers() * WIDTH
        for node in range(spans.shape[1]):
            for channel in range(spans[direction, node, 0], spans[direction, node, 1], WIDTH):
                centre = channel + WIDTH // 2
                for plane in range(planes):
                    value, weight = filled(0), filled(F32(1e-37))
                    for k in range(strong[plane, 1]):
                        if k == strong[plane, 0] and total(greatest(_SEEN - weight, 0)) == 0:
                            break
                        view = order[plane, k]
                        side, rise = sides[direction, view], rises[direction, plane, view]
                        far = np.int64(side < 0)
                        at = (rise - side * climbs[centre]) * scales[far, node, centre] + zero
                        near = np.int64(min(max(at, F32(0)), top) + F32(0.5))
                        row = rise - side * load(climbs, channel)
                        row = row * load(scales, (far, node, channel)) + zero
                        w = gates[direction, plane, view] * row_weight(row, middle, half)
                        off = least(greatest(row, 0), top) - F32(near)
                        start = (table[direction, view] * ring.shape[1] + near) * channels + channel
                        below, on = load(ring, start), load(ring, start + channels)
                        above = load(ring, start + 2 * channels)
                        on += greatest(off, 0) * (above - on) + least(off, 0) * (on - below)
                        value += w * on
                        weight += w
                    store(means, (plane, 0), value / weight)
                for lane in range(0, WIDTH, 2):
                    for first in range(0, planes, WIDTH):
                        even, odd = gather_pairs(means, first * WIDTH + lane, across)
                        store(sheets, (direction, node, channel + lane, first), even)
                        store(sheets, (direction, node, channel + lane + 1, first), odd)


@parallel
def add_sheets(
    sheets: np.ndarray,
    count: int,
    turns: np.ndarray,
    steps: tuple[float, float],
    xs: np.ndarray,
    ys: np.ndarray,
    radius: float,
    sums: np.ndarray,
) -> None:
    """Adds the first `count` sheets to `sums` (y, x, plane), within `radius` of the axis.

    `turns` are their cosines and sines, and `steps` the mm between nodes and between channels.
    """
    _, nodes, channels, _ = sheets.shape
    next_node, size = channels * PLANES, nodes * channels * PLANES
    centre = F32((channels - SPARE_CHANNELS - 1) / 2)
    # Voxels along a ray read the same numbers, so they are taken one after another.
    rays_along_y = abs(turns[0, 0]) > abs(turns[1, 0])
    width, length = (len(xs), len(ys)) if rays_along_y else (len(ys), len(xs))
    for strip in prange(-(-width // _STRIP)):
        shares = aligned_zeros((5, WIDTH))
        cos, sin = load(turns, (0, 0)), load(turns, (1, 0))
        for index in range(-(-length // _RUN) * _RUN * _STRIP):
            across = np.int64(strip) * _STRIP + index // _RUN % _STRIP
            along = index // (_RUN * _STRIP) * _RUN + index % _RUN
            i, j = (across, along) if rays_along_y else (along, across)
            if i >= len(xs) or j >= len(ys) or xs[i] ** 2 + ys[j] ** 2 > radius**2:
                continue
            node = (ys[j] * cos - xs[i] * sin) * F32(1 / steps[0]) + F32((nodes - 1) / 2)
            channel = (xs[i] * cos + ys[j] * sin) * F32(1 / steps[1]) + centre
            n, c = least(greatest(floor(node), 0), nodes - 2), floor(channel)
            s, p = node - n, channel - c
            store(shares, (0, 0), (1 - s) * (1 - p))
            store(shares, (1, 0), (1 - s) * p)
            store(shares, (2, 0), s * (1 - p))
            store(shares, (3, 0), s * p)
            store(shares, (4, 0), n * channels + c)
            low, high = load(sums, (j, i, 0)), load(sums, (j, i, WIDTH))
            low2, high2 = filled(0), filled(0)
            for d in range(count):
                a = d * size + np.int64(shares[4, d]) * PLANES
                b = a + next_node
                low += shares[0, d] * load(sheets, a)
                high += shares[0, d] * load(sheets, a + WIDTH)
                low2 += shares[1, d] * load(sheets, a + PLANES)
                high2 += shares[1, d] * load(sheets, a + PLANES + WIDTH)
                low += shares[2, d] * load(sheets, b)
                high += shares[2, d] * load(sheets, b + WIDTH)
                low2 += shares[3, d] * load(sheets, b + PLANES)
                high2 += shares[3, d] * load(sheets, b + PLANES + WIDTH)
            store(sums, (j, i, 0), low + low2)
            store(sums, (j, i, WIDTH), high + high2)
