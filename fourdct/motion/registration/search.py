"""Exhaustive searches for a shift, from which Gauss-Newton steps can start."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.kernels.lanes import WIDTH
from fourdct.kernels.motion.warp import AIR
from fourdct.kernels.registration.disks import residual_variances
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.registration.reference import ReferenceVolume
from fourdct.motion.registration.settings import SearchSettings
from fourdct.motion.stack import TISSUE_HU, Stack


class Search:
    """Compares points of slices with a reference, at every shift by whole voxels."""

    def __init__(
        self, reference: ReferenceVolume, settings: SearchSettings, windowed: bool = False
    ) -> None:
        grid = reference.blurred.grid
        # Planes are skipped until the voxels are about cubic.
        step = max(round(grid.spacing[0] / grid.spacing[2] - 0.2), 1)
        where = (slice(None, None, step), slice(None), slice(None))
        self._grid, values = grid.part(where), reference.blurred.values[where] - np.float32(AIR)
        # The kernel checks no bounds within a plane, so each is padded by the longest shift.
        reach = np.add(settings.set_up_mm, settings.breath_mm)
        x, y, _ = np.ceil(reach / self._grid.spacing).astype(int) + 2
        self._padding = np.array([x, y, 0])
        values = values.clip(*settings.window_hu) if windowed else values
        self._values = np.pad(values, ((0, 0), (y, y), (x, x + WIDTH)), "edge")

    def variances(
        self, places: np.ndarray, values: np.ndarray, about: np.ndarray, reach_mm: tuple
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The residual's variance (z, y, x) at each shift near `about`, and each axis's shifts.

        The points at `places` (point, xyz) have these `values` in the slices.
        """
        spacing = np.array(self._grid.spacing)
        reach = np.ceil(reach_mm / spacing).astype(int)
        exact = (places + about - self._grid.origin) / spacing
        nearest = np.rint(exact)
        corners = nearest.astype(np.int64) + self._padding - reach
        room = np.subtract(self._values.shape[:0:-1], (WIDTH, 0))
        corners[:, :2] = corners[:, :2].clip(0, room - 2 * reach[:2] - 1)
        out = np.empty(2 * reach[::-1] + 1, np.float32)
        residual_variances(self._values, corners, values.astype(np.float32), out)
        middle = about + (nearest - exact).mean(axis=0) * spacing
        return out, [middle[a] + spacing[a] * np.arange(-reach[a], reach[a] + 1) for a in range(3)]


def set_up_shift(slices: Stack, reference: ReferenceVolume, settings: SearchSettings) -> np.ndarray:
    """(xyz): the shift in mm from the slices' skin and bones to the reference's."""
    evenly = np.linspace(0, len(slices.table) - 1, settings.most_slices + 2)[1:-1]
    z_indices, places, windowed = np.unique(evenly.round()).astype(int), [], []
    for z_index in z_indices:
        mean = slices.frames_at(z_index).mean(axis=0)
        near_body = ndimage.maximum_filter(mean > TISSUE_HU, 7)
        places.append(pixel_places(slices.grid, z_index, near_body))
        windowed.append(mean[near_body].clip(*settings.window_hu))
    points, values = np.concatenate(places), np.concatenate(windowed)
    if not len(points):
        return np.zeros(3)
    some, reach = spread_evenly(len(points), settings.most_points), settings.set_up_mm
    search = Search(reference, settings, windowed=True)
    variances, (x, y, z) = search.variances(points[some], values[some], np.zeros(3), reach)
    z_factor = max(settings.thin_shift_penalty / settings.shift_penalty / len(z_indices) - 2, 1)
    squares = (x / reach[0]) ** 2 + (y[:, None] / reach[1]) ** 2
    squares = squares + (z[:, None, None] / reach[2]) ** 2 * z_factor
    return best_shift((variances + 1) * (1 + settings.shift_penalty * squares), [x, y, z])


def pixel_places(grid: Grid, z_index: int, chosen: np.ndarray) -> np.ndarray:
    """(pixel, xyz): where the `chosen` (y, x) pixels of one slice lie, in mm."""
    y, x = np.nonzero(chosen)
    return np.column_stack([x, y, np.full(len(x), z_index)]) * grid.spacing + grid.origin


def best_shift(costs: np.ndarray, shifts: list[np.ndarray]) -> np.ndarray:
    """(xyz): the shift with the least of the `costs` (z, y, x)."""
    best = np.unravel_index(costs.argmin(), costs.shape)[::-1]
    return np.array([along[index] for along, index in zip(shifts, best, strict=True)])
