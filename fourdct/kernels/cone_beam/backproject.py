"""Voxel-driven cone-beam backprojection (Feldkamp, Davis and Kress 1984).

Sums are kept as (y, x, z), with room for whole vectors along z, and views as
(view, column, row). `spans` is (y, x, 2): the first z that is wanted, and one past the last.
"""

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.cone_beam.backproject_packed import PATCH, add_packed_patch, patch_scratch
from fourdct.kernels.cone_beam.lines import SPARE_ROWS, add_line
from fourdct.kernels.lanes import WIDTH, aligned_zeros

F32 = np.float32
TILE = 16
"""Voxel columns along each side of the square that one call takes."""


@inline
def _joint_span(spans: np.ndarray) -> tuple[int, int]:
    """Gives the range of z that holds all these spans, widened to whole vectors."""
    low, high = 1 << 30, 0
    for y in range(spans.shape[0]):
        for x in range(spans.shape[1]):
            if spans[y, x, 0] < spans[y, x, 1]:
                low, high = min(low, spans[y, x, 0]), max(high, spans[y, x, 1])
    return low & -WIDTH, (high + WIDTH - 1) & -WIDTH


@serial
def backproject_tile(
    views: np.ndarray,
    rows: int,
    matrices: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    sums: np.ndarray,
    packed: np.ndarray,
    units: np.ndarray,
    tile: tuple[int, int],
) -> None:
    """Backprojects the views into the tile of voxel columns whose first (y, x) is `tile`.

    It adds each view's weight * value / w^2, where the view's matrix takes (x, y, z, 1) to (column
    * w, row * w, w). `packed` and `units` are the same views from `pack_view`, which are used where
    they can be.
    """
    count, columns, stride = views.shape
    ny, nx, room = sums.shape
    line = aligned_zeros((stride + SPARE_ROWS,))
    scratch = patch_scratch(packed)
    # A patch's sums stay in the first cache, and the tile's part of the views in the second.
    for y0 in range(tile[0], min(tile[0] + TILE, ny), PATCH):
        for x0 in range(tile[1], min(tile[1] + TILE, nx), PATCH):
            low, high = _joint_span(spans[y0 : y0 + PATCH, x0 : x0 + PATCH])
            for view in range(count if low < high else 0):
                m, weight, unit = matrices[view], weights[view], units[view]
                patch = y0, x0, low, high
                if unit and add_packed_patch(packed, view, m, weight * unit, patch, scratch, sums):
                    continue
                sheet = view * columns * stride, stride, columns, rows
                for y in range(y0, min(y0 + PATCH, ny)):
                    for x in range(x0, min(x0 + PATCH, nx)):
                        first, end = np.int64(spans[y, x, 0]), np.int64(spans[y, x, 1])
                        if first >= end:
                            continue
                        column = m[0, 0] * F32(x) + m[0, 1] * F32(y) + m[0, 3], m[0, 2]
                        row = m[1, 0] * F32(x) + m[1, 1] * F32(y) + m[1, 3], m[1, 2]
                        depth = m[2, 0] * F32(x) + m[2, 1] * F32(y) + m[2, 3], m[2, 2]
                        add_line(
                            views, sheet, column, row, depth, weight, True, line,
                            sums, (y * nx + x) * room, first & -WIDTH, (end + WIDTH - 1) & -WIDTH,
                        )  # fmt: skip


@serial
def store_sheet(
    sums: np.ndarray, spans: np.ndarray, scale: float, air: float, volume: np.ndarray, y: int
) -> None:
    """volume[z, y, x] = air + scale * sums[y, x, z] in the spans, else air. Clears the sums."""
    sheet, first, end = sums[y], spans[y, :, 0].copy(), spans[y, :, 1].copy()
    for z in range(volume.shape[0]):
        for x in range(volume.shape[2]):
            value = F32(air) + F32(scale) * sheet[x, z]
            volume[z, y, x] = value if (first[x] <= z) & (z < end[x]) else F32(air)
    sheet[:] = 0


@serial
def lowest_plane(planes: np.ndarray, xs: np.ndarray, ys: np.ndarray, heights: np.ndarray) -> None:
    """heights[y, x] = the least of itself and a x + b y + c, over the rows (a, b, c)."""
    for y in range(len(ys)):
        for plane in range(len(planes)):
            slope, base = planes[plane, 0], planes[plane, 1] * ys[y] + planes[plane, 2]
            for x in range(len(xs)):
                heights[y, x] = min(heights[y, x], slope * xs[x] + base)
