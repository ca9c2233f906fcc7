"""The data term of the slice model at one resolution: D in docs/methods.md."""

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Timeline
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.motion import warp
from fourdct.kernels.motion.cell_sums import CellSums
from fourdct.motion.slices.reference import rebuild_reference, slices_of
from fourdct.motion.slices.settings import SliceSettings, Stage
from fourdct.motion.slices.spans import solid_spans
from fourdct.motion.stack import Stack
from fourdct.motion.warp import Reference, sampling_grid
from fourdct.threads import in_parts, in_threads

F32 = np.float32


class SliceDataTerm:
    """The residuals between slices and the warped reference, and their derivatives, in cells.

    A layer is a few slices of one slab, divided into square cells. It has an entry for each of the
    slab's moments. After those layers come two for each seam between slabs, one for either side.

    The reference is rebuilt from the slices. A `fixed`
    reference is given instead, and so has no seams. Only the pixels within `spans` count, which by
    default leave out the air.
    """

    reference: Reference
    """That of the last evaluation."""

    def __init__(
        self,
        stack: Stack,
        timeline: Timeline,
        stage: Stage,
        settings: SliceSettings,
        fixed: Reference | None = None,
        spans: np.ndarray | None = None,
    ) -> None:
        grid = stack.grid
        self.stack, self.timeline, self.fixed = stack, timeline, fixed
        self.settings, self._rebuilding = settings.data_term, settings.reference
        self._smooth_mm = stage.smooth_mm
        stiffness = (stage.smooth_mm / self.settings.rigid_reference_mm) ** 4
        self.absorbed = 0.0 if fixed else min(self.settings.absorbed, 1 - stiffness)
        """The share of a shift of all frames that the reference takes up."""
        self._fine, self._discount = stage.fine, stage.discount
        self.cell = cell = 2 ** max(round(np.log2(stage.cell_mm / grid.spacing[0])), 1)
        """A cell's width in pixels."""
        if spans is None:
            spans = solid_spans(stack, self.settings.air_hu, self.settings.margin_mm)
        self.spans = spans
        slabs = _slab_layers(timeline, max(int(stage.layer_mm / grid.spacing[2]), 1))
        self.layers = slabs if fixed else np.concatenate([slabs, _seam_layers(timeline)])
        """(layer, 4): its range of slice indices, then its range of moments."""
        self.slab_layers = len(slabs)
        low, high, first, last = self.layers.T
        self.first_slices, self._slice_counts = low, high - low
        self.thickness = float(self._slice_counts.max() * grid.spacing[2])
        self.first_moments, self.frame_counts = first, last - first
        self.first_entries = np.cumsum(self.frame_counts) - self.frame_counts
        self.layer_of = np.repeat(np.arange(len(self.layers)), self.frame_counts)
        self.moment_of = np.arange(len(self.layer_of)) + (first - self.first_entries)[self.layer_of]
        """(entry)"""
        rows, strips = -(-grid.size[1] // cell), -(-grid.size[0] // (cell * WIDTH))
        x, y = (
            grid.origin[axis] + grid.spacing[axis] * (cell * np.arange(count) + (cell - 1) / 2)
            for axis, count in enumerate((strips * WIDTH, rows))
        )
        self.centres = x, y, grid.origin[2] + grid.spacing[2] * (low + high - 1) / 2
        self.occupied = self._occupied(strips)
        self.sums = CellSums(rows, strips, len(self.layer_of))
        per_slice = np.diff(self.spans).sum(axis=(1, 2))
        self._pixel_counts = np.full(timeline.count, 1e-9)
        for bottom, top, start, stop in timeline.slabs:
            share = 1 if stack.shares is None else stack.shares[bottom, : stop - start]
            self._pixel_counts[start:stop] += share * max(per_slice[bottom:top].sum(), 1)
        self._mean_squares = np.full(timeline.count, np.inf)

    @property
    def residuals(self) -> np.ndarray:
        """(moment): the RMS of the last evaluation in HU, with large ones counted linearly."""
        return np.sqrt(self._mean_squares)

    @property
    def variance(self) -> float:
        mean = float(np.average(self._mean_squares, weights=self._pixel_counts))
        return max(mean, self.settings.least_variance)

    def entries_of(self, layer: int) -> slice:
        first = self.first_entries[layer]
        return slice(first, first + self.frame_counts[layer])

    def evaluate(
        self, deformation: Deformation, weights: np.ndarray, huber_hu: float, warm: bool = False
    ) -> None:
        """Rebuilds the reference with these frame `weights`, then renews `sums` and `residuals`.

        If `warm`, the motion is near the last that was evaluated, whose reference is then a start.
        """
        grid, timeline = self.stack.grid, self.timeline
        slices = slices_of(self.stack, timeline, deformation.surrogates, weights, self.spans)
        self.reference = self.fixed or rebuild_reference(
            *(slices, grid, timeline, deformation, self._rebuilding, self._fine),
            smooth_mm=self._smooth_mm,
            start=self.reference if warm else None,
        )
        self._seen = sampling_grid(deformation, grid, self.reference.grid), slices
        self.linearise(huber_hu)

    def linearise(self, huber_hu: float) -> None:
        """Renews `sums` and `residuals` for another threshold."""
        reference, (sampling, slices) = self.reference, self._seen
        per_mm, (rows, strips, _) = 1 / np.array(reference.grid.spacing, F32), self.occupied.shape
        given = reference.values, sampling, slices, self.layers, self.cell, per_mm, F32(huber_hu)
        # The spare vector keeps the lines out of each other's places in the cache.
        shape = self.frame_counts.max(), 12, (strips * self.cell + 1) * WIDTH

        squares = np.empty((rows, len(self.layer_of)))

        def sum_rows(first: int, last: int) -> None:
            room, lines = warp.RowRoom.of(sampling, slices), aligned_zeros(shape)
            for row in range(first, last):
                warp.linearise(*given, row, room, lines, self.sums.buffer)
                squares[row] = self.sums.total(self.sums.squares[row : row + 1])

        in_parts(sum_rows, rows, 4 * slices.pixels.size)
        self._mean_squares = np.bincount(self.moment_of, squares.sum(axis=0)) / self._pixel_counts
        seams = range(self.slab_layers, len(self.layers), 2)
        in_threads(lambda layer: self._evaluate_seam(reference, layer), seams)
        if self._discount:
            self._discount_bad_cells()

    def _discount_bad_cells(self) -> None:
        """Lowers the weight of the cells that fit badly in all their frames, as at the pleura."""
        pixels = self.frame_counts * self.cell**2 * self._slice_counts.clip(1)
        squares = np.add.reduceat(self.sums.squares, self.first_entries, axis=2)
        excess = squares / (pixels * self.variance).astype(np.float32)[:, None]
        self.sums.scale(((1 + excess) ** -self._discount)[:, :, self.layer_of])

    def _evaluate_seam(self, reference: Reference, layer: int) -> None:
        """Adds the term that makes the skin and the ribs run on smoothly from slab to slab.

        They hardly move along z, so no slice shows them from both couch positions. If the upper
        slab lies off by d, half the third difference across the seam is the image's slope times d.
        """
        grid, above, cell = self.stack.grid, self.first_slices[layer], self.cell
        places = grid.centres(2)[above - 2 : above + 2] - reference.grid.origin[2]
        a, b, c, d = reference.values[np.rint(places / reference.grid.spacing[2]).astype(int)]
        jump = (a - 3 * b + 3 * c - d) / 2
        gy, gx = np.gradient((b + c) / 2, grid.spacing[1], grid.spacing[0])
        # A jump far above the noise is anatomy, such as the top of the diaphragm.
        excess = ndimage.gaussian_filter(jump**2, 2.0) / self.variance
        # Between thicker slices, anatomy runs on less smoothly.
        thin = min(self.settings.seam_slice_mm / grid.spacing[2], 1) ** 2
        weight = self.settings.seam_weight * thin / (1 + excess)
        rows, strips, _ = self.occupied.shape
        terms = np.zeros((5, rows * cell, strips * WIDTH * cell), np.float32)
        products = [2 * gx * gx, 2 * gy * gy, 2 * gx * gy, gx * jump, gy * jump]
        terms[:, : grid.size[1], : grid.size[0]] = weight * np.array(products)
        cells = terms.reshape(5, rows, cell, strips, WIDTH, cell).sum(axis=(2, 5))[:, :, :, None]
        mean_count = self.frame_counts[layer : layer + 2].mean()
        for side, sign in ((layer, -1), (layer + 1, 1)):
            xx, yy, xy, x, y = cells * (mean_count / self.frame_counts[side])
            self.sums.set_in_plane(self.entries_of(side), (xx, yy, xy), (sign * x, sign * y))

    def _occupied(self, strips: int) -> np.ndarray:
        """(row, strip, layer): whether any pixel of it counts."""
        left = self.cell * WIDTH * np.arange(strips)
        starts, stops = self.spans[..., :1], self.spans[..., 1:]
        used = (starts < left + self.cell * WIDTH) & (stops > left)
        used = np.logical_or.reduceat(used, np.arange(0, used.shape[1], self.cell), axis=1)
        by_layer = [used[low : max(high, low + 1)].any(axis=0) for low, high, _, _ in self.layers]
        return np.stack(by_layer, axis=-1)


def _slab_layers(timeline: Timeline, most_slices: int) -> np.ndarray:
    """A layer of a spiral scan has every moment that any of its slices saw."""
    bottom, top, first, last = timeline.slabs.T
    first, last = np.repeat(first, top - bottom), np.repeat(last, top - bottom)
    layers = [
        (part[0], part[-1] + 1, first[part].min(), last[part].max())
        for low, high in timeline.slice_ranges
        for part in np.array_split(np.arange(low, high), -(-(high - low) // most_slices))
    ]
    return np.array(layers)


def _seam_layers(timeline: Timeline) -> np.ndarray:
    """Layers without slices, at each seam that has two slices on both sides."""
    (starts, stops), moments = timeline.slice_ranges.T, timeline.moment_ranges
    layers = [
        (starts[upper], starts[upper], *moments[side])
        for upper in range(1, len(starts))
        if (stops - starts)[upper - 1 : upper + 1].min() >= 2
        for side in (upper - 1, upper)
    ]
    return np.array(layers, np.int64).reshape(-1, 4)
