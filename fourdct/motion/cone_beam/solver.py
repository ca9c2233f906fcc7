"""Fits a deformation and a reference to cone-beam views together, coarse to fine."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from fourdct.data import Deformation, ProjectionScan
from fourdct.motion.cone_beam.binned_views import binned
from fourdct.motion.cone_beam.data_term import ViewDataTerm, check_room_to_iterate
from fourdct.motion.cone_beam.heartbeat import find_heartbeat
from fourdct.motion.cone_beam.joint_step import JointStep, with_tied_field
from fourdct.motion.cone_beam.settings import ConeBeamSettings, DataTermSettings, Stage
from fourdct.motion.cone_beam.support import Support, Volume
from fourdct.motion.cone_beam.surrogates import ViewSurrogates, at_times
from fourdct.motion.optimise.gauss_newton import changed
from fourdct.motion.optimise.lbfgs import Lbfgs
from fourdct.motion.result import Fit
from fourdct.motion.spline import control_grid_over, on_control_grid, without_motion
from fourdct.motion.surrogates import LEFTOVER, with_surrogate
from fourdct.progress import log, progress
from fourdct.recon.cone_beam.panel import pixel_at_axis

if TYPE_CHECKING:
    from fourdct.motion.cone_beam.prior_image import PriorImage


class ViewSolver:
    """Runs the stages of the fit. The surrogates are held fixed unless `free`.

    `times` are the views', and rise. A `trace` has a value for each view.
    """

    def __init__(
        self,
        scan: ProjectionScan,
        times: np.ndarray,
        support: Support,
        free: bool,
        trace: np.ndarray | None,
        prior_image: "PriorImage | None",
        settings: ConeBeamSettings,
    ) -> None:
        self._scan, self._times, self._support, self._settings = scan, times, support, settings
        self._free, self._trace, self._prior_image = free, trace, prior_image
        self._coarsest_views = self._binned_for(settings.stages[0])
        self.reference = support.fdk
        """As the last stage left it."""

    def solve(self, surrogates: np.ndarray | None) -> Fit:
        """Fits from these `surrogates`. Without any, or if it explains little, all is still."""
        grid = self._support.fdk.grid
        motionless = without_motion(grid, np.zeros((len(self._times), 1)))
        still_variance, still_residuals = self._score(motionless, self._settings.data_term)
        still = Fit(motionless, still_residuals, 0.0)
        if surrogates is None:
            return still
        deformation, stages = without_motion(grid, surrogates), self._useful_stages()
        finest = self._support.grid_for(self._scan, stages[-1].voxel_mm)
        check_room_to_iterate(self._scan, self._support, finest, self._settings.lbfgs)
        # The pulse is sought at the end of the stage before, whose residuals are at hand.
        seeks = [a.surrogates <= LEFTOVER < b.surrogates for a, b in pairwise(stages)] + [False]
        norm = self._settings.data_term
        for index, stage in enumerate(stages):
            deformation, residuals = self._run(stage, norm, deformation, index == 0, seeks[index])
            if index in (0, len(stages) - 1):
                variance, _ = self._score(deformation, self._settings.data_term)
                explained = 1 - variance / still_variance
                log.debug("the motion explains %.1f%%", 100 * explained)
                if not explained >= self._settings.least_explained:
                    return still
            if index == 0:
                norm = self._widest_norm(deformation, variance)
        return Fit(deformation, residuals, explained)

    def _widest_norm(self, deformation: Deformation, variance: float) -> DataTermSettings:
        """One that also sees broad changes, unless scatter or the panel's offsets spoil those."""
        settings = self._settings
        wide = replace(settings.data_term, background_mm=settings.clear_background_mm)
        excess = self._score(deformation, wide)[0] / variance
        log.debug("with its broad part, the residual has %.2f times the variance", excess)
        return wide if excess <= settings.most_broad_excess else settings.data_term

    def _score(self, deformation: Deformation, norm: DataTermSettings) -> tuple[float, np.ndarray]:
        """Gives the variance and each view's residual, with a fresh reference on coarse voxels."""
        settings, stage = self._settings, self._settings.stages[0]
        data, times = self._data_term(stage, norm), self._times[self._views_of(stage)]
        data.improved_reference(
            self._support.fdk.on(data.reference_grid),
            at_times(deformation, self._times, times),
            settings.scoring_steps,
            settings.lbfgs,
            "scoring the motion",
        )
        return data.variance, np.interp(self._times, times, data.residuals)

    def _useful_stages(self) -> list[Stage]:
        """Leaves out the later stages that would see no finer pixels and no more views."""
        stages, essential = self._settings.stages, self._settings.least_stages
        pixel = pixel_at_axis(self._scan.geometry)[0]

        def sampling(stage: Stage) -> tuple[float, int]:
            return max(stage.voxel_mm[0], pixel), len(self._views_of(stage))

        later = pairwise(stages[essential - 1 :])
        return [*stages[:essential], *(b for a, b in later if sampling(b) != sampling(a))]

    def _views_of(self, stage: Stage) -> np.ndarray:
        angles, times = self._scan.geometry.angles, self._times
        usual = np.median(np.diff(times)), np.abs(np.diff(angles)).mean()
        stride = max(int(np.divide((stage.view_s, stage.view_degrees), usual).min()), 1)
        return np.rint(np.linspace(0, len(times) - 1, len(times) // stride)).astype(int)

    def _binned_for(self, stage: Stage) -> ProjectionScan:
        pixel = self._support.pixel_for(self._support.grid_for(self._scan, stage.voxel_mm))
        scan = self._scan.only(self._views_of(stage))
        return binned(scan, pixel, self._settings.data_term.pixel_blur)

    def _data_term(self, stage: Stage, norm: DataTermSettings) -> ViewDataTerm:
        settings, grid = self._settings, self._support.grid_for(self._scan, stage.voxel_mm)
        scan = self._coarsest_views if stage == settings.stages[0] else self._binned_for(stage)
        return ViewDataTerm(scan, self._support, grid, stage.tv_weight, norm)

    def _run(
        self,
        stage: Stage,
        norm: DataTermSettings,
        deformation: Deformation,
        first: bool,
        seeks_pulse: bool,
    ) -> tuple[Deformation, np.ndarray]:
        """Improves the reference, and gives a better deformation with each view's residual."""
        settings, data, views = self._settings, self._data_term(stage, norm), self._views_of(stage)
        grid, times = data.reference_grid, self._times[views]
        label = f"fitting on {grid.spacing[0]:.2g} mm voxels"

        in_plane = max(stage.control_mm, settings.least_control_spacing * grid.spacing[0])
        control_grid = control_grid_over(grid, (in_plane, in_plane, stage.control_z_mm))
        deformation = at_times(on_control_grid(deformation, control_grid), self._times, times)
        trace = None if self._trace is None else self._trace[views]
        surrogates = ViewSurrogates(times, trace, settings.surrogates) if self._free else None
        if surrogates and stage.surrogates > 1:
            deformation = surrogates.with_all_roles(deformation)
        count = len(deformation.fields)
        if tied := self._free and trace is None and count > 1:
            deformation = with_tied_field(deformation)

        improved = data.improved_reference(
            self.reference.on(grid), deformation, 1, settings.lbfgs, label
        )
        self.reference = Volume(improved, grid)
        prior_image: np.ndarray | float = 0.0
        if not first:
            data.discount_outliers(settings.outliers)
            if self._prior_image:
                prior_image = self._prior_image.aligned_with(self.reference)

        limits = np.inf, settings.longest_field_step_mm, settings.longest_surrogate_step
        lbfgs, blocks = Lbfgs(settings.lbfgs, limits), np.zeros((len(times), count, count))
        probes = range(stage.warm_up_steps * first, stage.steps, settings.hessian.steps_a_probe)
        for done in progress(range(stage.steps), label):
            if done == stage.warm_up_steps:
                data.match_contrast(settings.contrast)
                lbfgs = Lbfgs(settings.lbfgs, limits)  # The objective has changed.
            descent = data.descent(self.reference.values, deformation, prior_image)
            log.debug("%s: residual %.2f HU", label, data.variance**0.5)
            if surrogates and done in probes:
                blocks = data.surrogate_blocks(
                    self.reference.values, deformation, settings.hessian.probe_mm
                )
            step = JointStep(
                self.reference,
                deformation,
                descent,
                blocks,
                data.step_size,
                surrogates,
                tied,
                settings,
            )
            d_image, d_fields, d_surrogates = lbfgs.step(step.descent, data.variance, step.solve)
            self.reference.values[:] += d_image
            deformation = changed(deformation, d_fields, d_surrogates)
        residuals = np.interp(self._times, times, data.residuals)
        if seeks_pulse and self._free:
            beat = find_heartbeat(
                data, self.reference.values, deformation, times, settings.heartbeat
            )
            if beat is not None:
                deformation = with_surrogate(deformation, beat, LEFTOVER)
        return at_times(deformation, times, self._times), residuals
