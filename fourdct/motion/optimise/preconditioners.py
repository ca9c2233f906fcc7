"""Rough inverses of the Gauss-Newton matrix. They set only how fast the steps converge.

Their sum is the preconditioner. One is for the fields alone. The other is for the surrogates,
together with the changes of the fields that can undo theirs, which would otherwise converge last.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fourdct.kernels.separable import along
from fourdct.motion.optimise.priors import SurrogatePrior
from fourdct.motion.optimise.regulariser import Regulariser, mixed

F32 = np.float32
SPLINE_OVERLAPS = (0.3, 0.12, 0.009)
"""Turn a Hessian that is summed under a spline into about its coefficient's entries, on the
diagonal and towards the next planes."""
LEVELS, FINE_SHARE, COARSE_SHARE = 3, 1.5, 0.5
"""The in-plane resolutions, and the weights of the finest and of the others in the sum."""
COVARIANCE_FLOOR = 0.01
"""Added to each surrogate's variance, for the planes in which it hardly varies."""
ABSORBED_SHARE = 0.95
"""The share of a common shift that the reference is taken to absorb. At 1 it is singular."""
LEAST_MISMATCH = 1e-3
"""The share of a change of the fields that no change of the surrogates can undo."""


@dataclass(frozen=True, eq=False)
class Sightings:
    """What the data say about the surrogates. A sighting is one moment, seen at one height."""

    moments: np.ndarray
    blocks: np.ndarray
    """(sighting, surrogate, surrogate): of J'J, for that moment's values."""
    planes: sparse.csr_array | None = None
    """(sighting, z): the weights of the planes of control points there. None if each sees all."""
    groups: np.ndarray | None = None
    """(sighting): the reference would absorb a shift that is common to a group."""

    def by_moment(self, count: int) -> np.ndarray:
        total = np.zeros((count, *self.blocks.shape[1:]))
        np.add.at(total, self.moments, self.blocks)
        return total


class ForFields:
    """Solves along each column of control points, at several resolutions within the planes.

    The regulariser couples a column tightly, and smooth changes are all that the data leave open
    in plain tissue. The surrogates are first mixed so as to uncouple their fields.
    """

    def __init__(self, hessian_diagonal: np.ndarray, regulariser: Regulariser) -> None:
        count = len(regulariser.field_weights)
        covariance = regulariser.covariance + COVARIANCE_FLOOR * np.eye(count)
        mean, plain = (
            covariance.mean(axis=0),
            regulariser.field_weights.T[..., None] * np.eye(count),
        )
        root = np.linalg.inv(np.linalg.cholesky(mean + plain))
        axes = root.swapaxes(1, 2) @ np.linalg.eigh(root @ mean @ root.swapaxes(1, 2)).eigenvectors
        self._mixing = np.einsum("aki,ab->kaib", axes, np.eye(3)).reshape(3 * count, -1).astype(F32)
        seen = np.einsum("aki,zkl,ali->zia", axes, covariance, axes)[..., None, None]
        penalised = seen + np.einsum("aki,akl,ali->ia", axes, plain, axes)[..., None, None]

        self._levels = []
        hessian, stiffness = hessian_diagonal, regulariser.stiffness[:, None]
        for level in range(LEVELS):
            data, penalty = seen * hessian[:, None].clip(0), penalised * stiffness[:, None]
            (y, back_y), (x, back_x) = map(_coarsening, stiffness.shape[2:])
            factors = _factorised(_column_bands(data, penalty, regulariser, level))
            self._levels.append((factors, y, x, back_y, back_x))
            hessian, stiffness = (along(x, along(y, v, 2), 3) for v in (hessian, stiffness))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        shape, flat = residual.shape, (*residual.shape[:2], -1)
        change = self._summed((self._mixing.T @ residual.reshape(flat)).reshape(shape), 0)
        return (self._mixing @ change.reshape(flat)).reshape(shape)

    def _summed(self, residual: np.ndarray, level: int) -> np.ndarray:
        """The sum of this level's solution and the coarser ones, in place of `residual`."""
        factors, y, x, back_y, back_x = self._levels[level]
        coarser = None
        if level + 1 < LEVELS:
            coarser = self._summed(along(x, along(y, residual, 2), 3), level + 1)
        _solve_columns(factors, residual.reshape(len(residual), -1))
        if coarser is not None:
            residual += along(back_y, along(back_x, coarser, 3), 2)
        return residual


def _column_bands(
    data: np.ndarray, penalty: np.ndarray, regulariser: Regulariser, level: int
) -> np.ndarray:
    """(z, band, column), from weights (z, surrogate, axis, y, x) summed at a level."""
    # A coarse point's hat function overlaps itself by other shares than a spline does.
    of_data, along_z, in_plane = (2, 0.5, 0.7 / 4**level) if level else (1, 1, 1)
    bands = np.einsum(
        "azbw,wiayx->zbiayx", along_z * regulariser.column_bands, penalty, optimize=True
    )
    bands[:, 0] += in_plane * regulariser.in_plane * penalty
    roots = np.sqrt(of_data * data)
    for band, overlap in enumerate(SPLINE_OVERLAPS):
        bands[: len(roots) - band, band] += overlap * roots[: len(roots) - band] * roots[band:]
    share = COARSE_SHARE if level else FINE_SHARE
    return np.ascontiguousarray(bands).reshape(*bands.shape[:2], -1) / share


