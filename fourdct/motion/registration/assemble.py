"""The slices' displacements, joined into one deformation that is smooth along z (Xu 2006)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.motion.registration.quadratic import SliceField
from fourdct.motion.spline import basis, control_grid_over, taps

KNOT_MM, KNOT_Z_MM = 8.0, 12.0
FADE_MM = (8.0, 16.0)
"""Between these distances from the lungs, their motion along z gives way to the set-up shift."""
STRAY_MM = 1.0
STATE_TRUST_MM = 0.3
"""A state that moves the lung by less than this is left to the synchronisation."""


class Splines:
    """Puts fields at the nodes of slices onto control points."""

    def __init__(self, nodes: Grid, scanned: Grid) -> None:
        in_plane = max(KNOT_MM, 2.4 * nodes.spacing[0])
        self.control_grid = control_grid_over(scanned, (in_plane, in_plane, KNOT_Z_MM))
        self.fit, self.gather = [], []
        for axis in (1, 0):
            design = basis(self.control_grid, axis, nodes.centres(axis)).toarray().astype(float)
            bends = np.diff(np.eye(design.shape[1]), 2, axis=0)
            fit = np.linalg.solve(design.T @ design + 0.02 * bends.T @ bends, design.T)
            self.fit.append(fit.astype(np.float32))
            self.gather.append(design.T.astype(np.float32))

    def of(self, field: SliceField) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (xyz, y, x), and the measured nodes' share of each (y, x)."""
        cover = self.gather[0] @ field.measured @ self.gather[1].T
        return self.fit[0] @ field.shifts @ self.fit[1].T, cover


