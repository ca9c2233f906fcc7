"""Quadratic priors on the surrogates, and the constraints that fix their gauge."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fourdct.motion.surrogates import MAIN, RATE


@dataclass(frozen=True)
class StudentT:
    """How far something is expected to miss its target, as Student's t distribution."""

    scale: float
    degrees: float | None = 4
    """The degrees of freedom. With few, a sigh is rare but not impossible; None is a Gaussian."""


@dataclass(frozen=True, eq=False)
class SurrogatePrior:
    """The penalty s' matrix s - 2 target' s on the flattened surrogates s."""

    matrix: sparse.csr_array
    target: np.ndarray
    basis: sparse.csr_array
    """Its columns span the changes that are allowed."""
    constraints: np.ndarray
    """A change must also be orthogonal to each of its columns."""

    def only_for(self, role: int, count: int) -> "SurrogatePrior":
        """The same, with all but one of so many surrogates held."""
        return replace(self, basis=sparse.eye_array(len(self.target), format="csr")[:, role::count])


class PriorTerms:
    """Gathers heavy-tailed terms, each reweighted as the Gaussian that suits its present miss."""

    def __init__(self, surrogates: np.ndarray) -> None:
        self.surrogates = surrogates
        self._rows: list[sparse.csr_array] = []
        self._targets: list[np.ndarray] = []

    def add(
        self,
        over: sparse.csr_array,
        mix: np.ndarray,
        target: np.ndarray | float,
        spread: StudentT,
        weight: np.ndarray | float,
    ) -> None:
        """Expects `over @ surrogates @ mix` to be `target`. `weight` scales each row's miss."""
        miss = (over @ self.surrogates @ mix - target) / spread.scale
        weights = weight / spread.scale / np.sqrt(1 + miss**2 / (spread.degrees or np.inf))
        self._rows.append(sparse.kron(sparse.diags_array(weights) @ over, mix[None]))
        self._targets.append(weights * target)

    def prior(
        self, derivative: sparse.csr_array, weight: float, unconstrained: int = -1
    ) -> SurrogatePrior:
        """The sum of the terms. `derivative` gives the main surrogate's rate, which is the lag.

        A surrogate is `unconstrained` if its field is not free to undo a change of it.
        """
        constrained = np.arange(self.surrogates.shape[1]) != unconstrained
        design = sparse.csr_array(sparse.vstack(self._rows))
        return SurrogatePrior(
            weight * (design.T @ design),
            weight * (design.T @ np.concatenate(self._targets)),
            _allowed_changes(self.surrogates, derivative),
            _gauge_constraints(self.surrogates * constrained),
        )


def _allowed_changes(surrogates: np.ndarray, derivative: sparse.csr_array) -> sparse.csr_array:
    """Every surrogate may change but the lag, which follows the main one."""
    every, unit = sparse.eye_array(len(surrogates)), np.eye(surrogates.shape[1])[:, :, None]
    columns = [sparse.kron(every, unit[k]) for k in range(len(unit)) if k != RATE]
    if len(unit) > RATE:
        scale = (derivative @ surrogates[:, MAIN]).std() or 1
        columns[MAIN] += sparse.kron(derivative / scale, unit[RATE])
    return sparse.csr_array(sparse.hstack(columns))


def _gauge_constraints(surrogates: np.ndarray) -> np.ndarray:
    """Shifting, scaling or mixing whole surrogates, which the fields or the reference could undo.

    The data term is flat along these changes, so a step along them would grow without bound.
    """
    known = np.column_stack([surrogates, np.ones(len(surrogates))])
    unit = np.eye(surrogates.shape[1])
    changes = [
        np.outer(other, unit[k]).ravel()
        for k in range(len(unit))
        for role, other in enumerate(known.T)
        # The main surrogate may slide in time, since the lag then follows it.
        if k != RATE and not (k == MAIN and role == RATE < len(unit))
    ]
    return np.array(changes).T
