"""A cone-beam scan's views, on pixels that suit the voxels of a fit."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fourdct.data import ProjectionScan
from fourdct.recon.cone_beam.panel import facing_the_source, flat_upright, pixel_at_axis
from fourdct.threads import in_threads


def binned(scan: ProjectionScan, pixel: tuple[float, float], blur: float) -> ProjectionScan:
    """Reads a scan into memory, on pixels that are at least `pixel` mm large at the axis.

    Its new panels face the source. `blur` is a new pixel's Gaussian width, in its own widths.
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
    pixels = np.empty((len(geometry), *facing.geometry.size[::-1]), np.float32)
    in_threads(lambda n: np.copyto(pixels[n], facing.views(np.array([n]))[0]), range(len(pixels)))
    return replace(facing, views=pixels.__getitem__, excerpts=None)


def _binning(count: int, factor: float, blur: float) -> tuple[sparse.csr_array, float]:
    """Gives (new, old) Gaussian weights, and the place of the first new pixel among the old."""
    kept = max(int((count - 1) / factor - min(factor - 1, 1)) + 1, 2)
    places = (count - 1) / 2 + factor * (np.arange(kept) - (kept - 1) / 2)
    spread = blur * np.sqrt(max(factor**2 - 1, 0.5))
    weights = np.exp(-0.5 * ((np.arange(count) - places[:, None]) / spread) ** 2)
    weights[weights < 2e-3] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse.csr_array(weights.astype(np.float32)), places[0]
