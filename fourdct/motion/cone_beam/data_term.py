"""The data term of a cone-beam scan at one resolution, with the reference's total variation."""

import math
from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Grid, ProjectionScan
from fourdct.kernels.cone_beam.total_variation import denoised, zero_dual
from fourdct.kernels.lanes import aligned_zeros
from fourdct.memory import check_memory
from fourdct.motion.cone_beam.projector import Gradients, MovingProjector
from fourdct.motion.cone_beam.settings import ContrastSettings, DataTermSettings
from fourdct.motion.cone_beam.support import Support
from fourdct.motion.cone_beam.view_norm import ViewNorm, contrast_ratio
from fourdct.motion.optimise.lbfgs import Lbfgs, LbfgsSettings, Vector
from fourdct.motion.outliers import OutlierSettings, frame_weights
from fourdct.progress import progress
from fourdct.recon.cone_beam.panel import pixel_at_axis

F32 = np.float32


def check_room_to_iterate(
    scan: ProjectionScan, support: Support, grid: Grid, lbfgs: LbfgsSettings
) -> None:
    """Refuses a ViewDataTerm on `grid` that memory cannot hold, before the scan is binned."""
    binning = np.divide(pixel_at_axis(scan.geometry), support.pixel_for(grid)).prod()
    pixels = len(scan.geometry) * math.prod(scan.geometry.size) * binning
    needed = 4 * (8 * pixels + (2 * lbfgs.memory + 16) * math.prod(grid.size))
    check_memory(needed, scan.source.name, f"a reference of {grid}")


