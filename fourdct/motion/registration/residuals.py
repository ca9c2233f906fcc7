"""How well a registration explains each slice."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation
from fourdct.motion.registration.inputs import Inputs
from fourdct.motion.registration.lungs import coarser_labels
from fourdct.motion.registration.settings import FailureSettings, RegistrationSettings
from fourdct.motion.stack import TISSUE_HU, Stack
from fourdct.motion.warp import render
from fourdct.threads import in_threads

_FRAMES_AT_ONCE = 32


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
    width = max(2 * round(failure.detail_mm / dx / 2) + 1, 5)

    def compare(index: int) -> None:
        pixels = slices.pixels[index]
        areas = np.bincount(sides[index].ravel(), minlength=3) * dx * dy
        parts = [sides[index] == s for s in (1, 2) if areas[s] >= failure.smallest_lung_mm2]
        counted = lungs[index] > 0 if parts else (pixels > TISSUE_HU) | (moved[index] > TISSUE_HU)
        if not counted.any():
            return
        values = pixels[counted].astype(np.float32)
        pair = unmoved[index % len(unmoved)], moved[index]
        before, after = (np.abs(values - other[counted]).mean() for other in pair)
        a, b = data.pixels[index], model.pixels[index]
        body = ndimage.maximum_filter(np.maximum(a, b) > TISSUE_HU, 3)
        noise, judged = _noise(a, b, failure), [*parts, body] if whole_body or not parts else parts
        shares = [_unexplained(a, b, p, width, noise, failure.faint_hu) for p in judged if p.any()]
        found[:, index] = before, after, bool(parts), max(shares, default=0)

    in_threads(compare, range(len(moved)))
    return found


def _noise(data: np.ndarray, model: np.ndarray, settings: FailureSettings) -> float:
    """The noise in HU of the two images' difference, from mixed differences in soft tissue."""
    variance = 0.0
    for pixels in (data, model):
        corners = np.array([pixels[1:, 1:], pixels[1:, :-1], pixels[:-1, 1:], pixels[:-1, :-1]])
        corners = corners[:, corners.min(axis=0) > settings.soft_tissue_hu]
        differences = np.array([0.5, -0.5, -0.5, 0.5]) @ corners
        if len(differences) >= settings.least_tissue_pixels:
            variance += (1.48 * np.median(np.abs(differences))) ** 2
    return variance**0.5


def _unexplained(
    data: np.ndarray, model: np.ndarray, part: np.ndarray, width: int, noise: float, faint: float
) -> float:
    """The share of the detail's variance in one `part` that neither model nor noise explains."""
    (box,) = ndimage.find_objects(part.view(np.uint8))
    part = part[box]
    weights = ndimage.uniform_filter(part.astype(np.float32), width)[part]
    a, b = (
        v[box][part]
        - ndimage.uniform_filter(v[box] * part.astype(np.float32), width)[part] / weights
        for v in (data, model)
    )
    return float((np.mean((a - b) ** 2) - noise**2) / (np.mean(a**2) + faint**2))
