"""Each slice's displacement, from overlapping disks (Xu 2006, "Registration of 2D image")."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.kernels.registration.propagate import Lung, propagate
from fourdct.motion.registration.reference import ReferenceVolume, for_searching
from fourdct.motion.registration.search import Search, pixel_places
from fourdct.motion.stack import Stack
from fourdct.threads import in_threads

RADIUS_MM, LEAST_RADIUS_PIXELS = 15.0, 5.5
"""The paper's 20 pixels of 0.74 mm."""
STEP = 0.75
"""Between disks, in radii."""
NODE_MM = 3.0
LEAST_FILL = 0.25
"""Of a disk, that must be lung."""
MOST_SEEDS, MOST_KEPT, LEAST_KEPT = 4, 0.6, 0.3
"""Seeds are tried until one leads to most of a lung's disks. Few disks may agree by chance."""


@dataclass(frozen=True, eq=False)
class SliceField:
    shifts: np.ndarray
    """(xyz, row, column) in mm at the nodes: to the tissue in the reference."""
    measured: np.ndarray
    """(row, column): where a disk gave that. Elsewhere it is the nearest such node's."""


class Disks:
    """Registers the slices of a stack, one by one; any thread may."""

    def __init__(self, stack: Stack, hold: ReferenceVolume, set_up: np.ndarray) -> None:
        self.stack, self.set_up, grid = stack, set_up, stack.grid
        self.radius = max(RADIUS_MM, LEAST_RADIUS_PIXELS * max(grid.spacing[:2]))
        self.stride = max(round(NODE_MM / grid.spacing[0]), 1)
        some = slice(None, None, self.stride)
        self.nodes = grid.part((slice(None), some, some))
        self.coarse = for_searching(stack)
        self.hold, self.search = hold.like(stack), Search(hold.like(self.coarse))

    def register(self, level: int, index: int, lungs: np.ndarray) -> SliceField | None:
        """`lungs` labels the pixels of the slice `index`. None if no lung could be matched."""
        sums = np.zeros((4, *self.nodes.shape[1:]))
        sides, found = range(1, lungs.max() + 1), {}

        def match(side: int) -> None:
            found[side] = self._one_lung(self._lung(level, index, lungs == side), level, index)

        in_threads(match, sides)
        for side in sides:
            # Close to where the lungs meet, each keeps to its own.
            others = ((lungs > 0) & (lungs != side))[:: self.stride, :: self.stride]
            sums += found[side] * ~others
        measured = sums[3] > 0
        if not measured.any():
            return None
        nearest = ndimage.distance_transform_edt(~measured, None, False, True)
        sums = sums[:, nearest[0], nearest[1]]
        in_lung = measured & (lungs[:: self.stride, :: self.stride] > 0)
        return SliceField((sums[:3] / sums[3]).astype(np.float32), in_lung)

    def _one_lung(self, lung: Lung, level: int, index: int) -> np.ndarray:
        count, best = len(lung.centres), np.zeros((4, *self.nodes.shape[1:]))
        most, free = max(LEAST_KEPT * count, 2), np.ones(count, bool)
        for _ in range(MOST_SEEDS):
            if (best.any() and most >= MOST_KEPT * count) or count < 3 or not free.any():
                break
            seed, sums = int(free.argmax()), np.zeros_like(best)
            shift = self._first_guess(lung, seed, level, index)
            if (kept := propagate(self.hold.volume, lung, seed, shift, sums)) > most:
                most, best = kept, sums
            free &= np.hypot(*((lung.centres - lung.centres[seed]) * lung.pixel).T) > lung.radius
        return best

    def _lung(self, level: int, index: int, inside: np.ndarray) -> Lung:
        grid, pixels = self.stack.grid, self.stack.pixels[index]
        steps = np.maximum(np.rint(STEP * self.radius / np.array(grid.spacing[:2])), 1).astype(int)
        y, x = np.nonzero(inside[:: steps[1], :: steps[0]])
        centres, (dx, dy) = np.column_stack([x, y]) * steps, self._offsets
        columns, rows = centres[:, :1] + dx, centres[:, 1:] + dy
        at = rows.clip(0, grid.size[1] - 1), columns.clip(0, grid.size[0] - 1)
        used = inside[at] & (at[0] == rows) & (at[1] == columns)
        full = used.mean(axis=1) >= LEAST_FILL
        textures = np.var(pixels[at][full], axis=1, where=used[full])
        order = np.argsort(-textures * used[full].mean(axis=1) ** 2, kind="stable")
        corner = np.add(grid.origin, (0, 0, level * grid.spacing[2])) - self.hold.stack.grid.origin
        return Lung(
            pixels,
            inside,
            corner,
            np.array(grid.spacing[:2]),
            self.stride,
            self.radius,
            centres[full][order],
            textures[order],
        )

    @cached_property
    def _offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a disk's pixels from its centre, along x and y."""
        steps = np.array(self.stack.grid.spacing[:2])
        x, y = np.meshgrid(*(np.arange(-n, n + 1) for n in (self.radius / steps).astype(int)))
        within = np.hypot(x * steps[0], y * steps[1]) <= self.radius
        return x[within], y[within]

    def _first_guess(self, lung: Lung, seed: int, level: int, index: int) -> np.ndarray:
        """The paper does not say how its first disk starts; here a search does that."""
        fine, coarse = self.stack.grid, self.coarse.grid
        cx, cy = lung.centres[seed] * lung.pixel + fine.origin[:2]
        near = (
            np.hypot(coarse.centres(0) - cx, coarse.centres(1)[:, None] - cy) <= 1.2 * lung.radius
        )
        chosen = near & on_grid(lung.inside, fine, coarse)
        if not chosen.any():
            return self.set_up
        places = pixel_places(coarse, level, chosen)
        return self.search.for_breath(places, self.coarse.pixels[index][chosen], self.set_up)


def on_grid(labels: np.ndarray, fine: Grid, coarse: Grid) -> np.ndarray:
    """Labels (..., y, x) at the pixels of a halving of their grid."""
    step = round(coarse.spacing[0] / fine.spacing[0])
    y, x = (
        np.minimum(step * np.arange(coarse.size[a]) + step // 2, fine.size[a] - 1) for a in (1, 0)
    )
    return labels.take(y, -2).take(x, -1)