class ViewDataTerm:
    """Compares a scan's views with the projections of a moving reference.

    The scan is binned to `support.pixel_for(grid)`. A reference is (y, x, z) in HU + 1000, on
    `reference_grid`. `view_weights` (view) say how much each view counts.
    """

    def __init__(
        self,
        scan: ProjectionScan,
        support: Support,
        grid: Grid,
        tv_weight: float,
        settings: DataTermSettings,
        view_weights: np.ndarray | None = None,
    ) -> None:
        self._tv_weight, self._settings, count = tv_weight, settings, len(scan.geometry)
        stagger, mask = np.multiply(grid.spacing, settings.stagger), support.mask_on(grid)
        self.reference_grid = replace(grid, origin=tuple(grid.origin + stagger))
        self._projector = MovingProjector(
            scan.geometry,
            grid,
            mask,
            self.reference_grid,
            settings.shared_warp,
            bool(settings.by_column),
        )
        self._norm = norm = ViewNorm(scan, grid, settings)
        views = scan.views(np.arange(count)).transpose(0, 2, 1)
        self._measured = norm.filtered(np.multiply(views, F32(1000 / support.water), order="C"))
        self._view_weights = np.ones(count, F32) if view_weights is None else view_weights
        self._voxels, self._dual = mask.sum() * grid.size[2], zero_dual((*mask.shape, grid.size[2]))
        streak_gain = settings.streak_gain * mask.sum() ** 0.5 * norm.widest_step
        self.step_size = F32(1 / max(1, streak_gain))
        """For the reference."""
        self.residuals = self._mean_squares = np.zeros(count)
        """(view): the RMS of its residual in HU, at the last `descent`."""

    @property
    def variance(self) -> float:
        return float(np.average(self._mean_squares, weights=self._norm.shares * self._view_weights))

    def descent(
        self,
        reference: np.ndarray,
        deformation: Deformation,
        prior_image: np.ndarray | float = 0.0,
        with_motion: bool = True,
    ) -> Gradients:
        """Gives half the negative gradient; that for the reference is a proximal gradient.

        Most lines are measured once only, so streaks could explain the views as well as motion
        does. The total variation of the reference, less `prior_image`, decides between the two.
        """
        norm = self._norm
        self._projected = self._project(reference, deformation)
        residual = self._measured - self._projected
        # Seen edge-on, a couch is thinner than any voxel. That must not make the view an outlier.
        centred = residual - residual.mean(axis=2, keepdims=True)
        by_column = norm.by_column(centred, centred) / (norm.shares[:, None] * self._voxels)
        self._mean_squares = by_column.sum(axis=1)
        # Nor must a flat back, whose edge then spoils a few columns. A wrong state spoils most.
        most = np.quantile(by_column, self._settings.sound_columns, axis=1, keepdims=True)
        capped = np.minimum(by_column, most).sum(axis=1)
        self.residuals = np.sqrt(capped * (self._mean_squares.sum() / (capped.sum() or 1)))
        residual *= norm.weights * self._view_weights[:, None, None]
        on_reference, on_fields, on_surrogates = self._projector.backproject(
            norm.filtered(residual), reference, deformation, with_motion
        )
        on_reference = self._proximal_descent(reference, on_reference, prior_image)
        # A view that fits badly may be a sigh, whose own state must still be free to follow it.
        return Gradients(on_reference, on_fields, on_surrogates / self._view_weights[:, None])

    def improved_reference(
        self,
        start: np.ndarray,
        deformation: Deformation,
        steps: int,
        settings: LbfgsSettings,
        label: str,
    ) -> np.ndarray:
        """Takes steps for the reference alone, with the motion held fixed."""
        reference, lbfgs = aligned_zeros(start.shape), Lbfgs(settings)
        reference[:] = start

        def scaled(descent: Vector) -> Vector:
            return tuple(self.step_size * part for part in descent)

        for _ in progress(range(steps), label):
            descent = self.descent(reference, deformation, with_motion=False)
            (change,) = lbfgs.step((descent.reference,), self.variance, scaled)
            reference += change
        return reference

    def surrogate_blocks(
        self, reference: np.ndarray, deformation: Deformation, probe_mm: float
    ) -> np.ndarray:
        """Gives J'J (view, surrogate, surrogate), by finite differences from the last `descent`."""
        slopes = []
        for field, unit in zip(deformation.fields, np.eye(len(deformation.fields)), strict=True):
            probe = F32(min(probe_mm / (np.abs(field).max() + 1e-6), 1))
            moved = replace(deformation, surrogates=deformation.surrogates + probe * unit)
            slopes.append((self._project(reference, moved) - self._projected) / probe)
        return np.array([[self._norm.inner_products(a, b) for a in slopes] for b in slopes]).T

    def discount_outliers(self, settings: OutlierSettings) -> None:
        """Lowers the weights of the views that fitted badly at the last `descent`."""
        self._view_weights = frame_weights(self.residuals, settings)

    def match_contrast(self, settings: ContrastSettings) -> None:
        """Gives the views the contrast of the last `descent`'s projections.

        Scatter fades a view's detail most where the patient is thickest.
        """
        panel = self._projector.panel
        self._measured /= contrast_ratio(self._measured, self._projected, panel, settings)

    def _project(self, reference: np.ndarray, deformation: Deformation) -> np.ndarray:
        return self._norm.filtered(self._projector.project(reference, deformation))

    def _proximal_descent(
        self, reference: np.ndarray, descent: np.ndarray, prior_image: np.ndarray | float
    ) -> np.ndarray:
        """Adds the total variation, and the bound at air, to the data term's `descent`."""
        settings, step = self._settings, self.step_size
        per_mm = 1 / np.take(self.reference_grid.spacing, [1, 0, 2]).astype(F32)
        rest = reference - prior_image
        slopes = sum(np.square(np.gradient(rest, axis=a) * per_mm[a]) for a in range(3))
        # The full weight would wear true edges down, and false motion would then restore them.
        weights = step * F32(self._tv_weight) / np.sqrt(1 + slopes / F32(settings.tv_edge**2))
        del rest, slopes
        trial = reference + step * descent - prior_image
        smooth = denoised(trial, per_mm, weights, settings.tv_iterations, self._dual)
        return ((smooth + prior_image).clip(0) - reference) / step
