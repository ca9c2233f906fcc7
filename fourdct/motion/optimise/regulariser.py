"""The penalty that keeps the fields smooth: R in docs/methods.md.

A couch position cannot tell larger surrogates from smaller fields. A penalty on the fields alone
would exploit that, and inflate the surrogates wherever the fields are rough. So most of this one
is on the displacements that each position's own frames have, which no such trade changes.

Coefficients are (z, surrogate and axis, y, x) here, as everywhere in a Gauss-Newton step. Their
finite differences are called strains, and those times their weights stresses, as in elasticity.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Grid, Timeline
from fourdct.data.grid import Triple
from fourdct.kernels.motion.membrane import membrane_gradient
from fourdct.kernels.separable import along
from fourdct.motion.spline import basis

F32 = np.float32


@dataclass(frozen=True)
class RegulariserSettings:
    sliding_strain: float = 0.05
    """Shear beyond this costs only linearly, so that the lungs can slide along the ribs."""
    free_strain: float | None = None
    """Shear beyond this costs hardly any more, so that a sharp slide does not shrink the motion."""
    z_length_mm: float = 33.0
    """The length at which a third derivative along z costs as much as a first within the slice."""
    z_slope_weight: float = 0.01
    """The weight of a slope along z, relative to one within the slice. It is small, since motion
    does grow towards the diaphragm."""
    z_slope_by_axis: Triple = (1.0, 1.0, 1.0)
    """Factors on that, for displacements along x, y and z."""
    on_surrogates: bool = True
    """Otherwise only the fields feel it, and it cannot shrink a breath that no slice shows."""
    about_mean: bool = True
    """Only changes about each couch position's mean count, as the reference absorbs the mean."""


WITHOUT_SEAMS = RegulariserSettings(
    z_length_mm=28.0, z_slope_by_axis=(1500.0, 1500.0, 3.0), about_mean=False
)
"""For a reference that a step does not move. No seams then tie the chest wall together along z."""


def by_plane(fields: np.ndarray) -> np.ndarray:
    """Coefficients (surrogate, axis, z, y, x), laid out for a Gauss-Newton step."""
    return np.ascontiguousarray(fields.reshape(-1, *fields.shape[2:]).swapaxes(0, 1))


