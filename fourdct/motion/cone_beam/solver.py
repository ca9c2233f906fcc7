"""Fits a deformation and a reference to cone-beam views, in turn and coarse to fine."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Timeline
from fourdct.motion.cone_beam.level import ViewLevel
from fourdct.motion.cone_beam.misfit import ViewMisfit
from fourdct.motion.courses import LAG, MAIN, SECOND, FreeCourses, with_course
from fourdct.motion.newton import CoursePrior, Newton, changed
from fourdct.motion.quasi_newton import QuasiNewton
from scipy.interpolate import CubicSpline
from scipy import ndimage
from fourdct.motion.priors import WIDEST_SPREAD, Expectations, Spread
from fourdct.motion.smoothness import Smoothness
from fourdct.motion.spline import knots_over, on_knots
from fourdct.progress import log


@dataclass(frozen=True)
class Stage:
    voxel_mm: tuple[float, float]
    """Width and height."""
    knot_mm: float
    knot_z_mm: float
    courses: int
    steps: int
    flattening: float
    """The weight of the reference's total variation, in HU mm."""
    stride: int = 1


STAGES = [
    Stage((6, 4), 36, 36, 1, 10, 100),
    Stage((4, 3), 20, 24, 3, 16, 60),
    Stage((3, 2), 12, 24, 3, 10, 40),
]
STIFFNESS = 1e3
"""In HU squared."""
EXTRA_STIFFNESS = np.array([[100, 100, 0.003], [200, 200, 300], [200, 200, 10]])
ITERATIONS, STEPS_A_PROBE = 30, 8
DAMPING = 0.5
VIEW_SPREAD = 0.03
"""How closely one view fixes the main course."""
BENDS = Spread(4.0), Spread(4.0)
"""Of the main and the second course, per second squared."""
FIXED = True
GROW = 0.3
RHO, RHO2, TAU, SLOW, FREEZE = 0.1, 1, 0.1, 2, True
FREE = True
SECOND_SPREAD = Spread(1.5, np.inf)


