"""One Gauss-Newton step for the fields and the surrogates together.

It takes the place of the gradient and hypergradient steps of Huang 2024, eq. 5-10.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fourdct.data import Deformation
from fourdct.kernels.separable import along
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.spline import basis

F32 = np.float32
Pair = tuple[np.ndarray, np.ndarray]
"""Something for the coefficients (z, surrogate and axis, y, x), and for the surrogates."""


@dataclass(frozen=True, eq=False)
class SurrogatePrior:
    """What is known of the surrogates, flattened: a penalty s' matrix s - 2 target' s."""

    matrix: sparse.csr_array
    target: np.ndarray
    freedom: sparse.csr_array
    """Its columns span the changes that are allowed."""
    pins: np.ndarray
    """A change must also be orthogonal to each of its columns."""


class Linearisation(ABC):
    """A Gauss-Newton model of how badly a deformation explains a scan.

    This is all that depends on how the scan saw the patient. Its curvature is summed in cells,
    whose centres along x, y and z are given.
    """

    surrogate_blocks: np.ndarray
    """(moment, surrogate, surrogate): the curvature for each moment's own values."""
    moments_by_position: list[slice]
    """Runs of moments whose common shift the reference would follow."""

    def __init__(self, deformation: Deformation, centres: Sequence[np.ndarray]) -> None:
        self.spread = [basis(deformation.control_grid, axis, centres[axis]) for axis in range(3)]
        self.gather = [matrix.T.tocsr() for matrix in self.spread]

    @abstractmethod
    def descent(self) -> Pair:
        """J' r"""

    @abstractmethod
    def product(self, d_fields: np.ndarray, d_surrogates: np.ndarray) -> Pair:
        """J' J times a change."""

    @abstractmethod
    def firmness(self) -> np.ndarray:
        """(z, axis, y, x): how firmly the scan holds each control point."""

    def _at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        x, y, z = self.spread
        return along(z, along(y, along(x, coefficients, 3), 2), 0)

    def _at_control_points(self, values: np.ndarray) -> np.ndarray:
        x, y, z = self.gather
        return along(x, along(y, along(z, values, 0), 2), 3)


def _field_preconditioner(
    misfit: Linearisation, regulariser: Regulariser
) -> Callable[[np.ndarray], np.ndarray]:
    """Diagonal, once each plane's surrogates are mixed so that neither term couples them."""
    nz, count, _ = regulariser.scatter.shape
    extra = regulariser.extra.T[..., None] * np.eye(count)
    scatter = regulariser.scatter[:, None] + 0.01 * np.eye(count)
    root = np.linalg.inv(np.linalg.cholesky(scatter + extra))
    spectrum, axes = np.linalg.eigh(root @ scatter @ root.swapaxes(2, 3))
    axes = (root.swapaxes(2, 3) @ axes).astype(F32)
    # The factors stand in for the overlap of neighbouring splines.
    seen = spectrum[..., None] * 0.15 * misfit.firmness().reshape(nz, 3, 1, -1)
    inverse = (1 / (seen + 0.4 * regulariser.diagonal.reshape(nz, 3, 1, -1))).astype(F32)

    def apply(residual: np.ndarray) -> np.ndarray:
        out = np.empty_like(residual)
        old, new = (v.reshape(nz, count, 3, -1).swapaxes(1, 2) for v in (residual, out))
        np.matmul(axes, (axes.swapaxes(2, 3) @ old) * inverse, out=new)
        return out

    return apply


def _surrogate_preconditioner(
    blocks: np.ndarray, moments_by_position: list[slice], prior: SurrogatePrior
) -> Callable[[np.ndarray], np.ndarray]:
    """Exact for fixed fields, if the reference follows most of the mean shift of each of `moments_by_position`.

    It is projected so that the conjugate gradients keep to the prior's pins.
    """
    parts, count = [], blocks.shape[1]
    for visit in moments_by_position:
        column = blocks[visit].reshape(-1, count)
        relief = column @ np.linalg.pinv(blocks[visit].sum(axis=0), hermitian=True) @ column.T
        parts.append(-0.9 * relief)
    matrix = prior.matrix + _block_diagonal(blocks)
    if parts:
        matrix += sparse.block_diag(parts)
    solver = splu(sparse.csc_array(prior.freedom.T @ matrix @ prior.freedom))
    back = prior.freedom.T.tocsr()
    pins = back @ prior.pins
    yields = solver.solve(pins)
    held = np.linalg.pinv(pins.T @ yields, hermitian=True) @ yields.T

    def apply(residual: np.ndarray) -> np.ndarray:
        force = back @ residual.ravel()
        return (prior.freedom @ (solver.solve(force) - yields @ (held @ force))).reshape(-1, count)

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


class GaussNewton:
    """The equations about the deformation of `misfit`; with no `prior`, for its fields alone."""

    def __init__(
        self,
        misfit: Linearisation,
        deformation: Deformation,
        regulariser: Regulariser,
        prior: SurrogatePrior | None,
        damping: float,
    ) -> None:
        self._misfit, self._regulariser, surrogates = misfit, regulariser, deformation.surrogates
        pulls, restraints = misfit.descent(), regulariser.gradient()
        self.descent = pulls[0] - restraints[0], pulls[1] - restraints[1]
        self._for_fields = _field_preconditioner(misfit, regulariser)
        self._for_surrogates: Callable[[np.ndarray], np.ndarray] = np.zeros_like
        self._matrix = sparse.csr_array((surrogates.size,) * 2)
        if prior is not None:
            self.descent[1].flat += prior.target - prior.matrix @ surrogates.ravel()
            self._matrix = prior.matrix + damping * _block_diagonal(misfit.surrogate_blocks)
            blocks = misfit.surrogate_blocks + regulariser.surrogate_blocks()
            damped = replace(prior, matrix=self._matrix)
            self._for_surrogates = _surrogate_preconditioner(
                blocks, misfit.moments_by_position, damped
            )

    def solve(self, force: Pair, iterations: int) -> Pair:
        """The change that balances `force`, which is used up."""
        return _conjugate_gradients(self._product, self._precondition, force, iterations)

    def _product(self, change: Pair) -> Pair:
        (a, b), (c, d) = self._misfit.product(*change), self._regulariser.product(*change)
        return np.add(a, c, out=a), b + d + (self._matrix @ change[1].ravel()).reshape(b.shape)

    def _precondition(self, force: Pair) -> Pair:
        return self._for_fields(force[0]), self._for_surrogates(force[1])


def changed(
    deformation: Deformation, d_fields: np.ndarray, d_surrogates: np.ndarray
) -> Deformation:
    return replace(
        deformation,
        surrogates=(deformation.surrogates + d_surrogates).astype(F32),
        fields=deformation.fields + d_fields.swapaxes(0, 1).reshape(deformation.fields.shape),
    )


def step(
    misfit: Linearisation,
    deformation: Deformation,
    regulariser: Regulariser,
    prior: SurrogatePrior | None,
    damping: float,
    iterations: int,
) -> Deformation:
    newton = GaussNewton(misfit, deformation, regulariser, prior, damping)
    return changed(deformation, *newton.solve(newton.descent, iterations))
