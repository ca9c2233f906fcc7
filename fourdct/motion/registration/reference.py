"""The reference volume, as the slices' scanner would see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fourdct.data import Grid
from fourdct.kernels.motion.warp import AIR
from fourdct.kernels.registration import disks
from fourdct.kernels.separable import along
from fourdct.motion.stack import Stack
from fourdct.motion.warp import Reference
from fourdct.resampling import axis_weights

ACROSS_MM = np.array([32.0, 40.0])
"""How far beside a slice its tissue is looked for: a set-up shift and a deep breath."""
SEARCH_PIXEL_MM = 2.0


@dataclass(frozen=True, eq=False)
class ReferenceVolume:
    """The reference on the pixels of some slices, with its own planes along z."""

    stack: Stack
    thickness: float
    """The slices'."""

    @classmethod
    def near(
        cls, reference: Stack, scanned: Grid, thickness: float, along_z: np.ndarray
    ) -> "ReferenceVolume":
        """The part of `reference` that slices on `scanned` could show, shifted within `along_z`."""
        # In eights, so that its halvings have the pixels of the slices' halvings.
        spare = np.append(np.ceil(ACROSS_MM / scanned.spacing[:2] / 8) * 8, 0)
        wide = scanned.resized(tuple(scanned.size + 2 * spare), scanned.spacing)
        box = np.vstack([wide.box[:2], scanned.centres(2)[[0, -1]] + along_z])
        near = reference.part(reference.grid.within(box))
        own, plane = near.grid, wide.part((slice(1), *wide.within(near.grid.box)[1:]))
        grid = Grid(
            (*plane.size[:2], own.size[2]),
            (*plane.spacing[:2], own.spacing[2]),
            (*plane.origin[:2], own.origin[2]),
        )
        if not grid.matches(own):
            near = near.filtered([axis_weights(own, grid, axis) for axis in (1, 0)], grid)
        return cls(near, thickness)

    def like(self, slices: Stack) -> "ReferenceVolume":
        """Halved as often as they were."""
        hold = self
        while 1.5 * hold.stack.grid.spacing[0] < slices.grid.spacing[0]:
            hold = hold._halved
        return hold

    @cached_property
    def _halved(self) -> "ReferenceVolume":
        return ReferenceVolume(self.stack.halved, self.thickness)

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
        padded = np.pad(np.eye(len(pixels)), ((spare, spare), (0, 0)), "edge")
        means = np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ taps
        values = along(sparse.csr_array(means), pixels, 0)
        values += AIR
        bottom = grid.origin[2] + (taps @ np.arange(len(taps)) - spare) * grid.spacing[2]
        size, origin = (*grid.size[:2], len(values)), (*grid.origin[:2], bottom)
        return Reference(values, replace(grid, size=size, origin=origin))


def for_searching(slices: Stack) -> Stack:
    return slices.near(SEARCH_PIXEL_MM)
