"""One Gauss-Newton step for the fields and the surrogates together, by conjugate gradients.

It takes the place of the gradient and hypergradient steps of Huang 2024, eq. 5-10.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fourdct.data import Deformation
from fourdct.kernels.separable import along
from fourdct.motion.optimise.priors import SurrogatePrior
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.spline import basis

F32 = np.float32
Pair = tuple[np.ndarray, np.ndarray]
"""A vector over the unknowns: its part for the coefficients (z, surrogate and axis, y, x), and its
part for the surrogates (moment, surrogate)."""
SPLINE_OVERLAP = 0.15
"""Turns a Hessian that is summed under a spline into about its coefficient's diagonal entry."""
# These three shape only the preconditioners, and so how fast the conjugate gradients converge.
REGULARISER_OVERLAP = 0.4
"""A like factor on the regulariser's diagonal, for the neighbours that it couples."""
COVARIANCE_FLOOR = 0.01
"""Added to each surrogate's variance, for the planes in which it hardly varies."""
ABSORBED_SHARE = 0.9
"""The share of a run's mean shift that the reference is taken to absorb. At 1 it is singular."""


class Linearisation(ABC):
    """The Gauss-Newton model of a data term about one deformation.

    This is all that a step needs to know of how the scan saw the patient. J is the Jacobian of the
    model's data, and r the residual. Both are summed in cells, which have the given `centres`.
    """

    surrogate_blocks: np.ndarray
    """(moment, surrogate, surrogate): the blocks of J'J for each moment's own values."""
    absorbed_runs: list[slice]
    """Runs of moments whose common shift the reference would absorb."""

    def __init__(self, deformation: Deformation, centres: Sequence[np.ndarray]) -> None:
        self._bases = [basis(deformation.control_grid, axis, centres[axis]) for axis in range(3)]
        self._adjoints = [matrix.T.tocsr() for matrix in self._bases]

    @abstractmethod
    def descent(self) -> Pair:
        """J'r, which is half the negative gradient."""

    @abstractmethod
    def product(self, d_fields: np.ndarray, d_surrogates: np.ndarray) -> Pair:
        """J'J times a change."""

    @abstractmethod
    def hessian_diagonal(self) -> np.ndarray:
        """(z, axis, y, x): that of J'J for a displacement, summed under each control point."""

    def _at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        x, y, z = self._bases
        return along(z, along(y, along(x, coefficients, 3), 2), 0)

    def _at_control_points(self, values: np.ndarray) -> np.ndarray:
        x, y, z = self._adjoints
        return along(x, along(y, along(z, values, 0), 2), 3)


class GaussNewton:
    """The normal equations of a data term, a regulariser and a prior.

    Without a `prior`, the surrogates are held fixed. `damping` is Marquardt's, for the surrogates.
    """

    def __init__(
        self,
        data: Linearisation,
        deformation: Deformation,
        regulariser: Regulariser,
        prior: SurrogatePrior | None,
        damping: float,
    ) -> None:
        self._data, self._regulariser, surrogates = data, regulariser, deformation.surrogates
        (fields, values), (field_costs, value_costs) = data.descent(), regulariser.gradient()
        on_surrogates = values - value_costs
        self._for_fields = _field_preconditioner(data, regulariser)
        self._for_surrogates: Callable[[np.ndarray], np.ndarray] = np.zeros_like
        self._matrix = sparse.csr_array((surrogates.size,) * 2)
        if prior is not None:
            on_surrogates.flat += prior.target - prior.matrix @ surrogates.ravel()
            self._matrix = prior.matrix + damping * _block_diagonal(data.surrogate_blocks)
            blocks = data.surrogate_blocks + regulariser.surrogate_blocks()
            damped = replace(prior, matrix=self._matrix)
            self._for_surrogates = _surrogate_preconditioner(blocks, data.absorbed_runs, damped)
        self.descent: Pair = fields - field_costs, on_surrogates
        """Half the negative gradient of the whole objective."""

    def solve(self, right_side: Pair, iterations: int) -> Pair:
        """Solves the equations roughly, and overwrites `right_side`."""
        return _conjugate_gradients(self._product, self._precondition, right_side, iterations)

    def _product(self, change: Pair) -> Pair:
        (a, b), (c, d) = self._data.product(*change), self._regulariser.product(*change)
        return np.add(a, c, out=a), b + d + (self._matrix @ change[1].ravel()).reshape(b.shape)

    def _precondition(self, residual: Pair) -> Pair:
        return self._for_fields(residual[0]), self._for_surrogates(residual[1])


