"""What is expected of the surrogates, for the couch positions whose slices say little.

Huang 2024 has no such term. Spreads are in standard deviations of a usual breath's surrogate, and a
pair of habits is for the main and the second surrogate.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Timeline
from fourdct.motion.optimise.gauss_newton import SurrogatePrior
from fourdct.motion.surrogates import LAG, LEFTOVER, MAIN, SECOND, FreeSurrogates, visibility


class Spread(NamedTuple):
    size: float
    degrees: float = 4
    """Of Student's t: a sigh is rare, but not impossible."""


class Habits(NamedTuple):
    """How far a position's exhale level, its depth and its every phase stray from the usual."""

    exhale: Spread
    depth: Spread
    phase: Spread


SLAB_HABITS = (
    Habits(Spread(0.1), Spread(0.3), Spread(0.6)),
    Habits(Spread(0.7), Spread(1.5), Spread(2.0)),
)
HELICAL_HABITS = (
    Habits(Spread(0.07, np.inf), Spread(0.3), Spread(0.6)),
    Habits(Spread(0.1, np.inf), Spread(1.5, np.inf), Spread(0.6, np.inf)),
)
"""No seams tie single slices together. With heavy tails they would drift apart, and the second
surrogate would grow to stand in for detail that the main field lacks."""
TRACE_SPREAD, WIDEST_SPREAD = 0.1, Spread(3.0)
LEFTOVER_SPREAD, LEFTOVER_OVERLAP = Spread(0.7), Spread(0.1)
FIXED_LEFTOVER_SPREAD, FIXED_HABITS = Spread(0.5, np.inf), 0.55
"""A fixed reference says more about each breath. But it cannot absorb what no spline fits, and
with heavy tails the leftover surrogate would swell to do so."""
HELICAL_DRIFT = 0.05
"""Between slices 1 mm apart."""
USUAL_FRAMES, USUAL_SLAB_MM = 14, 24.0


class Expectations:
    """Heavy-tailed expectations, each as the Gaussian that suits its present residual."""

    def __init__(self, surrogates: np.ndarray) -> None:
        self.surrogates = surrogates
        self.rows: list[sparse.csr_array] = []
        self.targets: list[np.ndarray] = []

    def add(
        self,
        over: sparse.csr_array,
        mix: np.ndarray,
        target: np.ndarray | float,
        spread: Spread,
        share: np.ndarray | float,
    ) -> None:
        """Expects `over @ surrogates @ mix` to be `target`; `share` scales each row's firmness."""
        miss = (over @ self.surrogates @ mix - target) / spread.size
        firmness = share / spread.size / np.sqrt(1 + miss**2 / spread.degrees)
        self.rows.append(sparse.kron(sparse.diags_array(firmness) @ over, mix[None]))
        self.targets.append(firmness * target)

    def prior(self, rate: sparse.csr_array, weight: float, unpinned: int = -1) -> SurrogatePrior:
        """A surrogate is `unpinned` if its field is not free to undo a change of it."""
        free = np.arange(self.surrogates.shape[1]) != unpinned
        design = sparse.csr_array(sparse.vstack(self.rows))
        return SurrogatePrior(
            weight * (design.T @ design),
            weight * (design.T @ np.concatenate(self.targets)),
            _freedom(self.surrogates, rate),
            _gauge_pins(self.surrogates * free),
        )


