"""The penalty that keeps the fields smooth.

A couch position cannot tell larger surrogates from smaller fields. A penalty on the fields
alone would exploit that, and inflate the surrogates wherever the fields are rough. So most of
this one is on the displacements that each position's own frames have, which no such trade changes.

Coefficients are (z, surrogate and axis, y, x) here, as everywhere in a Gauss-Newton step.
"""

import numpy as np
from scipy import sparse

from fourdct.data import Deformation, Grid, Timeline
from fourdct.kernels.motion.membrane import membrane_forces
from fourdct.kernels.separable import along
from fourdct.motion.spline import basis

F32 = np.float32
SLIDING_STRAIN = 0.05
"""Shear beyond this costs only linearly, so that the lungs can slide along the ribs."""
Z_LENGTH_MM = 33.0
"""The length at which a third derivative along z costs as much as a first within the slice."""
Z_SLOPE_SHARE = 0.01
FIXED_Z_LENGTH_MM, FIXED_Z_SLOPE_SHARES = 28.0, (15.0, 15.0, 0.03)
"""The latter by axis. With a fixed reference, no seams tie the chest wall together along z."""


def by_plane(fields: np.ndarray) -> np.ndarray:
    """From (surrogate, axis, z, y, x)."""
    return np.ascontiguousarray(fields.reshape(-1, *fields.shape[2:]).swapaxes(0, 1))


