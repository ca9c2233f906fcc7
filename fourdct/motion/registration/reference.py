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

_PYRAMID_PIXELS = 8
"""A margin of a multiple of this keeps the reference on the slices' pixels through 3 halvings."""


@dataclass(frozen=True, eq=False)
class ReferenceVolume:
    """The reference on the pixels of some slices, with its own planes along z."""

    stack: Stack
    thickness: float
    """The slices'."""

    @classmethod
    def near(
        cls,
        reference: Stack,
        scanned: Grid,
        thickness: float,
        margin_mm: tuple[float, float],
        z_shifts: np.ndarray,
    ) -> "ReferenceVolume":
        """Crops `reference` to what slices on `scanned` could show, and resamples it in-plane.

        Their tissue may lie `margin_mm` beside them, and between the two `z_shifts` above them.
        """
        margin = np.ceil(np.divide(margin_mm, scanned.spacing[:2]) / _PYRAMID_PIXELS)
        margin = np.append(margin * _PYRAMID_PIXELS, 0)
        padded = scanned.resized(tuple(scanned.size + 2 * margin), scanned.spacing)
        box = np.vstack([padded.box[:2], scanned.centres(2)[[0, -1]] + z_shifts])
        cropped = reference.part(reference.grid.within(box))
        planes, (_, rows, columns) = cropped.grid, padded.within(cropped.grid.box)
        pixels = padded.part((slice(None), rows, columns))
        grid = Grid(
            (*pixels.size[:2], planes.size[2]),
            (*pixels.spacing[:2], planes.spacing[2]),
            (*pixels.origin[:2], planes.origin[2]),
        )
        if not grid.matches(planes):
            cropped = cropped.filtered([axis_weights(planes, grid, axis) for axis in (1, 0)], grid)
        return cls(cropped, thickness)

    def like(self, slices: Stack) -> "ReferenceVolume":
        """The level of its image pyramid that has the pixels of these `slices`."""
        coarse_enough = 1.5 * self.stack.grid.spacing[0] >= slices.grid.spacing[0]
        return self if coarse_enough else self._halved.like(slices)

    @cached_property
    def _halved(self) -> "ReferenceVolume":
        return ReferenceVolume(self.stack.halved, self.thickness)

    @cached_property
    def volume(self) -> disks.Volume:
        """The kernel's form of it, which is averaged across a slice after warping (Xu's eq. 2)."""
        grid = self.stack.grid
        count = max(math.ceil(self.thickness / grid.spacing[2] - 0.05), 1)
        planes = ((2 * np.arange(count) + 1) / count - 1).astype(np.float32)
        per_mm = 1 / np.array(grid.spacing, np.float32)
        return disks.Volume(self.stack.pixels, per_mm, planes, self.thickness / 2)

    @cached_property
    def blurred(self) -> Reference:
        """The reference averaged across a slice before warping, which is nearly the same."""
        grid, pixels = self.stack.grid, self.stack.pixels
        planes = max(self.thickness / grid.spacing[2], 1)
        taps = np.diff(np.minimum(np.arange(math.ceil(planes - 0.05) + 1), planes))
        taps, padding = (taps / taps.sum()).astype(np.float32), len(taps) - 1
        padded = np.pad(np.eye(len(pixels)), ((padding, padding), (0, 0)), "edge")
        means = np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ taps
        values = along(sparse.csr_array(means), pixels, 0)
        values += AIR
        bottom = grid.origin[2] + (taps @ np.arange(len(taps)) - padding) * grid.spacing[2]
        size, origin = (*grid.size[:2], len(values)), (*grid.origin[:2], bottom)
        return Reference(values, replace(grid, size=size, origin=origin))