@dataclass(frozen=True, eq=False)
class Measured:
    """The slices that were registered."""

    coefficients: np.ndarray
    cover: np.ndarray
    z: np.ndarray
    moments: np.ndarray
    control_grid: Grid

    def gross(self, count: int) -> np.ndarray:
        """(moment, xyz): the mean displacement of its lungs; NaN without any."""
        sums, areas = np.zeros((count, 3)), np.zeros((count, 1))
        np.add.at(sums, self.moments, np.einsum("sayx,syx->sa", self.coefficients, self.cover))
        np.add.at(areas, self.moments, self.cover.sum(axis=(1, 2))[:, None])
        return sums / np.where(areas > 0, areas, np.nan)

    def modes(self, count: int, most: int) -> np.ndarray:
        """(moment, mode): the main ways in which the frames of one position differ."""
        gram = np.zeros((count, count))
        for z in np.unique(self.z):
            here = np.flatnonzero(self.z == z)
            swings = self.coefficients[here] - self.coefficients[here].mean(axis=0)
            rows = (swings * np.sqrt(self.cover[here].mean(axis=0))).reshape(len(here), -1)
            gram[np.ix_(self.moments[here], self.moments[here])] += rows @ rows.T
        # The last term keeps the constant out, even of modes that hold nothing.
        modes = np.linalg.eigh(gram - (gram.trace() + 1) / count)[1][:, ::-1]
        return modes[:, : min(most, count - 1)] * np.sqrt(count)

    def fields(self, surrogates: np.ndarray, smooth_mm: float) -> np.ndarray:
        """(surrogate, xyz, z, y, x): the fields for these surrogates. Slices that stray count less."""
        areas = self.cover.sum(axis=(1, 2), dtype=float) + 1e-6
        fields = self._fitted(surrogates, smooth_mm, np.sqrt(areas))
        strays = np.zeros(len(areas))
        for index, _, left in self._left(fields, surrogates):
            strays[index] = (left**2 * self.cover[index]).sum() / areas[index]
        weights = np.sqrt(areas) / (1 + strays / (4 * np.median(strays) + STRAY_MM**2))
        return self._fitted(surrogates, smooth_mm, weights)

    def _left(
        self, fields: np.ndarray, surrogates: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each slice's index, the fields in its plane, and what they leave of its displacement."""
        for z in np.unique(self.z):
            plane = np.tensordot(basis(self.control_grid, 2, z[None]).toarray()[0], fields, (0, 2))
            for index in np.flatnonzero(self.z == z).tolist():
                yield (
                    index,
                    plane,
                    self.coefficients[index]
                    - np.tensordot(surrogates[self.moments[index]], plane, 1),
                )

    def _fitted(self, surrogates: np.ndarray, smooth_mm: float, weights: np.ndarray) -> np.ndarray:
        planes, step = self.control_grid.size[2], self.control_grid.spacing[2]
        weights = weights * (np.ptp(self.z) + step) / step / weights.sum()
        along_z = basis(self.control_grid, 2, self.z).toarray()
        design = (surrogates[self.moments, :, None] * along_z[:, None]).reshape(len(self.z), -1)
        bends, slopes = (np.diff(np.eye(planes), order, axis=0) for order in (2, 1))
        # Beyond the registered slices the fields level off.
        first = taps(self.control_grid, 2, self.z)[0]
        beyond = (np.arange(planes - 1) < first.min()) | (np.arange(planes - 1) > first.max() + 2)
        bends *= (smooth_mm / step) ** 2 * ~(beyond[:-1] | beyond[1:])[:, None]
        slopes *= np.where(beyond, 1, 0.03)[:, None]
        penalty = bends.T @ bends + slopes.T @ slopes + 1e-6 * np.eye(planes)
        normal = design.T @ (weights[:, None] * design) + np.kron(
            np.diag((surrogates**2).mean(axis=0) + 1e-3), penalty
        )
        solver = np.linalg.solve(normal, design.T * weights).astype(np.float32)
        fields = np.tensordot(solver, self.coefficients, 1)
        return np.ascontiguousarray(fields.reshape(-1, planes, *fields.shape[1:]).swapaxes(1, 2))

    def states(self, fields: np.ndarray, surrogates: np.ndarray) -> np.ndarray:
        """The `surrogates` that bring each moment closest to its own slices; the last one stays."""
        count = surrogates.shape[1] - 1
        systems, areas = np.zeros((len(surrogates), count, count + 1)), np.zeros(len(surrogates))
        for index, plane, left in self._left(fields, surrogates):
            moment, cover = self.moments[index], self.cover[index]
            columns = np.concatenate([plane[:-1], left[None]]).reshape(count + 1, -1)
            systems[moment] += (plane[:-1] * cover).reshape(count, columns.shape[1]) @ columns.T
            areas[moment] += cover.sum()
        systems /= np.maximum(areas, 1e-9)[:, None, None]
        normal = systems[..., :count] + STATE_TRUST_MM**2 * np.eye(count)
        return surrogates + np.pad(
            np.linalg.solve(normal, systems[..., count:])[..., 0], ((0, 0), (0, 1))
        )

    def deformation(
        self, fields: np.ndarray, surrogates: np.ndarray, set_up: np.ndarray
    ) -> Deformation:
        """The lungs, and what lies below them, slide along the chest wall."""
        lungs = np.zeros(self.control_grid.shape, bool)
        planes = taps(self.control_grid, 2, self.z)[0] + 3
        np.logical_or.at(
            lungs, planes, self.cover > 0.3 * self.cover.max(axis=(1, 2), keepdims=True)
        )
        lungs[planes.max() :] |= lungs[planes.max()]
        shadows = np.logical_or.accumulate(lungs[::-1])[::-1]
        steps = self.control_grid.spacing[1::-1]
        distances = np.array([ndimage.distance_transform_edt(~plane, steps) for plane in shadows])
        share = np.interp(distances / (steps[0] / KNOT_MM), FADE_MM, (1, 0)).astype(np.float32)
        fields = fields.copy()
        fields[:, 2] *= share
        fields[-1, 2] += set_up[2] * (1 - share)
        density = np.zeros((len(fields), self.control_grid.size[2]), np.float32)
        return Deformation(surrogates.astype(np.float32), fields, density, self.control_grid)
