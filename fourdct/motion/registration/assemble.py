"""The slices' displacements, joined into one deformation that is smooth along z (Xu 2006)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.motion.registration.quadratic import SliceField
from fourdct.motion.registration.settings import AssemblySettings
from fourdct.motion.spline import basis, control_grid_over, taps


class InPlaneSplines:
    """Fits B-splines to the displacements at a slice's nodes."""

    def __init__(self, nodes: Grid, scanned: Grid, settings: AssemblySettings) -> None:
        in_plane = max(settings.control_mm, settings.least_control_nodes * nodes.spacing[0])
        self.control_grid = control_grid_over(scanned, (in_plane, in_plane, settings.control_z_mm))
        self._solvers, self._adjoints = [], []
        for axis in (1, 0):
            design = basis(self.control_grid, axis, nodes.centres(axis)).toarray().astype(float)
            curvature = np.diff(np.eye(design.shape[1]), 2, axis=0)
            normal = design.T @ design + settings.curvature_weight * curvature.T @ curvature
            self._solvers.append(np.linalg.solve(normal, design.T).astype(np.float32))
            self._adjoints.append(design.T.astype(np.float32))

    def fit(self, field: SliceField) -> tuple[np.ndarray, np.ndarray]:
        """The slice's `coefficients` and `coverage`, as in `RegisteredSlices`."""
        (solve_y, solve_x), (sum_y, sum_x) = self._solvers, self._adjoints
        return solve_y @ field.displacements @ solve_x.T, sum_y @ field.measured @ sum_x.T


