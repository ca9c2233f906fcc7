"""The swelling of the body across the axis, which the regulariser leaves alone.

That motion is seen so weakly that its slopes must cost much. But a chest that swells about a still
spine is all slope, and so is a belly that swells more than the chest. So only the departure from a
trend is penalised: a shift and a stretch along x, and along y, that are polynomials in z.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from fourdct.data import Grid

F32 = np.float32


class Trend:
    """For fields (surrogate, axis, z, y, x). `degrees` are those in z, of the x and the y parts."""

    def __init__(self, control_grid: Grid, degrees: tuple[int, int]) -> None:
        self._control_grid, self._degrees = control_grid, degrees
        self._bases = [self._terms(control_grid, axis) for axis in range(2)]

    def of(self, fields: np.ndarray) -> np.ndarray:
        """Projects the fields onto it, which is its own adjoint."""
        return self._solved(fields, [basis @ basis.T for basis in self._bases])

    def step(self, descent: np.ndarray, curvatures: np.ndarray, cells: Grid) -> np.ndarray:
        """Gives its Newton step, for surrogates of unit variance. `curvatures` (axis, z, y, x) are
        the data term's, in `cells`."""
        bases = (self._terms(cells, axis) for axis in range(2))
        pairs = zip(bases, curvatures, strict=False)
        return self._solved(descent, [basis * own.ravel() @ basis.T for basis, own in pairs])

    def _solved(self, fields: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        out = np.zeros(fields.shape, F32)
        for axis, (basis, matrix) in enumerate(zip(self._bases, matrices, strict=True)):
            weights = fields[:, axis].reshape(len(fields), -1) @ basis.T @ np.linalg.pinv(matrix)
            out[:, axis] = (weights @ basis).reshape(out[:, axis].shape)
        return out

    def _terms(self, grid: Grid, axis: int) -> np.ndarray:
        """(term, point)"""
        degrees = int(axis == 0), int(axis == 1), self._degrees[axis]
        x, y, z = (
            legvander(
                np.interp(grid.centres(a), self._control_grid.centres(a)[[0, -1]], (-1, 1)), n
            )
            for a, n in enumerate(degrees)
        )
        return np.einsum("zk,yj,xi->kjizyx", z, y, x).reshape(-1, len(x) * len(y) * len(z))
