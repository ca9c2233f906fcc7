"""Each slice's displacement, from overlapping disks (Xu 2006, "Registration of 2D image")."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.kernels.registration.propagate import WEIGHT, Lung, measure_textures, propagate
from fourdct.motion.registration.lungs import coarser_labels
from fourdct.motion.registration.reference import ReferenceVolume
from fourdct.motion.registration.search import Search, best_shift, pixel_places
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.stack import Stack
from fourdct.threads import in_threads


@dataclass(frozen=True, eq=False)
class SliceField:
    displacements: np.ndarray
    """(xyz, row, column): in mm, from each node to its tissue in the reference."""
    measured: np.ndarray
    """(row, column): the nodes in the lung that a disk reached. Unreached ones copy the nearest."""


class DiskSums:
    """The buffer that `propagate` adds to: at each node, sums over the disks that reach it."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.buffer = np.zeros((WEIGHT + 1, *shape))
        self.displacements, self.weights = self.buffer[:WEIGHT], self.buffer[WEIGHT]
        """The displacements (xyz, row, column) times their weights, and those weights."""

    def add(self, other: "DiskSums", where: np.ndarray) -> None:
        self.buffer += other.buffer * where


class DiskRegistration:
    """Registers the slices of a stack one by one. Threads may share it."""

    def __init__(
        self,
        stack: Stack,
        reference: ReferenceVolume,
        set_up: np.ndarray,
        settings: RegistrationSettings,
    ) -> None:
        self._stack, self._set_up, self._settings = stack, set_up, settings.disks
        grid, disks = stack.grid, settings.disks
        self._radius = max(disks.radius_mm, disks.least_radius_pixels * max(grid.spacing[:2]))
        self._stride = max(round(disks.node_mm / grid.spacing[0]), 1)
        self._at_nodes = (slice(None, None, self._stride),) * 2
        self.nodes = grid.part((slice(None), *self._at_nodes))
        self._reference, self._coarse = reference.like(stack), stack.near(settings.search.pixel_mm)
        self._search = Search(reference.like(self._coarse), settings.search)
        self._breath_mm = settings.search.breath_mm

    def register(self, z_index: int, index: int, lungs: np.ndarray) -> SliceField | None:
        """Registers the slice `index`, whose `lungs` are labelled. None if neither was matched."""
        sums, sides, found = DiskSums(self.nodes.shape[1:]), range(1, lungs.max() + 1), {}

        def match(side: int) -> None:
            found[side] = self._matched(self._lung(z_index, index, lungs == side), z_index, index)

        in_threads(match, sides)
        labels = lungs[self._at_nodes]
        for side in sides:
            # Close to where the lungs meet, each keeps to its own.
            sums.add(found[side], (labels == 0) | (labels == side))
        reached = sums.weights > 0
        if not reached.any():
            return None
        rows, columns = ndimage.distance_transform_edt(~reached, None, False, True)
        displacements = sums.displacements[:, rows, columns] / sums.weights[rows, columns]
        return SliceField(displacements.astype(np.float32), reached & (labels > 0))

    def _matched(self, lung: Lung, z_index: int, index: int) -> DiskSums:
        """Propagates from several first disks (seeds), and keeps the run with the most disks."""
        settings, count, best = self._settings, len(lung.centres), DiskSums(self.nodes.shape[1:])
        most, untried = max(settings.least_kept * count, 2), np.ones(count, bool)
        for _ in range(settings.most_seeds):
            enough = best.weights.any() and most >= settings.enough_kept * count
            if enough or count < 3 or not untried.any():
                break
            seed, sums = int(untried.argmax()), DiskSums(self.nodes.shape[1:])
            shift = self._first_guess(lung, seed, z_index, index)
            if (kept := propagate(self._reference.volume, lung, seed, shift, sums.buffer)) > most:
                most, best = kept, sums
            untried &= np.hypot(*((lung.centres - lung.centres[seed]) * lung.pixel).T) > lung.radius
        return best

    def _lung(self, z_index: int, index: int, inside: np.ndarray) -> Lung:
        """Covers the pixels `inside` one lung with disks, the most textured first."""
        grid, pixels = self._stack.grid, self._stack.pixels[index]
        pixel_mm = np.array(grid.spacing[:2])
        steps = np.maximum(np.rint(self._settings.spacing * self._radius / pixel_mm), 1).astype(int)
        y, x = np.nonzero(inside[:: steps[1], :: steps[0]])
        centres = np.column_stack([x, y]) * steps
        first_pixel = np.add(grid.origin, (0, 0, z_index * grid.spacing[2]))
        corner, textures = first_pixel - self._reference.grid.origin, np.empty(len(centres))
        lung = Lung(pixels, inside, corner, pixel_mm, self._stride, self._radius, centres, textures)
        fills = measure_textures(lung) * np.prod(pixel_mm) / (np.pi * self._radius**2)
        order = np.argsort(-textures * fills**2, kind="stable")
        order = order[fills[order] >= self._settings.least_fill]
        return lung._replace(centres=centres[order], textures=textures[order])

    def _first_guess(self, lung: Lung, seed: int, z_index: int, index: int) -> np.ndarray:
        """Searches for the shift of the first disk. The paper does not say how that starts."""
        fine, coarse = self._stack.grid, self._coarse.grid
        cx, cy = lung.centres[seed] * lung.pixel + fine.origin[:2]
        distances = np.hypot(coarse.centres(0) - cx, coarse.centres(1)[:, None] - cy)
        chosen = distances <= self._settings.seed_radius * lung.radius
        chosen &= coarser_labels(lung.inside, fine, coarse)
        if not chosen.any():
            return self._set_up
        places, values = pixel_places(coarse, z_index, chosen), self._coarse.pixels[index][chosen]
        return best_shift(*self._search.variances(places, values, self._set_up, self._breath_mm))
