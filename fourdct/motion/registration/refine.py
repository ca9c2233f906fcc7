"""The motion model of `fit-motion-model`, fitted against a reference that is held fixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Timeline
from fourdct.motion.optimise.gauss_newton import SurrogatePrior, step
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.registration.reference import ReferenceVolume
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.linearisation import SliceLinearisation
from fourdct.motion.slices.solver import Solver, Stage
from fourdct.motion.stack import Stack, pyramid
from fourdct.motion.surrogates import LAG, FreeSurrogates
from fourdct.progress import progress


class Pass(NamedTuple):
    stage: Stage
    stiffness: float
    """As a share of that of `fit-motion-model`."""
    discount: float | None = None
    """For `SliceDataTerm.discount`. If None, the surrogates are settled and only the fields change."""


IN_STEP = [
    Pass(Stage(4, 16, 24, 24, 2, 4, 40), 0.1, 1),
    Pass(Stage(4, 16, 16, 24, 4, 10, 100), 0.1, 1.5),
    Pass(Stage(1, 4, 8, 24, 4, 7, 60), 0.1, 1.5),
]
"""Only smoothness along z says how deep each position's breath was, and faintly. So these passes
take many steps, and discount the places where no spline fits: those would bend the surrogates."""
FIELDS_ONLY = [Pass(Stage(4, 16, 16, 24, 0, 3, 15), 1), Pass(Stage(2, 8, 12, 24, 0, 2, 15), 1)]
POLISH = [Pass(Stage(1, 4, 4, 24, 4, 4, 15), 1)]
KNOT_Z_MM, THIN_MM = 24.0, 80.0
OFFSET_STIFFNESS = 1.0
"""Of what no state of breathing explains of the reference. A set-up shift costs nothing."""
PRIOR_WEIGHT = 0.3
"""As a share of that of `fit-motion-model`."""


def refine(
    stack: Stack,
    hold: ReferenceVolume,
    timeline: Timeline,
    start: Deformation,
    free: FreeSurrogates | None,
) -> Deformation:
    """The last surrogate of `start` is 1 throughout, and stays so; the others too, unless `free`."""
    passes = (IN_STEP if free else FIELDS_ONLY) + POLISH
    solver = _AnchoredSolver(timeline, start, free)
    solver.sparsity = max(stack.grid.spacing[2] / hold.thickness, 1) ** 0.5
    # Few slices cannot say how the motion changes along z, so it is carried on beside them.
    length = np.ptp(stack.grid.box[2])
    control_z_mm = KNOT_Z_MM * max(THIN_MM / length, 1)
    solver.thinness = min(length / THIN_MM, 1) ** 1.5
    stacks = pyramid(stack, [each.stage.pixel_mm for each in passes])
    for each, pixels in progress(list(zip(passes, stacks, strict=True)), "refining"):
        level = SliceDataTerm(pixels, timeline, each.stage.cell_mm, True, hold.like(pixels).blurred)
        solver.now = each
        solver.run(level, replace(each.stage, control_z_mm=control_z_mm))
    solver.check(level)
    return solver.deformation


def _about(deformation: Deformation, state: np.ndarray) -> Deformation:
    """The same motion, with the first surrogates counted from `state`."""
    shift = np.pad(state, (0, len(deformation.fields) - len(state))).astype(np.float32)
    fields, density = deformation.fields.copy(), deformation.density.copy()
    for values in (fields, density):
        values[-1] += np.tensordot(shift, values, 1)
    return Deformation(deformation.surrogates - shift, fields, density, deformation.control_grid)


class _AnchoredSolver(Solver):
    """The last field leads from the mean state to the reference."""

    now: Pass
    thinness: float
    """The penalty acts all along the control points, however few slices there are to resist it."""
    sparsity: float
    """Slices with gaps between them show less, so what is expected counts for more."""

    def measure(self, level: SliceDataTerm) -> None:
        super().measure(level)
        if self.now.discount:
            level.discount(self.now.discount)

    @property
    def _breathing(self) -> Deformation:
        whole = self.deformation
        return Deformation(
            whole.surrogates[:, :-1], whole.fields[:-1], whole.density[:-1], whole.control_grid
        )

    def _normalise(self, free: FreeSurrogates) -> None:
        whole = _about(self.deformation, self._breathing.surrogates.mean(axis=0))
        part = free.normalised(self._breathing)
        self.deformation = Deformation(
            np.column_stack([part.surrogates, whole.surrogates[:, -1]]),
            np.concatenate([part.fields, whole.fields[-1:]]),
            np.concatenate([part.density, whole.density[-1:]]),
            whole.control_grid,
        )

    def _stepped(
        self,
        level: SliceDataTerm,
        stiffness: float,
        extra: np.ndarray,
        prior: SurrogatePrior | None,
        iterations: int,
    ) -> Deformation:
        """About the state that is most like the reference, so that the last field has least to do.

        That field's stiffness then tells how far each couch position's exhale was from it.
        """
        grid = level.stack.grid
        stiffness *= self.now.stiffness * self.sparsity * self.thinness
        state = self._state_of_reference() if self.free else np.zeros(0)
        anchored = _about(self.deformation, state)
        offset = np.full(3, OFFSET_STIFFNESS if self.free else 0.01)
        regulariser = Regulariser(
            anchored, self.timeline, grid, stiffness, np.vstack([extra, offset]), True
        )
        if prior is None or self.now.discount is None:
            prior = None
        else:
            shifts = self._breathing.surrogates - anchored.surrogates[:, :-1]
            prior = _with_constant(prior, shifts, PRIOR_WEIGHT * self.sparsity)
        misfit = SliceLinearisation(level, anchored)
        return _about(step(misfit, anchored, regulariser, prior, self.damping, iterations), -state)

    def _state_of_reference(self) -> np.ndarray:
        fields = self.deformation.fields
        ways = min(len(fields) - 1, LAG)
        chosen = fields[[*range(ways), -1]]
        shears = [np.diff(chosen, axis=axis).reshape(ways + 1, -1) for axis in (2, 3, 4)]
        gram = np.sum([np.einsum("ki,li->kl", s, s, dtype=float) for s in shears], axis=0)
        ridge = (1e-3 * gram[-1, -1] + 1e-9) * np.eye(ways)
        return -np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])


def _with_constant(prior: SurrogatePrior, shifts: np.ndarray, weight: float) -> SurrogatePrior:
    """For surrogates that are less by `shifts` (moment, surrogate), and one more that may not change."""
    moments, count = shifts.shape
    into = sparse.csr_array(sparse.kron(sparse.eye_array(moments), np.eye(count + 1, count)))
    return replace(
        prior,
        matrix=weight * into @ prior.matrix @ into.T,
        target=weight * into @ (prior.target - prior.matrix @ shifts.ravel()),
        freedom=into @ prior.freedom,
        pins=into @ prior.pins,
    )
