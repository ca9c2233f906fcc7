"""The breathing thorax, which can be cut anywhere at any time."""

import math

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.kernels.phantom import cut_slices
from fourdct.simulate.canvas import Canvas
from fourdct.simulate.chest_wall import paint_chest_wall
from fourdct.simulate.motion import PhantomMotion, Points
from fourdct.simulate.organs import TRACHEA, TUMOUR_CENTRE, paint_organs
from fourdct.simulate.outline import BACK_Y, cavity
from fourdct.simulate.tissues import AIR

BODY = Grid((360, 250, 380), (1, 1, 1), (-179.5, -126.5, -199.5))
NODE_MM = 10.0
"""Each layer's motion is smooth, so it is worked out this far apart and interpolated."""
SLICES_AT_ONCE = 32


class Phantom:
    """Two layers, the chest wall and the organs that slide within it, on a still couch.

    `detail` is the size in mm of the voxels in which the layers are drawn.
    """

    def __init__(self, motion: PhantomMotion, detail: float, random: np.random.Generator) -> None:
        self.motion = motion
        self.grid = BODY.resized(spacing=(detail, detail, detail))
        shapes, grain = random.spawn(2)
        noise = grain.standard_normal(self.grid.shape, np.float32)
        texture = ndimage.gaussian_filter(noise, 2 / detail, truncate=2.5)
        texture /= texture.std()

        wall = paint_chest_wall(self.grid, texture)
        wall.tubes(TRACHEA, AIR)
        hollow = np.concatenate([wall.cover(cavity(*sheet.points)) for sheet, _ in wall.sheets()])
        self._wall = np.stack([(wall.values - AIR) * (1 - hollow), hollow], axis=-1)
        organs, lung_tissue = paint_organs(self.grid, texture, shapes)
        self._organs = np.stack([organs.values - AIR, lung_tissue], axis=-1)

    def slices(self, grid: Grid, levels: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(slice, y, x) in HU: each level of `grid` at its time, averaged over its thickness."""
        planes = max(math.ceil(grid.spacing[2] / self.grid.spacing[2]), 2)
        offsets = ((np.arange(planes) + 0.5) / planes - 0.5) * grid.spacing[2]
        z = (grid.centres(2)[levels, None] + offsets).astype(np.float32)[..., None, None]
        columns, rows = ((grid.centres(axis) - grid.origin[axis]) / NODE_MM for axis in (0, 1))
        x, y = (
            (start + NODE_MM * np.arange(int(pixels[-1]) + 2)).astype(np.float32)
            for start, pixels in zip(grid.origin, (columns, rows), strict=False)
        )
        out = np.empty((len(levels), *grid.shape[1:]), np.float32)
        for first in range(0, len(levels), SLICES_AT_ONCE):
            some = slice(first, first + SLICES_AT_ONCE)
            maps = self._maps((x, y[:, None], z[some]), times[some, None, None, None])
            cut_slices(self._wall, self._organs, maps, rows, columns, out[some])
        out += _couch(grid)
        return out

    def volume(self, grid: Grid, time: float) -> np.ndarray:
        return self.slices(grid, np.arange(grid.size[2]), np.full(grid.size[2], time))

    def tumour_centres(self, times: np.ndarray) -> np.ndarray:
        """(time, xyz) in mm."""
        return self.motion.locate(TUMOUR_CENTRE, times)

    def _maps(self, nodes: Points, times: np.ndarray) -> np.ndarray:
        """What `cut_slices` needs, for nodes that broadcast to (slice, plane, y, x)."""
        wall, organs = self.motion.wall(nodes, times), self.motion.organs(nodes, times)
        # Shear adds only in second order to the change in volume.
        compression = (
            np.gradient(organs[0], NODE_MM, axis=3)
            * np.gradient(organs[1], NODE_MM, axis=2)
            * np.gradient(organs[2], axis=1)
            / np.gradient(nodes[2], axis=1)
        )
        in_voxels = (
            (position - start) / self.grid.spacing[0]
            for position, start in zip(wall + organs, self.grid.origin * 2, strict=True)
        )
        return np.stack(np.broadcast_arrays(*in_voxels, compression), axis=-1)


def _couch(grid: Grid) -> np.ndarray:
    """(y, x) in HU: a carbon shell around foam, in air."""
    canvas = Canvas.blank(Grid((*grid.size[:2], 1), grid.spacing, grid.origin), AIR)
    x, y, _ = canvas.points
    top = np.hypot(np.maximum(np.abs(x) - 160, 0), y - BACK_Y - 12) - 10
    canvas.fill(top, 100)
    canvas.fill(top + 2.5, -930)
    return canvas.values[0]
