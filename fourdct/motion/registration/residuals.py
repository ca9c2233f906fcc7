"""How well a registration explains each slice."""

from dataclasses import dataclass

import numpy as np

from fourdct.data import Deformation
from fourdct.kernels.registration.residuals import (
    count_mixed_differences,
    detail_variances,
    mean_difference,
)
from fourdct.metrics.masks import grown
from fourdct.motion.registration.inputs import Inputs
from fourdct.motion.registration.lungs import coarser_labels
from fourdct.motion.registration.settings import FailureSettings, RegistrationSettings
from fourdct.motion.stack import TISSUE_HU, Stack
from fourdct.motion.warp import render
from fourdct.threads import in_threads

_FRAMES_AT_ONCE = 32
_MOST_NOISE_HU = 1000


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each is (slice), in the stack's order. The first three are as in `Registered`."""

    before: np.ndarray
    after: np.ndarray
    in_lung: np.ndarray
    unexplained: np.ndarray
    """The share of its detail's variance that is left beyond noise, in its worst lung or body."""


def slice_residuals(
    inputs: Inputs,
    lungs: np.ndarray,
    deformation: Deformation,
    whole_body: bool,
    settings: RegistrationSettings,
) -> Residuals:
    """Compares each slice with the reference, unmoved and moved.

    Unless the `whole_body` was registered, a slice with lungs is judged by those alone.
    """
    stack, reference = inputs.stack, inputs.reference.blurred
    found = np.zeros((4, len(stack.pixels)))
    for low, high, first, last in inputs.timeline.slabs:
        grid = stack.grid.part((slice(low, high), slice(None), slice(None)))
        unmoved = render(reference, deformation, 0 * deformation.surrogates[:1], grid)[0]
        for start in range(first, last, _FRAMES_AT_ONCE):
            states = deformation.surrogates[start : min(start + _FRAMES_AT_ONCE, last)]
            indices = stack.table[low:high, start - first : start - first + len(states)].T.ravel()
            moved = render(reference, deformation, states, grid).reshape(-1, *grid.shape[1:])
            slices = Stack(stack.pixels[indices], grid, indices[None])
            found[:, indices] = _compared(
                slices, lungs[indices], unmoved, moved, whole_body, settings
            )
    before, after, in_lung, unexplained = found
    return Residuals(before, after, in_lung > 0, unexplained)


def _compared(
    slices: Stack,
    lungs: np.ndarray,
    unmoved: np.ndarray,
    moved: np.ndarray,
    whole_body: bool,
    settings: RegistrationSettings,
) -> np.ndarray:
    """(4, slice): the fields of `Residuals`, for some frames of one slab."""
    # On coarser pixels, noise and the sharpness of the two scans matter less.
    data, model = (
        Stack(pixels, slices.grid, slices.table).near(settings.search.pixel_mm)
        for pixels in (slices.pixels, moved)
    )
    sides, (dx, dy, _) = coarser_labels(lungs, slices.grid, data.grid), data.grid.spacing
    failure, found = settings.failure, np.zeros((4, len(moved)))
    reach = max(round(failure.detail_mm / dx / 2), 2)

    def compare(index: int) -> None:
        pixels, parts = slices.pixels[index], [sides[index] == side for side in (1, 2)]
        parts = [p for p in parts if np.count_nonzero(p) * dx * dy >= failure.smallest_lung_mm2]
        counted = lungs[index] > 0 if parts else (pixels > TISSUE_HU) | (moved[index] > TISSUE_HU)
        if not counted.any():
            return
        pair = unmoved[index % len(unmoved)], moved[index]
        before, after = (mean_difference(pixels, other, counted) for other in pair)
        a, b = data.pixels[index], model.pixels[index]
        body = grown(grown(np.maximum(a, b) > TISSUE_HU, axes=(0,)), axes=(1,))
        judged = [*parts, body] if whole_body or not parts else parts
        noise = _noise_variance(a, failure) + _noise_variance(b, failure)
        room = np.zeros((len(a) + 1, a.shape[1] + 1, 3), np.int64)
        variances = [detail_variances(a, b, part, reach, room) for part in judged if part.any()]
        shares = [(left - noise) / (detail + failure.faint_hu**2) for detail, left in variances]
        found[:, index] = before, after, bool(parts), max(shares, default=0)

    in_threads(compare, range(len(moved)))
    return found


def _noise_variance(pixels: np.ndarray, settings: FailureSettings) -> float:
    """From the median mixed difference in soft tissue, which has twice a pixel's noise."""
    counts = np.zeros(2 * _MOST_NOISE_HU, np.int64)
    count_mixed_differences(pixels, settings.soft_tissue_hu, counts)
    if (total := counts.sum()) < settings.least_tissue_pixels:
        return 0.0
    return float(1.48 * np.searchsorted(counts.cumsum(), total / 2) / 2) ** 2
