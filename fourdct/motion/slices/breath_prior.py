"""What is expected of fitted surrogates, for the couch positions whose slices say little.

This is P in docs/methods.md. Huang 2024 has no such term.
"""

import copy
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Deformation, SortedHelical, Timeline
from fourdct.motion.optimise.priors import PriorTerms, StudentT, SurrogatePrior
from fourdct.motion.slices.settings import BreathPriorSettings, SliceSettings
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import (
    LEFTOVER,
    MAIN,
    RATE,
    SECOND,
    derivative_matrix,
    reparametrised,
    whitened,
)


def surrogate_count(timeline: Timeline, settings: SliceSettings) -> int:
    """How many surrogates the frames of a usual slab can determine."""
    _, _, first, last = timeline.slabs.T
    count = int(np.searchsorted(settings.least_frames, np.median(last - first), side="right"))
    # Slice by slice, a leftover surrogate would only follow the noise.
    return min(max(count, 1), LEFTOVER if timeline.helical else count)


def position_weights(
    deformation: Deformation, timeline: Timeline, coarse: Stack, by_change: bool
) -> np.ndarray:
    """(couch position): its weight in the representative breath, which is low if little moves.

    That is told by the fields, or `by_change` from frame to frame. The second is for single slices,
    which can trade the size of their surrogates against the fields', and for a rod, whose field is
    alike where it shows and where it does not.
    """
    if not by_change:
        return _visibility(deformation, _heights(timeline))
    changes = np.array([coarse.frames_at(z).var(axis=0).mean() for z in range(len(coarse.table))])
    weights = np.array([changes[low:high].mean() + 1 for low, high in timeline.slice_ranges])
    # A deep breath changes its slices more, and must not count more for that.
    depths = np.array(
        [deformation.surrogates[own, MAIN].var() for own in timeline.moments_by_position]
    )
    # The root keeps the few slices at the diaphragm from deciding alone.
    return np.sqrt(weights / np.maximum(depths / (np.median(depths) + 1e-9), 1))


