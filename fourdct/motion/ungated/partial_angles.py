"""Conjugate partial-angle images: the same edges, seen half a turn apart (Kim 2021)."""

import math
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.data.image import AIR_HU
from fourdct.kernels.fan_beam.backproject import PLANES
from fourdct.memory import check_memory
from fourdct.motion.ungated.settings import PartialImageSettings
from fourdct.progress import progress
from fourdct.recon.fan_beam.lags import lags_of
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.recon.fan_beam.planes import PlaneProjector
from fourdct.threads import in_threads

_BATCH = 8
"""Sectors at a time, so that every thread has work."""
Key = tuple[int, int]
"""A sector's run and number. An image has the key of its first sector."""


@dataclass(frozen=True, eq=False)
class PartialImage:
    pixels: np.ndarray
    """(z, y, x) in HU, without shading."""
    low: int
    """The slice index, in the grid, of its first slice."""
    view: int
    """Its middle view."""


Pair = tuple[PartialImage, PartialImage]


class _Images:
    """Makes partial-angle images from sectors that are backprojected in the order of time."""

    def __init__(self, views: ParallelViews, grid: Grid, settings: PartialImageSettings) -> None:
        self.views, self.grid, self.settings = views, grid, settings
        self.sectors = _sectors(views, settings.sectors)
        helix, zs = views.helix, grid.centres(2)
        reach = helix.reach * 1.1 + abs(helix.feed) * helix.views_per_turn / settings.sectors
        self.depth = min(math.ceil(2 * reach / grid.spacing[2]), len(zs))
        self._middles = {
            key: self.sectors[self._members(key)[len(settings.window) // 2]][0]
            for key in self.sectors
            if key[1] % 2 == 0 and all(member in self.sectors for member in self._members(key))
        }
        firsts = np.searchsorted(zs, views.heights + helix.middle - reach)
        self._lows = firsts.clip(0, len(zs) - self.depth).tolist()
        self.projector = PlaneProjector(views, grid)
        self._shading = [_gaussian(count, settings.shading_pixels) for count in grid.shape[1:]]
        self._slabs: dict[Key, tuple[int, list[np.ndarray]]] = {}
        """A sector's lowest slice index and its slices, until its last image is made."""
        self.made: dict[Key, PartialImage] = {}
        self.patient = np.zeros(grid.shape, np.float32)
        self.seen = np.zeros(len(zs), np.float32)

    def _members(self, key: Key, step: int = 1) -> list[Key]:
        return [(key[0], key[1] + step * k) for k in range(len(self.settings.window))]

    def _waiting(self, sector: Key) -> list[Key]:
        return [k for k in self._members(sector, -1) if k in self._middles and k not in self.made]

    def add(self, keys: list[Key], ring: np.ndarray) -> None:
        """Backprojects these sectors, and makes the images that they complete."""
        zs, keys = self.grid.centres(2), [key for key in keys if self._waiting(key)]
        for key in keys:
            lows = [self._lows[self._middles[image]] for image in self._waiting(key)]
            heights = zs[min(lows) : max(lows) + self.depth]
            parts = np.array_split(heights, -(-len(heights) // PLANES))
            planes = [self.projector.backproject(ring, self.sectors[key], part) for part in parts]
            self._slabs[key] = min(lows), planes
        in_threads(self._join, keys)
        ready = [first for key in keys if (first := self._members(key, -1)[-1]) in self._middles]
        whole: dict[Key, np.ndarray] = {}
        in_threads(lambda key: whole.update({key: self._make(key)}), ready)
        for key in ready:
            image = self.made[key]
            height = self.views.heights[image.view] + self.views.helix.middle
            near = np.abs(zs[image.low :][: self.depth] - height) < self.views.helix.reach
            for index in np.flatnonzero(near):
                self.patient[image.low + index] += whole[key][index]
            self.seen[image.low :][: self.depth] += near * 2 / self.settings.sectors
        self._slabs = {key: slab for key, slab in self._slabs.items() if self._waiting(key)}

    def _join(self, key: Key) -> None:
        low, parts = self._slabs[key]
        planes = np.empty((sum(map(len, parts)), *self.grid.shape[1:]), np.float32)
        # By rows, since the projector's slices are interleaved.
        for j in range(0, planes.shape[1], 8):
            np.concatenate([part[:, j : j + 8] for part in parts], out=planes[:, j : j + 8])
        self._slabs[key] = low, [planes]

    def _make(self, key: Key) -> np.ndarray:
        """Notes the image in `made`, and gives it with its shading."""
        in_hu, middle = -AIR_HU / self.views.water, self._middles[key]
        low, pixels = self._lows[middle], np.zeros((self.depth, *self.grid.shape[1:]), np.float32)
        for share, member in zip(self.settings.window, self._members(key), strict=True):
            first, (planes,) = self._slabs[member]
            pixels += np.float32(share * in_hu) * planes[low - first :][: self.depth]
        self.made[key] = PartialImage(pixels - _in_slices(self._shading, pixels), low, middle)
        return pixels


def conjugate_pairs(
    views: ParallelViews, grid: Grid, settings: PartialImageSettings
) -> tuple[list[Pair], np.ndarray]:
    """Reconstructs every pair of images half a turn apart, with the earlier image first.

    Also gives a rough image (z, y, x) of the patient from all the views, in HU + 1000.
    """
    images = _Images(views, grid, settings)
    sectors, made = images.sectors, images.made
    batches = [
        keys[first : first + _BATCH]
        for keys in (list(own) for _, own in groupby(sectors, lambda key: key[0]))
        for first in range(0, len(keys), _BATCH)
    ]
    spans = [(sectors[keys[0]][0], sectors[keys[-1]][-1] + 1) for keys in batches]
    most = max((end - first for first, end in spans), default=0)
    slices = images.depth * (0.7 * len(sectors) + 4 * _BATCH) + 12 * grid.size[2]
    needed = views.working_bytes(most) + images.projector.working_bytes
    needed += 4 * math.prod(grid.size[:2]) * slices
    check_memory(needed, views.scan.source.name, "its partial-angle images")
    ring = views.stream(most)
    for keys, span in progress(list(zip(batches, spans, strict=True)), "partial-angle images"):
        ring.cover(*span)
        images.add(keys, ring.items)
    pairs = [
        (made[run, first], made[run, first + settings.sectors])
        for run, first in sorted(made)
        if (run, first + settings.sectors) in made
    ]
    return pairs, images.patient / np.maximum(images.seen, 1)[:, None, None]


def _sectors(views: ParallelViews, half_turn: int) -> dict[Key, np.ndarray]:
    """The views of each whole sector, by run and by a number that rises with time."""
    helix, lags = views.helix, lags_of(views)
    sectors: dict[Key, np.ndarray] = {}
    which = views.direction_of * half_turn // views.directions
    sizes = np.bincount(np.arange(views.directions) * half_turn // views.directions)
    for run in range(len(helix.runs)):
        own = np.flatnonzero((views.run_of == run) & views.used & ~lags.broken)
        parts = np.split(own, np.flatnonzero(np.diff(which[own])) + 1)
        whole = [part for part in parts if len(part) and len(part) == sizes[which[part[0]]]]
        sectors |= {(run, index): part for index, part in enumerate(whole)}
    return sectors


def _gaussian(count: int, width: float) -> np.ndarray:
    """As a dense matrix, which BLAS applies faster than SciPy does the filter."""
    return ndimage.gaussian_filter1d(np.eye(count, dtype=np.float32), width, 0, truncate=3)


def _in_slices(matrices: list[np.ndarray], pixels: np.ndarray) -> np.ndarray:
    """Applies one matrix along y, and one along x."""
    return matrices[0] @ pixels @ np.ascontiguousarray(matrices[1].T)


def coarser(pairs: list[Pair], grid: Grid) -> tuple[list[Pair], Grid]:
    """The same pairs, and their grid, with pixels of twice the size and slices blurred to match."""
    halving = [_gaussian(count, 1)[::2].copy() for count in grid.shape[1:]]
    along_z = _gaussian(len(pairs[0][0].pixels), grid.spacing[0] / grid.spacing[2])
    images = {}

    def halve(image: PartialImage) -> None:
        pixels = np.tensordot(along_z, _in_slices(halving, image.pixels), 1)
        images[image] = replace(image, pixels=pixels)

    in_threads(halve, {image for pair in pairs for image in pair})
    size = ((grid.size[0] + 1) // 2, (grid.size[1] + 1) // 2, grid.size[2])
    spacing = (2 * grid.spacing[0], 2 * grid.spacing[1], grid.spacing[2])
    return [(images[a], images[b]) for a, b in pairs], Grid(size, spacing, grid.origin)
