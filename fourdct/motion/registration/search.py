"""Exhaustive searches for a shift, from which Gauss-Newton steps can start."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.kernels.motion.warp import AIR
from fourdct.kernels.registration.disks import shifted_misfits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.registration.reference import ReferenceVolume
from fourdct.motion.stack import TISSUE_HU, Stack

SET_UP_MM = np.array([30.0, 30.0, 30.0])
BREATH_MM = np.array([14.0, 22.0, 50.0])
FAT_TO_BONE_HU = (-150, 400)
"""Within this window the skin and the bones count, which breathing hardly moves."""
MOST_POINTS, MOST_LEVELS = 2500, 12
NEARNESS, THIN_NEARNESS = 0.1, 3.0
"""A set-up shift at the end of the range must fit this much better than none. Along z, few slices
may fit the next rib as well as their own; the second is shared out among them."""


class Search:
    """Over whole voxels of a reference."""

    def __init__(self, hold: ReferenceVolume, window: tuple[float, float] | None = None) -> None:
        grid = hold.blurred.grid
        step = max(round(grid.spacing[0] / grid.spacing[2] - 0.2), 1)
        where = (slice(None, None, step), slice(None), slice(None))
        self.grid, values = grid.part(where), hold.blurred.values[where] - np.float32(AIR)
        across = np.ceil((SET_UP_MM + BREATH_MM) / self.grid.spacing)[:2] + 2
        self.spare = np.append(across, 0).astype(int)
        """Voxels added beside each plane, so that no shift needs a check of its bounds."""
        margins = np.repeat(self.spare[::-1, None], 2, axis=1)
        self.values = np.pad(values.clip(*window) if window else values, margins, "edge")

    def misfits(
        self, places: np.ndarray, seen: np.ndarray, about: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """(z, y, x) for the points (point, xyz) that show `seen`, and each axis's shifts."""
        spacing, half = np.array(self.grid.spacing), np.ceil(reach / self.grid.spacing).astype(int)
        exact = (places + about - self.grid.origin) / spacing
        whole = np.rint(exact)
        corners = whole.astype(np.int64) + self.spare - half
        corners[:, :2] = corners[:, :2].clip(0, self.values.shape[:0:-1] - 2 * half[:2] - 1)
        out = np.empty(2 * half[::-1] + 1, np.float32)
        shifted_misfits(self.values, corners, seen.astype(np.float32), out)
        middle = about + (whole - exact).mean(axis=0) * spacing
        return out, [middle[a] + spacing[a] * np.arange(-half[a], half[a] + 1) for a in range(3)]

    def for_breath(self, places: np.ndarray, seen: np.ndarray, set_up: np.ndarray) -> np.ndarray:
        return _least(*self.misfits(places, seen, set_up, BREATH_MM))


def set_up_shift(slices: Stack, hold: ReferenceVolume) -> np.ndarray:
    """(xyz): from the slices' skin and bones to the reference's."""
    levels = np.unique(np.linspace(0, len(slices.table) - 1, MOST_LEVELS + 2)[1:-1].round())
    places, seen = [], []
    for level in levels.astype(int):
        mean = slices.frames_at(level).mean(axis=0)
        near_body = ndimage.maximum_filter(mean > TISSUE_HU, 7)
        places.append(pixel_places(slices.grid, level, near_body))
        seen.append(mean[near_body].clip(*FAT_TO_BONE_HU))
    points, values = np.concatenate(places), np.concatenate(seen)
    if not len(points):
        return np.zeros(3)
    some = spread_evenly(len(points), MOST_POINTS)
    misfits, (x, y, z) = Search(hold, FAT_TO_BONE_HU).misfits(
        points[some], values[some], np.zeros(3), SET_UP_MM
    )
    far = (
        (x / SET_UP_MM[0]) ** 2
        + (y[:, None] / SET_UP_MM[1]) ** 2
        + (z[:, None, None] / SET_UP_MM[2]) ** 2
        * max(THIN_NEARNESS / NEARNESS / len(levels) - 2, 1)
    )
    return _least((misfits + 1) * (1 + NEARNESS * far), [x, y, z])


def pixel_places(grid: Grid, level: int, chosen: np.ndarray) -> np.ndarray:
    """(pixel, xyz) in mm."""
    y, x = np.nonzero(chosen)
    return np.column_stack([x, y, np.full(len(x), level)]) * grid.spacing + grid.origin


def _least(misfits: np.ndarray, shifts: list[np.ndarray]) -> np.ndarray:
    best = np.unravel_index(misfits.argmin(), misfits.shape)[::-1]
    return np.array([along[index] for along, index in zip(shifts, best, strict=True)])
