"""How far the anatomy moves towards the feet from each cone-beam view to the next.

Zijp, Sonke and van Herk (ICCR 2004) follow horizontal edges through the views. Here that is done by
least-squares optical flow in small cells, so that cells which breathe can count for more.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from fourdct.data import Geometry, ProjectionScan
from fourdct.progress import progress
from fourdct.recon.cone_beam.orbit import detector_corners, fan_angles

STEP_MM = 3.0
"""Between samples at the axis. Views are blurred as much, to keep such a shift linear."""
SHADING_MM = 20.0
"""What varies more slowly than this along the axis is scatter, bowtie or the tube's flicker."""
CELL = 5
"""Samples along each side."""
BORDER = 2
UPRIGHT_EDGE_FLOOR = 0.3
"""Weaker vertical edges than this cost a cell no weight; in mean squared gradients along z."""


@dataclass(frozen=True, eq=False)
class Descent:
    """The optical flow along z in each cell, as the two sides of its least-squares equation.

    Sum `moments` over any cells and divide by the sum of their `weights` to get mm.
    """

    moments: np.ndarray
    weights: np.ndarray
    """(pair of views, cell row, cell column)"""
    attenuation: np.ndarray
    """(view): the mean line integral."""

    def steps(self, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """Gives the mm of descent between each pair of views, with cells weighted by `shares`."""
        moments, weights = ((shares * a).sum(axis=(1, 2)) for a in (self.moments, self.weights))
        return np.divide(moments, weights, out=np.zeros_like(moments), where=weights > 0)


def measure_descent(scan: ProjectionScan) -> Descent:
    geometry = scan.geometry
    across, along, pixel_mm = _field(geometry)
    merged = np.clip(STEP_MM / pixel_mm, 1, geometry.size).astype(int)
    views = (view for batch in scan.batches() for view in batch)
    small = [
        ndimage.gaussian_filter(_merged(view, *merged), (STEP_MM / pixel_mm / merged)[::-1])
        for view in progress(views, "following the breathing", len(geometry))
    ]
    sums = []
    for first, angles in enumerate(pairwise(np.radians(geometry.angles))):
        # Both views are seen on one plane through the axis, where still anatomy stays in place.
        angle = np.mean(angles)
        plane = np.broadcast_arrays(across * np.cos(angle), across * np.sin(angle), along[:, None])
        places = geometry.pixels_at(
            np.array([first, first + 1]), np.stack(plane, -1).reshape(-1, 3)
        )
        before, after = (
            ndimage.map_coordinates(view, at.T[::-1], order=1, mode="nearest").reshape(
                len(along), -1
            )
            for view, at in zip(
                small[first : first + 2], (places + 0.5) / merged - 0.5, strict=True
            )
        )
        sums.append(_flow(before, after))
    moments, weights = np.swapaxes(sums, 0, 1)
    return Descent(moments, weights, np.array([view.mean(dtype=float) for view in small]))


def _field(geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where to sample across and along the axis, and a pixel's width and height there; in mm."""
    sources, corners = geometry.sources[:, None], detector_corners(geometry)
    distances = np.hypot(*sources.T[:2]).T
    fans = np.radians(fan_angles(sources, corners))
    shrink = distances / np.cos(fans) / np.hypot(*(corners - sources).T[:2]).T
    heights = sources[..., 2] + shrink * (corners - sources)[..., 2]

    def samples(ends: np.ndarray) -> np.ndarray:
        _, low, high, _ = np.median(np.sort(ends, axis=1), axis=0)
        count = max(int((high - low) / STEP_MM - 2 * BORDER) // CELL, 1) * CELL + 2 * BORDER
        return (low + high) / 2 + STEP_MM * (np.arange(count) - (count - 1) / 2)

    pixel = np.multiply(geometry.pitch, np.median(shrink))
    return samples(-distances * np.tan(fans)), samples(heights), pixel


def _merged(view: np.ndarray, columns: int, rows: int) -> np.ndarray:
    """The means of blocks of this size."""
    height, width = len(view) // rows, view.shape[1] // columns
    strips = view[: height * rows, : width * columns].reshape(height, rows, -1).mean(axis=1)
    return strips.reshape(height, width, columns).mean(axis=2)


def _flow(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives each cell's gradient times change, and squared gradient. Rows run towards the head."""
    pair = np.array([(before + after) / 2, after - before], float)
    mean, change = pair - ndimage.gaussian_filter1d(pair, SHADING_MM / STEP_MM, 1, mode="nearest")
    along_z, across = np.gradient(mean, STEP_MM)
    products = np.array([along_z * change, along_z**2, across**2])[
        :, BORDER:-BORDER, BORDER:-BORDER
    ]
    moment, weight, sideways = (_merged(product, CELL, CELL) for product in products)
    # The gantry moves everything sideways, which looks like a rise or a fall on a sloping edge.
    variance = sideways + UPRIGHT_EDGE_FLOOR * weight.mean() + 1e-12
    return moment / variance, weight / variance