def mixed(matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Applies each plane's matrix, over the surrogates or the channels, to its coefficients."""
    flat = coefficients.reshape(*matrices.shape[:2], -1)
    return (matrices.astype(F32, copy=False) @ flat).reshape(coefficients.shape)


class Regulariser:
    """The penalty's Gauss-Newton model about one deformation.

    `weight` is the regularisation weight. `field_weights` (surrogate, axis) add a plain penalty on
    each field, for what no position's frames show.
    """

    def __init__(
        self,
        deformation: Deformation,
        timeline: Timeline,
        grid: Grid,
        weight: float,
        field_weights: np.ndarray,
        settings: RegulariserSettings,
    ) -> None:
        points, (hx, hy, hz) = deformation.control_grid, deformation.control_grid.spacing
        self.field_weights, self._about_mean = field_weights, settings.about_mean
        self._on_surrogates = settings.on_surrogates
        self._position_of, self._first_moments = timeline.position_of, timeline.first_moments
        self._frame_counts = timeline.frame_counts[:, None]
        cover = basis(points, 2, grid.centres(2)).toarray() + 1e-12
        cover = np.add.reduceat(cover, timeline.slice_ranges[:, 0])
        self._shares = cover / cover.sum(axis=0) / self._frame_counts
        """(position, z): the share of one of its frames in each plane of control points."""
        self._states = self._centred(deformation.surrogates.astype(float))
        self.covariance = self._per_plane(self._states, self._states)
        """(z, surrogate, surrogate): of the frames that see each plane."""
        plain = np.diag(field_weights.ravel())
        self._weights = (np.kron(self.covariance, np.eye(3)) + plain).astype(F32)

        # The Huber-like cost of shear, as weights that are held during this step.
        coefficients = by_plane(deformation.fields)
        shear = np.zeros(points.shape, F32)
        shear[..., :-1] += (np.diff(coefficients, axis=3) ** 2).sum(axis=1) / hx**2
        shear[:, :-1] += (np.diff(coefficients, axis=2) ** 2).sum(axis=1) / hy**2
        local = weight * hx * hy * hz / np.sqrt(1 + shear / settings.sliding_strain**2)
        if settings.free_strain:
            local = local / (1 + shear / settings.free_strain**2)
        local = local.astype(F32)
        self._links = np.array([local / F32(hx**2), local / F32(hy**2)])
        self._links[0, ..., -1] = 0

        # Each difference along z is filed under one plane, whose weights and covariance it takes.
        eye, by_axis = np.eye(points.size[2]), np.array(settings.z_slope_by_axis)
        third = np.pad(np.diff(eye, 3, axis=0), ((1, 2), (0, 0))) * settings.z_length_mm**2 / hz**3
        first = np.pad(np.diff(eye, axis=0), ((0, 1), (0, 0)))
        first = first * np.sqrt(settings.z_slope_weight) / hz
        self._differences = [sparse.csr_array(matrix) for matrix in (third, first)]
        self._adjoints = [matrix.T.tocsr() for matrix in self._differences]
        by_channel = np.tile(by_axis, len(deformation.fields)).astype(F32)[:, None, None]
        local = local[:, None]
        self._along_z = local, local if (by_axis == 1).all() else local * by_channel
        self.stiffness, self.in_plane = local[:, 0], 2 / hx**2 + 2 / hy**2
        """(z, y, x): the local weight. And the Hessian's in-plane diagonal, for a unit of that."""
        self._products = [np.einsum("wi,wj->wij", matrix, matrix) for matrix in (third, first)]
        bands = [
            [np.pad(products.diagonal(band, 1, 2), ((0, 0), (0, band))) for band in range(4)]
            for products in self._products
        ]
        self.column_bands = np.einsum("dbwz,da->azbw", bands, [np.ones(3), by_axis])
        """(axis, z, band, z): the Hessian along z, for a unit of stiffness in the last plane."""

        self._strain = self._strains(coefficients)
        self._stress = self._stresses(self._strain)
        self._energy = self._work(self._strain)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient, for the coefficients and for the surrogates."""
        on_fields = self._gathered([self._weighted(stress) for stress in self._stress])
        return on_fields, self._per_moment(self._energy, self._states)

    def product(
        self, d_fields: np.ndarray, d_surrogates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Half the Gauss-Newton Hessian, times a change."""
        d_states, d_strains = self._centred(d_surrogates), self._strains(d_fields)
        cross = self._on_surrogates * self._per_plane(self._states, d_states)
        pairs = zip(d_strains, self._strain, strict=True)
        stresses = self._stresses([self._weighted(d) + mixed(cross, s) for d, s in pairs])
        on_surrogates = self._per_moment(self._work(d_strains), self._states)
        return self._gathered(stresses), on_surrogates + self._per_moment(self._energy, d_states)

    def field_product(self, d_fields: np.ndarray) -> np.ndarray:
        """The fields' part of `product`, with the surrogates held."""
        return self._gathered(self._stresses(list(map(self._weighted, self._strains(d_fields)))))

    def surrogate_blocks(self) -> np.ndarray:
        """(moment, surrogate, surrogate): nearly the diagonal blocks of `product`."""
        return self._by_moment(self._energy)

    def mixing_hessian(self, coefficients: np.ndarray) -> np.ndarray:
        """Roughly the cost of mixing each plane's fields by a matrix of its own, beyond what a like
        change of the surrogates would cost. It is square, over (z, surrogate, surrogate)."""
        nz, count, _ = self.covariance.shape
        flat, plain = (nz, count, -1), np.diag(self.field_weights.mean(axis=1))
        weighted = self.stiffness[:, None] * coefficients
        grams = weighted.reshape(flat) @ coefficients.reshape(flat).swapaxes(1, 2)
        along_z = np.einsum("wlm,wkn->wlkmn", self.covariance + plain, grams)
        hessian = np.tensordot(sum(self._products), along_z, (0, 0))
        hessian[range(nz), range(nz)] += np.einsum(
            "wlm,wkn->wlkmn", plain + (1 - self._on_surrogates) * self.covariance, self._energy
        )
        return hessian.transpose(0, 2, 3, 1, 4, 5).reshape(nz * count**2, -1)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return mixed(self._weights, values)

    def _centred(self, states: np.ndarray) -> np.ndarray:
        if not self._about_mean:
            return states
        means = np.add.reduceat(states, self._first_moments) / self._frame_counts
        return states - means[self._position_of]

    def _per_plane(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        products = np.add.reduceat(a[:, :, None] * b[:, None], self._first_moments)
        return np.tensordot(self._shares.T, products, 1)

    def _per_moment(self, matrices: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.einsum("tkl,tl->tk", self._by_moment(matrices), states)

    def _by_moment(self, matrices: np.ndarray) -> np.ndarray:
        return self._on_surrogates * np.tensordot(self._shares, matrices, 1)[self._position_of]

    def _strains(self, coefficients: np.ndarray) -> list[np.ndarray]:
        # Differences within a plane commute with mixing surrogates, so they wait for `_stresses`.
        return [coefficients, *(along(matrix, coefficients, 0) for matrix in self._differences)]

    def _stresses(self, strains: list[np.ndarray]) -> list[np.ndarray]:
        in_plane, *along_z = strains
        along_z = list(map(np.multiply, along_z, self._along_z))
        return [membrane_gradient(in_plane, self._links), *along_z]

    def _gathered(self, stresses: list[np.ndarray]) -> np.ndarray:
        """The adjoint of `_strains`."""
        total, *along_z = stresses
        for matrix, stress in zip(self._adjoints, along_z, strict=True):
            total += along(matrix, stress, 0)
        return total

    def _work(self, strains: list[np.ndarray]) -> np.ndarray:
        """(z, surrogate, surrogate): the products of the present stresses with these strains."""
        shape, pairs = (*self.covariance.shape[:2], -1), zip(self._stress, strains, strict=True)
        products = [a.reshape(shape) @ b.reshape(shape).swapaxes(1, 2) for a, b in pairs]
        return np.sum(products, axis=0, dtype=float)
