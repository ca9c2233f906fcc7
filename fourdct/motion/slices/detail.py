"""The detail of a sorted scan that the model misses, as at the pleura or in the lungs' recesses.

Where a slice was taken in the very state that is wanted, it is no worse than the model. What the
model leaves of it, beyond noise, is then added to the result. So a flawless scan stays flawless.
Where it was not, the slices that were taken there in like states lend theirs, by kriging.
"""

import numpy as np

from fourdct.data import Deformation, Grid, Image
from fourdct.kernels.motion.detail import mix_frames
from fourdct.motion.slices.settings import UnexplainedSettings
from fourdct.motion.spline import displacement
from fourdct.motion.stack import LUNG_HU, Stack
from fourdct.motion.surrogates import LEFTOVER
from fourdct.resampling import resample
from fourdct.smoothing import box_mean
from fourdct.threads import in_threads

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
        self._stack, self._settings = stack, settings
        self._seen_in, self._details = deformation.surrogates[moments], residuals
        if not np.ptp(self._seen_in[..., :LEFTOVER], axis=0).any():
            # Where every breath was alike, it is the model that fails a slice which fits badly.
            weights = np.ones_like(weights)

        def filter_slice(entry: tuple[int, float]) -> None:
            index, weight = entry
            left = residuals[index].astype(np.float32)
            power = box_mean(left * left, [settings.detail_pixels] * 2)
            body = power[::_STEP, ::_STEP][stack.pixels[index, ::_STEP, ::_STEP] > LUNG_HU]
            # A local Wiener filter. Most of a slice is explained, so its median power is noise.
            noise = settings.least_power * np.median(body if body.size else power)
            residuals[index] = np.rint(left * (weight - weight * noise / (power + 1)).clip(0))

        in_threads(
            filter_slice, zip(stack.table.flat, weights[moments].ravel().tolist(), strict=True)
        )
        sparse = stack.grid.part(np.s_[:, ::_STEP, ::_STEP])
        voxel = np.array(stack.grid.spacing, np.float32)[:, None, None, None]
        units = np.eye(len(deformation.fields))
        self._fields = np.array([displacement(deformation, unit, sparse) / voxel for unit in units])
        missed = [
            np.square(residuals[own, ::_STEP, ::_STEP], dtype=np.float32) for own in stack.table
        ]
        missed = np.mean(missed, axis=1) + 1e-6
        missed /= missed.sum(axis=(1, 2), keepdims=True)
        self._metrics = np.einsum("kazyx,lazyx->zkl", self._fields * missed, self._fields)
        """(z, surrogate, surrogate): for the mean squared shift of a slice's detail, in voxels."""
        likeness = self._likeness(self._seen_in)
        self._inverses = np.linalg.inv(likeness + settings.unshared * np.eye(likeness.shape[1]))
        self._own_weights = likeness @ self._inverses

    def _likeness(self, states: np.ndarray) -> np.ndarray:
        """(z, state, phase): the expected correlation of the detail in `states` (z, state,
        surrogate) with that of each slice."""
        apart = states[:, :, None] - self._seen_in[:, None]
        shifts = np.einsum("zspk,zkl,zspl->zsp", apart, self._metrics, apart)
        return np.exp(-shifts / (2 * self._settings.shared_voxels**2))

    def add(self, volume: np.ndarray, grid: Grid, state: np.ndarray, phase: int) -> None:
        """Adds the detail to a volume in `state`, which is most like that phase of the scan."""
        stack, changes = self._stack, (self._seen_in[:, phase] - state).astype(np.float32)
        lent = (self._likeness(state[None, None]) @ self._inverses)[:, 0]
        own = np.eye(lent.shape[1])[phase] - self._own_weights[:, phase]
        weights = np.stack([lent, own], 1, dtype=np.float32)
        _, ny, nx = stack.grid.shape

        def detail_at(z: int) -> np.ndarray:
            shifts = np.square(np.tensordot(changes[z], self._fields[:, :, z], 1)).sum(axis=0)
            share = np.exp(-shifts / (2 * self._settings.detail_voxels**2))
            share = share.repeat(_STEP, 1)[:, :nx].repeat(_STEP, 0)[:ny]
            detail = np.empty((ny, nx), np.float32)
            mix_frames(self._details, stack.table[z], weights[z], share, detail)
            return detail

        added = None
        if not grid.matches(stack.grid):
            whole = np.array([in_threads(detail_at, range(len(stack.table)))])
            added = resample(Image(whole, stack.grid, units="HU added"), grid).voxels[0]

        def add_slice(z: int) -> None:
            total = volume[z] + (detail_at(z) if added is None else added[z])
            volume[z] = np.rint(total, out=total).clip(-32768, 32767, out=total)

        in_threads(add_slice, range(len(volume)))