def mixed(matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Each plane's matrix (z, surrogate, surrogate) applied to its surrogates."""
    flat = coefficients.reshape(*matrices.shape[:2], -1)
    return (matrices.astype(F32) @ flat).reshape(coefficients.shape)


class Regulariser:
    """The penalty's Gauss-Newton model about one deformation.

    `extra` (surrogate, axis) adds a plain penalty on each field, for what no position's frames show.
    If the reference is `fixed`, a position's mean displacement counts as well as its swings.
    """

    def __init__(
        self,
        deformation: Deformation,
        timeline: Timeline,
        grid: Grid,
        stiffness: float,
        extra: np.ndarray,
        fixed: bool = False,
    ) -> None:
        control_grid, (hx, hy, hz) = deformation.control_grid, deformation.control_grid.spacing
        self.surrogates, self.extra, self.fixed = deformation.surrogates.astype(float), extra, fixed
        self.position_of, self.firsts = timeline.position_of, timeline.positions[:, 2]
        self.counts = np.bincount(self.position_of)[:, None]
        cover = basis(control_grid, 2, grid.centres(2)).toarray() + 1e-12
        cover = np.add.reduceat(cover, timeline.positions[:, 0])
        self.shares = cover / cover.sum(axis=0) / self.counts
        self.swings = self._centred(self.surrogates)
        self.scatter = self._per_plane(self.swings, self.swings)

        coefficients = by_plane(deformation.fields)
        shear = np.zeros(control_grid.shape, F32)
        shear[..., :-1] += (np.diff(coefficients, axis=3) ** 2).sum(axis=1) / hx**2
        shear[:, :-1] += (np.diff(coefficients, axis=2) ** 2).sum(axis=1) / hy**2
        links = (stiffness * hx * hy * hz / np.sqrt(1 + shear / SLIDING_STRAIN**2)).astype(F32)
        self.in_plane = links[..., :-1] / F32(hx**2), links[:, :-1] / F32(hy**2)

        # Each difference along z is filed under one plane, whose links and scatter it takes.
        eye = np.eye(control_grid.size[2])
        length = FIXED_Z_LENGTH_MM if fixed else Z_LENGTH_MM
        third = np.pad(np.diff(eye, 3, axis=0), ((1, 2), (0, 0))) * length**2 / hz**3
        first = np.pad(np.diff(eye, axis=0), ((0, 1), (0, 0))) * np.sqrt(Z_SLOPE_SHARE) / hz
        by_axis = np.divide(FIXED_Z_SLOPE_SHARES, Z_SLOPE_SHARE) if fixed else np.ones(3)
        self.differences = [sparse.csr_array(matrix) for matrix in (third, first)]
        self.adjoints = [matrix.T.tocsr() for matrix in self.differences]
        by_channel = np.tile(by_axis, len(deformation.fields)).astype(F32)[:, None, None]
        self.links = links[:, None], links[:, None] * by_channel if fixed else links[:, None]
        along_z = (third**2).sum(axis=0)[:, None] + np.outer((first**2).sum(axis=0), by_axis)
        self.diagonal = (
            links[:, None] * (2 / hx**2 + 2 / hy**2 + along_z[..., None, None])
        ).astype(F32)
        """(z, axis, y, x)"""

        self.strains = self._strains(coefficients)
        self.stresses = self._stresses(self.strains)
        self.energy = self._overlap(self.strains)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Half of it, for the coefficients and for the surrogates."""
        on_fields = self._gathered([self._weighted(stress) for stress in self.stresses])
        return on_fields, self._per_moment(self.energy, self.swings)

    def product(
        self, d_fields: np.ndarray, d_surrogates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        d_swings, d_strains = self._centred(d_surrogates), self._strains(d_fields)
        cross = self._per_plane(self.swings, d_swings)
        pairs = zip(d_strains, self.strains, strict=True)
        stresses = self._stresses([self._weighted(d) + mixed(cross, s) for d, s in pairs])
        on_surrogates = self._per_moment(self._overlap(d_strains), self.swings)
        return self._gathered(stresses), on_surrogates + self._per_moment(self.energy, d_swings)

    def surrogate_blocks(self) -> np.ndarray:
        """(moment, surrogate, surrogate): nearly the diagonal blocks of `product`."""
        return np.tensordot(self.shares, self.energy, 1)[self.position_of]

    def _extra(self, values: np.ndarray) -> np.ndarray:
        return self.extra.astype(F32).reshape(-1, 1, 1) * values

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        weighted = mixed(self.scatter, values)
        weighted += self._extra(values)
        return weighted

    def _centred(self, surrogates: np.ndarray) -> np.ndarray:
        if self.fixed:
            return surrogates
        return (
            surrogates - (np.add.reduceat(surrogates, self.firsts) / self.counts)[self.position_of]
        )

    def _per_plane(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.tensordot(
            self.shares.T, np.add.reduceat(a[:, :, None] * b[:, None], self.firsts), 1
        )

    def _per_moment(self, matrices: np.ndarray, surrogates: np.ndarray) -> np.ndarray:
        return np.einsum(
            "tkl,tl->tk", np.tensordot(self.shares, matrices, 1)[self.position_of], surrogates
        )

    def _strains(self, coefficients: np.ndarray) -> list[np.ndarray]:
        # Steps within a plane commute with the mixing of surrogates, so they can wait for `_stresses`.
        return [coefficients, *(along(matrix, coefficients, 0) for matrix in self.differences)]

    def _stresses(self, strains: list[np.ndarray]) -> list[np.ndarray]:
        along_z = map(np.multiply, strains[1:], self.links)
        return [membrane_forces(strains[0], *self.in_plane), *along_z]

    def _gathered(self, stresses: list[np.ndarray]) -> np.ndarray:
        for matrix, stress in zip(self.adjoints, stresses[1:], strict=True):
            stresses[0] += along(matrix, stress, 0)
        return stresses[0]

    def _overlap(self, strains: list[np.ndarray]) -> np.ndarray:
        """(z, surrogate, surrogate): the work of the present stresses along these strains."""
        shape = (*self.scatter.shape[:2], -1)
        pairs = zip(self.stresses, strains, strict=True)
        return np.sum(
            [a.reshape(shape) @ b.reshape(shape).swapaxes(1, 2) for a, b in pairs],
            axis=0,
            dtype=float,
        )
