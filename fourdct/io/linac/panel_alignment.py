"""Finds a flat panel's sideways offset and its turn, from rays that are measured from both ends.

In the plane of the orbit, two opposed rays are one line. Off it they cross near the axis, and stay
in one upright plane, so whatever runs along the axis still looks the same in both. What does not is
displaced to either side alike over a turn, and so adds noise but no bias.
"""

import numpy as np
import scipy
from scipy import ndimage

from fourdct.data import Geometry, ProjectionScan
from fourdct.errors import DataError

MOST_VIEWS, MOST_PIXELS = 360, 256
"""Are kept in memory: of the scan, and along a side."""
VIEWS, HEIGHTS, RAYS = 30, 16, 160
"""Are compared, at most."""
WIDEST_OFFSET, WIDEST_TURN_DEGREES = 0.2, 5.0
"""The first is a share of the panel's width."""
BLURS = 4.0, 1.0
"""Gaussian widths in rays, from coarse to fine."""
LEAST_SHARE, LEAST_CORRELATION = 0.02, 0.5
"""Of the compared rays that have an opposite; and between the two, after the fit."""


class _OpposedRays:
    """Where rays pass nearest to the axis, and the views that see each point from either side."""

    def __init__(self, scan: ProjectionScan) -> None:
        by_angle = (scan.geometry.angles % 360).argsort()
        scan = scan.only(by_angle[:: -(-len(by_angle) // MOST_VIEWS)])
        self.geometry = geometry = scan.geometry
        self._merged = merged = -(-np.array(geometry.size) // MOST_PIXELS)
        columns, rows = geometry.size // merged
        self._views = np.array([
            view[: rows * merged[1], : columns * merged[0]]
            .reshape(rows, merged[1], columns, merged[0])
            .mean(axis=(1, 3))
            for batch in scan.batches()
            for view in batch
        ])  # fmt: skip
        angles = np.radians(geometry.angles) % (2 * np.pi)
        first = np.unique(np.arange(VIEWS) * len(angles) // VIEWS)
        points, fans = _points(geometry, first)
        opposite = np.broadcast_to(angles[first, None, None] + np.pi + 2 * fans, points.shape[:-1])
        ring = np.append(angles, angles[0] + 2 * np.pi)
        place = np.interp((opposite - ring[0]) % (2 * np.pi) + ring[0], ring, np.arange(len(ring)))
        before = np.minimum(place.astype(int), len(angles) - 1)
        # A short scan's open side has no views to interpolate between.
        self._share = np.where(
            np.diff(ring)[before] < 3 * np.median(np.diff(ring)), place - before, np.nan
        )
        self._seen_in = np.stack(
            np.broadcast_arrays(first[:, None, None], before, (before + 1) % len(angles))
        )
        places = [
            geometry.pixels_at(views.ravel(), points.reshape(-1, 1, 3)) for views in self._seen_in
        ]
        self._places = np.reshape(places, (*self._seen_in.shape, 2)) * geometry.pitch

    def slopes(self, offset: float, degrees: float, blur: float) -> np.ndarray:
        """(2, ray): the line integrals' slope across the axis, from either end; NaN if unseen.

        Slopes do not depend on the tube's output, and little on the panel's gain.
        """
        old, new = self.geometry, self.geometry.with_panel_moved(offset, degrees)
        axes = np.array([[g.u_axes[0], g.v_axes[0]] for g in (old, new)])
        turn = axes[0] @ axes[1].T
        places = (self._places + old.corners[0]) @ turn - new.corners[0]
        columns, rows = np.moveaxis((places / old.pitch + 0.5) / self._merged - 0.5, -1, 0)
        at = self._seen_in, rows, columns
        own, before, after = ndimage.map_coordinates(self._views, at, order=1, cval=np.nan)
        both = np.stack([own, before + self._share * (after - before)])
        return ndimage.gaussian_filter1d(
            both, blur, order=1, truncate=3, mode="constant", cval=np.nan
        ).reshape(2, -1)


def _points(geometry: Geometry, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the points (view, height, ray, 3), and the rays' fan angles."""
    source = geometry.sources[0]
    rays = geometry.pixel_centres(0)[:: geometry.size[1] - 1, :: geometry.size[0] - 1] - source
    distance = np.hypot(*source[:2])
    sines = (source[0] * rays[..., 1] - source[1] * rays[..., 0]) / np.hypot(
        rays[..., 0], rays[..., 1]
    )
    # Only the part that lies on both sides of the axis is seen twice.
    fans = np.linspace(-1, 1, min(RAYS, max(geometry.size))) * np.arcsin(
        min(sines.max(), -sines.min()) / distance
    )
    z = source[2] + distance * rays[..., 2] / np.hypot(rays[..., 0], rays[..., 1])
    heights = np.linspace(z.min(), z.max(), HEIGHTS + 4)[2:-2, None]
    x, y = geometry.sources[views, :2].T[..., None, None]
    sin, cos = np.sin(fans), np.cos(fans)
    x, y = sin * (sin * x + cos * y), sin * (sin * y - cos * x)
    return np.stack(np.broadcast_arrays(x, y, heights), axis=-1), fans


def _correlation(slopes: np.ndarray) -> float:
    first, second = slopes[:, np.isfinite(slopes).all(axis=0)]
    if len(first) < LEAST_SHARE * slopes.shape[1]:
        return 0.0
    return float(2 * first @ second / (first @ first + second @ second + 1e-30))


def find_panel_alignment(scan: ProjectionScan) -> tuple[float, float]:
    """Gives the `detector_offset` and the `detector_turn` with which opposed rays agree best."""
    rays, geometry = _OpposedRays(scan), scan.geometry
    reach = WIDEST_OFFSET * geometry.extent.max()
    step = geometry.extent.max() / min(RAYS, max(geometry.size))
    trials = np.arange(-reach, reach, BLURS[0] * step)
    found = np.array([max(trials, key=lambda at: _correlation(rays.slopes(at, 0, BLURS[0]))), 0.0])
    for blur in BLURS:
        best = scipy.optimize.minimize(
            lambda x, blur=blur: -_correlation(rays.slopes(x[0] * step, x[1], blur)),
            found / (step, 1),
            method="Nelder-Mead",
            options={
                "initial_simplex": found / (step, 1)
                + blur * np.array([[0, 0], [0.5, 0], [0, 0.3]]),
                "xatol": 0.02 * blur**2,
                "fatol": 1,
            },
        )
        found = best.x * (step, 1)
    match = _correlation(rays.slopes(found[0], found[1], BLURS[0]))
    if match < LEAST_CORRELATION or abs(found[0]) > reach or abs(found[1]) > WIDEST_TURN_DEGREES:
        raise DataError(
            f"{scan.source.name}: its opposed rays agree at no offset of up to {reach:.0f} mm and "
            f"turn of up to {WIDEST_TURN_DEGREES:g} degrees (they correlate at {match:.2f}); check "
            "the angles, --reverse-rotation and --horizontal-axis, or leave out --refine-geometry"
        )
    return round(float(found[0]), 3), round(float(found[1]), 3)
