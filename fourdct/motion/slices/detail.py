"""The detail of a sorted scan that the model misses, as at the pleura or in the lungs' recesses.

Where a slice was taken in the very state that is wanted, it is no worse than the model. What the
model leaves of it, beyond noise, is then added to the result. So a flawless scan stays flawless.
"""

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid, Image
from fourdct.motion.slices.settings import UnexplainedSettings
from fourdct.motion.spline import displacement
from fourdct.motion.stack import LUNG_HU, Stack
from fourdct.resampling import resample

_STEP = 4
"""Shifts are smooth, so one pixel in so many tells them."""


class Detail:
    """Takes the `residuals` (slice, y, x), which it overwrites, and the `moments` (z, phase)."""

    def __init__(
        self,
        stack: Stack,
        deformation: Deformation,
        residuals: np.ndarray,
        moments: np.ndarray,
        weights: np.ndarray,
        settings: UnexplainedSettings,
    ) -> None:
        self._stack, self._width = stack, settings.detail_voxels
        self._seen_in, self._details = deformation.surrogates[moments], residuals
        for index, weight in zip(stack.table.ravel(), weights[moments.ravel()], strict=True):
            left = residuals[index].astype(np.float32)
            power = ndimage.uniform_filter(left * left, settings.detail_pixels)
            body = power[::_STEP, ::_STEP][stack.pixels[index, ::_STEP, ::_STEP] > LUNG_HU]
            # A local Wiener filter. Most of a slice is explained, so its median power is noise.
            noise = np.median(body if body.size else power)
            residuals[index] = np.rint(weight * left * (1 - noise / (np.abs(power) + 1)).clip(0))
        sparse = stack.grid.part(np.s_[:, ::_STEP, ::_STEP])
        voxel = np.array(stack.grid.spacing, np.float32)[:, None, None, None]
        units = np.eye(len(deformation.fields))
        self._fields = np.array([displacement(deformation, unit, sparse) / voxel for unit in units])

    def add(self, volume: np.ndarray, grid: Grid, state: np.ndarray, phase: int) -> None:
        """Adds one phase's detail to a volume in `state`."""
        stack, changes = self._stack, (self._seen_in[:, phase] - state).astype(np.float32)
        shifts = np.square(np.einsum("zk,kazyx->azyx", changes, self._fields)).sum(axis=0)
        shares = np.exp(-shifts / (2 * self._width**2)).repeat(_STEP, 1).repeat(_STEP, 2)
        _, ny, nx = stack.grid.shape
        detail = shares[:, :ny, :nx] * self._details[stack.table[:, phase]]
        detail = resample(Image(detail[None], stack.grid, units="HU added"), grid).voxels[0]
        volume[:] = np.rint(volume + detail).clip(-32768, 32767)
