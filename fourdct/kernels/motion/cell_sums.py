"""The buffer that `warp.linearise` fills, with a name for each of its parts."""

import numpy as np

from fourdct.kernels.lanes import WIDTH, aligned_zeros

VECTORS = 2
"""A cell's `hessian` is so many vectors of three components, and so is its `first_order`."""
DIAGONAL, OFF_DIAGONAL = range(VECTORS)
"""The vectors of `hessian`."""
DESCENT, SCALARS = range(VECTORS)
"""The vectors of `first_order`."""


def _vector(part: np.ndarray, index: int) -> np.ndarray:
    return part[..., 3 * index : 3 * index + 3, :]


class CellSums:
    """Sums over the pixels of each cell, with Huber weights.

    g is the gradient of the warped reference, q its lung share, and r the residual. Each part is
    (row, strip, entry, [component,] cell of the strip); an entry is one frame of one layer.
    """

    def __init__(self, rows: int, strips: int, entries: int) -> None:
        self.buffer = aligned_zeros((2, rows, strips, entries, 3 * VECTORS, WIDTH))
        self.hessian, self.first_order = self.buffer
        """g g' as xx, yy, zz, xy, xz, yz; and the rest, in the order of the following views."""
        self.descent = _vector(self.first_order, DESCENT)
        """g r, along x, y and z."""
        self.density_hessian, self.density_descent, self.squares = np.moveaxis(
            _vector(self.first_order, SCALARS), -2, 0
        )
        """q q, q r and r r."""
        self.hessian_diagonal = _vector(self.hessian, DIAGONAL)

    @staticmethod
    def total(part: np.ndarray) -> np.ndarray:
        """(entry): a part that has no components, summed over all the cells."""
        return np.einsum("rsec->e", part).astype(float)

    def scale(self, factors: np.ndarray) -> None:
        """Multiplies every part by `factors` (row, strip, entry, cell)."""
        self.buffer *= factors[..., None, :]

    def set_in_plane(
        self, entries: slice, hessian: tuple[np.ndarray, ...], descent: tuple[np.ndarray, ...]
    ) -> None:
        """Sets a term that knows nothing along z: its xx, yy and xy, and its x and y."""
        xx, yy, _, xy, _, _ = np.moveaxis(self.hessian[:, :, entries], -2, 0)
        x, y, _ = np.moveaxis(self.descent[:, :, entries], -2, 0)
        xx[:], yy[:], xy[:], x[:], y[:] = *hessian, *descent