def surrogate_prior(
    free: FreeSurrogates, deformation: Deformation, weight: float
) -> SurrogatePrior:
    timeline, surrogates = free.timeline, deformation.surrogates.astype(float)
    moments, count = surrogates.shape
    every, unit = sparse.eye_array(moments, format="csr"), np.eye(count)
    slabs = np.diff(timeline.positions[:, :2]).ravel() * free.spacing / USUAL_SLAB_MM
    per_moment = np.sqrt(np.minimum(slabs, 1))[timeline.position_of]
    per_visit = np.sqrt(np.add.reduceat(per_moment**2, timeline.positions[:, 2]) / USUAL_FRAMES)
    # A position in which little moves is held harder to the usual breath.
    seen, habitual = visibility(deformation, timeline), FIXED_HABITS if free.fixed else 1.0
    expected = Expectations(surrogates)

    exhales, depths = _exhales_and_depths(surrogates[:, MAIN], timeline)
    for k, habits in enumerate((HELICAL_HABITS if timeline.helical else SLAB_HABITS)[:count]):
        share = habitual * per_visit / (np.sqrt(seen) if k == MAIN else 1)
        for over, spread in ((exhales, habits.exhale), (depths, habits.depth)):
            expected.add(over, unit[k], np.median(over @ surrogates[:, k]), spread, share)
        if timeline.phases is not None:
            by_phase = surrogates[:, k].reshape(len(slabs), -1)
            usual = np.tile(np.median(by_phase, axis=0), len(slabs))
            expected.add(every, unit[k], usual, habits.phase, per_moment)
        if timeline.helical:
            drift = every[by_phase.shape[1] :] - every[: -by_phase.shape[1]]
            expected.add(drift, unit[k], 0, Spread(HELICAL_DRIFT * free.spacing), per_moment[0])
    for k in range(count):
        spread = (
            (FIXED_LEFTOVER_SPREAD if free.fixed else LEFTOVER_SPREAD)
            if k == LEFTOVER
            else WIDEST_SPREAD
        )
        expected.add(every, unit[k], 0, spread, per_moment)
    if free.trace is not None:
        mix = np.linalg.lstsq(surrogates, free.trace, rcond=None)[0]
        spread = Spread(max(float((free.trace - surrogates @ mix).std()), TRACE_SPREAD))
        expected.add(every, mix, free.trace, spread, per_moment)
    if count > LAG:
        _expect_hysteresis(expected, timeline, seen, habitual * per_moment)
    if count > LEFTOVER:
        known = np.column_stack([np.ones(moments), surrogates[:, :LEFTOVER]])
        bases = [np.linalg.qr(known[visit])[0].T for visit in timeline.moments_by_position]
        expected.add(sparse.block_diag(bases, "csr"), unit[LEFTOVER], 0, LEFTOVER_OVERLAP, 1)
    return expected.prior(free.rate, weight)


def _exhales_and_depths(main: np.ndarray, timeline: Timeline) -> list[sparse.csr_array]:
    """(position, moment): they pick a surrogate's level at each position's exhale and inhale."""
    exhales, depths = [], []
    for visit in timeline.moments_by_position:
        low = main[visit] <= np.quantile(main[visit], 0.3)
        exhales.append(low[None] / low.sum())
        depths.append(np.eye(1, len(low), int(main[visit].argmax())))
    return [sparse.csr_array(sparse.block_diag(rows)) for rows in (exhales, depths)]


def _expect_hysteresis(
    expected: Expectations, timeline: Timeline, seen: np.ndarray, share: np.ndarray
) -> None:
    """Where little moves, the chest leads or trails the diaphragm as it does elsewhere."""
    sizes = np.diff(timeline.positions[:, 2:]).ravel()
    centred = sparse.block_diag([np.eye(size) - 1 / size for size in sizes], "csr")
    rate, second = (centred @ expected.surrogates[:, k] for k in (LAG, SECOND))
    seen = seen[timeline.position_of]
    weights = seen / (1 + (rate**2 + second**2) / 4)
    slope = (weights * rate) @ second / ((weights * rate) @ rate or 1)
    spread = Spread(max(np.sqrt(np.average((second - slope * rate) ** 2, weights=weights)), 1e-3))
    unit = np.eye(expected.surrogates.shape[1])
    expected.add(
        centred, unit[SECOND] - slope * unit[LAG], 0, spread, share * np.sqrt(1 / seen - 1)
    )


def _freedom(surrogates: np.ndarray, rate: sparse.csr_array) -> sparse.csr_array:
    """Every surrogate may change but the lag, which follows the main one."""
    every, unit = sparse.eye_array(len(surrogates)), np.eye(surrogates.shape[1])[:, :, None]
    columns = [sparse.kron(every, unit[k]) for k in range(len(unit)) if k != LAG]
    if len(unit) > LAG:
        columns[MAIN] += sparse.kron(rate / ((rate @ surrogates[:, MAIN]).std() or 1), unit[LAG])
    return sparse.csr_array(sparse.hstack(columns))


def _gauge_pins(surrogates: np.ndarray) -> np.ndarray:
    """Shifting, scaling or mixing whole surrogates, which the fields or the reference could undo.

    The slices do not resist these changes, so a step along them would grow without bound.
    """
    known, unit = (
        np.column_stack([surrogates, np.ones(len(surrogates))]),
        np.eye(surrogates.shape[1]),
    )
    pins = [
        np.outer(other, unit[k]).ravel()
        for k in range(len(unit))
        for role, other in enumerate(known.T)
        # The main surrogate may slide in time, since the lag then follows it.
        if k != LAG and not (k == MAIN and role == LAG < len(unit))
    ]
    return np.array(pins).T
