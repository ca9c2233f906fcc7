"""The slice model of `fit-motion-model`, fitted against a reference that is held fixed."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Timeline
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.optimise.priors import SurrogatePrior
from fourdct.motion.registration.reference import (
    ReferenceVolume,
    bends_of,
    lacking_sharpness,
    sharpened,
)
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.slices.breath_prior import BreathPrior
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.settings import SliceSettings, Stage
from fourdct.motion.slices.solver import Solver
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import RATE
from fourdct.motion.warp import Reference, render
from fourdct.progress import progress
from fourdct.threads import in_threads

_SHARPNESS_SLICES = 9


def refine(
    stack: Stack,
    reference: ReferenceVolume,
    timeline: Timeline,
    starts: list[Deformation],
    prior: BreathPrior | None,
    settings: RegistrationSettings,
) -> Deformation:
    """Improves the best of the `starts` coarse to fine, against the slices' own pixels.

    Its last surrogate is 1 and stays so. Without a `prior`, the others are held fixed too.
    """
    stages = settings.model.stages + settings.polish_stages if prior else settings.field_stages
    # Slices with gaps between them show less, so the regulariser and the prior count for more.
    sparsity = max(stack.grid.spacing[2] / reference.thickness, 1) ** settings.gap_power
    # Few slices cannot say how the motion changes along z, so it is carried on beside them. And
    # the regulariser acts all along the control grid, however few slices there are to resist it.
    length, thin = np.ptp(stack.grid.box[2]), settings.thin_mm
    stretch, thinness = max(thin / length, 1), min(length / thin, 1) ** settings.thin_power
    start = _best_of(starts, stack, reference, timeline, settings.model)
    solver = _OffsetSolver(timeline, start, prior, settings, settings.prior_factor * sparsity)
    for index, stage in enumerate(progress(stages, "refining"), 1):
        pixels, factor = stack.near(stage.pixel_mm), stage.regularisation * sparsity * thinness
        stage = replace(stage, control_z_mm=stage.control_z_mm * stretch, regularisation=factor)
        fixed = reference.like(pixels).blurred
        if index == len(stages):
            fixed = _as_sharp_as(pixels, fixed, timeline, solver.deformation)
        term = SliceDataTerm(pixels, timeline, stage, settings.model, fixed=fixed)
        solver.run(term, stage)
    solver.evaluate_or_reject(term)
    return solver.deformation


def _best_of(
    starts: list[Deformation],
    stack: Stack,
    reference: ReferenceVolume,
    timeline: Timeline,
    settings: SliceSettings,
) -> Deformation:
    stack = stack.near(settings.survey_pixel_mm)
    term = SliceDataTerm(stack, timeline, settings.judging, settings, reference.like(stack).blurred)

    def misfit(start: Deformation) -> float:
        term.evaluate(start, np.ones(timeline.count), settings.data_term.first_huber_hu)
        return term.variance

    return min(starts, key=misfit)


def _as_sharp_as(
    stack: Stack, reference: Reference, timeline: Timeline, deformation: Deformation
) -> Reference:
    """Matches the reference's sharpness to the slices'. Else the fields would do so, by squeezing
    or stretching every edge, and interpolation alone blurs enough for that."""
    z_indices, frames = np.nonzero(stack.table >= 0)
    firsts = np.repeat(timeline.first_moments, np.diff(timeline.slice_ranges).ravel())

    def factor(index: int) -> float:
        z, frame = z_indices[index], frames[index]
        state = deformation.surrogates[firsts[z] + frame, None]
        model = render(reference, deformation, state, stack.grid.part(np.s_[z : z + 1, :, :]))[0]
        residuals = np.subtract(stack.pixels[stack.table[z, frame]], model, dtype=np.float32)
        return lacking_sharpness(bends_of(model), residuals)

    # The median, as a slice that does not fit makes the reference seem too sharp.
    factors = in_threads(factor, spread_evenly(len(frames), _SHARPNESS_SLICES).tolist())
    return sharpened(reference, float(np.median(factors)))


def _about(deformation: Deformation, state: np.ndarray) -> Deformation:
    """The same motion, with the first surrogates counted from `state`."""
    shift = np.pad(state, (0, len(deformation.fields) - len(state))).astype(np.float32)
    fields, density = deformation.fields.copy(), deformation.density.copy()
    for values in (fields, density):
        values[-1] += np.tensordot(shift, values, 1)
    return Deformation(deformation.surrogates - shift, fields, density, deformation.control_grid)


class _OffsetSolver(Solver):
    """Has one more field, the offset, which leads from the mean state to the reference."""

    def __init__(
        self,
        timeline: Timeline,
        start: Deformation,
        prior: BreathPrior | None,
        settings: RegistrationSettings,
        prior_factor: float,
    ) -> None:
        super().__init__(timeline, start, prior, settings.model)
        self._prior_factor = prior_factor
        self._offset_weight = settings.offset_weight if prior else settings.free_offset_weight

    @property
    def _breathing(self) -> Deformation:
        whole = self.deformation
        return Deformation(
            whole.surrogates[:, :-1], whole.fields[:-1], whole.density[:-1], whole.control_grid
        )

    def _normalised(self, prior: BreathPrior) -> Deformation:
        whole = _about(self.deformation, self._breathing.surrogates.mean(axis=0))
        part = prior.normalised(self._breathing)
        return Deformation(
            np.column_stack([part.surrogates, whole.surrogates[:, -1]]),
            np.concatenate([part.fields, whole.fields[-1:]]),
            np.concatenate([part.density, whole.density[-1:]]),
            whole.control_grid,
        )

    def _stepped(
        self,
        start: Deformation,
        term: SliceDataTerm,
        stage: Stage,
        weight: float,
        field_weights: np.ndarray,
        prior: SurrogatePrior | None,
    ) -> Deformation:
        """Steps about the state that is most like the reference, where the offset is least.

        The offset's regulariser then tells how far each couch position's exhale was from it.
        """
        state = self._state_of_reference() if self._prior else np.zeros(0)
        anchored = _about(start, state)
        if prior is not None:
            shifts = self._breathing.surrogates - anchored.surrogates[:, :-1]
            prior = _with_constant(prior, shifts, self._prior_factor)
        field_weights = np.vstack([field_weights, np.full(3, self._offset_weight)])
        return _about(super()._stepped(anchored, term, stage, weight, field_weights, prior), -state)

    def _state_of_reference(self) -> np.ndarray:
        """The values of the breathing surrogates that leave the least shear in the offset."""
        fields = self.deformation.fields
        ways = min(len(fields) - 1, RATE)
        chosen = fields[[*range(ways), -1]]
        shears = [np.diff(chosen, axis=axis).reshape(ways + 1, -1) for axis in (2, 3, 4)]
        gram = np.sum([np.einsum("ki,li->kl", s, s, dtype=float) for s in shears], axis=0)
        ridge = (1e-3 * gram[-1, -1] + 1e-9) * np.eye(ways)
        return -np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])


def _with_constant(prior: SurrogatePrior, shifts: np.ndarray, weight: float) -> SurrogatePrior:
    """The prior for surrogates that are less by `shifts`, and one more that may not change."""
    moments, count = shifts.shape
    into = sparse.csr_array(sparse.kron(sparse.eye_array(moments), np.eye(count + 1, count)))
    return SurrogatePrior(
        weight * into @ prior.matrix @ into.T,
        weight * into @ (prior.target - prior.matrix @ shifts.ravel()),
        into @ prior.basis,
        into @ prior.constraints,
    )
