"""What is expected of fitted surrogates, for the couch positions whose slices say little.

This is P in docs/methods.md. Huang 2024 has no such term.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fourdct.data import Acquisition, Deformation, SortedHelical, Timeline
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
)


def surrogate_count(timeline: Timeline, settings: SliceSettings) -> int:
    """How many surrogates the frames of a usual slab can determine."""
    _, _, first, last = timeline.slabs.T
    count = int(np.searchsorted(settings.least_frames, np.median(last - first), side="right"))
    # Slice by slice, a leftover surrogate would only follow the noise.
    return min(max(count, 1), LEFTOVER if timeline.helical else count)


def position_weights(
    deformation: Deformation, acquisition: Acquisition, coarse: Stack
) -> np.ndarray:
    """(couch position): its weight in the representative breath, which is low if little moves."""
    timeline = acquisition.timeline
    if not timeline.helical or isinstance(acquisition, SortedHelical):
        return _visibility(deformation, timeline)
    # Single slices can trade the size of their surrogates against the fields', so the breath is
    # sized where an error would show most.
    starts, _ = timeline.slice_ranges.T
    return np.array([coarse.frames_at(z).var(axis=0).mean() + 1 for z in starts])


class BreathPrior:
    """Keeps fitted surrogates in their roles and at unit scale, and gives the prior on them.

    `slice_mm` is the distance between slices, and `trace` (moment) a breathing trace, if any.
    If the moments are the phases of one breath after another, `period` is their number in a breath.
    """

    def __init__(
        self,
        timeline: Timeline,
        slice_mm: float,
        trace: np.ndarray | None,
        settings: BreathPriorSettings,
        period: int | None = None,
    ) -> None:
        self._period = period
        self._timeline, self._slice_mm, self._settings = timeline, slice_mm, settings
        self._trace = None if trace is None else (trace - trace.mean()) / trace.std()
        self.derivative = derivative_matrix(timeline)

    def normalised(self, deformation: Deformation) -> Deformation:
        """The same motion, with surrogates of unit variance about their mean.

        The first two are turned so that MAIN moves the most tissue along z, and RATE is renewed.
        """
        surrogates, breathing = deformation.surrogates.astype(float), slice(0, RATE)
        scale = np.diag(surrogates.std(axis=0) + 1e-9)
        axes = np.linalg.cholesky(_usual_covariance(surrogates[:, breathing], self._timeline))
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

    def about(self, deformation: Deformation, variance_per_mm3: float) -> SurrogatePrior:
        """The prior as a quadratic about this deformation, weighted to suit the residual."""
        timeline, settings = self._timeline, self._settings
        terms = PriorTerms(surrogates := deformation.surrogates.astype(float))
        moments, count = surrogates.shape
        every, unit = sparse.eye_array(moments, format="csr"), np.eye(count)
        slabs = np.diff(timeline.slice_ranges).ravel() * self._slice_mm / settings.usual_slab_mm
        weights = np.sqrt(np.minimum(slabs, 1))[timeline.position_of]
        visibility = _visibility(deformation, timeline)
        self._expect_usual_breaths(terms, weights, visibility)
        if self._period:
            self._expect_periodic(terms, self._period)
        for k in range(count):
            spread = settings.leftover if k == LEFTOVER else settings.value_prior
            terms.add(every, unit[k], 0, spread, weights)
        if (trace := self._trace) is not None:
            # The trace is some fixed mix of the surrogates.
            mix = np.linalg.lstsq(surrogates, trace, rcond=None)[0]
            scale = max(float((trace - surrogates @ mix).std()), settings.least_trace_spread)
            terms.add(every, mix, trace, StudentT(scale), weights)
        if count > RATE:
            self._expect_usual_hysteresis(terms, settings.regularity * weights, visibility)
        if count > LEFTOVER:
            known = np.column_stack([np.ones(moments), surrogates[:, :LEFTOVER]])
            bases = [np.linalg.qr(known[own]).Q.T for own in timeline.moments_by_position]
            overlaps = sparse.block_diag(bases, "csr")
            terms.add(overlaps, unit[LEFTOVER], 0, settings.leftover_overlap, 1)
        return terms.prior(self.derivative, settings.weight_mm3 * variance_per_mm3)

    def _expect_usual_breaths(
        self, terms: PriorTerms, weights: np.ndarray, visibility: np.ndarray
    ) -> None:
        """Each position's exhale, inhale and phases lie near their medians over the scan."""
        timeline, settings, surrogates = self._timeline, self._settings, terms.surrogates
        every, unit = sparse.eye_array(len(surrogates), format="csr"), np.eye(surrogates.shape[1])
        frames = np.add.reduceat(weights**2, timeline.first_moments)
        per_position = settings.regularity * np.sqrt(frames / settings.usual_frames)
        exhales, inhales = _exhales_and_inhales(surrogates[:, MAIN], timeline)
        variations = settings.helical if timeline.helical else settings.slabs
        for k, variation in enumerate(variations[: len(unit)]):
            # A position in which little moves is held harder to the usual breath.
            weight = per_position / (np.sqrt(visibility) if k == MAIN else 1)
            for over, spread in ((exhales, variation.exhale), (inhales, variation.inhale)):
                terms.add(over, unit[k], np.median(over @ surrogates[:, k]), spread, weight)
            if timeline.phases is not None:
                by_phase = surrogates[:, k].reshape(len(frames), -1)
                usual = np.tile(np.median(by_phase, axis=0), len(frames))
                terms.add(every, unit[k], usual, variation.any_phase, weights)
            if timeline.helical:
                drift = every[by_phase.shape[1] :] - every[: -by_phase.shape[1]]
                spread = StudentT(settings.helical_drift * self._slice_mm)
                terms.add(drift, unit[k], 0, spread, weights[0])

    def _expect_periodic(self, terms: PriorTerms, period: int) -> None:
        """Each moment lies near the median of its phase."""
        surrogates, settings = terms.surrogates, self._settings
        every, unit = sparse.eye_array(len(surrogates), format="csr"), np.eye(surrogates.shape[1])
        for k, variation in enumerate(settings.slabs[: len(unit)]):
            usual = [np.median(surrogates[phase::period, k]) for phase in range(period)]
            target = np.resize(usual, len(surrogates))
            terms.add(every, unit[k], target, variation.any_phase, settings.periodicity)

    def _expect_usual_hysteresis(
        self, terms: PriorTerms, weights: np.ndarray, visibility: np.ndarray
    ) -> None:
        """Where little moves, the chest leads or trails the diaphragm as it does elsewhere."""
        timeline, unit = self._timeline, np.eye(terms.surrogates.shape[1])
        centred = sparse.block_diag([np.eye(n) - 1 / n for n in timeline.frame_counts], "csr")
        rate, second = (centred @ terms.surrogates[:, k] for k in (RATE, SECOND))
        seen = visibility[timeline.position_of]
        robust = seen / (1 + (rate**2 + second**2) / 4)
        slope = (robust * rate) @ second / ((robust * rate) @ rate or 1)
        spread = StudentT(
            max(np.sqrt(np.average((second - slope * rate) ** 2, weights=robust)), 1e-3)
        )
        mix = unit[SECOND] - slope * unit[RATE]
        terms.add(centred, mix, 0, spread, weights * np.sqrt(1 / seen - 1))


