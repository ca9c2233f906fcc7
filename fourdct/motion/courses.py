"""The time courses that are fitted: what each stands for, and what is expected of them.

In order: the main breathing motion, which is the diaphragm's; a second way of breathing, such as
with the chest; the rate of the first, which lets parts of the lung lag; and whatever else moves
from frame to frame, which is mostly the heart.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Timeline
from fourdct.motion.newton import CoursePrior
from fourdct.motion.rate import rate_matrix
from fourdct.tune import T

MAIN, SECOND, LAG, LEFTOVER = range(4)
LEAST_FRAMES = (2, 4, 6, 8)
"""At a couch position, for each course to be fitted."""
EXTRA_STIFFNESS = np.array([[0.003,0.003], [0.05,2.0], [2,0.3], [3.0,3.0]])
"""The lesser fields are smoother. That also keeps the main motion out of them."""

# How much breaths differ, in standard deviations of a usual breath's course.
EXHALE_SPREAD, DEPTH_SPREAD = (0.1, 0.7), (0.3, 1.5)
TRACE_SPREAD, LEFTOVER_OVERLAP, WIDEST_SPREAD = 0.1, 0.1, 3.0
HELICAL_DRIFT, HELICAL_SPREAD = 0.03, 0.3
"""Between slices 1 mm apart, and about the phase's usual state."""
USUAL_FRAMES, USUAL_SLAB_MM = 14, 24.0


def course_count(timeline: Timeline) -> int:
    frames = np.median(np.diff(timeline.positions[:, 2:]))
    count = int(np.searchsorted(LEAST_FRAMES, frames, side="right"))
    # Slice by slice, a leftover course would only follow the noise.
    return min(max(count, 1), LEFTOVER if timeline.helical else count)


def with_course(deformation: Deformation, course: np.ndarray) -> Deformation:
    """One more time course, whose field is zero."""
    fields, density = (
        np.concatenate([v, 0 * v[:1]]) for v in (deformation.fields, deformation.density)
    )
    courses = np.column_stack([deformation.courses, course]).astype(np.float32)
    return Deformation(courses, fields, density, deformation.knots)


def regauged(deformation: Deformation, centre: np.ndarray, scale: np.ndarray) -> Deformation:
    """The same motion about the state `centre`, with courses s' such that s - centre = scale s'."""
    courses = (deformation.courses - centre) @ np.linalg.inv(scale).T
    fields = np.einsum("kl,k...->l...", scale.astype(np.float32), deformation.fields)
    density = scale.T @ deformation.density
    return Deformation(
        courses.astype(np.float32), fields, density.astype(np.float32), deformation.knots
    )


def visibility(deformation: Deformation, timeline: Timeline) -> np.ndarray:
    """(position): how much it moves along z with the main course, from 0.05 to 1."""
    moving = np.sqrt((deformation.fields[MAIN, 2] ** 2).mean(axis=(1, 2))) + 1e-9
    share = timeline.positions[:, :2].mean(axis=1) / timeline.positions[-1, 1]
    seen = np.interp(1 + share * (len(moving) - 3), np.arange(len(moving)), moving)
    return (seen / np.quantile(seen, 0.6)).clip(0.05, 1)


