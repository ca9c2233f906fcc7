"""Each slice, predicted from a reference that was built without it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fourdct.data import Grid, Motion
from fourdct.data.check import Accuracy
from fourdct.metrics.masks import body_mask
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.checks.places import when
from fourdct.motion.outliers import fitted_weights
from fourdct.motion.slices.reconstruct import modelled
from fourdct.motion.stack import Stack, moments_of
from fourdct.motion.warp import render
from fourdct.smoothing import box_mean

PIXEL_MM = 4.0
"""Noise has mostly averaged out on such pixels, and a nodule still shows."""
BRIEF = 0.6


@dataclass(frozen=True, eq=False)
class HeldOut:
    motion: Motion
    stack: Stack
    residuals: np.ndarray
    """(slice, y, x): the even frames less what the odd ones predict, and the other way round."""
    middle: np.ndarray
    """(z, y, x): the model's image of the mid-position."""
    z_slopes: np.ndarray | None = None
    """(slice, y, x): of the model's images in HU a mm, if the slices are too far apart to tell."""

    @classmethod
    def of(cls, motion: Motion, stack: Stack) -> "HeldOut":
        timeline, deformation = motion.timeline, motion.deformation
        moments = moments_of(motion, stack)
        frames = np.arange(timeline.count) - timeline.first_moments[timeline.position_of]
        weights, residuals = fitted_weights(motion, timeline), np.zeros_like(stack.pixels)
        middle, still = np.zeros(stack.grid.shape), np.zeros((1, len(deformation.fields)))
        for half in (0, 1):
            reference, left = modelled(motion, stack, weights * (frames % 2 != half), fine=True)
            own = stack.table[(moments >= 0) & (frames[moments] % 2 == half)]
            residuals[own] = left[own]
            middle += render(reference, deformation, still, stack.grid)[0] / 2
        return cls(motion, stack, residuals, middle)

    @property
    def grid(self) -> Grid:
        return self.stack.grid

    @property
    def mean(self) -> np.ndarray:
        return self.stack.mean

    @cached_property
    def mean_z_slopes(self) -> np.ndarray:
        if self.z_slopes is None:
            return np.gradient(self.mean, self.grid.spacing[2], axis=0)
        return np.array([self.z_slopes[own[own >= 0]].mean(axis=0) for own in self.table])

    @cached_property
    def variance(self) -> np.ndarray:
        return np.array([self.stack.frames_at(z).var(axis=0) for z in range(self.grid.size[2])])

    @cached_property
    def body(self) -> np.ndarray:
        """(z, y, x): what is judged."""
        return body_mask(self.mean) & ~self.brief[:, None, None]

    @cached_property
    def brief(self) -> np.ndarray:
        """(z): at a spiral's ends, whether its frames are too few for half to predict the rest."""
        counts, spiral = self.stack.frame_counts, self.motion.timeline.seen is not None
        return spiral & (counts < BRIEF * np.median(counts))

    @cached_property
    def moments(self) -> np.ndarray:
        """(z, frame), or -1 where there is no such frame."""
        return self._in_step(moments_of(self.motion, self.stack))

    @cached_property
    def table(self) -> np.ndarray:
        """(z, frame): the slices of those moments."""
        return self._in_step(self.stack.table)

    def _in_step(self, table: np.ndarray) -> np.ndarray:
        """Turns each row of a spiral scan, so that a moment keeps its column along z."""
        if (seen := self.motion.timeline.seen) is None:
            return table
        return np.array([np.roll(row, first) for row, first in zip(table, seen[:, 0], strict=True)])

    def when(self, moments: np.ndarray) -> dict[str, tuple[float, ...]]:
        return when(self.motion.timeline, moments)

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
        return averaged(values, self.grid, mm, self.axes)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of (z, y, x) along which voxels adjoin."""
        return (0, 1, 2) if self.z_slopes is None else (1, 2)

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """None if no slice has a frame on both sides."""
        stack, cyclic = self.stack, self.motion.timeline.phases is not None
        errors, inner = [], slice(None) if cyclic else slice(1, -1)
        for z in np.flatnonzero((stack.frame_counts > 2) & self.body.any(axis=(1, 2))):
            own = stack.table[z, : stack.frame_counts[z]]
            between = less_neighbours(stack.pixels[own][:, self.body[z]].astype(np.float32))
            errors.append((self.residuals[own[inner]][:, self.body[z]], between[inner]))
        return accuracy_of(errors, self.grid)


def averaged(
    values: np.ndarray, grid: Grid, mm: float, axes: tuple[int, ...] = (0, 1, 2)
) -> np.ndarray:
    """Over a box of about that width round each voxel."""
    widths = 2 * (mm / 2 // np.array(grid.spacing[::-1])).astype(int) + 1
    return box_mean(values, widths.clip(3, 99)[list(axes)])


def less_neighbours(frames: np.ndarray) -> np.ndarray:
    """What plain interpolation leaves of each frame, taking them for a cycle."""
    return frames - (np.roll(frames, 1, 0) + np.roll(frames, -1, 0)) / 2


def accuracy_of(errors: Iterable[tuple[np.ndarray, np.ndarray]], grid: Grid) -> Accuracy | None:
    """From what the model and `less_neighbours` leave of each part of a scan."""
    parts = []
    for model, between in errors:
        # Most of an image is uniform, so the median is that of noise alone.
        noise = 1.4826 * np.median(np.abs(between)) / np.sqrt(1.5)
        squares = (np.mean(np.square(each, dtype=np.float32)) for each in (model, between))
        parts.append((*squares, noise**2, model.size))
    if not parts:
        return None
    *means, counts = np.array(parts, float).T
    return Accuracy.of_variances(means @ counts / counts.sum(), grid)