def changed(
    deformation: Deformation, d_fields: np.ndarray, d_surrogates: np.ndarray
) -> Deformation:
    return replace(
        deformation,
        surrogates=(deformation.surrogates + d_surrogates).astype(F32),
        fields=deformation.fields + d_fields.swapaxes(0, 1).reshape(deformation.fields.shape),
    )


def _field_preconditioner(
    data: Linearisation, regulariser: Regulariser
) -> Callable[[np.ndarray], np.ndarray]:
    """A Jacobi preconditioner, after mixing each plane's surrogates to uncouple them."""
    nz, count, _ = regulariser.covariance.shape
    plain = regulariser.field_weights.T[..., None] * np.eye(count)
    covariance = regulariser.covariance[:, None] + COVARIANCE_FLOOR * np.eye(count)
    root = np.linalg.inv(np.linalg.cholesky(covariance + plain))
    spectrum, axes = np.linalg.eigh(root @ covariance @ root.swapaxes(2, 3))
    axes = (root.swapaxes(2, 3) @ axes).astype(F32)
    seen = spectrum[..., None] * SPLINE_OVERLAP * data.hessian_diagonal().reshape(nz, 3, 1, -1)
    penalised = REGULARISER_OVERLAP * regulariser.diagonal.reshape(nz, 3, 1, -1)
    inverse = (1 / (seen + penalised)).astype(F32)

    def apply(residual: np.ndarray) -> np.ndarray:
        out = np.empty_like(residual)
        old, new = (v.reshape(nz, count, 3, -1).swapaxes(1, 2) for v in (residual, out))
        np.matmul(axes, (axes.swapaxes(2, 3) @ old) * inverse, out=new)
        return out

    return apply


def _surrogate_preconditioner(
    blocks: np.ndarray, absorbed_runs: list[slice], prior: SurrogatePrior
) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse Hessian for fixed fields, if the reference absorbs most of each run's mean shift.

    It is projected, so that the conjugate gradients keep to the prior's constraints.
    """
    parts, count = [], blocks.shape[1]
    for run in absorbed_runs:
        column = blocks[run].reshape(-1, count)
        absorbed = column @ np.linalg.pinv(blocks[run].sum(axis=0), hermitian=True) @ column.T
        parts.append(-ABSORBED_SHARE * absorbed)
    matrix = prior.matrix + _block_diagonal(blocks)
    if parts:
        matrix += sparse.block_diag(parts)
    solver = splu(sparse.csc_array(prior.basis.T @ matrix @ prior.basis))
    reduce = prior.basis.T.tocsr()
    constraints = reduce @ prior.constraints
    responses = solver.solve(constraints)
    multipliers = np.linalg.pinv(constraints.T @ responses, hermitian=True) @ responses.T

    def apply(residual: np.ndarray) -> np.ndarray:
        reduced = reduce @ residual.ravel()
        change = solver.solve(reduced) - responses @ (multipliers @ reduced)
        return (prior.basis @ change).reshape(-1, count)

    return apply


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def _conjugate_gradients(
    product: Callable[[Pair], Pair], precondition: Callable[[Pair], Pair], residual: Pair, most: int
) -> Pair:
    def dot(a: Pair, b: Pair) -> float:
        # Not BLAS: a threaded sum would make the result depend on the thread count.
        return float(np.einsum("zcyx,zcyx->z", a[0], b[0]).sum(dtype=float) + (a[1] * b[1]).sum())

    solution = np.zeros_like(residual[0]), np.zeros_like(residual[1])
    direction = precondition(residual)
    size = initial = dot(residual, direction)
    for _ in range(most):
        if not size > 1e-8 * initial:
            break
        image = product(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        for x, r, p, q in zip(solution, residual, direction, image, strict=True):
            x += size / curvature * p
            r -= size / curvature * q
        fresh = precondition(residual)
        size, old = dot(residual, fresh), size
        for z, p in zip(fresh, direction, strict=True):
            z += size / old * p
        direction = fresh
    return solution
