"""The reference volume, as the slices' scanner would see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Grid
from fourdct.kernels.motion.warp import AIR
from fourdct.kernels.registration import disks
from fourdct.kernels.separable import along, separable
from fourdct.motion.stack import Stack, halving
from fourdct.motion.warp import Reference
from fourdct.resampling import axis_weights
from fourdct.threads import in_threads

_PYRAMID_PIXELS = 8
"""A margin of a multiple of this keeps the reference on the slices' pixels through 3 halvings."""
LEAST_PLANES = 4
MOST_SHARPENING = (-0.25, 0.5)
"""The range of `lacking_sharpness` that three taps can make up for."""


@dataclass(frozen=True, eq=False)
class ReferenceVolume:
    """The reference on the pixels of some slices, with its own planes along z.

    It is resampled only when it is needed, and each level straight from the `source`.
    """

    source: Stack
    matrices: list[sparse.csr_array]
    """Along y and x, from the source to `grid`."""
    grid: Grid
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
        cropped = _view(reference, reference.grid.within(box))
        planes, (_, rows, columns) = cropped.grid, padded.within(cropped.grid.box)
        pixels = padded.part((slice(None), rows, columns))
        grid = Grid(
            (*pixels.size[:2], planes.size[2]),
            (*pixels.spacing[:2], planes.spacing[2]),
            (*pixels.origin[:2], planes.origin[2]),
        )
        return cls(cropped, [axis_weights(planes, grid, axis) for axis in (1, 0)], grid, thickness)

    def between(self, z_range: np.ndarray) -> "ReferenceVolume":
        """Only the planes in that range, unless those are too few to interpolate between."""
        planes = self.grid.within(np.vstack([self.grid.box[:2], z_range]))[0]
        if planes.stop - planes.start < LEAST_PLANES:
            return self
        where = planes, slice(None), slice(None)
        return replace(self, source=_view(self.source, where), grid=self.grid.part(where))

    def like(self, slices: Stack) -> "ReferenceVolume":
        """The level of its image pyramid that has the pixels of these `slices`."""
        coarse_enough = 1.5 * self.grid.spacing[0] >= slices.grid.spacing[0]
        return self if coarse_enough else self._halved.like(slices)

    @cached_property
    def _halved(self) -> "ReferenceVolume":
        matrices, grid = halving(self.grid)
        both = [second @ first for first, second in zip(self.matrices, matrices, strict=True)]
        return replace(self, matrices=both, grid=grid)

    @cached_property
    def _pixels(self) -> np.ndarray:
        return self.source.filtered(self.matrices, self.grid).pixels

    @cached_property
    def volume(self) -> disks.Volume:
        """The kernel's form of it, which is averaged across a slice after warping (Xu's eq. 2)."""
        grid = self.grid
        count = max(math.ceil(self.thickness / grid.spacing[2] - 0.05), 1)
        planes = ((2 * np.arange(count) + 1) / count - 1).astype(np.float32)
        per_mm = 1 / np.array(grid.spacing, np.float32)
        return disks.Volume(self._pixels, per_mm, planes, self.thickness / 2)

    @cached_property
    def blurred(self) -> Reference:
        """The reference averaged across a slice before warping, which is nearly the same."""
        grid, pixels = self.grid, self._pixels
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


def _view(volume: Stack, where: tuple[slice, slice, slice]) -> Stack:
    """`Stack.part` of one volume, without a copy."""
    pixels = volume.pixels[where]
    return Stack(pixels, volume.grid.part(where), np.arange(len(pixels))[:, None])


def bends_of(pixels: np.ndarray) -> np.ndarray:
    """(slice, y, x): minus the Laplacian within each slice, which is what blur takes from it."""
    along_y, along_x = (ndimage.correlate1d(pixels, [-1, 2, -1], a, np.float32) for a in (1, 2))
    return along_y + along_x


def lacking_sharpness(bends: np.ndarray, residuals: np.ndarray) -> float:
    """The multiple of a model's `bends` that best explains the `residuals` that it leaves."""
    return float(np.sum(bends * residuals, dtype=float) / (np.sum(bends**2, dtype=float) or 1))


def sharpened(reference: Reference, factor: float) -> Reference:
    """With about that multiple of its bends added."""
    factor, values = float(np.clip(factor, *MOST_SHARPENING)), np.empty_like(reference.values)
    steps = [sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1) for n in values.shape[1:]]
    matrices = [sparse.csr_array(sparse.eye_array(s.shape[1]) + factor * s.T @ s) for s in steps]

    def fill(z: int) -> None:
        values[z] = separable(matrices, reference.values[z])

    in_threads(fill, range(len(values)))
    return replace(reference, values=values)