@lru_cache(32)
def _coarsening(count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The adjoint of linear interpolation from every other point, and that interpolation."""
    fine = np.arange(count)
    places = np.concatenate([fine // 2, (fine + 1) // 2]), np.tile(fine, 2)
    matrix = sparse.csr_array((np.full(2 * count, 0.5), places), (count // 2 + 1, count))
    return matrix, matrix.T.tocsr()


def _factorised(bands: np.ndarray) -> np.ndarray:
    """L D L' of the upper `bands` (z, band, column), with 1 / D in place of the diagonal."""
    count, width, _ = bands.shape
    for z in range(count):
        bands[z, 0] = 1 / bands[z, 0]
        for band in range(1, min(width, count - z)):
            factor = bands[z, band] * bands[z, 0]
            bands[z + band, : width - band] -= factor * bands[z, band:]
            bands[z, band] = factor
    return bands.astype(F32)


def _solve_columns(factors: np.ndarray, values: np.ndarray) -> None:
    width = factors.shape[1]
    for z in range(len(values) - 1):
        later = values[z + 1 : z + width]
        later -= factors[z, 1 : 1 + len(later)] * values[z]
    values *= factors[:, 0]
    for z in reversed(range(len(values) - 1)):
        later = values[z + 1 : z + width]
        values[z] -= np.einsum("bc,bc->c", factors[z, 1 : 1 + len(later)], later)


class ForSurrogates:
    """Solves for the surrogates, and for a mixing of the fields within each plane.

    A slab cannot tell deeper breaths from larger fields. The two changes cancel in the data, and
    only weak terms decide between them. Here they are solved for together, as if each field kept
    its shape. The result is projected, so that it keeps to the prior's constraints.
    """

    def __init__(
        self,
        sightings: Sightings,
        surrogates: np.ndarray,
        fields: np.ndarray,
        regulariser: Regulariser,
        prior: SurrogatePrior,
    ) -> None:
        self._fields = None if sightings.planes is None else fields
        matrix = sparse.csc_array(_joint_matrix(sightings, surrogates, fields, regulariser, prior))
        self._solver = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        self._basis, self._reduce = prior.basis, prior.basis.T.tocsr()
        constraints = self._reduce @ prior.constraints
        constraints = np.pad(constraints, ((0, matrix.shape[0] - len(constraints)), (0, 0)))
        self._responses = self._solver.solve(constraints)
        gram = constraints.T @ self._responses
        self._multipliers = np.linalg.pinv(gram, hermitian=True) @ self._responses.T

    def __call__(
        self, on_fields: np.ndarray, on_surrogates: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray]:
        """The change of the fields and of the surrogates, for a residual."""
        count, residual = on_surrogates.shape[1], self._reduce @ on_surrogates.ravel()
        free = len(residual)
        if self._fields is not None:
            flat = len(on_fields), count, -1
            on_mixings = on_fields.reshape(flat) @ self._fields.reshape(flat).swapaxes(1, 2)
            residual = np.append(residual, on_mixings)
        change = self._solver.solve(residual) - self._responses @ (self._multipliers @ residual)
        d_surrogates = (self._basis @ change[:free]).reshape(-1, count)
        if self._fields is None:
            return 0.0, d_surrogates
        return mixed(change[free:].reshape(-1, count, count), self._fields), d_surrogates


def _joint_matrix(
    sightings: Sightings,
    surrogates: np.ndarray,
    fields: np.ndarray,
    regulariser: Regulariser,
    prior: SurrogatePrior,
) -> sparse.sparray:
    """Over the changes of the surrogates that the prior allows, and then each plane's mixing."""
    (moments, count), planes = surrogates.shape, sightings.planes
    shares = 1 / np.bincount(sightings.moments, minlength=moments)[sightings.moments]
    penalties = regulariser.surrogate_blocks()[sightings.moments] * shares[:, None, None]
    blocks, unit = sightings.blocks + penalties, sparse.eye_array(count)
    weights = block_diagonal(blocks)

    # Gives, from the unknowns, the change of state that each sighting would seem to have.
    own = sparse.eye_array(moments, format="csr")[sightings.moments]
    seeming, matrix = (
        sparse.kron(own, unit) @ prior.basis,
        prior.basis.T @ prior.matrix @ prior.basis,
    )
    if planes is not None:
        states = surrogates[sightings.moments]
        pairs = (planes.toarray()[:, :, None] * states[:, None]).reshape(len(states), -1)
        mixings = sparse.kron(sparse.csr_array(pairs), unit, "csr")
        mismatch = LEAST_MISMATCH * (mixings.T @ weights @ mixings)
        mismatch += sparse.csr_array(regulariser.mixing_hessian(fields))
        floor = 1e-6 * mismatch.diagonal().mean() + 1e-12
        matrix = sparse.block_diag([matrix, mismatch + floor * sparse.eye_array(mixings.shape[1])])
        seeming = sparse.hstack([seeming, mixings])
    matrix += seeming.T @ weights @ seeming
    if (groups := sightings.groups) is not None:
        members = sparse.eye_array(groups.max() + 1, format="csr")[groups].T
        totals = (members @ blocks.reshape(len(blocks), -1)).reshape(-1, count, count)
        pulls = sparse.kron(members, unit) @ weights @ seeming
        inverses = block_diagonal(np.linalg.pinv(totals, 1e-9, hermitian=True))
        matrix -= ABSORBED_SHARE * (pulls.T @ inverses @ pulls)
    return matrix


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
