"""A moving body, which can be cut or X-rayed anywhere at any time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from fourdct.data import Geometry, Grid
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.kernels.simulate.phantom import cast_rays, cut_slices
from fourdct.simulate.canvas import Canvas
from fourdct.simulate.chest_wall import paint_chest_wall
from fourdct.simulate.motion import LayerMotion, Points
from fourdct.simulate.organs import TRACHEA, TUMOUR_CENTRE, paint_organs
from fourdct.simulate.outline import BACK_Y, cavity

BODY = Grid((360, 250, 380), (1, 1, 1), (-179.5, -126.5, -199.5))
NODE_MM = 10.0
"""Each layer's motion is smooth, so it is worked out this far apart and interpolated."""
SLICES_AT_ONCE = 32
BODY_AND_COUCH = Grid((380, 280, 380), (1, 1, 1), (-189.5, -134.5, -199.5))


@dataclass(frozen=True)
class Body:
    """How to paint the two layers of a phantom, given a grid and a texture on it."""

    paint_wall: Callable[[Grid, np.ndarray], Canvas]
    paint_organs: Callable[[Grid, np.ndarray, np.random.Generator], tuple[Canvas, np.ndarray]]
    """Also gives the HU of spongy tissue, whose density follows its volume."""
    target: Triple
    cavity: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] = cavity
    """The signed distance to the space in the wall through which the organs show."""
    isocentre_z: float = 0.0
    """The z of the painting, and of its motion, that lies at the scanner's origin."""
    extent: Grid = BODY
    """What is painted."""
    on_couch: bool = True
    """Whether a still couch is added. A CT has its own."""


def _paint_thorax_wall(grid: Grid, texture: np.ndarray) -> Canvas:
    wall = paint_chest_wall(grid, texture)
    wall.tubes(TRACHEA, AIR_HU)
    return wall


CHEST = Body(_paint_thorax_wall, paint_organs, TUMOUR_CENTRE)


class Phantom:
    """Two layers, a wall and the organs that slide within it, on a still couch.

    `detail` is the size in mm of the voxels in which the layers are drawn.
    """

    def __init__(
        self, body: Body, motion: LayerMotion, detail: float, random: np.random.Generator
    ) -> None:
        self.body, self.motion = body, motion
        grid = body.extent.resized(spacing=(detail, detail, detail))
        self.grid = replace(grid, origin=(*grid.origin[:2], grid.origin[2] + body.isocentre_z))
        shapes, grain = random.spawn(2)
        noise = grain.standard_normal(self.grid.shape, np.float32)
        texture = ndimage.gaussian_filter(noise, 2 / detail, truncate=2.5)
        texture /= texture.std()

        wall = body.paint_wall(self.grid, texture)
        hollow = np.concatenate([wall.cover(body.cavity(*s.points)) for s, _ in wall.sheets()])
        self._wall = np.stack([(wall.values - AIR_HU) * (1 - hollow), hollow], axis=-1)
        organs, lung_tissue = body.paint_organs(self.grid, texture, shapes)
        self._organs = np.stack([organs.values - AIR_HU, lung_tissue], axis=-1)

    def slices(self, grid: Grid, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Draws (slice, y, x) in HU: these slices of `grid`, each at its own time."""
        planes = max(math.ceil(grid.spacing[2] / self.grid.spacing[2]), 2)
        offsets = ((np.arange(planes) + 0.5) / planes - 0.5) * grid.spacing[2]
        z = (grid.centres(2)[indices, None] + offsets).astype(np.float32)[..., None, None]
        columns, rows = ((grid.centres(axis) - grid.origin[axis]) / NODE_MM for axis in (0, 1))
        x, y = (
            (start + NODE_MM * np.arange(int(pixels[-1]) + 2)).astype(np.float32)
            for start, pixels in zip(grid.origin, (columns, rows), strict=False)
        )
        out = np.empty((len(indices), *grid.shape[1:]), np.float32)
        for first in range(0, len(indices), SLICES_AT_ONCE):
            some = slice(first, first + SLICES_AT_ONCE)
            maps = self._maps((x, y[:, None], z[some]), times[some, None, None, None], NODE_MM)
            cut_slices(self._wall, self._organs, maps, rows, columns, out[some])
        out += self._still(grid)
        return out

    def volume(self, grid: Grid, time: float) -> np.ndarray:
        return self.slices(grid, np.arange(grid.size[2]), np.full(grid.size[2], time))

    def water_lengths(self, geometry: Geometry, view: int, time: float) -> np.ndarray:
        """(row, column): the mm of water that would attenuate each pixel's ray as much."""
        lattice, source = self._lattice, geometry.sources[view]
        apart = lattice.spacing[0]
        x, y, z = (lattice.centres(axis).astype(np.float32) for axis in range(3))
        maps = self._maps((x, y[:, None], z[None, :, None, None]), np.array([time]), apart)[0]
        rays = (geometry.pixel_centres(view) - source).reshape(-1, 3) / apart
        steps = math.ceil(apart / self.grid.spacing[0])
        out = np.empty(len(rays), np.float32)
        start = (source - lattice.origin) / apart
        cast_rays(self._wall, self._organs, self._couch, maps, start, rays, steps, out)
        return out.reshape(geometry.size[::-1]) * (apart / -AIR_HU)

    def tumour_centres(self, times: np.ndarray) -> np.ndarray:
        """(time, xyz) in mm."""
        return self.motion.locate(self.body.target, times) - (0, 0, self.body.isocentre_z)

    @cached_property
    def _lattice(self) -> Grid:
        """The nodes for rays, which need be no finer than a coarse phantom can show."""
        apart = max(NODE_MM, 2.5 * self.grid.spacing[0])
        whole = BODY_AND_COUCH if self.body.on_couch else self.body.extent
        counts = np.ceil(np.divide(whole.size, apart)) + 1
        return whole.resized(tuple(counts), (apart, apart, apart))

    @cached_property
    def _couch(self) -> np.ndarray:
        """What `cast_rays` needs: a picture whose corners are those of the lattice."""
        extent = np.subtract(self._lattice.size, 1) * self._lattice.spacing
        steps = np.rint(extent / self.grid.spacing)
        picture = Grid(tuple(steps + 1), tuple(extent / steps), self._lattice.origin)
        return (self._still(picture) - AIR_HU)[None, ..., None].copy()

    def _still(self, grid: Grid) -> np.ndarray:
        return _couch(grid) if self.body.on_couch else np.full(grid.shape[1:], AIR_HU, np.float32)

    def _maps(self, nodes: Points, times: np.ndarray, apart: float) -> np.ndarray:
        """What `cut_slices` needs, for nodes that broadcast to (slice, plane, y, x)."""
        nodes = (*nodes[:2], nodes[2] + self.body.isocentre_z)
        wall, organs = self.motion.wall(nodes, times), self.motion.organs(nodes, times)
        # Shear adds only in second order to the change in volume.
        compression = (
            np.gradient(organs[0], apart, axis=3)
            * np.gradient(organs[1], apart, axis=2)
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
    canvas = Canvas.blank(Grid((*grid.size[:2], 1), grid.spacing, grid.origin), AIR_HU)
    x, y, _ = canvas.points
    top = np.hypot(np.maximum(np.abs(x) - 160, 0), y - BACK_Y - 12) - 10
    canvas.fill(top, 100)
    canvas.fill(top + 2.5, -930)
    return canvas.values[0]
