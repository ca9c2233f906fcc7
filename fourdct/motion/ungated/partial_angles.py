"""Conjugate partial-angle images: the same edges, seen half a turn apart (Kim 2021)."""

import math
from dataclasses import dataclass, replace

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


@dataclass(frozen=True, eq=False)
class PartialImage:
    pixels: np.ndarray
    """(z, y, x) in HU, without shading."""
    low: int
    """The slice index, in the grid, of its first slice."""
    angle: float
    """Of its middle view, in radians over the whole turn."""
    height: float
    lag: float
    """That view's height, and its `Lags.starts`."""


Pair = tuple[PartialImage, PartialImage]


def conjugate_pairs(
    views: ParallelViews, grid: Grid, settings: PartialImageSettings
) -> tuple[list[Pair], np.ndarray]:
    """Reconstructs every pair of images half a turn apart, with the earlier image first.

    Also gives a rough image (z, y, x) of the patient from all the views, in HU + 1000.
    """
    half_turn, window = settings.sectors, settings.window
    sectors, zs, lags = _sectors(views, half_turn), grid.centres(2), lags_of(views)
    projector, longest = PlaneProjector(views, grid), max(map(len, sectors.values()))
    reach = views.helix.reach * 1.1 + abs(views.helix.feed) * 2 * longest
    depth = min(math.ceil(2 * reach / grid.spacing[2]), len(zs))
    pixels = math.prod(grid.size[:2]) * (0.7 * depth * len(sectors) + 12 * len(zs))
    needed = views.working_bytes(longest) + projector.working_bytes + 4 * pixels
    check_memory(needed, views.scan.source.name, "its partial-angle images")
    ring, images = views.stream(longest), {}
    sums: dict[int, np.ndarray] = {}
    patient, seen = np.zeros(grid.shape, np.float32), np.zeros(len(zs), np.float32)

    def slab(run: int, first: int) -> tuple[int, int]:
        """The middle view and the lowest slice index of the image that starts at this sector."""
        middle = sectors[run, first + len(window) // 2][0]
        low = np.searchsorted(zs, views.heights[middle] + views.helix.middle - reach)
        return middle, int(np.clip(low, 0, len(zs) - depth))

    def starts_image(run: int, first: int) -> bool:
        return first % 2 == 0 and all((run, first + k) in sectors for k in range(len(window)))

    for (run, index), held in progress(sectors.items(), "partial-angle images"):
        firsts = [index - k for k in range(len(window)) if starts_image(run, index - k)]
        if not firsts:
            continue
        lows = [slab(run, first)[1] for first in firsts]
        z_indices = np.arange(min(lows), max(lows) + depth)
        ring.cover(held[0], held[-1] + 1)
        parts = np.array_split(zs[z_indices], -(-len(z_indices) // PLANES))
        planes = np.concatenate([projector.backproject(ring.items, held, part) for part in parts])
        planes *= -AIR_HU / views.water
        near = np.abs(zs[z_indices] - views.heights[held].mean()) < views.helix.reach
        patient[z_indices[near]] += planes[near]
        seen[z_indices[near]] += 1 / half_turn
        for first, low in zip(firsts, lows, strict=True):
            share = window[index - first] * planes[low - z_indices[0] :][:depth]
            sums[first] = sums.get(first, 0) + share
            if index - first == len(window) - 1:
                middle = slab(run, first)[0]
                angle = views.angles[views.direction_of[middle]] + np.pi * (views.sides[middle] < 0)
                images[run, first] = PartialImage(
                    _without_shading(sums.pop(first), settings.shading_pixels),
                    low,
                    float(angle),
                    float(views.heights[middle] + views.helix.middle),
                    float(lags.starts[middle]),
                )
    pairs = [
        (image, images[run, first + half_turn])
        for (run, first), image in images.items()
        if (run, first + half_turn) in images
    ]
    return pairs, patient / np.maximum(seen, 1)[:, None, None]


def _sectors(views: ParallelViews, half_turn: int) -> dict[tuple[int, int], np.ndarray]:
    """The views of each whole sector, by run and by a number that rises with time."""
    helix, lags = views.helix, lags_of(views)
    sectors: dict[tuple[int, int], np.ndarray] = {}
    which = views.direction_of * half_turn // views.directions
    sizes = np.bincount(np.arange(views.directions) * half_turn // views.directions)
    for run in range(len(helix.runs)):
        own = np.flatnonzero((views.run_of == run) & views.used & ~lags.broken)
        parts = np.split(own, np.flatnonzero(np.diff(which[own])) + 1)
        whole = [part for part in parts if len(part) and len(part) == sizes[which[part[0]]]]
        sectors |= {(run, index): part for index, part in enumerate(whole)}
    return sectors


def _without_shading(pixels: np.ndarray, width: float) -> np.ndarray:
    return pixels - ndimage.gaussian_filter(pixels, (0, width, width), truncate=3)


def coarser(pairs: list[Pair], grid: Grid) -> tuple[list[Pair], Grid]:
    """The same pairs, and their grid, with pixels of twice the size and slices blurred to match."""
    images = {}
    for image in {image for pair in pairs for image in pair}:
        blurred = ndimage.gaussian_filter1d(image.pixels, grid.spacing[0] / grid.spacing[2], 0)
        for axis in (1, 2):
            blurred = ndimage.convolve1d(blurred, np.array([1, 4, 6, 4, 1]) / 16, axis)
            blurred = blurred.take(range(0, blurred.shape[axis], 2), axis)
        images[image] = replace(image, pixels=blurred)
    size = ((grid.size[0] + 1) // 2, (grid.size[1] + 1) // 2, grid.size[2])
    spacing = (2 * grid.spacing[0], 2 * grid.spacing[1], grid.spacing[2])
    return [(images[a], images[b]) for a, b in pairs], Grid(size, spacing, grid.origin)
