"""Minimises the objective of the slice model, coarse to fine (Huang 2024, section 2).

Each step rebuilds the reference for the present motion, and then moves the fields and the
surrogates together by Gauss-Newton.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from fourdct.data import Deformation, Timeline
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.motion.optimise.gauss_newton import GaussNewton, changed
from fourdct.motion.optimise.priors import SurrogatePrior
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.outliers import frame_weights
from fourdct.motion.result import Fit
from fourdct.motion.slices.breath_prior import BreathPrior, surrogate_count
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.initial import initial_leftover
from fourdct.motion.slices.linearisation import SliceLinearisation, fitted_density
from fourdct.motion.slices.settings import SliceSettings, Stage
from fourdct.motion.spline import control_grid_over, on_control_grid, without_motion
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import LEFTOVER, MAIN, RATE, SECOND, with_surrogate
from fourdct.progress import log, progress
from fourdct.threads import together

ABSURD = 1e4
"""In mm, or in usual breaths. Such a step comes of slices that show nothing, and is not taken."""


def solve(stack: Stack, solver: "Solver", settings: SliceSettings) -> Fit:
    """Takes a solver through the stages.

    The result has no motion if that would explain next to nothing.
    """
    plan = [(stage, stack.near(stage.pixel_mm)) for stage in settings.stages]
    while len(plan) > settings.least_stages and plan[-1][1] is plan[-2][1]:
        plan.pop()
    timeline, coarsest = solver.timeline, stack.near(settings.judging.pixel_mm)
    motionless = without_motion(coarsest.grid, np.zeros((timeline.count, 1)))
    for index, (stage, pixels) in progress(list(enumerate(plan)), "fitting"):
        term = SliceDataTerm(pixels, timeline, stage, settings)
        if index:
            solver.run(term, stage)
        else:
            solver = solver.started(term, stage)
        if index in (0, len(plan) - 1):
            solver.evaluate_or_reject(term)
            residuals, reference = term.residuals, term.reference
            del term  # With many frames, a data term's sums are as large as the scan.
            explained, still_residuals = solver.explained(coarsest, motionless)
            if explained < settings.least_explained:
                return Fit(motionless, still_residuals, 0.0)
    return Fit(solver.deformation, residuals, explained, reference)


def _carried_on(moved: Deformation, a: Deformation, b: Deformation, share: float) -> Deformation:
    """Adds a share of the change from `a` to `b`, as Polyak's heavy ball does.

    The leftover surrogate is left out: it converges quickly, and would overshoot.
    """
    shares = np.float32(share) * (np.arange(len(moved.fields)) < LEFTOVER)
    return replace(
        moved,
        surrogates=moved.surrogates + shares * (b.surrogates - a.surrogates),
        fields=moved.fields + shares.reshape(-1, 1, 1, 1, 1) * (b.fields - a.fields),
    )


class Solver:
    """Holds a deformation, and improves it stage by stage.

    Without a `prior`, the surrogates stay as they are. `second` (moment) is where the second
    surrogate starts, if the deformation lacks it.
    """

    def __init__(
        self,
        timeline: Timeline,
        deformation: Deformation,
        prior: BreathPrior | None,
        settings: SliceSettings,
        second: np.ndarray | None = None,
    ) -> None:
        self.deformation, self._second = deformation, second
        self.timeline, self._prior, self._settings = timeline, prior, settings
        self._weights, self._damping = np.ones(timeline.count), settings.first_damping
        self._huber_hu = settings.data_term.first_huber_hu
        self._tied = self.is_held = False
        self._before_step: tuple[Deformation, float] | None = None

    def run(self, term: SliceDataTerm, stage: Stage) -> None:
        grid, (pixels, slices) = term.stack.grid, self._settings.least_control_spacing
        in_plane = max(stage.control_mm, pixels * grid.spacing[0])
        along_z = max(stage.control_z_mm, slices * min(grid.spacing[2], THICKEST_SLICE_MM))
        # A start that is finer already stays so.
        in_plane = min(in_plane, self.deformation.control_grid.spacing[0])
        control_grid = control_grid_over(grid, (in_plane, in_plane, along_z))
        self.deformation, self._before_step = on_control_grid(self.deformation, control_grid), None
        if self._prior:
            count = min(stage.surrogates, surrogate_count(self.timeline, self._settings))
            self._add_surrogates(term, self._prior, count)
            if stage.settled and self._breathing.fields[-1].any():
                self._tie_breaths(self._prior)
        before = None
        for _ in range(stage.steps):
            self.evaluate_or_reject(term)
            log.debug("%g mm pixels: residual %.2f HU", grid.spacing[0], term.variance**0.5)
            start = self.deformation
            self._step(term, stage)
            if before and stage.momentum:
                self.deformation = _carried_on(self.deformation, before, start, stage.momentum)
            before = start

    def started(self, term: SliceDataTerm, stage: Stage) -> "Solver":
        """A solver that has run the first stage, in whichever way suits the scan."""
        prior, settings = self._prior, self._settings
        if prior is None or settings.phantom:  # A rod's exhale may well wander.
            self.run(term, stage)
            return self
        free = copy.copy(self)  # This one stays as it is, in case the stage is run again.
        _, driven = together(partial(free.run, term, stage), partial(self._driven, term, stage))
        if driven:
            free.evaluate_or_reject(term)
            excess = driven[1] / term.variance
            log.debug("a model that the trace drives leaves %.2f times the variance", excess)
            if excess <= settings.most_driven_excess:
                log.info("the slices bear the trace out, so it is followed closely")
                free.deformation, free._before_step = driven[0], None
                free._prior = prior.trusting_trace()
                return free
        if prior.slabs_have_parted(free.deformation.surrogates):
            log.debug("two slabs have parted; fitting again with the exhales held together")
            free = copy.copy(self)
            free.is_held = True
            free.run(term, stage)
        return free

    def _driven(self, like: SliceDataTerm, stage: Stage) -> tuple[Deformation, float] | None:
        """The motion that the prior's trace drives, if it has one, and the variance it leaves."""
        timeline, settings = self.timeline, self._settings
        given = self._prior.trace_and_rate if self._prior else None
        if given is None or surrogate_count(timeline, settings) < given.shape[1]:
            return None
        term = SliceDataTerm(like.stack, timeline, stage, settings, spans=like.spans)
        solver = Solver(timeline, without_motion(like.stack.grid, given), None, settings)
        solver.run(term, replace(stage, steps=settings.driven_steps))
        solver.evaluate_or_reject(term)
        return solver.deformation, term.variance

    def evaluate_or_reject(self, term: SliceDataTerm) -> None:
        """Evaluates the data term, and takes the last step back if it did harm."""
        self._evaluate(term, warm=self._before_step is not None)
        if self._before_step:
            (deformation, variance), settings = self._before_step, self._settings
            if not term.variance < settings.reject_ratio * variance:
                self.deformation, self._weights = deformation, np.ones(self.timeline.count)
                self._huber_hu = settings.data_term.huber_threshold * variance**0.5
                self._damping = max(10 * self._damping, settings.first_damping)
                self._evaluate(term)
        self._before_step = self.deformation, term.variance

    def explained(self, stack: Stack, motionless: Deformation) -> tuple[float, np.ndarray]:
        """The share of a still model's variance that the motion removes, and that one's residuals.

        If one small thing moves, the Huber threshold hides it, so a wide one is tried as well.
        """
        term = SliceDataTerm(stack, self.timeline, self._settings.judging, self._settings)
        variances = []
        for deformation, weights in ((self.deformation, self._weights), (motionless, 1)):
            term.evaluate(deformation, np.ones(self.timeline.count) * weights, self._huber_hu)
            narrow = term.variance
            term.linearise(self._settings.data_term.first_huber_hu)
            variances.append((narrow, term.variance))
        return float(1 - np.divide(variances[0], variances[1]).min()), term.residuals

    def _evaluate(self, term: SliceDataTerm, warm: bool = False) -> None:
        if self._prior and not self._tied:
            self.deformation = self._normalised(self._prior)
        term.evaluate(self.deformation, self._weights, self._huber_hu, warm)
        self._weights = frame_weights(term.residuals, self._settings.outliers, self.timeline)
        self._huber_hu = self._settings.data_term.huber_threshold * term.variance**0.5

    def _tie_breaths(self, prior: BreathPrior) -> None:
        if (alike := prior.as_one_breath(self.deformation.surrogates)) is not None:
            log.info("every breath was alike")
            self.deformation, self._tied = replace(self.deformation, surrogates=alike), True

    def _add_surrogates(self, term: SliceDataTerm, prior: BreathPrior, count: int) -> None:
        while (role := len(self._breathing.fields)) < count:
            if role == LEFTOVER or (role == SECOND and self._second is None):
                self._evaluate(term)
            known = self._breathing.surrogates
            if role == SECOND and self._second is not None:
                values = self._second / (self._second.std() or 1)
            elif role == RATE:
                values = prior.derivative @ known[:, MAIN]
            else:
                values = initial_leftover(term, known, self._settings.initial)
            self.deformation = with_surrogate(self.deformation, values, role)

    def _step(self, term: SliceDataTerm, stage: Stage) -> None:
        breathing, grid, settings = self._breathing, term.stack.grid, self._settings
        # The penalties scale with the residual, so that their balance suits any noise and pixels.
        per_mm3 = term.variance / float(np.prod(grid.spacing))
        weight = settings.regularisation * (len(term.stack.pixels) / grid.size[2]) * per_mm3
        count, prior = len(breathing.fields), None
        field_weights = np.full((count, 3), settings.fixed_field_weight)
        if self._prior:
            field_weights = np.array(settings.field_weights[:count])
            # A surrogate cannot be fitted until it has a field.
            if stage.moves_surrogates and breathing.fields[-1].any():
                hold = 1 + self.is_held * settings.early_hold * self._damping
                prior = self._prior.about(breathing, per_mm3, stage.settled, hold)
            if prior and self._tied:
                # The heart still beats as it will.
                prior = prior.only_for(LEFTOVER, count) if count > LEFTOVER else None
        self._damping = max(settings.damping_decay * self._damping, settings.least_damping)
        moved = self._stepped(self.deformation, term, stage, weight, field_weights, prior)
        if all(np.abs(part).max() < ABSURD for part in (moved.fields, moved.surrogates)):
            density = fitted_density(term, self.deformation, settings.density)
            self.deformation = replace(moved, density=density)

    # A registration, which has one more field, overrides the next three.

    @property
    def _breathing(self) -> Deformation:
        """The part of the deformation whose surrogates have roles."""
        return self.deformation

    def _normalised(self, prior: BreathPrior) -> Deformation:
        return prior.normalised(self.deformation)

    def _stepped(
        self,
        start: Deformation,
        term: SliceDataTerm,
        stage: Stage,
        weight: float,
        field_weights: np.ndarray,
        prior: SurrogatePrior | None,
    ) -> Deformation:
        regulariser = Regulariser(
            *(start, self.timeline, term.stack.grid),
            *(weight * stage.regularisation, field_weights, self._settings.regulariser),
        )
        data = SliceLinearisation(term, start)
        equations = GaussNewton(data, start, regulariser, prior, self._damping)
        return changed(start, *equations.solve(equations.descent, stage.iterations))