class ViewSolver:
    """Takes a deformation through stages. Its courses stay as they are unless `free`."""

    def __init__(self, times, deformation: Deformation, trace) -> None:
        self.times, self.deformation, self.trace = times, deformation, trace

    def run(self, level: ViewLevel, stage: Stage) -> None:
        knots = knots_over(level.grid, (stage.knot_mm, stage.knot_mm, stage.knot_z_mm))
        courses = CubicSpline(self.times, self.deformation.courses, bc_type="natural")(level.times).astype(np.float32)
        self.deformation = replace(on_knots(self.deformation, knots), courses=courses)
        self.times = level.times
        self.timeline = Timeline(np.array([[0, 1, 0, len(courses)]]), level.times)
        self.free = FreeCourses(self.timeline, 1, None if self.trace is None else self.trace(level.times))
        G = ndimage.gaussian_filter1d(np.eye(len(courses)), 0.1 / np.diff(level.times).mean(), axis=0, mode="nearest", truncate=3)
        self.free.rate = sparse.csr_array(G @ self.free.rate)
        if level.fresh:
            level.reference += level.pace * level.with_flattening(level.measure(self.deformation).reference, stage.flattening)
        if FREEZE and stage.courses > 1:
            d = self.deformation
            if d.courses.shape[1] == 1:
                d = with_course(with_course(d, np.zeros(len(courses)), SECOND), self.free.rate @ d.courses[:, MAIN], LAG)
                d.courses[:, LAG] /= d.courses[:, LAG].std()
            d.fields[SECOND, :2] = d.fields[MAIN, :2]
            self.deformation = d
        if self.deformation.courses.shape[1] < stage.courses:
            self._grow(level, self.free)
        if FREE and not FREEZE: self.deformation = self.free.normalised(self.deformation)
        memory = QuasiNewton()
        for done in range(stage.steps):
            descent = level.measure(self.deformation)
            if not FREE: blocks = np.zeros((len(self.times), 3, 3))
            elif done % STEPS_A_PROBE == 0 or (done in (1, 3) and stage is STAGES[0]):
                blocks = level.course_blocks(self.deformation)
            if FREEZE and stage.courses > 1: descent.fields[MAIN, :2] += descent.fields[SECOND, :2]
            newton = self._newton(level, ViewMisfit(level.volume, self.deformation, descent, blocks))

            def solve(force):
                a, b = newton.solve(force[1:], ITERATIONS)
                if FREEZE and stage.courses > 1: a[:, 3:5] = a[:, :2]; a[:, 5] = 0
                return level.pace * force[0], a, b
            if FREEZE and stage.courses > 1: newton.descent[0][:, 3:6] = 0

            change = memory.next((level.with_flattening(descent.reference, stage.flattening), *newton.descent), solve)
            level.reference += change[0]
            self.deformation = changed(self.deformation, *change[1:])
            self.alpha = memory.alpha
            self.watch(level, done)

    def watch(self, level, done): pass

    def _grow(self, level: ViewLevel, free: FreeCourses) -> None:
        """The chest wall has followed the diaphragm so far. Its own course starts as what the
        views add to that."""
        fields = self.deformation.fields
        grown = with_course(self.deformation, np.zeros(self.timeline.count), SECOND)
        grown.fields[SECOND, :2] = fields[MAIN, :2]
        descent, blocks = level.measure(grown), level.course_blocks(grown)
        courses = grown.courses.copy()
        own = blocks[:, SECOND, SECOND]
        bends = _bends(self.timeline)
        matrix = sparse.diags_array(own + 0.1 * own.mean()) + own.mean() * GROW**4 * bends.T @ bends
        courses[:, SECOND] = sparse.linalg.spsolve(matrix.tocsc(), descent.courses[:, SECOND])
        self.deformation = with_course(replace(grown, courses=courses), free.rate @ courses[:, MAIN], LAG)

    def _newton(self, level: ViewLevel, misfit: ViewMisfit) -> Newton:
        deformation, count = self.deformation, self.deformation.courses.shape[1]
        stiffness = STIFFNESS / float(np.prod(level.grid.spacing))
        smoothness = Smoothness(
            deformation, self.timeline, level.grid, stiffness, np.array(EXTRA_STIFFNESS)[:count], FIXED
        )
        prior = None
        if FREE and deformation.fields.any():
            prior = self._prior(self.free, misfit.course_blocks.mean(axis=0).diagonal())
        return Newton(misfit, deformation, smoothness, prior, DAMPING)

    def _prior(self, free: FreeCourses, firmness: float) -> CoursePrior:
        courses = self.deformation.courses.astype(float)
        expected, every = Expectations(courses), sparse.eye_array(len(courses), format="csr")
        for unit, spread in zip(np.eye(courses.shape[1]), BENDS, strict=False):
            expected.add(_bends(self.timeline), unit, 0, spread, 1)
            expected.add(every, unit, 0, WIDEST_SPREAD, 1)
        if courses.shape[1] > 1:
            share = np.sqrt(firmness[SECOND] / firmness[MAIN]) / VIEW_SPREAD
            unit = np.eye(courses.shape[1])[SECOND]
            expected.add(every, unit, 0, Spread(1, np.inf), share * RHO**0.5)
            expected.add(_bends(self.timeline), unit, 0, Spread(1, np.inf), share * TAU**2)
            G = ndimage.gaussian_filter1d(np.eye(len(courses)), SLOW / np.diff(self.times).mean(), axis=0, truncate=2.5)
            expected.add(sparse.csr_array(G), unit, 0, Spread(1, np.inf), share * RHO2**0.5)
        if free.trace is not None:
            expected.follow(free.trace, 1)
        prior = expected.prior(free.rate, firmness[MAIN] * VIEW_SPREAD**2)
        if FREEZE and courses.shape[1] > 1: prior = replace(prior, pins=prior.pins[:, [0, 2, 3, 5, 6]])
        return prior


def _bends(timeline: Timeline) -> sparse.csr_array:
    """(view - 2, view): a course's second derivative in time."""
    assert timeline.times is not None
    steps, every = np.diff(timeline.times), sparse.eye_array(timeline.count, format="csr")
    slopes = sparse.csr_array(sparse.diags_array(1 / steps) @ (every[1:] - every[:-1]))
    return sparse.diags_array(2 / (steps[1:] + steps[:-1])) @ (slopes[1:] - slopes[:-1])
