"""Fits a deformation to slices, coarse to fine (Huang 2024, section 2)."""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data import Deformation, Grid, Timeline
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.motion import surrogates as roles
from fourdct.motion.optimise.gauss_newton import SurrogatePrior, step
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.outliers import frame_weights
from fourdct.motion.slices.breath_prior import surrogate_prior
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.density import fit_density
from fourdct.motion.slices.initial import leftover_guess
from fourdct.motion.slices.linearisation import SliceLinearisation
from fourdct.motion.spline import control_grid_over, on_control_grid
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import FreeSurrogates, whitened, with_surrogate
from fourdct.progress import log, progress


@dataclass(frozen=True)
class Stage:
    pixel_mm: float
    cell_mm: float
    control_mm: float
    control_z_mm: float
    surrogates: int
    steps: int
    iterations: int
    """Of conjugate gradients, in each step."""


STAGES = [
    Stage(8, 16, 32, 48, 2, 6, 30),
    Stage(4, 8, 16, 24, 3, 3, 40),
    Stage(4, 8, 12, 24, 4, 8, 80),
    Stage(2, 4, 8, 24, 4, 4, 40),
    Stage(1, 4, 8, 24, 4, 3, 40),
]
ESSENTIAL_STAGES = 3
STIFFNESS = 15.0
PRIOR_MM3 = 1e4
"""Residuals are far from independent: this much of one frame weighs as one prior expectation."""
KNEE = 2.0
"""In standard deviations of the residual."""
FIRST_DAMPING, LEAST_DAMPING = 0.05, 3e-5
FIXED_EXTRA_STIFFNESS = 0.05
SETBACK = 2.0
"""A step that multiplies the misfit by this is taken back."""
LEAST_EXPLAINED = 0.1
"""Fitting noise explains a few percent. Less than this is a patient who does not move."""


@dataclass(frozen=True, eq=False)
class Fit:
    deformation: Deformation
    misfit: np.ndarray
    """(moment) in HU."""
    explained: float


def still(grid: Grid, surrogates: np.ndarray) -> Deformation:
    """No motion: fields of zero for these surrogates."""
    control_grid, count = control_grid_over(grid, (1000, 1000, 1000)), surrogates.shape[1]
    fields, density = (
        np.zeros((count, 3, *control_grid.shape), np.float32),
        np.zeros((count, control_grid.size[2]), np.float32),
    )
    return Deformation(surrogates.astype(np.float32), fields, density, control_grid)


def solve(
    stacks: list[Stack], timeline: Timeline, surrogates: np.ndarray, free: FreeSurrogates | None
) -> Fit:
    """From these `surrogates`, which are fixed unless `free`; `stacks` has one for each stage."""
    solver = Solver(
        timeline, still(stacks[0].grid, surrogates if free else whitened(surrogates)), free
    )
    motionless = still(stacks[0].grid, np.zeros((timeline.count, 1)))
    plan = list(zip(STAGES, stacks, strict=True))
    # The last stages only polish on finer pixels, which a scan may not have.
    while len(plan) > ESSENTIAL_STAGES and plan[-1][1] is plan[-2][1]:
        plan.pop()
    # What the motion explains is judged on the coarsest pixels, where noise has averaged out.
    coarse = level = SliceDataTerm(stacks[0], timeline, STAGES[0].cell_mm, fine=False)
    for stage, stack in progress(plan, "fitting"):
        if stage is not STAGES[0]:
            level = SliceDataTerm(stack, timeline, stage.cell_mm, fine=True)
        solver.run(level, stage)
        if stage is STAGES[0] or stage is plan[-1][0]:
            solver.check(level)
            misfit = np.sqrt(level.misfit)
            explained = solver.explained(coarse, motionless)
            if explained < LEAST_EXPLAINED:
                return Fit(motionless, np.sqrt(coarse.misfit), 0.0)
    return Fit(solver.deformation, misfit, explained)


