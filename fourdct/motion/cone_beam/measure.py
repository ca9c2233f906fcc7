"""A cone-beam scan's views at the resolution of a fit, and the measure that compares them."""

from dataclasses import replace

import numpy as np
from scipy import fft, sparse

from fourdct.data import Grid, ProjectionScan
from fourdct.kernels.separable import separable
from fourdct.recon.cone_beam.orbit import classify_orbit, fan_angles
from fourdct.recon.cone_beam.panel import facing_the_source, flat_upright, pixel_at_axis
from fourdct.threads import in_threads

F32 = np.float32
SMOOTH_MM = 25.0
"""At the axis. Scatter and offsets vary more slowly than a Gaussian of this width."""
CONTRAST_DEGREES, CONTRAST_MM, CONTRAST_FLOOR = 15.0, 30.0, 0.1
FINEST_PIXELS, UPRIGHT = 0.6, 0.4
"""For motion: a Gaussian width, and how much an edge counts that runs the height of a view."""
RAMP_FLOOR = 1e-3
"""Cycles a mm. Without it, an edge that runs the whole width of the views would not count."""


def binned(scan: ProjectionScan, pixel: tuple[float, float], blur: float = 0.45) -> ProjectionScan:
    """In memory, on panels that face the source, with pixels at least this large at the axis.

    `blur` is a new pixel's standard deviation, in its own widths.
    """
    scan = flat_upright(scan)
    geometry = scan.geometry
    factors = np.maximum(pixel / pixel_at_axis(geometry), 1)
    matrices, firsts = zip(*map(_binning, geometry.size, factors, (blur, blur)), strict=True)
    small = replace(
        geometry,
        corners=geometry.corners + np.multiply(firsts, geometry.pitch),
        size=(matrices[0].shape[0], matrices[1].shape[0]),
        pitch=tuple(factors * geometry.pitch),
    )
    across, down = matrices

    def views(indices: np.ndarray) -> np.ndarray:
        return np.array([(across @ (down @ view).T).T for view in scan.views(indices)], order="C")

    facing = facing_the_source(replace(scan, geometry=small, views=views))
    pixels = np.empty((len(geometry), *facing.geometry.size[::-1]), F32)
    in_threads(lambda n: np.copyto(pixels[n], facing.views(np.array([n]))[0]), range(len(pixels)))
    return replace(facing, views=pixels.__getitem__, excerpts=None)


def _binning(count: int, factor: float, blur: float) -> tuple[sparse.csr_array, float]:
    """(new, old) Gaussian weights, and the place of the first new pixel among the old."""
    kept = max(int((count - 1) / factor - min(factor - 1, 1)) + 1, 2)
    places = (count - 1) / 2 + factor * (np.arange(kept) - (kept - 1) / 2)
    spread = blur * np.sqrt(max(factor**2 - 1, 0.5))
    weights = np.exp(-0.5 * ((np.arange(count) - places[:, None]) / spread) ** 2)
    weights[weights < 2e-3] = 0
    return sparse.csr_array((weights / weights.sum(axis=1, keepdims=True)).astype(F32)), places[0]


def _tents(count: int, width: float) -> np.ndarray:
    """(place, tent): linear interpolation between places about so far apart."""
    tents = max(round(count / max(width, 1)), 2)
    return (1 - np.abs(np.linspace(0, tents - 1, count)[:, None] - np.arange(tents))).clip(0)


class Measure:
    """A squared distance between views (view, column, row) that is blind to what is smooth.

    Differences are weighted as FDK weights them, by the ramp and each ray's redundancy, so that
    the distance between two images' views is about the sum over the voxels of `grid` of their
    squared difference. The filter mirrors the views at their edges: an offset gives exactly
    nothing, and a patient who is cut off gives no false edge.
    """

    def __init__(self, scan: ProjectionScan, grid: Grid, sharp: bool) -> None:
        """Unless `sharp`, it plays down what voxels cannot hold and false motion would mend: the
        finest detail, and a couch that is seen edge-on."""
        panel, orbit = scan.geometry, classify_orbit(scan.geometry, scan.source.name)
        pixel = pixel_at_axis(panel)
        across, down = (np.arange(n) / (2 * n * p) for n, p in zip(panel.size, pixel, strict=True))
        smooth = np.exp(-2 * (np.pi * SMOOTH_MM) ** 2 * (across[:, None] ** 2 + down**2))
        ramp = np.hypot(across, RAMP_FLOOR)[:, None]
        self._gains = (np.sqrt(ramp) * (1 - smooth)).astype(F32)
        if not sharp:
            cycles = (across[:, None] * pixel[0]) ** 2 + (down * pixel[1]) ** 2
            self._gains *= np.exp(-2 * (np.pi * FINEST_PIXELS) ** 2 * cycles)
            self._gains[:, 0] *= UPRIGHT
        widths = CONTRAST_DEGREES / np.abs(np.diff(panel.angles)).mean(), *(CONTRAST_MM / pixel)
        tents = [_tents(*each) for each in zip((len(panel), *panel.size), widths, strict=True)]
        self._spreads = [sparse.csr_array(each) for each in tents]
        self._means = [sparse.csr_array((each / each.sum(axis=0)).T) for each in tents]
        steps, arcs = orbit.angular_weights(np.ones(len(panel)))
        line = replace(panel, size=(panel.size[0], 1))
        shares = [
            orbit.redundancy(arcs[n], fan_angles(panel.sources[n], line.pixel_centres(n)[0]))
            for n in range(len(panel))
        ]
        scale = steps[:, None] * pixel.prod() / np.prod(grid.spacing)
        self.weights = (scale * shares).astype(F32)[..., None]
        totals = self.weights.sum(axis=(1, 2), dtype=float) + 1e-12
        self.shares = totals / totals.sum()
        """(view): its part of the whole distance."""
        self.widest_step = float(np.quantile(steps, 0.95) * np.max(shares))
        """In radians, between the views that measure a line."""

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(view): the inner product of two sets of `detail`."""
        return (np.einsum("vcr,vcr->vc", first, second) * self.weights[..., 0]).sum(1, float)

    def contrast(self, seen: np.ndarray, cast: np.ndarray) -> np.ndarray:
        """The smooth factor by which one set of `detail` is stronger than another; 1 overall."""
        strong, weak = seen * seen, cast * cast
        floor = CONTRAST_FLOOR * weak.mean()
        strong /= strong.mean() / weak.mean()
        strong, weak = (separable(self._spreads, separable(self._means, v)) for v in (strong, weak))
        return np.sqrt((strong + floor) / (weak + floor))

    def detail(self, views: np.ndarray) -> np.ndarray:
        """The filter, which is its own adjoint."""
        out = np.empty(views.shape, F32)

        def work(first: int) -> None:
            part = slice(first, first + 16)
            spectrum = fft.dctn(views[part], axes=(1, 2), norm="ortho") * self._gains
            out[part] = fft.idctn(spectrum, axes=(1, 2), norm="ortho", overwrite_x=True)

        in_threads(work, range(0, len(views), 16))
        return out