@dataclass(frozen=True, eq=False)
class RegisteredSlices:
    """The displacements of the slices that the disks matched."""

    coefficients: np.ndarray
    """(slice, xyz, y, x): of its displacement, at the control points."""
    coverage: np.ndarray
    """(slice, y, x): the number of measured nodes, weighted by each control point's spline."""
    z: np.ndarray
    moments: np.ndarray
    """(slice): where and when it was taken."""
    moment_count: int
    control_grid: Grid
    set_up: np.ndarray
    settings: AssemblySettings

    def mean_displacements(self) -> np.ndarray:
        """(moment, xyz): the mean displacement of its lungs; NaN without any."""
        sums, areas = np.zeros((self.moment_count, 3)), np.zeros((self.moment_count, 1))
        np.add.at(sums, self.moments, np.einsum("sayx,syx->sa", self.coefficients, self.coverage))
        np.add.at(areas, self.moments, self.coverage.sum(axis=(1, 2))[:, None])
        return sums / np.where(areas > 0, areas, np.nan)

    def principal_components(self, most: int) -> np.ndarray:
        """(moment, component): the main ways in which the frames of one position differ."""
        count = self.moment_count
        gram = np.zeros((count, count))
        for z in np.unique(self.z):
            here = np.flatnonzero(self.z == z)
            centred = self.coefficients[here] - self.coefficients[here].mean(axis=0)
            rows = (centred * np.sqrt(self.coverage[here].mean(axis=0))).reshape(len(here), -1)
            gram[np.ix_(self.moments[here], self.moments[here])] += rows @ rows.T
        # The last term keeps the constant out, even of components that hold nothing.
        components = np.linalg.eigh(gram - (gram.trace() + 1) / count)[1][:, ::-1]
        return components[:, : min(most, count - 1)] * np.sqrt(count)

    def deformation(
        self, surrogates: np.ndarray, smooth_mm: float, refit_surrogates: bool = False
    ) -> Deformation:
        """Fits a field for each of the `surrogates`, whose last is 1 throughout.

        The chest wall moves with the nearest lung.
        """
        fields = self._robust_fields(surrogates, smooth_mm)
        if refit_surrogates:
            surrogates = self._refitted(fields, surrogates)
        density = np.zeros((len(fields), self.control_grid.size[2]), np.float32)
        return Deformation(surrogates.astype(np.float32), fields, density, self.control_grid)

    def sliding(self, deformation: Deformation) -> Deformation:
        """The same, but the chest wall does not move along z."""
        share, fields = self._sliding_share(), deformation.fields.copy()
        fields[:, 2] *= share
        fields[-1, 2] += self.set_up[2] * (1 - share)
        return replace(deformation, fields=fields)

    def z_range(self) -> np.ndarray:
        """(2): where in the reference the lungs and the bones of these slices were found."""
        shifts = self.coefficients[:, 2][self.coverage > 0]
        ends = shifts.min(initial=self.set_up[2]), shifts.max(initial=self.set_up[2])
        return np.add((self.z.min(), self.z.max()), ends)

    def _robust_fields(self, surrogates: np.ndarray, smooth_mm: float) -> np.ndarray:
        """Fits the fields twice: the second time, slices with large residuals count for less."""
        areas = self.coverage.sum(axis=(1, 2), dtype=float) + 1e-6
        fields = self._fields(surrogates, smooth_mm, np.sqrt(areas))
        squares = np.zeros(len(areas))
        for index, _, residual in self._residuals(fields, surrogates):
            squares[index] = (residual**2 * self.coverage[index]).sum() / areas[index]
        scale = self.settings.outlier_factor * np.median(squares) + self.settings.outlier_mm**2
        return self._fields(surrogates, smooth_mm, np.sqrt(areas) / (1 + squares / scale))

    def _residuals(
        self, fields: np.ndarray, surrogates: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yields each slice's index, the fields in its plane, and its displacement's residual."""
        for z in np.unique(self.z):
            plane = np.tensordot(basis(self.control_grid, 2, z[None]).toarray()[0], fields, (0, 2))
            for index in np.flatnonzero(self.z == z).tolist():
                model = np.tensordot(surrogates[self.moments[index]], plane, 1)
                yield index, plane, self.coefficients[index] - model

    def _fields(self, surrogates: np.ndarray, smooth_mm: float, weights: np.ndarray) -> np.ndarray:
        """(surrogate, xyz, z, y, x): the weighted least-squares fields, smoothed along z."""
        planes, step = self.control_grid.size[2], self.control_grid.spacing[2]
        weights = weights * (np.ptp(self.z) + step) / step / weights.sum()
        along_z = basis(self.control_grid, 2, self.z).toarray()
        design = (surrogates[self.moments, :, None] * along_z[:, None]).reshape(len(self.z), -1)
        curvature, slopes = (np.diff(np.eye(planes), order, axis=0) for order in (2, 1))
        # Beyond the registered slices the fields level off.
        first = taps(self.control_grid, 2, self.z)[0]
        beyond = (np.arange(planes - 1) < first.min()) | (np.arange(planes - 1) > first.max() + 2)
        curvature *= (smooth_mm / step) ** 2 * ~(beyond[:-1] | beyond[1:])[:, None]
        slopes *= np.where(beyond, 1, self.settings.slope_factor)[:, None]
        penalty = curvature.T @ curvature + slopes.T @ slopes + 1e-6 * np.eye(planes)
        normal = design.T @ (weights[:, None] * design) + np.kron(
            np.diag((surrogates**2).mean(axis=0) + 1e-3), penalty
        )
        solver = np.linalg.solve(normal, design.T * weights).astype(np.float32)
        fields = np.tensordot(solver, self.coefficients, 1)
        return np.ascontiguousarray(fields.reshape(-1, planes, *fields.shape[1:]).swapaxes(1, 2))

    def _refitted(self, fields: np.ndarray, surrogates: np.ndarray) -> np.ndarray:
        """The `surrogates` that bring each moment closest to its own slices; the last one stays."""
        count = surrogates.shape[1] - 1
        systems, areas = np.zeros((len(surrogates), count, count + 1)), np.zeros(len(surrogates))
        for index, plane, residual in self._residuals(fields, surrogates):
            moment, coverage = self.moments[index], self.coverage[index]
            columns = np.concatenate([plane[:-1], residual[None]]).reshape(count + 1, -1)
            systems[moment] += (plane[:-1] * coverage).reshape(count, columns.shape[1]) @ columns.T
            areas[moment] += coverage.sum()
        systems /= np.maximum(areas, 1e-9)[:, None, None]
        normal, right_sides = np.split(systems, [count], axis=2)
        normal = normal + self.settings.state_damping_mm**2 * np.eye(count)
        return surrogates + np.pad(np.linalg.solve(normal, right_sides)[..., 0], ((0, 0), (0, 1)))

    def _sliding_share(self) -> np.ndarray:
        """(z, y, x): 1 in and below the lungs, which slide along z, and 0 in the chest wall."""
        lungs, settings = np.zeros(self.control_grid.shape, bool), self.settings
        planes = taps(self.control_grid, 2, self.z)[0] + 3
        least = settings.lung_coverage * self.coverage.max(axis=(1, 2), keepdims=True)
        np.logical_or.at(lungs, planes, self.coverage > least)
        lungs[planes.max() :] |= lungs[planes.max()]
        sliding = np.logical_or.accumulate(lungs[::-1])[::-1]
        steps = self.control_grid.spacing[1::-1]
        distances = np.array([ndimage.distance_transform_edt(~plane, steps) for plane in sliding])
        # The fade widens with a control grid that had to be coarser.
        distances /= steps[0] / settings.control_mm
        return np.interp(distances, settings.fade_mm, (1, 0)).astype(np.float32)
