"""The synthetic test of Xu et al. 2006: slices of a volume that is deformed by a known field.

The field is a formula, and the slices are cut with SciPy's cubic interpolation, so neither shares
anything with the registration.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fourdct import Grid, Image, Moments, Motion, SliceScan, track
from fourdct.metrics.masks import SOLID_HU, body_mask, grown, lung_mask

FRAME_S = 0.4
PLANES = 5
"""Across a slice."""
_AXES = (0, 1, 2)


class KnownBreath:
    """One breath from end-exhale, along curved paths, with the base of the lungs moving most."""

    def __init__(self, volume: Image, amplitude_mm: float = 20.0, seed: int = 0) -> None:
        self.volume, self.amplitude = volume, amplitude_mm
        voxels, grid = volume.voxels[0], volume.grid
        air = grown(_shrunk(body_mask(voxels) & (voxels < SOLID_HU)), 2, _AXES)
        labels, count = ndimage.label(air)
        # Up to the pleura, which `lung_mask` stops short of.
        lungs = (
            air & (np.bincount(labels[lung_mask(voxels, grid)], minlength=count + 1) > 0)[labels]
        )
        self.lungs = _shrunk(grown(lungs, 2, _AXES))
        places = grid.places(self.lungs)[::20]
        self.low, self.high = np.percentile(places, [1, 99], axis=0)
        self.ripples = np.random.default_rng(seed).uniform(0, 2 * np.pi, (3, 3))
        self.coefficients = ndimage.spline_filter(voxels, output=np.float32, mode="nearest")

    def z_at(self, share: float) -> float:
        """The z at this share of the way up the lungs."""
        return float(self.low[2] + share * (self.high[2] - self.low[2]))

    def shifts(self, places: np.ndarray, phase: float) -> np.ndarray:
        """(..., xyz): from places at this fraction of the breath to their tissue in the volume."""
        x, y, z = np.moveaxis((places - self.low) / (self.high - self.low), -1, 0)
        down = np.cos(np.pi / 2 * z.clip(0, 1)) * (0.7 + 0.3 * y) * (1 - 0.2 * x)
        full = np.stack([0.12 * (0.5 - x), 0.25 * (1 - y), down], axis=-1)
        for axis, starts in enumerate(self.ripples):
            full[..., axis] += 0.06 * np.sin(places / (16, 14, 22) + starts).prod(axis=-1)
        aside = np.stack([0.02 * np.cos(3 * y), 0.06 * down, 0.05 * (x - z)], axis=-1)
        angle = 2 * np.pi * phase
        return self.amplitude * ((1 - np.cos(angle)) / 2 * full + np.sin(angle) * aside)

    def scan(
        self, grid: Grid, phases: Sequence[float], thickness: float = 3.75, noise: float = 0.0
    ) -> SliceScan:
        """One couch position, with a frame at each phase."""
        across = np.outer((np.arange(PLANES) + 0.5) / PLANES - 0.5, (0, 0, thickness))
        pixels = []
        for plane in _places(grid):
            for phase in phases:
                places = plane + across[:, None, None]
                indices = self._indices(places + self.shifts(places, phase))
                seen = ndimage.map_coordinates(
                    self.coefficients, indices, mode="nearest", prefilter=False
                )
                pixels.append(seen.mean(axis=0))
        noisy = np.random.default_rng(1).normal(pixels, noise).astype(np.float32)
        slice_indices, frames = np.divmod(np.arange(len(pixels)), len(phases))
        return SliceScan(noisy, grid, slice_indices, FRAME_S * frames, thickness)

    def errors(self, motion: Motion, phases: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """(frame): the mean error of `track` over the slices' lungs, and their mean motion."""
        places, rows = _places(motion.grid)[:, ::4, ::4].reshape(-1, 3), []
        for frame, phase in enumerate(phases):
            shifts = self.shifts(places, phase)
            in_lung = ndimage.map_coordinates(self.lungs, self._indices(places + shifts), order=0)
            at = Moments(np.array([FRAME_S * frame]))
            found = track(motion, (places + shifts)[in_lung], at=at).places[:, 0]
            rows.append(
                [
                    np.linalg.norm(v, axis=1).mean()
                    for v in (found - places[in_lung], shifts[in_lung])
                ]
            )
        errors, moved = np.transpose(rows)
        return errors, moved

    def _indices(self, places: np.ndarray) -> np.ndarray:
        grid = self.volume.grid
        return np.moveaxis((places - grid.origin) / grid.spacing, -1, 0)[::-1]


def slice_grid(volume: Grid, z: float, pixel: float = 0.74, size: int = 512) -> Grid:
    """The paper's pixels, about the volume's centre."""
    centred = volume.resized((size, size, 1), (pixel, pixel, 3.75))
    return Grid(centred.size, centred.spacing, (*centred.origin[:2], z))


def _shrunk(mask: np.ndarray) -> np.ndarray:
    return ~grown(~mask, 2, _AXES, border=True)


def _places(grid: Grid) -> np.ndarray:
    """(z, y, x, xyz)"""
    return np.stack(np.meshgrid(*map(grid.centres, (2, 1, 0)), indexing="ij")[::-1], axis=-1)