def _visibility(deformation: Deformation, timeline: Timeline) -> np.ndarray:
    """(couch position): how much it moves along z with the main surrogate, from 0.05 to 1."""
    moving = np.sqrt((deformation.fields[MAIN, 2] ** 2).mean(axis=(1, 2))) + 1e-9
    share = timeline.slice_ranges.mean(axis=1) / timeline.slice_count
    seen = np.interp(1 + share * (len(moving) - 3), np.arange(len(moving)), moving)
    return (seen / np.quantile(seen, 0.6)).clip(0.05, 1)


def _usual_covariance(surrogates: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The covariance within a couch position, reweighted so that the odd sigh sways it little."""
    positions = timeline.moments_by_position
    parts = np.array([np.atleast_2d(np.cov(surrogates[own].T, bias=True)) for own in positions])
    floor = np.diag(1e-4 * parts.mean(axis=0).diagonal() + 1e-12)
    usual = parts.mean(axis=0) + floor
    for _ in range(8):
        excess = np.einsum("kl,pkl->p", np.linalg.inv(usual), parts) / (1.5 * len(usual))
        usual = (parts / np.maximum(excess, 1)[:, None, None]).mean(axis=0) + floor
    return usual


def _exhales_and_inhales(main: np.ndarray, timeline: Timeline) -> list[sparse.csr_array]:
    """Two matrices (position, moment), which pick a value at each position's exhale and inhale."""
    exhales, inhales = [], []
    for own in timeline.moments_by_position:
        low = main[own] <= np.quantile(main[own], 0.3)
        exhales.append(low[None] / low.sum())
        inhales.append(np.eye(1, len(low), int(main[own].argmax())))
    return [sparse.csr_array(sparse.block_diag(rows)) for rows in (exhales, inhales)]
