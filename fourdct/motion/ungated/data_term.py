"""How far conjugate partial-angle images disagree under a motion, with its derivatives."""

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.kernels.fan_beam import conjugate
from fourdct.kernels.fan_beam.conjugate import XR, XX, XY, XZ, YY, YZ, ZR, ZZ
from fourdct.motion.spline import displacement
from fourdct.motion.ungated.partial_angles import Pair, PartialImage
from fourdct.motion.ungated.settings import DataTermSettings
from fourdct.recon.fan_beam.helix import Helix
from fourdct.recon.fan_beam.lags import Lags

F32 = np.float32
_COMPONENTS = np.tile([[XX, XY, XZ], [XY, YY, YZ], [XZ, YZ, ZZ]], (2, 2))
_FIELD_PAIRS = np.kron([[0, 1], [1, 2]], np.ones((3, 3), int))
"""For each entry of a cell's 6 x 6 Hessian: which component of `PairSums.hessian` it takes, and
whether it couples two velocities, a velocity and an acceleration, or two accelerations."""


class PairSums:
    """The buffer that `cell_sums` fills, with a name for each of its parts.

    They are weighted sums over the voxels of each cell of a slice, where r is the residual and g
    the two images' mean gradient. Each part is ([component,] z, y, x).
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.buffer = np.zeros((*shape, len(conjugate.SUMS)), F32)
        parts = np.moveaxis(self.buffer, -1, 0)
        self.hessian, self.gradient = parts[XX : YZ + 1], parts[XR : ZR + 1]
        """With Huber weights: g g' as xx, yy, zz, xy, xz, yz; and g r along x, y and z."""
        self.squares, self.weights = parts[conjugate.SQUARES], parts[conjugate.WEIGHTS]
        """Without them: r r, and 1."""


class PairDataTerm:
    """The data term at one resolution, over the pixels (y, x) that are `counted`."""

    def __init__(
        self,
        pairs: list[Pair],
        grid: Grid,
        counted: np.ndarray,
        helix: Helix,
        lags: Lags,
        settings: DataTermSettings,
    ) -> None:
        self.grid, self.lags = grid, lags
        self._pairs, self._helix, self._settings = pairs, helix, settings
        ends = counted.argmax(axis=1), counted.shape[1] - counted[:, ::-1].argmax(axis=1)
        self._spans = np.column_stack(ends) * counted.any(axis=1, keepdims=True)
        self._cell = np.maximum(np.rint(np.divide(settings.cell_mm, grid.spacing)), 1).astype(int)
        spacing = self._cell * grid.spacing
        origin = grid.origin + (spacing - grid.spacing) / 2
        self.cells = Grid(
            tuple(-(-np.array(grid.size) // self._cell)), tuple(spacing), tuple(origin)
        )
        self.variance, self.noise_variance = np.inf, 1e12
        """Of the residual at the last evaluation: over all the cells, and in the median cell."""

    def evaluate(self, deformation: Deformation) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton Hessian (6, 6, cell) and the gradient (6, cell), by field and axis."""
        per_mm = (1 / np.array(self.grid.spacing)).astype(F32)
        fields = np.array([displacement(deformation, unit, self.grid) for unit in np.eye(2)], F32)
        fields *= per_mm[:, None, None, None]
        hessian, gradient = (np.zeros((*n, *self.cells.shape), F32) for n in ((3, 6), (2, 3)))
        residuals = [np.array([[0], [1e-9]])]
        huber_hu = self._settings.huber_threshold * self.noise_variance**0.5
        for pair in self._pairs:
            low = max(image.low for image in pair)
            count = min(image.low + len(image.pixels) for image in pair) - low
            if count < 3:
                continue
            (a, lag_a), (b, lag_b) = (self._warped(image, fields, low, count) for image in pair)
            sums = PairSums((count - 2, *self.cells.shape[1:]))
            conjugate.cell_sums(a, b, self._spans, self._cell[0], huber_hu, sums.buffer)
            seen = sums.weights > 0.5
            residuals.append(np.array([sums.squares[seen], sums.weights[seen]]))
            # The images move apart by the velocity times one, and the acceleration times two.
            one, two = lag_b - lag_a, lag_b**2 - lag_a**2
            hessians = np.array([one * one, one * two, two * two])[:, None] * sums.hessian
            gradients = np.array([one, two])[:, None] * sums.gradient
            for index in range(count - 2):
                layer = (low + 1 + index) // self._cell[2]
                hessian[:, :, layer] += hessians[:, :, index]
                gradient[:, :, layer] += gradients[:, :, index]
        squares, weights = np.hstack(residuals)
        self.variance = float(squares.sum() / weights.sum())
        noise_variance = float(np.median(squares / weights))
        self.noise_variance = max(noise_variance, self._settings.least_variance)
        scale = np.tile(per_mm, 2)[:, None]
        hessian = hessian[_FIELD_PAIRS, _COMPONENTS].reshape(6, 6, -1)
        return hessian * (scale * scale.T)[..., None], gradient.reshape(6, -1) * scale

    def _warped(
        self, image: PartialImage, fields: np.ndarray, low: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Warps `count` slices of an image back to the times at which the source passed them.

        Also gives its lag (z, y, x) at the cells of those slices, without the first and the last.
        """
        helix, lags = self._helix, self.lags
        (dx, dy, dz), (x0, y0, z0) = self.grid.spacing, self.grid.origin
        cos, sin = np.cos(image.angle), np.sin(image.angle)
        # Each of these is linear in a voxel's (1, k, j, i), and is given by its four coefficients.
        one, z = np.array([1, 0, 0, 0]), np.array([z0 + low * dz, dz, 0, 0])
        y, x = np.array([y0, 0, dy, 0]), np.array([x0, 0, 0, dx])
        fan = (x * cos + y * sin) / helix.distance
        lag = image.lag * one + lags.per_z * z + lags.per_fan * fan
        rise = (z - image.height * one - helix.feed / helix.step * fan) / helix.reach
        length = one + (y * cos - x * sin) / helix.distance
        out = np.empty((2, count, *self.grid.shape[1:]), F32)
        linear = (terms.astype(F32) for terms in (lag, rise, length))
        conjugate.warp_to_passing(
            image.pixels, low - image.low, fields, low, self._spans, *linear, out
        )
        j, i = ((np.arange(self.cells.size[a]) + 0.5) * self._cell[a] - 0.5 for a in (1, 0))
        k = np.arange(1, count - 1)[:, None, None]
        return out, (lag[0] + lag[1] * k + lag[2] * j[:, None] + lag[3] * i).astype(F32)
