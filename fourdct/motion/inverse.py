"""The inverse of a displacement field, and where a field folds and so has none.

A whole lattice is inverted by fixed-point iteration, and single places by Newton's method.
"""

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.data.boxes import box_of, covering, indices_in
from fourdct.kernels.motion.invert import invert_field
from fourdct.memory import check_grid_fits
from fourdct.motion.spline import displacement, displacement_at

LOST_MM = 0.1
"""A place that is missed by more has no inverse."""
FARTHEST_MM = 100.0
"""No breath moves tissue further, though a spline may in the air around it."""
_MOST_STEPS, _CLOSE_MM, _PROBE_MM = 100, 1e-3, 0.05
_CELLS_A_CONTROL_POINT, _CELL_MM, _LATTICE_CLOSE_MM = 5, (1.0, 3.0), 0.015
_PLANES_AT_ONCE = 16


def inverse_on(lattice: Grid, field: np.ndarray) -> np.ndarray:
    """The inverse of a field (axis, z, y, x) in mm. Near the edges it needs room to spare."""
    cell = np.array(lattice.spacing, np.float32)[:, None, None, None]
    inverse = np.empty(field.shape, np.float32)
    invert_field(field / cell, inverse)
    inverse *= cell
    return inverse


def inverse_at(
    field: np.ndarray, control_grid: Grid, places: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solves x + spline(field)(x) = place, with Newton steps that are halved until they help.

    Returns x (place, xyz), and whether each place is lost, having no solution.
    """

    def misses(x: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        return x + displacement_at(field, control_grid, x) - places[which]

    found, step_sizes = start.astype(float), np.ones((len(places), 1))
    missed = misses(found, slice(None))
    for _ in range(_MOST_STEPS):
        if not len(busy := np.flatnonzero(np.abs(missed).max(axis=1) >= _CLOSE_MM)):
            break
        x, miss, size = found[busy], missed[busy], step_sizes[busy]
        probes = [misses(x + _PROBE_MM * unit, busy) - miss for unit in np.eye(3)]
        slopes = np.stack(probes, -1) / _PROBE_MM
        # Where the field folds, its slopes lead astray.
        slopes[np.linalg.det(slopes) < 0.1] = np.eye(3)
        trial = x - size * np.linalg.solve(slopes, miss[..., None])[..., 0]
        left = misses(trial, busy)
        better = ((left**2).sum(axis=1) < (miss**2).sum(axis=1))[:, None] | (size < 0.1)
        found[busy], missed[busy] = np.where(better, trial, x), np.where(better, left, miss)
        step_sizes[busy] = np.where(better, 1, size / 2)
    return found, np.abs(missed).max(axis=1) > LOST_MM


def jacobian(vectors: np.ndarray, grid: Grid) -> np.ndarray:
    """(z, y, x): the determinant of x + vectors(x), by central differences."""
    out = np.empty(grid.shape, np.float32)
    for start in range(0, len(out), _PLANES_AT_ONCE):
        low = max(start - 1, 0)
        part = vectors[:, low : start + _PLANES_AT_ONCE + 1]
        (a, b, c), (d, e, f), (g, h, i) = (
            [_slope(part[row], axis, grid) + np.float32(row == axis) for axis in range(3)]
            for row in range(3)
        )
        whole = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
        out[start : start + _PLANES_AT_ONCE] = whole[start - low :][:_PLANES_AT_ONCE]
    return out


def _slope(values: np.ndarray, axis: int, grid: Grid) -> np.ndarray:
    if grid.size[axis] == 1:
        return np.zeros_like(values)
    return np.gradient(values, np.float32(grid.spacing[axis]), axis=2 - axis)


def reach_back(field: np.ndarray) -> np.ndarray:
    """(axis, 2): bounds on its inverse. A spline lies between its extreme coefficients."""
    return -box_of(field)[:, ::-1].clip(-FARTHEST_MM, FARTHEST_MM)


class Inverse:
    """Where one state has the tissue that the reference has in a box. Places are (xyz, place)."""

    def __init__(
        self, deformation: Deformation, state: np.ndarray, box: np.ndarray, name: str
    ) -> None:
        self.control_grid = deformation.control_grid
        self.field = np.tensordot(state, deformation.fields, 1)
        cells = np.clip(np.divide(self.control_grid.spacing, _CELLS_A_CONTROL_POINT), *_CELL_MM)
        self.lattice = covering(box_of(np.hstack([box, box + reach_back(self.field)])), cells)
        check_grid_fits(self.lattice, 40, name)
        self.forward = displacement(deformation, state, self.lattice)
        self.backward = inverse_on(self.lattice, self.forward)
        self.ambiguous = self._ambiguous()

    def _ambiguous(self) -> np.ndarray:
        """On the lattice, in the reference: tissue that the state shows in several places."""
        found = np.zeros(self.lattice.shape, bool)
        folds = np.nonzero(jacobian(self.forward, self.lattice) <= 0)
        cells = np.array(self.lattice.spacing)[::-1, None]
        shifts = np.array([v[folds] for v in self.forward[::-1]])
        found[self._nearest(folds + shifts / cells)] = True
        return found

    def _nearest(self, indices: np.ndarray) -> tuple[np.ndarray, ...]:
        last = np.subtract(self.lattice.shape, 1)[:, None]
        return tuple(np.rint(indices).clip(0, last).astype(np.intp))

    def _moved(self, places: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        at = indices_in(self.lattice, places)
        return places + [ndimage.map_coordinates(v, at, order=1, mode="nearest") for v in vectors]

    def folds_at(self, places: np.ndarray) -> np.ndarray:
        return self.ambiguous[self._nearest(indices_in(self.lattice, places))]

    def roughly(self, places: np.ndarray) -> np.ndarray:
        """The places, interpolated on the lattice, which is close enough for an outline."""
        return self._moved(places, self.backward)

    def exactly(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places to within a few microns; and whether each has no single answer."""
        found, lost = self.roughly(places), self.folds_at(places)
        off = np.abs(self._moved(found, self.forward) - places).max(axis=0) > _LATTICE_CLOSE_MM
        better, unsolved = inverse_at(
            self.field, self.control_grid, places[:, off].T, found[:, off].T
        )
        found[:, off] = better.T
        lost[off] |= unsolved
        return found, lost