def usual_scatter(courses: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The covariance within a couch position, little swayed by the odd sigh."""
    parts = np.array(
        [np.atleast_2d(np.cov(courses[visit].T, bias=True)) for visit in timeline.visits]
    )
    floor = np.diag(1e-4 * parts.mean(axis=0).diagonal() + 1e-12)
    scatter = parts.mean(axis=0) + floor
    for _ in range(8):
        excess = np.einsum("kl,pkl->p", np.linalg.inv(scatter), parts) / (1.5 * len(scatter))
        scatter = (parts / np.maximum(excess, 1)[:, None, None]).mean(axis=0) + floor
    return scatter


class FreeCourses:
    """Keeps fitted courses in their roles, and says what to expect where slices say little."""

    def __init__(self, timeline: Timeline, spacing: float, trace: np.ndarray | None) -> None:
        self.timeline, self.spacing, self.rate = timeline, spacing, rate_matrix(timeline)
        self.trace = None if trace is None else (trace - trace.mean()) / trace.std()

    def normalised(self, deformation: Deformation) -> Deformation:
        """Unit courses about their mean; the first moves the most tissue, and rises on inhaling."""
        courses = deformation.courses.astype(float)
        breathing = slice(0, LAG)
        scale = np.diag(courses.std(axis=0) + 1e-9)
        axes = np.linalg.cholesky(usual_scatter(courses[:, breathing], self.timeline))
        fields = deformation.fields[breathing, 2].reshape(len(axes), 1, -1)
        if fields.any():
            turn = np.linalg.eigh(
                axes.T @ np.einsum("kai,lai->kl", fields, fields, dtype=float) @ axes
            )[1][:, ::-1]
            turn *= np.where(turn.diagonal() < 0, -1, 1)
            axes = axes @ turn
        scale[breathing, breathing] = axes
        deformation = regauged(deformation, courses.mean(axis=0), scale)
        if len(scale) <= LAG:
            return deformation
        courses, lag = deformation.courses.copy(), self.rate @ deformation.courses[:, MAIN]
        courses[:, LAG] = (lag - lag.mean()) / (lag.std() or 1)
        return replace(deformation, courses=courses)

    def prior(self, deformation: Deformation, weight: float) -> CoursePrior:
        """Heavy-tailed expectations, each as the Gaussian that suits its present residual."""
        timeline, courses = self.timeline, deformation.courses.astype(float)
        moments, count = courses.shape
        every, unit = sparse.eye_array(moments, format="csr"), np.eye(count)
        slabs = np.diff(timeline.positions[:, :2]).ravel() * self.spacing / USUAL_SLAB_MM
        per_moment = np.sqrt(np.minimum(slabs, 1))[timeline.position_of]
        per_visit = np.sqrt(np.add.reduceat(per_moment**2, timeline.positions[:, 2]) / USUAL_FRAMES)
        rows, targets = [], []
        doubt = (1 / visibility(deformation, timeline)) ** T('doubt', 0)

        def expect(
            over: sparse.csr_array,
            mix: np.ndarray,
            target: np.ndarray | float,
            spread: float,
            share: np.ndarray | float,
        ) -> None:
            miss = (over @ courses @ mix - target) / spread
            firmness = share / spread / np.sqrt(1 + miss**2 / T("nu", 4))
            rows.append(sparse.kron(sparse.diags_array(firmness) @ over, mix[None]))
            targets.append(firmness * target)

        exhales, depths = self._exhales_and_depths(courses[:, MAIN])
        for k in range(min(count, LAG)):
            for over, spreads in (
                (exhales, T("sexh", EXHALE_SPREAD)),
                (depths, T("samp", DEPTH_SPREAD)),
            ):
                expect(over, unit[k], np.median(over @ courses[:, k]), spreads[k], per_visit * (doubt if k == MAIN else 1))
            if timeline.phases is not None:
                by_phase = courses[:, k].reshape(len(slabs), -1)
                usual = np.tile(np.median(by_phase, axis=0), len(slabs))
                expect(every, unit[k], usual, T("hspread", (0.6,2))[k], per_moment)
            if timeline.helical:
                drift = every[by_phase.shape[1] :] - every[: -by_phase.shape[1]]
                expect(drift, unit[k], 0, T("hdrift", HELICAL_DRIFT) * self.spacing, per_moment[0])
        for k in range(count):
            expect(every, unit[k], 0, T("sall", WIDEST_SPREAD), per_moment)
        if count > LAG and T("hyst", 0):
            centred = sparse.block_diag([np.eye(v.stop - v.start) - 1 / (v.stop - v.start) for v in timeline.visits], "csr")
            x, y = (centred @ courses[:, k] for k in (LAG, SECOND))
            w = visibility(deformation, timeline)[timeline.position_of] / (1 + x**2 / 4 + y**2 / 4)
            slope = (w * x) @ y / ((w * x) @ x)
            spread = np.sqrt(np.average((y - slope * x) ** 2, weights=w))
            expect(centred, unit[SECOND] - slope * unit[LAG], 0, spread / T("hyst", 0), per_moment * np.sqrt(doubt**2 - 1 + 1e-3)[timeline.position_of] * doubt[timeline.position_of] ** T('hp', 0))
        if self.trace is not None:
            mix = np.linalg.lstsq(courses, self.trace, rcond=None)[0]
            spread = max(float((self.trace - courses @ mix).std()), T("strace", TRACE_SPREAD))
            expect(every, mix, self.trace, spread, per_moment)
        if count > LEFTOVER:
            known = np.column_stack([np.ones(moments), courses[:, :LEFTOVER]])
            bases = [np.linalg.qr(known[visit])[0].T for visit in timeline.visits]
            expect(sparse.block_diag(bases, "csr"), unit[LEFTOVER], 0, LEFTOVER_OVERLAP, 1)
        design = sparse.csr_array(sparse.vstack(rows))
        return CoursePrior(
            weight * (design.T @ design),
            weight * (design.T @ np.concatenate(targets)),
            self._freedom(courses),
        )

    def _exhales_and_depths(self, main: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """(position, moment): a course's level at that position's exhale, and its swing."""
        exhales, depths = [], []
        for visit in self.timeline.visits:
            swing = main[visit] - main[visit].mean()
            low = swing <= np.quantile(swing, 0.3)
            exhales.append(low[None] / low.sum())
            depths.append(np.eye(1, len(swing), swing.argmax()))
        return sparse.csr_array(sparse.block_diag(exhales)), sparse.csr_array(
            sparse.block_diag(depths)
        )

    def _freedom(self, courses: np.ndarray) -> sparse.csr_array:
        """Every course may change but the lag, which follows the main one."""
        every, unit = sparse.eye_array(len(courses)), np.eye(courses.shape[1])[:, :, None]
        columns = [sparse.kron(every, unit[k]) for k in range(len(unit)) if k != LAG]
        if len(unit) > LAG:
            columns[MAIN] += sparse.kron(
                self.rate / ((self.rate @ courses[:, MAIN]).std() or 1), unit[LAG]
            )
        return sparse.csr_array(sparse.hstack(columns))
