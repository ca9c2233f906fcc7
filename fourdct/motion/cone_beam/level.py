"""A cone-beam scan at one resolution, with the motion-free reference that explains it best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fourdct.data import Deformation, Grid, ProjectionScan
from fourdct.kernels.lanes import aligned_zeros
from fourdct.kernels.separable import separable
from fourdct.kernels.variation import dual_for, flattened
from fourdct.motion.cone_beam.extent import Extent
from fourdct.motion.cone_beam.views import Measure, binned
from fourdct.recon.moving_projector import Gradients, MovingProjector
from fourdct.recon.orbit import Orbit
from fourdct.recon.resample import axis_weights

F32 = np.float32
FLATTENING_STEPS = 10
PROBE_MM = 0.5
PACE = 0.6
STAGGER = 0.5, 0.5, 0.5


class Volume(NamedTuple):
    values: np.ndarray
    """(y, x, z) in HU + 1000."""
    grid: Grid

    def on(self, grid: Grid) -> np.ndarray:
        values = aligned_zeros((grid.size[1], grid.size[0], grid.size[2]))
        values[:] = separable([axis_weights(self.grid, grid, a) for a in (1, 0, 2)], self.values)
        return values


class ViewLevel:
    def __init__(
        self,
        scan: ProjectionScan,
        orbit: Orbit,
        extent: Extent,
        water: float,
        voxel: tuple[float, float],
        start: Volume,
    ) -> None:
        """`voxel` is a width and a height in mm."""
        grid = extent.grid_of(*voxel)
        self.grid = replace(grid, origin=tuple(np.add(grid.origin, np.multiply(grid.spacing, STAGGER))))
        self.times = scan.times
        scan = binned(scan, (grid.spacing[0], 1.01 * extent.spread * grid.spacing[2]))
        self.solid = extent.solid_on(grid)
        self._projector = MovingProjector(scan.geometry, grid, self.solid, self.grid)
        self._measure = Measure(scan, orbit, grid)
        views = scan.views(np.arange(len(scan.geometry))).transpose(0, 2, 1)
        self._views = np.multiply(views, F32(1000 / water), order="C")
        self.reference = start.on(self.grid)
        self._dual = dual_for(self.reference.shape)
        self.pace = F32(1 / max(1, PACE * self.solid.sum() ** 0.5 * self._measure.widest_step))
        """The step for the reference. It is shorter if the views are too few for the voxels."""
        self.misfit = np.zeros(len(views))
        """(view): the mean square of the last residual, in HU."""

    @property
    def volume(self) -> Volume:
        return Volume(self.reference, self.grid)

    def measure(self, deformation: Deformation, with_motion: bool = True) -> Gradients:
        """The directions in which the misfit falls."""
        self._shadows = self._projector.project(self.reference, deformation)
        residual = self._measure.detail(self._views - self._shadows)
        voxels = self.solid.sum() * self.grid.size[2]
        self.misfit = self._measure.squares(residual) / self._measure.shares / voxels
        residual *= self._measure.weights
        return self._projector.pull_back(
            self._measure.detail(residual), self.reference, deformation, with_motion
        )

    def course_blocks(self, deformation: Deformation) -> np.ndarray:
        """(view, course, course): J' J, about the deformation that was measured last."""
        slopes = []
        for field, unit in zip(deformation.fields, np.eye(len(deformation.fields)), strict=True):
            probe = F32(min(PROBE_MM / (np.abs(field).max() + 1e-6), 1))
            moved = replace(deformation, courses=deformation.courses + probe * unit)
            change = self._projector.project(self.reference, moved) - self._shadows
            slopes.append(self._measure.detail(change) * np.sqrt(self._measure.weights) / probe)
        return np.array([[np.einsum("vcr,vcr->v", a, b) for a in slopes] for b in slopes], float).T

    def with_flattening(self, descent: np.ndarray, flattening: float) -> np.ndarray:
        """The reference's descent, once its total variation counts: the proximal gradient.

        Most lines are measured once only, so streaks could explain the views as well as motion
        does. What decides between the two is that streaks add to the total variation.
        """
        gains = 1 / np.take(self.grid.spacing, [1, 0, 2]).astype(F32)
        trial = self.reference + self.pace * descent
        flat = flattened(trial, gains, self.pace * flattening, FLATTENING_STEPS, self._dual)
        return (flat.clip(0) - self.reference) / self.pace
