"""One Gauss-Newton step for the fields and the surrogates together, by conjugate gradients.

It takes the place of the gradient and hypergradient steps of Huang 2024, eq. 5-10.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from fourdct.data import Deformation
from fourdct.kernels.separable import along
from fourdct.motion.optimise.preconditioners import (
    ForFields,
    ForSurrogates,
    Sightings,
    block_diagonal,
)
from fourdct.motion.optimise.priors import SurrogatePrior
from fourdct.motion.optimise.regulariser import Regulariser, by_plane
from fourdct.motion.spline import basis
from fourdct.threads import together

F32 = np.float32
Pair = tuple[np.ndarray, np.ndarray]
"""A vector over the unknowns: its part for the coefficients (z, surrogate and axis, y, x), and its
part for the surrogates (moment, surrogate)."""


class Linearisation(ABC):
    """The Gauss-Newton model of a data term about one deformation.

    This is all that a step needs to know of how the scan saw the patient. J is the Jacobian of the
    model's data, and r the residual. Both are summed in cells, which have the given `centres`.
    """

    sightings: Sightings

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
        self._matrix = sparse.csr_array((surrogates.size,) * 2)

        def for_surrogates() -> ForSurrogates | None:
            if prior is None:
                return None
            blocks = data.sightings.by_moment(len(surrogates))
            self._matrix = prior.matrix + damping * block_diagonal(blocks)
            return ForSurrogates(
                *(data.sightings, surrogates, by_plane(deformation.fields), regulariser),
                replace(prior, matrix=self._matrix),
            )

        self._for_surrogates, (fields, values), self._for_fields, (field_costs, value_costs) = (
            together(
                for_surrogates,
                data.descent,
                lambda: ForFields(data.hessian_diagonal(), regulariser),
                regulariser.gradient,
            )
        )
        on_surrogates = values - value_costs
        if prior is not None:
            on_surrogates.flat += prior.target - prior.matrix @ surrogates.ravel()
        self.descent: Pair = fields - field_costs, on_surrogates
        """Half the negative gradient of the whole objective."""

    def solve(self, right_side: Pair, iterations: int) -> Pair:
        """Solves the equations roughly, and overwrites `right_side`."""
        return _conjugate_gradients(self._product, self._precondition, right_side, iterations)

    def _product(self, change: Pair) -> Pair:
        if self._for_surrogates is None:
            (a, _), c = together(
                partial(self._data.product, *change),
                partial(self._regulariser.field_product, change[0]),
            )
            return np.add(a, c, out=a), change[1]
        (a, b), (c, d) = together(
            lambda: self._data.product(*change), lambda: self._regulariser.product(*change)
        )
        return np.add(a, c, out=a), b + d + (self._matrix @ change[1].ravel()).reshape(b.shape)

    def _precondition(self, residual: Pair) -> Pair:
        if self._for_surrogates is None:
            return self._for_fields(residual[0]), np.zeros_like(residual[1])
        d_fields, (mixing, d_surrogates) = together(
            partial(self._for_fields, residual[0]), partial(self._for_surrogates, *residual)
        )
        return np.add(d_fields, mixing, out=d_fields), d_surrogates


def changed(
    deformation: Deformation, d_fields: np.ndarray, d_surrogates: np.ndarray
) -> Deformation:
    return replace(
        deformation,
        surrogates=(deformation.surrogates + d_surrogates).astype(F32),
        fields=deformation.fields + d_fields.swapaxes(0, 1).reshape(deformation.fields.shape),
    )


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