@dataclass(frozen=True, eq=False)
class BreathGroups:
    """A scan's moments, in groups that each show about one breath."""

    moments: list[slice]
    heights: np.ndarray
    """(group): where it was seen, as a share of the scan's length."""
    whole: np.ndarray
    """(group): how far it is trusted to have a usual exhale and inhale, from 0 to 1."""
    weights: np.ndarray
    """(moment): how much the prior counts there."""
    phases: np.ndarray | None
    """(moment): a label for its phase, if the scan is sorted."""
    breathing: np.ndarray
    """(group): false in a pause, of which only an exhale is expected."""

    @property
    def sizes(self) -> list[int]:
        return [own.stop - own.start for own in self.moments]

    @classmethod
    def of_positions(
        cls,
        timeline: Timeline,
        slice_mm: float,
        settings: BreathPriorSettings,
        breathing: np.ndarray | bool = True,
    ) -> "BreathGroups":
        slabs = np.diff(timeline.slice_ranges).ravel() * slice_mm / settings.usual_slab_mm
        weights, whole = np.sqrt(np.minimum(slabs, 1))[timeline.position_of], np.ones(len(slabs))
        moments, breathing = timeline.moments_by_position, np.broadcast_to(breathing, len(slabs))
        return cls(moments, _heights(timeline), whole, weights, timeline.phases, breathing)

    @classmethod
    def of_runs(cls, scan: SortedHelical, settings: BreathPriorSettings) -> "BreathGroups":
        """Each from one exhale to the next. A short breath is often no breath, but a wobble in the
        scanner's trace, so little is expected of it."""
        period, count = scan.timeline.frame_counts[0], len(scan.centres)
        phases = (np.arange(count) - scan.runs[0]) % period
        edges = np.unique([0, *np.flatnonzero(phases == period // 2), count])
        pace = np.abs(np.gradient(scan.centres))
        pace = ndimage.uniform_filter1d(pace, max(period // 2, 1), mode="nearest") / np.median(pace)
        weights = np.minimum(pace / settings.short_breath, 1) ** settings.short_falloff
        whole = np.minimum.reduceat(weights, edges[:-1]) * (np.diff(edges) > 0.7 * period)
        moments = [slice(*ends) for ends in pairwise(edges)]
        heights = np.array([scan.centres[own].mean() + 0.5 for own in moments])
        heights /= scan.timeline.slice_count
        return cls(moments, heights, whole, weights, phases, np.ones(len(moments), bool))


class BreathPrior:
    """Keeps fitted surrogates in their roles and at unit scale, and gives the prior on them.

    `slice_mm` is the distance between slices, and `trace` (moment) a breathing trace, if any.
    Without `groups`, each couch position is taken to show a breath.
    """

    def __init__(
        self,
        timeline: Timeline,
        slice_mm: float,
        trace: np.ndarray | None,
        settings: BreathPriorSettings,
        groups: BreathGroups | None = None,
    ) -> None:
        self._timeline, self._slice_mm, self._settings = timeline, slice_mm, settings
        self._groups = groups or BreathGroups.of_positions(timeline, slice_mm, settings)
        self._trace = None if trace is None else (trace - trace.mean()) / trace.std()
        self.derivative = derivative_matrix(timeline)
        self._trusted: np.ndarray | None = None

    @property
    def trace_and_rate(self) -> np.ndarray | None:
        """(moment, 2): the surrogates of a driven model, where those could tie slabs together."""
        if self._trace is None or self._timeline.helical or len(self._timeline.positions) < 2:
            return None
        return whitened(np.column_stack([self._trace, self.derivative @ self._trace]))

    def trusting_trace(self) -> "BreathPrior":
        """The same, but with the first two surrogates expected to be mixes of `trace_and_rate`."""
        other = copy.copy(self)
        other._trusted = self.trace_and_rate
        return other

    def normalised(self, deformation: Deformation) -> Deformation:
        """The same motion, with surrogates of unit variance about their mean.

        The first two are turned so that MAIN moves the most tissue along z, and RATE is renewed.
        """
        surrogates, breathing = deformation.surrogates.astype(float), slice(0, RATE)
        breaths = list(compress(self._groups.moments, self._groups.breathing))
        scale = np.diag(surrogates.std(axis=0) + 1e-9)
        axes = np.linalg.cholesky(_usual_covariance(surrogates[:, breathing], breaths))
        along_z = deformation.fields[breathing, 2].reshape(len(axes), 1, -1)
        if along_z.any():
            gram = np.einsum("kai,lai->kl", along_z, along_z, dtype=float)
            turn = np.linalg.eigh(axes.T @ gram @ axes).eigenvectors[:, ::-1]
            turn *= np.where(turn.diagonal() < 0, -1, 1)
            axes = axes @ turn
        scale[breathing, breathing] = axes
        deformation = reparametrised(deformation, surrogates.mean(axis=0), scale)
        if len(scale) <= RATE:
            return deformation
        surrogates = deformation.surrogates.copy()
        lag = self.derivative @ surrogates[:, MAIN]
        surrogates[:, RATE] = (lag - lag.mean()) / (lag.std() or 1)
        return replace(deformation, surrogates=surrogates)

    def as_one_breath(self, surrogates: np.ndarray) -> np.ndarray | None:
        """The surrogates with one value for each phase; None if any breath plainly differs.

        What is left between such breaths is the fit's own error, and mending it would do harm.
        """
        groups, settings = self._groups, self._settings
        if (changes := self._changes(surrogates[:, MAIN])) is None or groups.phases is None:
            return None
        alike = surrogates.copy()
        for phase in np.unique(groups.phases):
            own = groups.phases == phase
            alike[own, :LEFTOVER] = np.median(surrogates[own, :LEFTOVER], axis=0)
        squares = np.square(surrogates - alike)[:, MAIN]
        worst = max(np.sqrt(squares[own].mean()) for own in groups.moments)
        same = np.median(changes) < settings.alike_change and worst < settings.alike_departure
        return alike if same else None

    def slabs_have_parted(self, surrogates: np.ndarray) -> bool:
        """Whether the exhale jumps from one slab to the next, by more than people's do.

        With fields that are still wrong, two slabs can part in the reference. They then share no
        tissue, so that nothing joins them again.
        """
        if self._timeline.helical or len(self._timeline.positions) < 2:
            return False
        exhales, _ = _exhales_and_inhales(surrogates[:, MAIN], self._groups.moments)
        return bool(np.abs(np.diff(exhales @ surrogates[:, MAIN])).max() > self._settings.parted)

    def _changes(self, main: np.ndarray) -> np.ndarray | None:
        """From each moment to its phase in the next breath, if enough breaths tell."""
        phases = self._groups.phases
        period = len(main) if phases is None else len(np.unique(phases))
        if self._timeline.helical or len(main) < self._settings.least_breaths * period:
            return None
        return np.abs(main[period:] - main[:-period])

    def about(
        self,
        deformation: Deformation,
        variance_per_mm3: float,
        settled: bool = False,
        hold: float = 1.0,
    ) -> SurrogatePrior:
        """The prior as a quadratic about this deformation, weighted to suit the residual.

        If `settled`, the breaths have had steps enough to show how much they differ. `hold` is a
        factor on the terms for the main exhale.
        """
        timeline, settings = self._timeline, self._settings
        terms = PriorTerms(surrogates := deformation.surrogates.astype(float))
        moments, count = surrogates.shape
        every, unit = sparse.eye_array(moments, format="csr"), np.eye(count)
        weights = self._groups.weights
        visibility = _visibility(deformation, self._groups.heights)
        self._expect_usual_breaths(terms, visibility, settled, hold)
        for k in range(count):
            spread = settings.leftover if k == LEFTOVER else settings.value_prior
            terms.add(every, unit[k], 0, spread, weights)
        if (trace := self._trace) is not None:
            # The trace is some fixed mix of the surrogates.
            mix = np.linalg.lstsq(surrogates, trace, rcond=None)[0]
            scale = max(float((trace - surrogates @ mix).std()), settings.least_trace_spread)
            terms.add(every, mix, trace, StudentT(scale), weights)
        if self._trusted is not None:
            known = np.column_stack([self._trusted, np.ones(moments)])
            expected = known @ np.linalg.lstsq(known, surrogates[:, :RATE], rcond=None)[0]
            for k, values in enumerate(expected.T):
                terms.add(every, unit[k], values, settings.trusted_trace, weights)
        if count > RATE:
            self._expect_usual_hysteresis(terms, visibility)
        if count > LEFTOVER:
            known = np.column_stack([np.ones(moments), surrogates[:, :LEFTOVER]])
            bases = [np.linalg.qr(known[own]).Q.T for own in timeline.moments_by_position]
            overlaps = sparse.block_diag(bases, "csr")
            terms.add(overlaps, unit[LEFTOVER], 0, settings.leftover_overlap, 1)
        return terms.prior(self.derivative, settings.weight_mm3 * variance_per_mm3)

    def _expect_usual_breaths(
        self, terms: PriorTerms, visibility: np.ndarray, settled: bool, hold: float
    ) -> None:
        """Each breath's exhale, inhale and phases lie near their medians over the scan."""
        groups, settings, surrogates = self._groups, self._settings, terms.surrogates
        every, unit = sparse.eye_array(len(surrogates), format="csr"), np.eye(surrogates.shape[1])
        frames = np.array([np.square(groups.weights[own]).sum() for own in groups.moments])
        per_breath = settings.regularity * groups.whole * np.sqrt(frames / settings.usual_frames)
        exhales, inhales = _exhales_and_inhales(surrogates[:, MAIN], groups.moments)
        variations = settings.helical if self._timeline.helical else settings.slabs
        steadiness = self._steadiness(surrogates[:, MAIN]) if settled else np.ones(len(frames))
        per_breath *= steadiness
        per_moment = groups.weights * np.repeat(steadiness * groups.breathing, groups.sizes)
        heights, slope = self._drift(exhales, visibility)
        level = every - sparse.csr_array(heights[:, None]) @ slope
        for k, variation in enumerate(variations[: len(unit)]):
            if settings.drift:
                terms.add(slope, unit[k], 0, settings.drift, np.median(steadiness))
            levelled = level @ surrogates[:, k]
            # A breath in which little moves is held harder to the usual one.
            weight = per_breath / (np.sqrt(visibility) if k == MAIN else 1)
            for over, spread, expected in (
                (exhales, variation.exhale, hold if k == MAIN else 1),
                (inhales, variation.inhale, groups.breathing),
            ):
                usual = np.median((over @ levelled)[groups.breathing])
                terms.add(over @ level, unit[k], usual, spread, weight * expected)
            if groups.phases is not None:
                labels, which = np.unique(groups.phases, return_inverse=True)
                breathing = np.repeat(groups.breathing, groups.sizes)
                by_phase = [np.median(levelled[breathing & (groups.phases == p)]) for p in labels]
                terms.add(
                    level, unit[k], np.array(by_phase)[which], variation.any_phase, per_moment
                )
            if self._timeline.helical:
                period = self._timeline.frame_counts[0]
                spread = StudentT(settings.helical_drift * self._slice_mm)
                terms.add(every[period:] - every[:-period], unit[k], 0, spread, groups.weights[0])

    def _drift(
        self, exhales: sparse.csr_array, visibility: np.ndarray
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """A straight line through the exhales that were well seen, as a patient settles.

        Gives (moment) the way along the scan, and the row (1, moment) that gives the line's slope.
        """
        groups = self._groups
        weights = (groups.whole * visibility) ** 2 + 1e-9
        heights = groups.heights - np.average(groups.heights, weights=weights)
        few = np.count_nonzero(groups.whole) < self._settings.least_breaths
        # Unsorted frames did better without, and single slices would make a drift up.
        if few or groups.phases is None or self._timeline.helical or not self._settings.drift:
            heights = 0 * heights
        row = weights * heights / (weights @ heights**2 + 1e-9)
        return np.repeat(heights, groups.sizes), sparse.csr_array(row[None]) @ exhales

    def _expect_usual_hysteresis(self, terms: PriorTerms, visibility: np.ndarray) -> None:
        """Where little moves, the chest leads or trails the diaphragm as it does elsewhere."""
        groups, unit = self._groups, np.eye(terms.surrogates.shape[1])
        centred = sparse.block_diag([np.eye(n) - 1 / n for n in groups.sizes], "csr")
        rate, second = (centred @ terms.surrogates[:, k] for k in (RATE, SECOND))
        seen = np.repeat(visibility, groups.sizes)
        robust = seen / (1 + (rate**2 + second**2) / 4)
        slope = (robust * rate) @ second / ((robust * rate) @ rate or 1)
        spread = max(np.sqrt(np.average((second - slope * rate) ** 2, weights=robust)), 1e-3)
        weights = self._settings.regularity * groups.weights * np.sqrt(1 / seen - 1)
        terms.add(centred, unit[SECOND] - slope * unit[RATE], 0, StudentT(spread), weights)

    def _steadiness(self, main: np.ndarray) -> np.ndarray:
        """(group): a factor on its terms, which is above one if each breath is much like the next.

        The slices show that plainly. They hardly show a slow change over the scan, and of such a
        patient none is then expected. A breath that is unlike both its neighbours stays free.
        """
        groups, settings = self._groups, self._settings
        if (changes := self._changes(main)) is None:
            return np.ones(len(groups.moments))
        period = len(main) - len(changes)
        steady = min(settings.steady_change / (np.median(changes) + 1e-9), 100) ** 4
        nearest = np.minimum(np.r_[changes[:period], changes], np.r_[changes, changes[-period:]])
        odd = np.array([np.sqrt(np.square(nearest[own]).mean()) for own in groups.moments])
        most = np.clip(steady, 1, settings.most_steadiness)
        return 1 + (most - 1) / (1 + (odd / settings.odd_change) ** 6)


def _heights(timeline: Timeline) -> np.ndarray:
    return timeline.slice_ranges.mean(axis=1) / timeline.slice_count


def _visibility(deformation: Deformation, heights: np.ndarray) -> np.ndarray:
    """How much moves along z with the main surrogate at those heights, from 0.05 to 1."""
    moving = np.sqrt((deformation.fields[MAIN, 2] ** 2).mean(axis=(1, 2))) + 1e-9
    seen = np.interp(1 + heights * (len(moving) - 3), np.arange(len(moving)), moving)
    return (seen / np.quantile(seen, 0.6)).clip(0.05, 1)


def _usual_covariance(surrogates: np.ndarray, breaths: list[slice]) -> np.ndarray:
    """The covariance within a breath, reweighted so that the odd sigh sways it little."""
    parts = [surrogates[own] - surrogates[own].mean(axis=0) for own in breaths]
    within = np.array([part.T @ part / len(part) for part in parts])
    floor = np.diag(1e-4 * surrogates.var(axis=0) + 1e-12)
    usual = within.mean(axis=0) + floor
    for _ in range(8):
        excess = np.einsum("kl,pkl->p", np.linalg.inv(usual), within) / (1.5 * len(usual))
        usual = (within / np.maximum(excess, 1)[:, None, None]).mean(axis=0) + floor
    return usual


def _exhales_and_inhales(main: np.ndarray, breaths: list[slice]) -> list[sparse.csr_array]:
    """Two matrices (breath, moment), which pick a value at each breath's exhale and inhale."""
    exhales, inhales = [], []
    for own in breaths:
        low = main[own] <= np.quantile(main[own], 0.3)
        exhales.append(low[None] / low.sum())
        inhales.append(np.eye(1, len(low), int(main[own].argmax())))
    return [sparse.csr_array(sparse.block_diag(rows)) for rows in (exhales, inhales)]
