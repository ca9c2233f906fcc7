"""How far conjugate partial-angle images disagree under a motion, and how that could be less."""

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.kernels.fan_beam.conjugate import bring_back, cell_sums
from fourdct.motion.spline import displacement
from fourdct.motion.ungated.partial_angles import Pair, PartialImage
from fourdct.recon.fan_beam.helix import Helix
from fourdct.recon.fan_beam.lags import Lags

F32 = np.float32
CELL_MM = 6.0
KNEE = 2.0
"""In standard deviations of the usual residual. Larger ones count linearly."""
LEAST_NOISE = 0.25
"""HU squared. Noise-free input would otherwise switch every penalty off."""
_TENSOR = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


class PairDataTerm:
    """The pairs at one resolution, in cells within which a small change counts as uniform."""

    def __init__(
        self, pairs: list[Pair], grid: Grid, solid: np.ndarray, helix: Helix, lags: Lags
    ) -> None:
        self.pairs, self.grid, self._helix, self.lags = pairs, grid, helix, lags
        ends = solid.argmax(axis=1), solid.shape[1] - solid[:, ::-1].argmax(axis=1)
        self._spans = np.column_stack(ends) * solid.any(axis=1, keepdims=True)
        self._cell = np.maximum(np.rint(np.divide(CELL_MM, grid.spacing)), 1).astype(int)
        spacing = self._cell * grid.spacing
        origin = grid.origin + (spacing - grid.spacing) / 2
        self.cells = Grid(
            tuple(-(-np.array(grid.size) // self._cell)), tuple(spacing), tuple(origin)
        )
        self.variance, self.noise = np.inf, 1e12

    def measure(self, deformation: Deformation) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's curvature (6, 6, cell) and slope (6, cell), by power and axis."""
        per_mm = (1 / np.array(self.grid.spacing)).astype(F32)
        fields = np.array([displacement(deformation, unit, self.grid) for unit in np.eye(2)], F32)
        fields *= per_mm[:, None, None, None]
        totals, residuals = np.zeros((24, *self.cells.shape), F32), [np.array([[0, 1e-9]])]
        for pair in self.pairs:
            low = max(image.low for image in pair)
            count = min(image.low + len(image.pixels) for image in pair) - low
            if count < 3:
                continue
            (a, lag_a), (b, lag_b) = (self._brought_back(each, fields, low, count) for each in pair)
            sums = np.zeros((count - 2, *self.cells.shape[1:], 11), F32)
            cell_sums(a, b, self._spans, self._cell[0], KNEE * self.noise**0.5, sums)
            residuals.append(sums[sums[..., 10] > 0.5][:, 9:])
            by_term = np.moveaxis(sums, 3, 0)
            one, two = lag_b - lag_a, lag_b**2 - lag_a**2
            tensor, pull = by_term[:6], by_term[6:9]
            curvatures = [tensor * (one * one), tensor * (one * two), tensor * (two * two)]
            terms = np.concatenate([*curvatures, pull * one, pull * two])
            for level in range(count - 2):
                totals[:, (low + 1 + level) // self._cell[2]] += terms[:, level]
        squares, weights = np.concatenate(residuals).T
        self.variance = float(squares.sum() / weights.sum())
        self.noise = max(float(np.median(squares / weights)), LEAST_NOISE)
        flat, scale = totals.reshape(24, -1), np.tile(per_mm, 2)[:, None]
        order = np.block([[_TENSOR, _TENSOR + 6], [_TENSOR + 6, _TENSOR + 12]])
        return flat[order] * (scale * scale.T)[..., None], flat[18:] * scale

    def _brought_back(
        self, image: PartialImage, fields: np.ndarray, low: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """And its lag at the cells, slice by slice, but for the first and the last."""
        helix, lags = self._helix, self.lags
        (dx, dy, dz), (x0, y0, z0) = self.grid.spacing, self.grid.origin
        cos, sin = np.cos(image.angle), np.sin(image.angle)
        one, z = np.array([1, 0, 0, 0]), np.array([z0 + low * dz, dz, 0, 0])
        y, x = np.array([y0, 0, dy, 0]), np.array([x0, 0, 0, dx])
        fan = (x * cos + y * sin) / helix.distance
        lag = image.lag * one + lags.per_z * z + lags.per_fan * fan
        rise = (z - image.height * one - helix.feed / helix.step * fan) / helix.reach
        length = one + (y * cos - x * sin) / helix.distance
        out = np.empty((2, count, *self.grid.shape[1:]), F32)
        linear = (terms.astype(F32) for terms in (lag, rise, length))
        bring_back(image.pixels, low - image.low, fields, low, self._spans, *linear, out)
        j, i = ((np.arange(self.cells.size[a]) + 0.5) * self._cell[a] - 0.5 for a in (1, 0))
        k = np.arange(1, count - 1)[:, None, None]
        return out, (lag[0] + lag[1] * k + lag[2] * j[:, None] + lag[3] * i).astype(F32)
