"""A state's inverse over a whole box, and where it folds."""

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.data.boxes import box_of, covering, indices_in
from fourdct.kernels.motion.invert import invert_field
from fourdct.memory import check_room
from fourdct.motion.inverse import LOST_MM, inverse_at
from fourdct.motion.spline import displacement

CELLS_A_KNOT, CELL_MM = 5, (1.0, 3.0)
FARTHEST_MM = 100.0
CLOSE_MM = 0.015
_PLANES_AT_ONCE = 16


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
        self.control_grid, self.field = (
            deformation.control_grid,
            np.tensordot(state, deformation.fields, 1),
        )
        cells = np.clip(np.divide(self.control_grid.spacing, CELLS_A_KNOT), *CELL_MM)
        self.lattice = covering(box_of(np.hstack([box, box + reach_back(self.field)])), cells)
        check_room(self.lattice, 40, name)
        self.forward = displacement(deformation, state, self.lattice)
        cell = cells.astype(np.float32)[:, None, None, None]
        self.backward = np.empty_like(self.forward)
        invert_field(self.forward / cell, self.backward)
        self.backward *= cell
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
        """Interpolated on the lattice, which is close enough for an outline."""
        return self._moved(places, self.backward)

    def exactly(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And (place): whether the state folds there, so that there is no one answer."""
        found, lost = self.roughly(places), self.folds_at(places)
        off = np.abs(self._moved(found, self.forward) - places).max(axis=0) > CLOSE_MM
        better, miss = inverse_at(self.field, self.control_grid, places[:, off].T, found[:, off].T)
        found[:, off] = better.T
        lost[off] |= np.abs(miss).max(axis=1) > LOST_MM
        return found, lost
