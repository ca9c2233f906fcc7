"""Each slice, predicted from a reference that was built without it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Motion
from fourdct.data.check import Accuracy
from fourdct.metrics.masks import body_mask
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.outliers import fitted_weights
from fourdct.motion.slices.reconstruct import modelled
from fourdct.motion.stack import Stack
from fourdct.motion.warp import render

PIXEL_MM = 4.0
"""Noise has mostly averaged out on such pixels, and a nodule still shows."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    motion: Motion
    stack: Stack
    residuals: np.ndarray
    """(slice, y, x): the even frames less what the odd ones predict, and the other way round."""
    middle: np.ndarray
    """(z, y, x): the model's image of the mid-position."""

    @classmethod
    def of(cls, motion: Motion, stack: Stack) -> "HeldOut":
        timeline, deformation = motion.timeline, motion.deformation
        frames = np.arange(timeline.count) - timeline.first_moments[timeline.position_of]
        weights, residuals = fitted_weights(motion, timeline), np.zeros_like(stack.pixels)
        middle, still = np.zeros(stack.grid.shape), np.zeros((1, len(deformation.fields)))
        for half in (0, 1):
            reference, left = modelled(motion, stack, weights * (frames % 2 != half), fine=True)
            own = (table := stack.table[:, half::2])[table >= 0]
            residuals[own] = left[own]
            middle += render(reference, deformation, still, stack.grid)[0] / 2
        return cls(motion, stack, residuals, middle)

    @property
    def grid(self) -> Grid:
        return self.stack.grid

    @cached_property
    def mean(self) -> np.ndarray:
        """(z, y, x): of the frames."""
        return np.array([self.stack.frames_at(z).mean(axis=0) for z in range(self.grid.size[2])])

    @cached_property
    def variance(self) -> np.ndarray:
        return np.array([self.stack.frames_at(z).var(axis=0) for z in range(self.grid.size[2])])

    @cached_property
    def body(self) -> np.ndarray:
        return body_mask(self.mean)

    @cached_property
    def moments(self) -> np.ndarray:
        """(z, frame), or -1 where there is no such frame."""
        table = self.stack.table
        first = self.motion.timeline.first_moments_by_slice
        return np.where(table >= 0, first[:, None] + np.arange(table.shape[1]), -1)

    @cached_property
    def amplitude(self) -> np.ndarray:
        """(moment): the fitted breathing."""
        sparse = np.s_[::2, ::2, ::2]
        return body_amplitude(self.motion.deformation, self.grid.part(sparse), self.body[sparse])

    @cached_property
    def depths(self) -> np.ndarray:
        """(z): the range of that over its frames."""
        return np.array([np.ptp(self.amplitude[own[own >= 0]]) for own in self.moments])

    def averaged(self, values: np.ndarray, mm: float) -> np.ndarray:
        """Over a box of about that width round each voxel."""
        widths = 2 * (mm / 2 // np.array(self.grid.spacing[::-1])).astype(int) + 1
        return ndimage.uniform_filter(values, widths.clip(3, 99))

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """None if no slice has a frame on both sides."""
        errors, inner = [], slice(1, -1) if self.motion.timeline.phases is None else slice(None)
        for z in np.flatnonzero((self.stack.frame_counts > 2) & self.body.any(axis=(1, 2))):
            own = self.stack.table[z, : self.stack.frame_counts[z]]
            frames = self.stack.pixels[own][:, self.body[z]].astype(np.float32)
            between = (frames - (np.roll(frames, 1, 0) + np.roll(frames, -1, 0)) / 2)[inner]
            model = self.residuals[own[inner]][:, self.body[z]].astype(np.float32)
            # Most of a slice is uniform, so the median is that of noise alone.
            noise = 1.4826 * np.median(np.abs(between)) / np.sqrt(1.5)
            errors.append((np.mean(model**2), np.mean(between**2), noise**2, model.size))
        if not errors:
            return None
        *squares, counts = np.array(errors, float).T
        model_hu, interpolation_hu, noise_hu = np.sqrt(squares @ counts / counts.sum()).round(1)
        pixel_mm = round(self.grid.spacing[0], 2)
        return Accuracy(float(model_hu), float(interpolation_hu), float(noise_hu), pixel_mm)
