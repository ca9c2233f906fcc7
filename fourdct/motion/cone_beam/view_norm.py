"""How measured and projected views are compared, so that scatter does not pass for motion."""

import numpy as np
from scipy import fft, sparse

from fourdct.data import Geometry, Grid, ProjectionScan
from fourdct.kernels.separable import separable
from fourdct.motion.cone_beam.settings import ContrastSettings, DataTermSettings
from fourdct.recon.cone_beam.orbit import classify_orbit, fan_angles
from fourdct.recon.cone_beam.panel import pixel_at_axis, pixel_rays
from fourdct.resampling import axis_weights
from fourdct.threads import in_threads

F32 = np.float32
_BATCH_VIEWS = 16


class ViewNorm:
    """A weighted norm of high-pass filtered views (view, column, row).

    Differences are weighted as FDK weights them, by the ramp and each ray's redundancy, so that
    the squared distance between two images' views is about the sum over the voxels of `grid` of
    their squared difference. The filter mirrors the views at their edges: an offset gives exactly
    nothing, and a patient who is cut off gives no false edge.
    """

    def __init__(self, scan: ProjectionScan, grid: Grid, settings: DataTermSettings) -> None:
        panel, orbit = (
            scan.geometry,
            classify_orbit(scan.geometry, scan.source.name, is_binned=True),
        )
        pixel = pixel_at_axis(panel)
        across, down = (np.arange(n) / (2 * n * p) for n, p in zip(panel.size, pixel, strict=True))
        background = _gaussian_response(settings.background_mm, across, down)
        ramp = np.hypot(across, settings.ramp_floor)[:, None]
        self._gains = (np.sqrt(ramp) * (1 - background)).astype(F32)
        self._gains *= _gaussian_response(
            settings.low_pass_pixels, across * pixel[0], down * pixel[1]
        )
        self._gains[:, 0] *= settings.upright_weight
        # On views this small, matrices are several times as fast as FFTs of awkward lengths.
        self._cosines = [fft.dct(np.eye(n, dtype=F32), axis=0, norm="ortho") for n in panel.size]
        steps, arcs = orbit.angular_weights(np.ones(len(panel)))
        rays = pixel_rays(panel)
        row = rays[:, None, 0] + np.arange(panel.size[0])[:, None] * rays[:, None, 1]
        fans = fan_angles(panel.sources[:, None], panel.sources[:, None] + row)
        redundancy = list(map(orbit.redundancy, arcs, fans))
        scale = steps[:, None] * pixel.prod() / np.prod(grid.spacing)
        self.weights = (scale * redundancy).astype(F32)[..., None]
        totals = self.weights.sum(axis=(1, 2), dtype=float) + 1e-12
        self.shares = totals / totals.sum()
        """(view): its part of all the weights."""
        self.widest_step = float(np.quantile(steps, 0.95) * np.max(redundancy))
        """In radians, between the views that measure a line."""

    def filtered(self, views: np.ndarray) -> np.ndarray:
        """Applies the filter, which is its own adjoint."""
        out, (across, down) = np.empty(views.shape, F32), self._cosines

        def work(first: int) -> None:
            part = slice(first, first + _BATCH_VIEWS)
            spectrum = across @ views[part] @ down.T
            spectrum *= self._gains
            np.matmul(across.T @ spectrum, down, out=out[part])

        in_threads(work, range(0, len(views), _BATCH_VIEWS))
        return out

    def inner_products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Gives the weighted inner product of two sets of filtered views, for each view."""
        return self.by_column(first, second).sum(axis=1)

    def by_column(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(view, column): the terms of `inner_products`."""
        return np.einsum("vcr,vcr->vc", first, second) * self.weights[..., 0].astype(float)


def contrast_ratio(
    measured: np.ndarray, projected: np.ndarray, panel: Geometry, settings: ContrastSettings
) -> np.ndarray:
    """Gives the smooth factor by which one set of filtered views is stronger; it is 1 overall."""
    views_wide = settings.degrees / np.abs(np.diff(panel.angles)).mean()
    widths = views_wide, *(settings.width_mm / pixel_at_axis(panel))
    nodes = np.maximum(np.rint(measured.shape / np.maximum(widths, 1)), 2)
    coarse = Grid(tuple(nodes), (1, 1, 1), (0, 0, 0))
    fine = Grid(measured.shape, tuple((nodes - 1) / np.subtract(measured.shape, 1)), (0, 0, 0))
    interpolation = [axis_weights(coarse, fine, axis) for axis in range(3)]
    means = [sparse.csr_array((each / each.sum(axis=0)).T) for each in interpolation]

    strong, weak = measured * measured, projected * projected
    floor = settings.floor * weak.mean()
    strong /= strong.mean() / weak.mean()
    strong, weak = (separable(interpolation, separable(means, v)) for v in (strong, weak))
    return np.sqrt((strong + floor) / (weak + floor))


def _gaussian_response(width: float, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    return np.exp(-2 * (np.pi * width) ** 2 * (across[:, None] ** 2 + down**2))
