"""Fits a deformation and a reference to cone-beam views together, coarse to fine."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from fourdct.data import Deformation, Grid, ProjectionScan, Timeline
from fourdct.motion.cone_beam.data_term import Resolution, ViewDataTerm, Volume
from fourdct.motion.cone_beam.extent import Extent
from fourdct.motion.cone_beam.linearisation import ViewLinearisation
from fourdct.motion.cone_beam.settings import ConeBeamSettings
from fourdct.motion.cone_beam.surrogates import (
    ViewSurrogates,
    at_times,
    tie_change,
    tie_descent,
    tie_force,
)
from fourdct.motion.optimise.gauss_newton import GaussNewton, changed
from fourdct.motion.optimise.lbfgs import Lbfgs, Vector
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.outliers import frame_weights
from fourdct.motion.result import Fit
from fourdct.motion.spline import control_grid_over, on_control_grid, without_motion
from fourdct.progress import log, progress
from fourdct.recon.cone_beam.panel import pixel_at_axis

if TYPE_CHECKING:
    from fourdct.motion.cone_beam.prior_image import PriorImage


@dataclass(frozen=True)
class Stage:
    resolution: Resolution
    view_s: float
    view_degrees: float
    """Views are skipped, as long as the others are this close in time and in angle."""
    control_mm: float
    control_z_mm: float
    surrogates: int
    steps: int
    settling: int
    """Of those, before the contrast is matched, and before the first stage moves its surrogate."""


STAGES = [
    Stage(Resolution(6, 4, 36), 0.3, 1.8, 24, 36, 1, 12, 6),
    Stage(Resolution(4, 3, 28), 0.2, 1.3, 16, 24, 3, 12, 2),
    Stage(Resolution(3, 2, 20), 0.2, 1.1, 12, 24, 3, 16, 2),
    Stage(Resolution(3, 2, 20), 0, 0, 10, 24, 3, 7, 0),
]
VOXELS_A_KNOT = 3.3
STIFFNESS = 600.0
"""In HU squared."""
EXTRA_STIFFNESS = np.array([[250, 250, 0.003], [400, 400, 500], [400, 400, 3]])
"""(surrogate, axis). Only the few views that graze an edge see it move across the axis."""
ITERATIONS, DAMPING = 30, 0.5
LONGEST_STEPS = np.inf, 3.0, 1.0
"""For the reference, for a control point in mm, and for a surrogate."""
STEPS_A_PROBE, JUDGING_STEPS = 10, 5


class ViewSolver:
    """`times` rise. The `trace` is at the views, and the surrogates stay as they are unless `free`."""

    def __init__(
        self,
        scan: ProjectionScan,
        times: np.ndarray,
        extent: Extent,
        free: bool,
        trace: np.ndarray | None,
        plan: "PriorImage | None",
        settings: ConeBeamSettings,
    ) -> None:
        self._settings = settings
        self._scan, self._times, self._extent = scan, times, extent
        self._free, self._trace, self._plan = free, trace, plan
        self.volume = Volume(extent.values.transpose(1, 2, 0), extent.grid)
        self._misfit = np.zeros(len(times))

    def solve(self, surrogates: np.ndarray | None) -> Fit:
        """It has no motion without `surrogates`, or if it would be no better than a still patient."""
        motionless = without_motion(self._extent.grid, np.zeros((len(self._times), 1)))
        unmoved, misfit = self._judged(motionless)
        if surrogates is None:
            return Fit(motionless, misfit, 0.0)
        deformation = without_motion(self._extent.grid, surrogates)
        stages = self._stages()
        for stage in stages:
            deformation = self._run(stage, deformation)
            if stage is STAGES[0] or stage is stages[-1]:
                explained = 1 - self._judged(deformation)[0] / unmoved
                log.debug("the motion explains %.1f%%", 100 * explained)
                if not explained >= self._settings.least_explained:
                    return Fit(motionless, misfit, 0.0)
        return Fit(deformation, self._misfit, explained)

    def _judged(self, deformation: Deformation) -> tuple[float, np.ndarray]:
        """The variance and each view's misfit, with a reference made afresh on coarse voxels."""
        level, chosen = self._level(STAGES[0])
        level.settle(
            at_times(deformation, self._times, self._times[chosen]), JUDGING_STEPS, "judging"
        )
        return level.variance, np.interp(self._times, self._times[chosen], level.misfit)

    def _stages(self) -> list[Stage]:
        """The last ones only polish, on finer pixels or more views, which a scan may not have."""
        pixel = pixel_at_axis(self._scan.geometry)[0]

        def sees(stage: Stage) -> tuple[float, int]:
            return max(stage.resolution.width, pixel), len(self._chosen(stage))

        return STAGES[:2] + [new for old, new in pairwise(STAGES[1:]) if sees(new) != sees(old)]

    def _chosen(self, stage: Stage) -> np.ndarray:
        angles, times = self._scan.geometry.angles, self._times
        usual = np.median(np.diff(times)), np.abs(np.diff(angles)).mean()
        stride = max(int(np.divide((stage.view_s, stage.view_degrees), usual).min()), 1)
        return np.rint(np.linspace(0, len(times) - 1, len(times) // stride)).astype(int)

    def _level(self, stage: Stage) -> tuple[ViewDataTerm, np.ndarray]:
        chosen = self._chosen(stage)
        return ViewDataTerm(self._scan.only(chosen), self._extent, stage.resolution), chosen

    def _run(self, stage: Stage, deformation: Deformation) -> Deformation:
        level, chosen = self._level(stage)
        times, label = self._times[chosen], f"fitting on {level.grid.spacing[0]:.2g} mm voxels"
        in_plane = max(stage.control_mm, VOXELS_A_KNOT * level.grid.spacing[0])
        control_grid = control_grid_over(level.grid, (in_plane, in_plane, stage.control_z_mm))
        deformation, surrogates = (
            at_times(on_control_grid(deformation, control_grid), self._times, times),
            None,
        )
        if self._free:
            surrogates = ViewSurrogates(times, None if self._trace is None else self._trace[chosen])
            deformation = surrogates.cast(deformation, stage.surrogates)
        level.reference[:] = self.volume.on(level.grid)
        level.settle(deformation, 1, label)
        if stage is not STAGES[0]:
            level.trust = frame_weights(level.misfit, self._settings.outliers)
            if self._plan:
                level.expected = self._plan.like(level.volume)
        memory, count = Lbfgs(LONGEST_STEPS), len(deformation.fields)
        blocks, tied = (
            np.zeros((len(times), count, count)),
            surrogates and surrogates.ties(deformation),
        )
        probes = range(stage.settling * (stage is STAGES[0]), stage.steps, STEPS_A_PROBE)
        for done in progress(range(stage.steps), label):
            if done == stage.settling:
                level.match_contrast()
                memory = Lbfgs(LONGEST_STEPS)
            descent = level.descent(deformation)
            log.debug("%s: misfit %.2f HU", label, level.variance**0.5)
            if surrogates and done in probes:
                blocks = level.surrogate_blocks(deformation)
            if tied:
                tie_descent(descent.fields)
            misfit = ViewLinearisation(level.volume, deformation, descent, blocks)
            newton = _newton(misfit, deformation, level.grid, surrogates, self._settings)
            if tied:
                tie_force(newton.descent[0])
            force = descent.reference, *newton.descent
            change = memory.next(
                force, level.variance, partial(_solved, newton, level.pace, bool(tied))
            )
            level.reference += change[0]
            deformation = changed(deformation, *change[1:])
        self.volume, self._misfit = level.volume, np.interp(self._times, times, level.misfit)
        return at_times(deformation, times, self._times)


def _newton(
    misfit: ViewLinearisation,
    deformation: Deformation,
    grid: Grid,
    surrogates: ViewSurrogates | None,
    settings: ConeBeamSettings,
) -> GaussNewton:
    views, count = deformation.surrogates.shape
    timeline = Timeline.at_one_position(grid.size[2], views)
    stiffness = STIFFNESS / float(np.prod(grid.spacing))
    extra = EXTRA_STIFFNESS[:count] if surrogates else EXTRA_STIFFNESS[[0, 2]]
    regulariser = Regulariser(deformation, timeline, grid, stiffness, extra, settings.regulariser)
    prior = None
    # A surrogate cannot be fitted until it has a field.
    if surrogates and misfit.surrogate_blocks.any():
        prior = surrogates.prior(deformation, misfit.surrogate_blocks, settings.widest)
    return GaussNewton(misfit, deformation, regulariser, prior, DAMPING)


def _solved(newton: GaussNewton, pace: np.float32, tied: bool, force: Vector) -> Vector:
    fields, surrogates = newton.solve((force[1], force[2]), ITERATIONS)
    if tied:
        tie_change(fields)
    return pace * force[0], fields, surrogates
