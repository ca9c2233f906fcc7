"""Compact things in a sorted scan that the motion does not explain, such as passing gas.

For those, the scanner's voxels are better than the model's. They are taken out of the slices, so
that the reference does not spread them to other phases, and put back into their own phase.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.data.boxes import indices_in, places_of
from fourdct.motion.slices.settings import UnexplainedSettings
from fourdct.motion.spline import displacement_at
from fourdct.motion.stack import Stack
from fourdct.smoothing import box_mean
from fourdct.threads import in_threads


@dataclass(frozen=True, eq=False)
class Patch:
    """One such thing, in one phase."""

    box: tuple[slice, slice, slice]
    mask: np.ndarray
    departure: np.ndarray
    """(z, y, x) within the box: where it is, and its HU beyond what the other phases show."""


class Unexplained:
    """The patches of each phase, from the `residuals` (slice, y, x) that the model leaves, which
    it overwrites.

    `moments` (z, phase) are the slices'. The `outliers` (moment) fit badly as a whole, and so
    show artifacts rather than things. Given the `suspects` of coarser pixels, only their phases
    are searched.
    """

    def __init__(
        self,
        stack: Stack,
        deformation: Deformation,
        residuals: np.ndarray,
        moments: np.ndarray,
        outliers: np.ndarray,
        settings: UnexplainedSettings,
        suspects: "Unexplained | None" = None,
    ) -> None:
        self._stack, self._deformation, self._moments = stack, deformation, moments

        def depart(z: int) -> None:
            own = residuals[stack.table[z]]
            # The median is what the reference has wrongly taken from the other phases.
            residuals[stack.table[z]] = (own - _median(own)).clip(-32768, 32767)

        in_threads(depart, range(len(stack.table)))
        self.patches: list[list[Patch]] = [[] for _ in stack.table.T]
        for phase, (own, sound) in enumerate(zip(stack.table.T, ~outliers[moments.T], strict=True)):
            if suspects is None or suspects.patches[phase]:
                self.patches[phase] = _compact_blobs(residuals[own], sound, stack.grid, settings)

    @property
    def cleaned(self) -> Stack:
        """The slices without the patches."""
        stack = self._stack
        pixels = stack.pixels.copy()
        for phase, patches in enumerate(self.patches):
            for patch in patches:
                z, y, x = patch.box
                where = stack.table[z, phase], y, x
                pixels[where] = np.where(
                    patch.mask, stack.pixels[where] - patch.departure, pixels[where]
                )
        return replace(stack, pixels=pixels)

    def put_back(self, volume: np.ndarray, grid: Grid, state: np.ndarray, phase: int) -> None:
        """Pastes a phase's patches into a volume, shifted as their surroundings are in `state`."""
        stack, deformation = self._stack, self._deformation
        for patch in self.patches[phase]:
            own, (z, y, x) = stack.grid.part(patch.box), patch.box
            seen_in = deformation.surrogates[self._moments[z, phase]].mean(axis=0)
            change = np.tensordot(seen_in - state, deformation.fields, 1)
            shift = displacement_at(change, deformation.control_grid, own.box.mean(axis=1)[None]).T
            where = grid.within(own.box + shift)
            if not volume[where].size:
                continue
            at = indices_in(own, places_of(grid.part(where)) - shift[..., None, None])
            seen, share = (
                ndimage.map_coordinates(values, at, np.float32, order=1, mode="nearest")
                for values in (stack.pixels[stack.table[z, phase], y, x], patch.mask.view(np.uint8))
            )
            volume[where] = np.rint(volume[where] + share * (seen - volume[where]))


def _median(frames: np.ndarray) -> np.ndarray:
    """Of a few images, by a bubble sort of all their pixels at once, which numpy vectorises."""
    rows = list(frames)
    for end in range(len(rows) - 1, (len(rows) - 1) // 2 - 1, -1):
        for n in range(end):
            rows[n : n + 2] = np.minimum(*rows[n : n + 2]), np.maximum(*rows[n : n + 2])
    return (rows[len(rows) // 2].astype(np.int32) + rows[(len(rows) - 1) // 2]) // 2


def _compact_blobs(
    departures: np.ndarray, sound: np.ndarray, grid: Grid, settings: UnexplainedSettings
) -> list[Patch]:
    """The blobs in one phase's departures (z, y, x) that lie mostly in `sound` (z) slices."""
    spacing, patches = np.array(grid.spacing[::-1]), []
    widths = np.rint(settings.smallest_mm / spacing).astype(int).clip(1, 99)
    strength = box_mean(departures, widths)
    np.abs(strength, out=strength)
    seeds = strength > settings.least_hu
    if not seeds.any():
        return []
    # A thing that touches a long misplaced edge parts from it at a higher threshold.
    for threshold in (settings.faintest_hu, settings.least_hu, 2 * settings.least_hu):
        labels, _ = ndimage.label(strength > threshold)
        boxes = ndimage.find_objects(labels)
        for label in np.unique(labels[seeds & (labels > 0)]):
            sides = boxes[label - 1]
            extent = (spacing * [side.stop - side.start for side in sides]).max()
            if extent > settings.largest_mm:
                continue
            z, y, x = (slice(max(side.start - 2, 0), side.stop + 2) for side in sides)
            mask = ndimage.binary_dilation(labels[z, y, x] == label, np.ones((3, 3, 3)))
            seeds[z, y, x] &= ~mask
            if sound[sides[0]].mean() > 0.6:
                patches.append(Patch((z, y, x), mask, departures[z, y, x].copy()))
        if not seeds.any():
            break
    return patches
