"""The slices at one resolution, and how well a deformation explains them."""

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Timeline
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.motion import warp
from fourdct.motion.slices.reference import Reference, reconstruct, slices_of
from fourdct.motion.stack import Stack
from fourdct.motion.warp import sampling_grid

NOT_AIR_HU, MARGIN_MM, LAYER_MM = -700, 6.0, 6.5
LEAST_VARIANCE = 0.25
"""HU squared. Noise-free input would otherwise switch every penalty off."""
SEAM_WEIGHT = 0.3


class SliceDataTerm:
    """Slices divided into cells, in each of which a small change of motion counts as uniform.

    A layer of cells lies within one slab, and has an entry for each of its moments.
    After the layers of slices come two for each seam between slabs, one for either side.
    A `fixed` reference is not rebuilt from the slices, and so has no seams.
    """

    def __init__(
        self,
        stack: Stack,
        timeline: Timeline,
        cell_mm: float,
        fine: bool,
        fixed: Reference | None = None,
    ) -> None:
        grid = stack.grid
        self.stack, self.timeline, self.fine, self.fixed = stack, timeline, fine, fixed
        self.cell = cell = 2 ** max(round(np.log2(cell_mm / grid.spacing[0])), 1)
        self.spans = _solid_spans(stack)
        slabs, seams = _slab_layers(timeline, grid.spacing[2]), _seam_layers(timeline)
        self.layers, self.slab_layers = (
            slabs if fixed else np.concatenate([slabs, seams]),
            len(slabs),
        )
        low, high, first, last = self.layers.T
        self.thickness = float((high - low).max() * grid.spacing[2])
        counts = last - first
        self.entries = np.column_stack([np.cumsum(counts) - counts, first, counts])
        self.layer_of = np.repeat(np.arange(len(counts)), counts)
        self.moment_of = np.arange(counts.sum()) + np.repeat(first - self.entries[:, 0], counts)
        rows, strips = -(-grid.size[1] // cell), -(-grid.size[0] // (cell * WIDTH))
        x, y = (
            grid.origin[axis] + grid.spacing[axis] * (cell * np.arange(count) + (cell - 1) / 2)
            for axis, count in enumerate((strips * WIDTH, rows))
        )
        self.centres = x, y, grid.origin[2] + grid.spacing[2] * (low + high - 1) / 2
        self.occupied = self._occupied(strips)
        self.sums = aligned_zeros((2, rows, strips, len(self.layer_of), 6, WIDTH))
        per_level = np.diff(self.spans).sum(axis=(1, 2))
        self.pixel_counts = np.zeros(timeline.count)
        for bottom, top, start, stop in timeline.slabs:
            self.pixel_counts[start:stop] += max(per_level[bottom:top].sum(), 1)
        self.misfit = np.full(timeline.count, 100.0**2)
        """(moment): mean squared residual, with large ones counted linearly."""

    @property
    def variance(self) -> float:
        return max(float(np.average(self.misfit, weights=self.pixel_counts)), LEAST_VARIANCE)

    def entries_of(self, layer: int) -> slice:
        first, _, count = self.entries[layer]
        return slice(first, first + count)

    def totals(self, slot: int) -> np.ndarray:
        """(entry): one of the residual's sums, over all the cells."""
        return self.sums[1, ..., slot, :].sum(axis=(0, 1)).sum(axis=1, dtype=float)

    def measure(self, deformation: Deformation, trust: np.ndarray, huber_threshold: float) -> None:
        """Rebuilds the reference for this deformation, then renews `sums` and `misfit`."""
        grid = self.stack.grid
        slices = slices_of(self.stack, self.timeline, deformation.surrogates, trust, self.spans)
        reference = self.fixed or reconstruct(slices, grid, self.timeline, deformation, self.fine)
        rays = sampling_grid(deformation, grid, reference.grid)
        per_mm = 1 / np.array(reference.grid.spacing, np.float32)
        warp.linearise(
            reference.values,
            rays,
            slices,
            self.layers,
            self.cell,
            per_mm,
            huber_threshold,
            self.sums,
        )
        self.misfit = np.bincount(self.moment_of, self.totals(5)) / self.pixel_counts
        for layer in range(self.slab_layers, len(self.layers), 2):
            self._measure_seam(reference, layer)

    def discount(self, power: float) -> None:
        """Gives less say to the cells that fit badly in all their frames, as at the pleura."""
        first, _, counts = self.entries.T
        pixels = counts * self.cell**2 * np.diff(self.layers[:, :2]).ravel()
        squares = np.add.reduceat(self.sums[1, :, :, :, 5:], first, axis=2)
        excess = squares / (pixels * self.variance).astype(np.float32)[:, None, None]
        self.sums *= ((1 + excess) ** -power)[:, :, self.layer_of]

    def _measure_seam(self, reference: Reference, layer: int) -> None:
        """Asks the skin and the ribs to run on smoothly from one slab into the next.

        They hardly move along z, so no slice shows them from both couch positions. If the upper
        slab lies off by d, half the third difference across the seam is the slope times d.
        """
        grid, level = self.stack.grid, self.layers[layer, 0]
        places = grid.centres(2)[level - 2 : level + 2] - reference.grid.origin[2]
        a, b, c, d = reference.values[np.rint(places / reference.grid.spacing[2]).astype(int)]
        jump = (a - 3 * b + 3 * c - d) / 2
        gy, gx = np.gradient((b + c) / 2, grid.spacing[1], grid.spacing[0])
        weight = SEAM_WEIGHT / (1 + ndimage.gaussian_filter(jump**2, 2.0) / self.variance)
        _, rows, strips = self.sums.shape[:3]
        terms = np.zeros((5, rows * self.cell, strips * WIDTH * self.cell), np.float32)
        products = [2 * gx * gx, 2 * gy * gy, 2 * gx * gy, gx * jump, gy * jump]
        terms[:, : grid.size[1], : grid.size[0]] = weight * np.array(products)
        cells = terms.reshape(5, rows, self.cell, strips, WIDTH, self.cell).sum(axis=(2, 5))
        cells = cells.transpose(1, 2, 0, 3)[:, :, None]
        mean_count = self.entries[layer : layer + 2, 2].mean()
        for side, sign in ((layer, -1), (layer + 1, 1)):
            share = cells * (mean_count / self.entries[side, 2])
            self.sums[0][:, :, self.entries_of(side), [0, 1, 3]] = share[..., :3, :]
            self.sums[1][:, :, self.entries_of(side), :2] = sign * share[..., 3:, :]

    def _occupied(self, strips: int) -> np.ndarray:
        """(row, strip, layer): whether any pixel of it counts."""
        left = self.cell * WIDTH * np.arange(strips)
        starts, stops = self.spans[..., :1], self.spans[..., 1:]
        used = (starts < left + self.cell * WIDTH) & (stops > left)
        used = np.logical_or.reduceat(used, np.arange(0, used.shape[1], self.cell), axis=1)
        by_layer = [used[low : max(high, low + 1)].any(axis=0) for low, high, _, _ in self.layers]
        return np.stack(by_layer, axis=-1)


def _solid_spans(stack: Stack) -> np.ndarray:
    """(z, y, 2): the part of each row that is ever near anything but air."""
    solid = np.array([stack.level(z).max(axis=0) > NOT_AIR_HU for z in range(len(stack.table))])
    margin = 2 * int(np.ceil(MARGIN_MM / stack.grid.spacing[0])) + 1
    solid = ndimage.maximum_filter(solid, (1, margin, margin))
    spans = np.stack([solid.argmax(axis=2), solid.shape[2] - solid[..., ::-1].argmax(axis=2)], -1)
    return spans * solid.any(axis=2)[..., None]


def _slab_layers(timeline: Timeline, spacing: float) -> np.ndarray:
    most = max(int(LAYER_MM / spacing), 1)
    layers = [
        (part[0], part[-1] + 1, first, last)
        for low, high, first, last in timeline.slabs
        for part in np.array_split(np.arange(low, high), -(-(high - low) // most))
    ]
    return np.array(layers)


def _seam_layers(timeline: Timeline) -> np.ndarray:
    pairs = zip(timeline.positions[:-1], timeline.positions[1:], strict=True)
    layers = [
        (upper[0], upper[0], *side[2:])
        for lower, upper in pairs
        if min(lower[1] - lower[0], upper[1] - upper[0]) >= 2
        for side in (lower, upper)
    ]
    return np.array(layers, np.int64).reshape(-1, 4)