class Solver:
    """Takes a deformation through stages."""

    def __init__(
        self, timeline: Timeline, deformation: Deformation, free: FreeSurrogates | None
    ) -> None:
        self.timeline, self.deformation, self.free = timeline, deformation, free
        self.trust, self.huber_threshold, self.damping = (
            np.ones(timeline.count),
            200.0,
            FIRST_DAMPING,
        )
        self.previous: tuple[Deformation, float] | None = None

    def measure(self, level: SliceDataTerm) -> None:
        if self.free:
            self._normalise(self.free)
        level.measure(self.deformation, self.trust, self.huber_threshold)
        self.trust = frame_weights(np.sqrt(level.misfit))
        self.huber_threshold = KNEE * level.variance**0.5

    def check(self, level: SliceDataTerm) -> None:
        """Measures, and takes the last step back if it did harm."""
        self.measure(level)
        if self.previous:
            deformation, variance = self.previous
            if not level.variance < SETBACK * variance:
                self.deformation, self.trust = deformation, np.ones(self.timeline.count)
                self.huber_threshold, self.damping = (
                    KNEE * variance**0.5,
                    max(10 * self.damping, FIRST_DAMPING),
                )
                self.measure(level)
        self.previous = self.deformation, level.variance

    def explained(self, level: SliceDataTerm, motionless: Deformation) -> float:
        level.measure(self.deformation, self.trust, self.huber_threshold)
        left = level.variance
        level.measure(motionless, np.ones(self.timeline.count), self.huber_threshold)
        return 1 - left / level.variance

    def run(self, level: SliceDataTerm, stage: Stage) -> None:
        grid = level.stack.grid
        in_plane = max(stage.control_mm, 2.4 * grid.spacing[0])
        along_z = max(stage.control_z_mm, 3 * min(grid.spacing[2], THICKEST_SLICE_MM))
        control_grid = control_grid_over(grid, (in_plane, in_plane, along_z))
        self.deformation, self.previous = on_control_grid(self.deformation, control_grid), None
        if self.free:
            self._grow(
                level, self.free, min(stage.surrogates, roles.surrogate_count(self.timeline))
            )
        for _ in range(stage.steps):
            self.check(level)
            log.debug("%g mm pixels: misfit %.2f HU", grid.spacing[0], level.variance**0.5)
            self._improve(level, stage.iterations)

    @property
    def _breathing(self) -> Deformation:
        """The surrogates that have roles."""
        return self.deformation

    def _normalise(self, free: FreeSurrogates) -> None:
        self.deformation = free.normalised(self.deformation)

    def _grow(self, level: SliceDataTerm, free: FreeSurrogates, count: int) -> None:
        while (next_role := self._breathing.surrogates.shape[1]) < count:
            self.measure(level)
            surrogates = self._breathing.surrogates
            if next_role == roles.LAG:
                surrogate = free.rate @ surrogates[:, roles.MAIN]
            else:
                surrogate = leftover_guess(level, surrogates)
            self.deformation = with_surrogate(self.deformation, surrogate, next_role)

    def _improve(self, level: SliceDataTerm, iterations: int) -> None:
        breathing, grid = self._breathing, level.stack.grid
        count = breathing.surrogates.shape[1]
        per_mm3 = level.variance / float(np.prod(grid.spacing))
        frames = len(level.stack.pixels) / grid.size[2]
        extra = (
            roles.EXTRA_STIFFNESS[:count]
            if self.free
            else np.full((count, 3), FIXED_EXTRA_STIFFNESS)
        )
        prior = None
        # A surrogate cannot be fitted until it has a field.
        if self.free and breathing.fields[-1].any():
            prior = surrogate_prior(self.free, breathing, PRIOR_MM3 * per_mm3)
        self.damping = max(0.6 * self.damping, LEAST_DAMPING)
        moved = self._stepped(level, STIFFNESS * frames * per_mm3, extra, prior, iterations)
        if np.isfinite(moved.fields).all() and np.isfinite(moved.surrogates).all():
            self.deformation = replace(moved, density=fit_density(level, self.deformation).density)

    def _stepped(
        self,
        level: SliceDataTerm,
        stiffness: float,
        extra: np.ndarray,
        prior: SurrogatePrior | None,
        iterations: int,
    ) -> Deformation:
        regulariser = Regulariser(
            self.deformation, self.timeline, level.stack.grid, stiffness, extra
        )
        misfit = SliceLinearisation(level, self.deformation)
        return step(misfit, self.deformation, regulariser, prior, self.damping, iterations)
