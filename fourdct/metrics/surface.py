"""The surface of a lump, as its distance from a centre along each of many rays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Sampler = Callable[[np.ndarray], np.ndarray]
"""From places (..., xyz) in mm to an image's values; NaN beyond it."""

STEPS = np.linspace(0, 2.4, 37)
"""Where a ray is sampled, in expected radii."""
CORE, SHELL = STEPS <= 0.5, (STEPS >= 1.4) & (STEPS <= 1.8)
BULGE = 0.25
"""An edge this much further out than the smooth surface belongs to a vessel or a wall."""
ROUNDNESS = 0.01
"""The regularisation weight, for each ray, on turning the expected shape into an ellipsoid."""


def _spread_rays(pairs: int) -> np.ndarray:
    """Half of a Fibonacci sphere and its opposite, so that a ball's centroid has no bias."""
    z, turn = (np.arange(pairs) + 0.5) / pairs, np.pi * (3 - 5**0.5) * np.arange(pairs)
    half = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    return np.concatenate([half, -half])


RAYS = _spread_rays(100)
_X, _Y, _Z = RAYS.T
HARMONICS = np.column_stack(
    [
        _X**0,
        _X,
        _Y,
        _Z,
        2 * _X * _Y,
        2 * _X * _Z,
        2 * _Y * _Z,
        _X**2 - _Y**2,
        3**0.5 * _Z**2 - 3**-0.5,
    ]
)


@dataclass(frozen=True, eq=False)
class Surface:
    origin: np.ndarray
    radii: np.ndarray
    """In mm, along each of RAYS."""

    @property
    def radius(self) -> float:
        """Of a ball with the same volume."""
        return float(np.cbrt(np.mean(self.radii**3)))

    @property
    def centroid(self) -> np.ndarray:
        return self.origin + 0.75 * self.radii**4 @ RAYS / np.sum(self.radii**3)

    def holds(self, places: np.ndarray) -> np.ndarray:
        offsets = places - self.origin
        return np.linalg.norm(offsets, axis=1) <= self.radii[(offsets @ RAYS.T).argmax(axis=1)]


@dataclass(frozen=True, eq=False)
class Edge:
    surface: Surface
    seen: float
    """The share of rays that met the edge. Along the others, the surface is interpolated."""
    contrast: float
    """How much brighter the lump is than its surroundings."""
    clutter: float
    """The standard deviation of those surroundings."""
    distortion: float
    """Its greatest width over its least, each as a share of the expected shape's."""
    cut_off: bool
    """Whether the image ends within the lump."""


def fit_edge(sample: Sampler, start: Surface, background: float, rounds: int) -> Edge | None:
    """Finds where a bright lump falls halfway to its surroundings; None if there is no lump.

    The surroundings' value is the `background` percentile of a shell around it. The surface keeps
    the shape of `start` where the lump touches something as bright.
    """
    centre, smooth = start.origin, start.radii
    for _ in range(rounds):
        profiles = sample(centre + (smooth[:, None] * STEPS)[..., None] * RAYS[:, None])
        core, shell = (part[np.isfinite(part)] for part in (profiles[:, CORE], profiles[:, SHELL]))
        if not (core.size and shell.size):
            return None
        inside, outside = np.median(core), np.percentile(shell, background)
        radii = smooth * _first_crossings(profiles - (inside + outside) / 2)
        if inside <= outside or np.isfinite(radii).mean() < 0.25:
            return None
        scales = _smooth_scale(radii / start.radii)
        smooth = start.radii * scales
        seen = radii < (1 + BULGE) * smooth
        surface = Surface(centre, np.where(seen, radii, smooth))
        smooth = np.maximum(smooth - RAYS @ (surface.centroid - centre), 0.3 * smooth)
        centre = surface.centroid
    clutter = 1.48 * np.median(np.abs(shell - np.median(shell)))
    cut_off = np.isnan(sample(surface.origin + surface.radii[:, None] * RAYS)).any()
    widths = scales.reshape(2, -1).sum(axis=0)
    distortion = widths.max() / widths.min()
    return Edge(surface, seen.mean(), inside - outside, clutter, distortion, bool(cut_off))


def _first_crossings(profiles: np.ndarray) -> np.ndarray:
    """Where each first falls through 0, in the units of STEPS; NaN if it does not."""
    falls = (profiles[:, :-1] >= 0) & (profiles[:, 1:] < 0)
    rays = np.flatnonzero(falls.any(axis=1))
    steps, found = falls[rays].argmax(axis=1), np.full(len(profiles), np.nan)
    before, after = profiles[rays, steps], profiles[rays, steps + 1]
    found[rays] = STEPS[steps] + STEPS[1] * before / (before - after)
    return found


def _smooth_scale(scales: np.ndarray) -> np.ndarray:
    """Fits harmonics up to second order, with Tukey's weights, to the scales that are known."""
    known = np.isfinite(scales)
    basis, values = HARMONICS[known], scales[known]
    penalty = np.diag([1e-6] * 4 + [ROUNDNESS * len(RAYS)] * 5)
    usual = np.median(values)
    fitted = np.full(len(values), usual)
    for width in (3, 2, 1, 1):
        weights = np.maximum(1 - ((values - fitted) / (width * BULGE * usual)) ** 2, 0.01) ** 2
        weighted = basis.T * weights
        terms = np.linalg.solve(weighted @ basis + penalty, weighted @ values)
        fitted = basis @ terms
    return np.clip(HARMONICS @ terms, 0.3 * usual, 2 * usual)


def dice(one: Surface, other: Surface) -> float:
    """Their overlap, counted on a lattice that does not depend on any image's voxels."""
    reach = one.radii.max() * np.linspace(-1, 1, 28)
    places = one.origin + np.stack(np.meshgrid(reach, reach, reach), axis=-1).reshape(-1, 3)
    inside = other.holds(places[one.holds(places)]).mean()
    return min(float(2 * inside / (1 + (other.radius / one.radius) ** 3)), 1.0)
