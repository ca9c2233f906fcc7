"""The reference volume, as the slices' scanner would see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fourdct.data import Grid
from fourdct.kernels import disks
from fourdct.kernels.separable import separable
from fourdct.kernels.warp import AIR
from fourdct.motion.frames import Stack, pyramid
from fourdct.motion.reference import Reference
from fourdct.resampling import axis_weights

REACH_MM = np.array([32.0, 40.0, 64.0])
"""How far from a slice its tissue is looked for: a set-up shift and a deep breath."""
SEARCH_PIXEL_MM = 2.0


@dataclass(frozen=True, eq=False)
class Hold:
    """The reference on the pixels of some slices, with its own planes along z."""

    stack: Stack
    thickness: float
    """The slices'."""

    @classmethod
    def near(cls, reference: Stack, scanned: Grid, thickness: float) -> "Hold":
        """The part of `reference` that the slices on the grid `scanned` could show."""
        spare = np.ceil(REACH_MM / scanned.spacing / 8) * 8
        wide = scanned.resized(tuple(scanned.size + 2 * spare), scanned.spacing)
        ends = scanned.centres(2)[[0, -1]] + np.array([-1, 1]) * REACH_MM[2]
        levels = reference.grid.within(np.array([*reference.grid.box[:2], ends]))[0]
        near = reference.part((levels, *reference.grid.within(wide.box)[1:]))
        plane = wide.part((slice(1), *wide.within(near.grid.box)[1:]))
        own = near.grid
        grid = Grid(
            *((*a[:2], b[2]) for a, b in zip(vars(plane).values(), vars(own).values(), strict=True))
        )
        if not grid.matches(own):
            matrices = [axis_weights(own, grid, axis) for axis in (1, 0)]
            pixels = np.empty(grid.shape, np.int16)
            for old, new in zip(near.pixels, pixels, strict=True):
                np.rint(separable(matrices, old), out=new, casting="unsafe")
            near = Stack(pixels, grid, near.table)
        return cls(near, thickness)

    def like(self, slices: Stack) -> "Hold":
        """Halved as often as they were."""
        hold = self
        while 1.5 * hold.stack.grid.spacing[0] < slices.grid.spacing[0]:
            hold = hold._halved
        return hold

    @cached_property
    def _halved(self) -> "Hold":
        return Hold(self.stack.halved, self.thickness)

    @cached_property
    def volume(self) -> disks.Volume:
        """For eq. 2, which averages across the slice after warping."""
        grid = self.stack.grid
        count = max(math.ceil(self.thickness / grid.spacing[2] - 0.05), 1)
        planes = ((2 * np.arange(count) + 1) / count - 1).astype(np.float32)
        per_mm = 1 / np.array(grid.spacing, np.float32)
        return disks.Volume(self.stack.pixels, per_mm, planes, self.thickness / 2)

    @cached_property
    def blurred(self) -> Reference:
        """Averaged across the slice beforehand, which is nearly the same."""
        grid, pixels = self.stack.grid, self.stack.pixels
        planes = max(self.thickness / grid.spacing[2], 1)
        taps = np.diff(np.minimum(np.arange(math.ceil(planes - 0.05) + 1), planes))
        taps, spare = (taps / taps.sum()).astype(np.float32), len(taps) - 1
        values = np.full((len(pixels) + spare, *pixels.shape[1:]), AIR, np.float32)
        for z, plane in enumerate(values):
            for offset, tap in enumerate(taps):
                plane += tap * pixels[np.clip(z + offset - spare, 0, len(pixels) - 1)]
        bottom = grid.origin[2] + (taps @ np.arange(len(taps)) - spare) * grid.spacing[2]
        size, origin = (*grid.size[:2], len(values)), (*grid.origin[:2], bottom)
        return Reference(values, replace(grid, size=size, origin=origin))


def for_searching(slices: Stack) -> Stack:
    return pyramid(slices, [SEARCH_PIXEL_MM])[0]
