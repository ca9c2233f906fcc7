"""How well a registration explains each slice."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Timeline
from fourdct.motion.registration.quadratic import on_grid
from fourdct.motion.registration.reference import ReferenceVolume, for_searching
from fourdct.motion.stack import TISSUE_HU, Stack
from fourdct.motion.warp import render
from fourdct.threads import in_threads

SMALLEST_LUNG_MM2 = 1000.0
"""A smaller one is mostly rim, and is judged with the body."""
DETAIL_MM, FAINT_HU = 14.0, 15.0
"""Detail is what a mean over this width leaves. So faint a misfit counts for little."""
SOFT_HU, LEAST_TISSUE_PIXELS = -200, 200
_FRAMES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each is (slice), in the stack's order."""

    before: np.ndarray
    after: np.ndarray
    in_lung: np.ndarray
    unexplained: np.ndarray
    """The share of the variance of its detail left beyond noise, in either lung or the body."""


def residuals(
    stack: Stack,
    lungs: np.ndarray,
    hold: ReferenceVolume,
    timeline: Timeline,
    deformation: Deformation,
    whole_body: bool,
) -> Residuals:
    """Unless the `whole_body` was registered, a slice with lungs is judged by those alone."""
    found = np.zeros((4, len(stack.pixels)))
    for low, high, first, last in timeline.slabs:
        grid = stack.grid.part((slice(low, high), slice(None), slice(None)))
        unmoved = render(hold.blurred, deformation, 0 * deformation.surrogates[:1], grid)[0]
        for start in range(first, last, _FRAMES_AT_ONCE):
            states = deformation.surrogates[start : min(start + _FRAMES_AT_ONCE, last)]
            indices = stack.table[low:high, start - first : start - first + len(states)].T.ravel()
            moved = render(hold.blurred, deformation, states, grid).reshape(-1, *grid.shape[1:])
            slices = Stack(stack.pixels[indices], grid, indices[None])
            found[:, indices] = _compared(slices, lungs[indices], unmoved, moved, whole_body)
    before, after, in_lung, unexplained = found
    return Residuals(before, after, in_lung > 0, unexplained)


def _compared(
    slices: Stack, lungs: np.ndarray, unmoved: np.ndarray, moved: np.ndarray, whole_body: bool
) -> np.ndarray:
    # On coarser pixels, noise and the sharpness of the two scans matter less.
    seen, model = (
        for_searching(Stack(v, slices.grid, slices.table)) for v in (slices.pixels, moved)
    )
    sides, pixel = on_grid(lungs, slices.grid, seen.grid), seen.grid.spacing[0]
    width, found = max(2 * round(DETAIL_MM / pixel / 2) + 1, 5), np.zeros((4, len(moved)))

    def compare(index: int) -> None:
        pixels = slices.pixels[index]
        areas = np.bincount(sides[index].ravel(), minlength=3) * pixel * seen.grid.spacing[1]
        parts = [sides[index] == side for side in (1, 2) if areas[side] >= SMALLEST_LUNG_MM2]
        counted = lungs[index] > 0 if parts else (pixels > TISSUE_HU) | (moved[index] > TISSUE_HU)
        if not counted.any():
            return
        values = pixels[counted].astype(np.float32)
        pair = unmoved[index % len(unmoved)], moved[index]
        before, after = (np.abs(values - other[counted]).mean() for other in pair)
        a, b = seen.pixels[index], model.pixels[index]
        body = ndimage.maximum_filter(np.maximum(a, b) > TISSUE_HU, 3)
        noise, judged = _noise(a, b), [*parts, body] if whole_body or not parts else parts
        shares = [_unexplained(a, b, part, width, noise) for part in judged if part.any()]
        found[:, index] = before, after, bool(parts), max(shares, default=0)

    in_threads(compare, range(len(moved)))
    return found


def _noise(seen: np.ndarray, model: np.ndarray) -> float:
    """Of both images together, each from its own tissue, most of which is plain."""
    variance = 0.0
    for pixels in (seen, model):
        corners = np.array([pixels[1:, 1:], pixels[1:, :-1], pixels[:-1, 1:], pixels[:-1, :-1]])
        twists = np.array([0.5, -0.5, -0.5, 0.5]) @ corners[:, corners.min(axis=0) > SOFT_HU]
        if len(twists) >= LEAST_TISSUE_PIXELS:
            variance += (1.48 * np.median(np.abs(twists))) ** 2
    return variance**0.5


def _unexplained(
    seen: np.ndarray, model: np.ndarray, part: np.ndarray, width: int, noise: float
) -> float:
    (box,) = ndimage.find_objects(part.view(np.uint8))
    part = part[box]
    weights = ndimage.uniform_filter(part.astype(np.float32), width)[part]
    a, b = (
        v[box][part]
        - ndimage.uniform_filter(v[box] * part.astype(np.float32), width)[part] / weights
        for v in (seen, model)
    )
    return float((np.mean((a - b) ** 2) - noise**2) / (np.mean(a**2) + FAINT_HU**2))
