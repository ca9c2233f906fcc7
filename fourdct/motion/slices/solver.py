"""Fits a deformation to slices, coarse to fine (Huang 2024, section 2)."""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data import Deformation, Grid, Timeline
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.motion import surrogates as roles
from fourdct.motion.optimise.gauss_newton import CoursePrior, step
from fourdct.motion.optimise.regulariser import Smoothness
from fourdct.motion.outliers import trust_in
from fourdct.motion.slices.breath_prior import course_prior
from fourdct.motion.slices.data_term import Level
from fourdct.motion.slices.density import fit_density
from fourdct.motion.slices.initial import leftover_guess
from fourdct.motion.slices.linearisation import SliceMisfit
from fourdct.motion.spline import knots_over, on_knots
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import FreeCourses, whitened, with_course
from fourdct.progress import log, progress


@dataclass(frozen=True)
class Stage:
    pixel_mm: float
    cell_mm: float
    knot_mm: float
    knot_z_mm: float
    courses: int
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


def still(grid: Grid, courses: np.ndarray) -> Deformation:
    """No motion: fields of zero for these courses."""
    knots, count = knots_over(grid, (1000, 1000, 1000)), courses.shape[1]
    fields, density = (
        np.zeros((count, 3, *knots.shape), np.float32),
        np.zeros((count, knots.size[2]), np.float32),
    )
    return Deformation(courses.astype(np.float32), fields, density, knots)


def solve(
    stacks: list[Stack], timeline: Timeline, courses: np.ndarray, free: FreeCourses | None
) -> Fit:
    """From these `courses`, which are fixed unless `free`; `stacks` has one for each stage."""
    solver = Solver(timeline, still(stacks[0].grid, courses if free else whitened(courses)), free)
    motionless = still(stacks[0].grid, np.zeros((timeline.count, 1)))
    plan = list(zip(STAGES, stacks, strict=True))
    # The last stages only polish on finer pixels, which a scan may not have.
    while len(plan) > ESSENTIAL_STAGES and plan[-1][1] is plan[-2][1]:
        plan.pop()
    # What the motion explains is judged on the coarsest pixels, where noise has averaged out.
    coarse = level = Level(stacks[0], timeline, STAGES[0].cell_mm, fine=False)
    for stage, stack in progress(plan, "fitting"):
        if stage is not STAGES[0]:
            level = Level(stack, timeline, stage.cell_mm, fine=True)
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
        self, timeline: Timeline, deformation: Deformation, free: FreeCourses | None
    ) -> None:
        self.timeline, self.deformation, self.free = timeline, deformation, free
        self.trust, self.knee, self.damping = np.ones(timeline.count), 200.0, FIRST_DAMPING
        self.previous: tuple[Deformation, float] | None = None

    def measure(self, level: Level) -> None:
        if self.free:
            self._normalise(self.free)
        level.measure(self.deformation, self.trust, self.knee)
        self.trust = trust_in(np.sqrt(level.misfit))
        self.knee = KNEE * level.variance**0.5

    def check(self, level: Level) -> None:
        """Measures, and takes the last step back if it did harm."""
        self.measure(level)
        if self.previous:
            deformation, variance = self.previous
            if not level.variance < SETBACK * variance:
                self.deformation, self.trust = deformation, np.ones(self.timeline.count)
                self.knee, self.damping = (
                    KNEE * variance**0.5,
                    max(10 * self.damping, FIRST_DAMPING),
                )
                self.measure(level)
        self.previous = self.deformation, level.variance

    def explained(self, level: Level, motionless: Deformation) -> float:
        level.measure(self.deformation, self.trust, self.knee)
        left = level.variance
        level.measure(motionless, np.ones(self.timeline.count), self.knee)
        return 1 - left / level.variance

    def run(self, level: Level, stage: Stage) -> None:
        grid = level.stack.grid
        in_plane = max(stage.knot_mm, 2.4 * grid.spacing[0])
        along_z = max(stage.knot_z_mm, 3 * min(grid.spacing[2], THICKEST_SLICE_MM))
        knots = knots_over(grid, (in_plane, in_plane, along_z))
        self.deformation, self.previous = on_knots(self.deformation, knots), None
        if self.free:
            self._grow(level, self.free, min(stage.courses, roles.course_count(self.timeline)))
        for _ in range(stage.steps):
            self.check(level)
            log.debug("%g mm pixels: misfit %.2f HU", grid.spacing[0], level.variance**0.5)
            self._improve(level, stage.iterations)

    @property
    def _breathing(self) -> Deformation:
        """The courses that have roles."""
        return self.deformation

    def _normalise(self, free: FreeCourses) -> None:
        self.deformation = free.normalised(self.deformation)

    def _grow(self, level: Level, free: FreeCourses, count: int) -> None:
        while (next_role := self._breathing.courses.shape[1]) < count:
            self.measure(level)
            courses = self._breathing.courses
            if next_role == roles.LAG:
                course = free.rate @ courses[:, roles.MAIN]
            else:
                course = leftover_guess(level, courses)
            self.deformation = with_course(self.deformation, course, next_role)

    def _improve(self, level: Level, iterations: int) -> None:
        breathing, grid = self._breathing, level.stack.grid
        count = breathing.courses.shape[1]
        per_mm3 = level.variance / float(np.prod(grid.spacing))
        frames = len(level.stack.pixels) / grid.size[2]
        extra = (
            roles.EXTRA_STIFFNESS[:count]
            if self.free
            else np.full((count, 3), FIXED_EXTRA_STIFFNESS)
        )
        prior = None
        # A course cannot be fitted until it has a field.
        if self.free and breathing.fields[-1].any():
            prior = course_prior(self.free, breathing, PRIOR_MM3 * per_mm3)
        self.damping = max(0.6 * self.damping, LEAST_DAMPING)
        moved = self._stepped(level, STIFFNESS * frames * per_mm3, extra, prior, iterations)
        if np.isfinite(moved.fields).all() and np.isfinite(moved.courses).all():
            self.deformation = replace(moved, density=fit_density(level, self.deformation).density)

    def _stepped(
        self,
        level: Level,
        stiffness: float,
        extra: np.ndarray,
        prior: CoursePrior | None,
        iterations: int,
    ) -> Deformation:
        smoothness = Smoothness(self.deformation, self.timeline, level.stack.grid, stiffness, extra)
        misfit = SliceMisfit(level, self.deformation)
        return step(misfit, self.deformation, smoothness, prior, self.damping, iterations)
