"""A cone-beam scan at one resolution, and a motion-free reference that is to explain it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fourdct.data import Deformation, Grid, ProjectionScan
from fourdct.kernels.cone_beam.total_variation import dual_for, flattened
from fourdct.kernels.lanes import aligned_zeros
from fourdct.kernels.separable import separable
from fourdct.memory import check_memory
from fourdct.motion.cone_beam.extent import Extent
from fourdct.motion.cone_beam.measure import Measure, binned
from fourdct.motion.cone_beam.projector import Gradients, MovingProjector
from fourdct.motion.optimise.lbfgs import MEMORY, Lbfgs, Vector
from fourdct.progress import progress
from fourdct.recon.cone_beam.panel import pixel_at_axis
from fourdct.resampling import axis_weights

F32 = np.float32
FLATTENING_STEPS = 20
EDGE = 20.0
"""In HU a mm."""
PROBE_MM = 0.5
SPARSE_VIEWS = 0.6
"""Times the angle between views and the voxels across: by how much a streak is overweighted."""


class Volume(NamedTuple):
    values: np.ndarray
    """(y, x, z) in HU + 1000."""
    grid: Grid

    def on(self, grid: Grid) -> np.ndarray:
        values = aligned_zeros((grid.size[1], grid.size[0], grid.size[2]))
        values[:] = separable([axis_weights(self.grid, grid, a) for a in (1, 0, 2)], self.values)
        return values


class Resolution(NamedTuple):
    width: float
    height: float
    """Of a voxel in mm, unless the pixels are larger."""
    flattening: float
    """The weight of the reference's total variation, in HU mm."""
    sharp: bool = False
    """For an image to look at. Otherwise it is for finding motion, which the finest detail would
    mislead: that is left out, and the reference lies between the voxels that are projected, where
    a small shift does not change how much interpolation blurs."""


class ViewDataTerm:
    def __init__(self, scan: ProjectionScan, extent: Extent, resolution: Resolution) -> None:
        """The reference starts as the extent's plain FDK."""
        least = pixel_at_axis(scan.geometry) / (1, extent.spread)
        grid = extent.grid_of(*np.maximum(resolution[:2], least))
        pixel = grid.spacing[0], 1.01 * extent.spread * grid.spacing[2]
        binning = np.divide(pixel_at_axis(scan.geometry), pixel).prod()
        pixels = len(scan.geometry) * math.prod(scan.geometry.size) * binning
        needed = 4 * (8 * pixels + (2 * MEMORY + 16) * math.prod(grid.size))
        check_memory(needed, scan.source.name, f"a reference of {grid}", announce=resolution.sharp)
        self.scan = scan = binned(scan, pixel, 0.28 if resolution.sharp else 0.45)
        stagger = np.multiply(grid.spacing, 0 if resolution.sharp else 0.5)
        self.grid = replace(grid, origin=tuple(grid.origin + stagger))
        solid = extent.solid_on(grid)
        self._projector = MovingProjector(scan.geometry, grid, solid, self.grid)
        self._measure = Measure(scan, grid, resolution.sharp)
        views = scan.views(np.arange(len(scan.geometry))).transpose(0, 2, 1)
        self._seen = self._measure.detail(np.multiply(views, F32(1000 / extent.water), order="C"))
        self._flattening, self._voxels = resolution.flattening, solid.sum() * grid.size[2]
        self.pace = F32(1 / max(1, SPARSE_VIEWS * solid.sum() ** 0.5 * self._measure.widest_step))
        """The reference's step for a unit of descent."""
        self.reference = Volume(extent.values.transpose(1, 2, 0), extent.grid).on(self.grid)
        self._dual = dual_for(self.reference.shape)
        self.expected: np.ndarray | float = 0.0
        """An image like the reference. It is their difference that is flattened."""
        self.trust = np.ones(len(views), F32)
        self.misfit = np.zeros(len(views))
        """(view): how much it counts, and the RMS of its last residual in HU."""

    @property
    def volume(self) -> Volume:
        return Volume(self.reference, self.grid)

    @property
    def variance(self) -> float:
        return float(np.average(self.misfit**2, weights=self._measure.shares * self.trust))

    def descent(self, deformation: Deformation, with_motion: bool = True) -> Gradients:
        """The directions in which the misfit falls.

        Most lines are measured once only, so streaks could explain the views as well as motion
        does. What decides between the two is that streaks add to the total variation, which the
        reference's direction takes in, as a proximal gradient.
        """
        measure = self._measure
        self._shadows = self._cast(deformation)
        residual = self._seen - self._shadows
        # Seen edge-on, a couch is thinner than any voxel. That is no fault of the view.
        telling = residual - residual.mean(axis=2, keepdims=True)
        self.misfit = np.sqrt(measure.products(telling, telling) / measure.shares / self._voxels)
        residual *= measure.weights * self.trust[:, None, None]
        raw = self._projector.pull_back(
            measure.detail(residual), self.reference, deformation, with_motion
        )
        gains = 1 / np.take(self.grid.spacing, [1, 0, 2]).astype(F32)
        trial = self.reference + self.pace * raw.reference - self.expected
        flat = flattened(trial, gains, self._weights(gains), FLATTENING_STEPS, self._dual)
        on_reference = ((flat + self.expected).clip(0) - self.reference) / self.pace
        # A view that fits badly may be a sigh, whose own state must still be free to follow it.
        return Gradients(on_reference, raw.fields, raw.surrogates / self.trust[:, None])

    def surrogate_blocks(self, deformation: Deformation) -> np.ndarray:
        """(view, surrogate, surrogate): J' J, about the deformation of the last `descent`."""
        slopes = []
        for field, unit in zip(deformation.fields, np.eye(len(deformation.fields)), strict=True):
            probe = F32(min(PROBE_MM / (np.abs(field).max() + 1e-6), 1))
            moved = replace(deformation, surrogates=deformation.surrogates + probe * unit)
            slopes.append((self._cast(moved) - self._shadows) / probe)
        return np.array([[self._measure.products(a, b) for a in slopes] for b in slopes]).T

    def settle(self, deformation: Deformation, steps: int, label: str) -> None:
        """Improves the reference alone."""
        memory = Lbfgs()

        def solve(force: Vector) -> Vector:
            return (self.pace * force[0],)

        for _ in progress(range(steps), label):
            descent = self.descent(deformation, with_motion=False)
            self.reference += memory.next(descent[:1], self.variance, solve)[0]

    def match_contrast(self) -> None:
        """Scatter fades the detail most where the patient is thickest. This evens that out, by the
        last `descent`, and over too many views to follow a breath."""
        self._seen /= self._measure.contrast(self._seen, self._shadows)

    def _cast(self, deformation: Deformation) -> np.ndarray:
        return self._measure.detail(self._projector.project(self.reference, deformation))

    def _weights(self, gains: np.ndarray) -> np.ndarray:
        """Less at a true edge, which flattening would wear down, and false motion then restore."""
        rest = self.reference - self.expected
        slopes = sum(np.square(np.gradient(rest, axis=a) * gains[a]) for a in range(3))
        return self.pace * F32(self._flattening) / np.sqrt(1 + slopes / F32(EDGE**2))
