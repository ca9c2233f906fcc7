"""How far conjugate partial-angle images disagree under a motion, with its derivatives."""


import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.kernels.fan_beam import conjugate
from fourdct.kernels.fan_beam.conjugate import HESSIANS, SUMS, XX, XY, XZ, YY, YZ, ZZ
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.motion.ungated.in_voxels import fields_in_voxels, linear_terms, whole_vectors
from fourdct.motion.ungated.partial_angles import Pair
from fourdct.motion.ungated.settings import DataTermSettings
from fourdct.recon.fan_beam.lags import lags_of
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.threads import in_threads

F32 = np.float32
_COMPONENTS = np.tile([[XX, XY, XZ], [XY, YY, YZ], [XZ, YZ, ZZ]], (2, 2))
_ENTRIES = _COMPONENTS + 6 * np.kron([[0, 1], [1, 2]], np.ones((3, 3), int))
"""Which of a cell's sums is each entry of its 6 x 6 Hessian."""
_LAYERS = 2
"""Of cells, that a thread takes at a time. It also warps a slice to either side of them."""


class PairDataTerm:
    """The data term at one resolution, over the pixels (y, x) that are `counted`."""

    def __init__(
        self,
        pairs: list[Pair],
        grid: Grid,
        counted: np.ndarray,
        views: ParallelViews,
        settings: DataTermSettings,
    ) -> None:
        self.grid, self.lags = grid, lags_of(views)
        self._pairs, self._settings = pairs, settings
        self._terms = [linear_terms(views, [image.view for image in pair], grid) for pair in pairs]
        nx, x = grid.size[0], np.arange(whole_vectors(grid).size[0])
        first, end = counted.argmax(axis=1), nx - counted[:, ::-1].argmax(axis=1)
        spans = np.column_stack([first, end]) * counted.any(axis=1, keepdims=True)
        self._counted = ndimage.binary_erosion((spans[:, :1] <= x) & (x < spans[:, 1:])).astype(F32)
        self._spans = np.column_stack([spans[:, 0] // WIDTH * WIDTH, spans[:, 1]])
        self._cell = np.maximum(np.rint(np.divide(settings.cell_mm, grid.spacing)), 1).astype(int)
        spacing = self._cell * grid.spacing
        origin = grid.origin + (spacing - grid.spacing) / 2
        self.cells = Grid(
            tuple(-(-np.array(grid.size) // self._cell)), tuple(spacing), tuple(origin)
        )
        self._in_column = (x[:, None] // self._cell[0] == np.arange(self.cells.size[0])).astype(F32)
        self.variance, self.noise_variance = np.inf, 1e12
        """Of the residual at the last evaluation: over all the cells, and in the median cell."""

    def evaluate(self, deformation: Deformation) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton Hessian (6, 6, cell) and the gradient (6, cell), by field and axis."""
        scale = np.tile(1 / np.array(self.grid.spacing), 2).astype(F32)[:, None]
        fields = fields_in_voxels(deformation, whole_vectors(self.grid))
        sums = np.empty((SUMS, *self.cells.shape), F32)
        found: dict[int, np.ndarray] = {}

        def sum_layers(first: int) -> None:
            found[first] = self._sum_layers(fields, first, sums[:, first : first + _LAYERS])

        in_threads(sum_layers, firsts := range(0, self.cells.size[2], _LAYERS))
        squares, weights = np.hstack([np.array([[0], [1e-9]], F32), *(found[n] for n in firsts)])
        self.variance = float(squares.sum(dtype=float) / weights.sum(dtype=float))
        noise_variance = float(np.median(squares / weights))
        self.noise_variance = max(noise_variance, self._settings.least_variance)
        sums = sums.reshape(SUMS, -1)
        return sums[_ENTRIES] * (scale * scale.T)[..., None], sums[HESSIANS:] * scale

    def _sum_layers(self, fields: np.ndarray, first: int, out: np.ndarray) -> np.ndarray:
        """Fills `out` (sum, layer, y, x) with the cells from the `first` layer on.

        Gives (2, any): the squared residuals and the weights of each pair in each slice of a cell.
        """
        (ny, nx), (cell, _, depth), layers = self._counted.shape, self._cell, out.shape[1]
        sums = aligned_zeros((layers, out.shape[2], SUMS, nx))
        warped = aligned_zeros((3, 3, ny, nx))
        huber_hu = self._settings.huber_threshold * self.noise_variance**0.5
        found = [np.zeros((2, 0), F32)]
        for (a, b), terms in zip(self._pairs, self._terms, strict=True):
            low = max(a.low, b.low, first * depth - 1)
            end = min(a.low + len(a.pixels), b.low + len(b.pixels), (first + layers) * depth + 1)
            if end - low < 3:
                continue
            images = (a.pixels, b.pixels), (-a.low, -b.low)
            residuals = np.zeros((end - low - 2, 2, *out.shape[2:]), F32)
            for k in range(low, end):
                conjugate.warp_slice(*images, terms, fields, k, self._spans, warped[k % 3])
                if k >= low + 2:
                    slices = (warped[n % 3] for n in (k - 2, k - 1, k))
                    to = sums[(k - 1) // depth - first], residuals[k - low - 2]
                    conjugate.add_slice_sums(
                        *slices, terms, k - 1, self._counted, cell, huber_hu, *to
                    )
            seen = residuals[:, 1] > 0.5
            found.append(np.array([residuals[:, 0][seen], residuals[:, 1][seen]]))
        in_cells = sums.reshape(-1, nx) @ self._in_column
        out[:] = np.moveaxis(in_cells.reshape(*sums.shape[:3], -1), 2, 0)
        return np.hstack(found)
