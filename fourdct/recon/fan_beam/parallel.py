"""A fan-beam scan as a stream of filtered parallel views.

The rebinning is row by row, as in Stierstorfer et al., Phys Med Biol 49:2209 (2004).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fourdct.data import Grid, ProjectionScan
from fourdct.kernels.fan_beam.rebin import add_parallel_rays, unpack_view
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.rows import BAND, convolve_rows
from fourdct.recon.fan_beam.helix import Helix, Run, Spot
from fourdct.recon.ramp import Filter, transform_tables
from fourdct.recon.truncation import extend_sheet, is_cut
from fourdct.threads import in_threads

_BLOCK = 8
"""Views that one thread takes at a time."""
_CHUNK = 32 * _BLOCK
_FEWEST_DRAFT_VIEWS = 180
"""A turn."""


class Beam(NamedTuple):
    """Where a point's ray lies in a stored view of direction d, for the kernels.

    With a = d * pi / directions, the point is at p = x cos a + y sin a across the beam, and at
    s = y cos a - x sin a along it. In a view of side 1 or -1, it lies sqrt(distance^2 - p^2) +
    side * s from a source that is side * climb * asin(p / distance) above the view's height.
    """

    distance: float
    climb: float
    spacing: float
    """In mm between the channels, which lie evenly about p = 0."""
    bottom: float
    row_height: float
    """Row r passes `bottom` + r * `row_height` above its source, when `distance` away from it."""
    middle: float
    half: float
    """The detector's middle and half its height, in rows."""
    flat: bool
    """Rows close up as sqrt(1 - (p / distance)^2)."""


class Ring:
    """A ring buffer of the items that were last asked for. Item i is at i % capacity."""

    def __init__(
        self, capacity: int, shape: tuple[int, ...], fill: Callable[[range], None]
    ) -> None:
        """`fill` is given the first items of whole blocks."""
        self.items = aligned_zeros(((capacity // _BLOCK + 2) * _BLOCK, *shape))
        self._fill, self._held = fill, range(0)

    def cover(self, first: int, end: int) -> None:
        first, end, held = first // _BLOCK * _BLOCK, -(-end // _BLOCK) * _BLOCK, self._held
        assert end - first <= len(self.items)
        kept = held.start <= first <= held.stop
        self._held = range(0)
        self._fill(range(held.stop if kept else first, end, _BLOCK))
        self._held = range(first, max(end, held.stop) if kept else end)

    def forget(self) -> None:
        self._held = range(0)

    def block(self, first: int) -> np.ndarray:
        return self.items[first % len(self.items) :][:_BLOCK]


class ParallelViews:
    """The rebinned and ramp-filtered views of weighted FBP, made as they are needed.

    Attenuation in 1/mm is the sum, over the directions, of a weighted mean of the views of each.

    Views are (1 + row + 1, channel), in the order that they were taken. Those from the far side
    are mirrored, so that a channel is the same line in all views of a direction.
    """

    def __init__(
        self,
        scan: ProjectionScan,
        helix: Helix,
        grid: Grid,
        filter: Filter,
        water: float,
        extend: bool,
        draft: bool = False,
    ) -> None:
        """With `extend`, truncated rows are continued as water, of this attenuation.

        A `draft` has only as many directions and rows as the grid's voxels can show. Each is the
        mean of several, so there is no more noise.
        """
        self.scan, self.helix, self.filter, self.water = scan, helix, filter, water
        self._extend = extend
        corner = math.hypot(*(np.abs(grid.centres(axis)).max() for axis in (0, 1)))
        self.radius = min(helix.radius, corner)
        """The views are kept only as wide as this radius about the axis needs."""
        merged = _merged_views(helix, self.radius, min(grid.spacing[:2])) if draft else 1
        self._offsets = np.arange(merged) - (merged - 1) / 2
        self.directions = round(helix.views_per_turn / 2 / merged)
        self.angles = np.pi * np.arange(self.directions) / self.directions
        self.thickness = max(filter.thickness, helix.row_height)
        self._list_views()
        spacing = max(helix.pixel, min(grid.spacing[:2])) / 2
        channels = math.ceil((2 * self.radius / spacing + 4) / WIDTH) * WIDTH
        low = math.ceil(max(spot.offsets.min() for spot in helix.spots) / spacing - 0.5)
        high = math.floor(min(spot.offsets.max() for spot in helix.spots) / spacing - 0.5)
        self._first = -channels // 2 - low
        offsets = (np.arange(low, high + 1) + 0.5) * spacing
        self._radial = [_radial_taps(spot, offsets, spacing) for spot in helix.spots]
        heights, height = _stored_rows(helix, filter.thickness / (1.5 if draft else 3))
        self._rows = [self._row_weights(spot, heights) for spot in helix.spots]
        self._cut = Filter(filter.window, min(filter.cutoff * spacing / helix.pixel, 1), 0)
        self.shape = len(heights) + 2, channels
        self.beam = Beam(
            helix.distance,
            helix.feed / helix.step,
            spacing,
            float(heights[0]),
            height,
            (len(heights) - 1) / 2,
            helix.reach / height,
            helix.flat,
        )
        self._run = helix.runs[0]

    def _list_views(self) -> None:
        helix, angle = self.helix, np.pi / self.directions
        parts = []
        for index, run in enumerate(helix.runs):
            inset = -0.5 if helix.closes(run) else helix.margin
            ends = (run.start + helix.step * np.array([inset, run.length - 1 - inset])) / angle
            steps = np.arange(np.ceil(ends.min() - 1e-6), ends.max() - 1e-6)
            steps = steps[:: 1 if helix.step > 0 else -1]
            places = (steps * angle - run.start) / helix.step
            # Blocks are whole and within one run; the repeats that fill them are never used.
            spare = -len(steps) % _BLOCK
            part = steps, places, np.full(len(steps), index), np.ones(len(steps))
            parts.append(np.pad(part, ((0, 0), (0, spare)), "edge"))
            parts[-1][3, len(steps) :] = 0
        steps, self._places, runs, used = np.concatenate(parts, axis=1)
        self.run_of, self.used = runs.astype(int), used > 0
        turns, self.direction_of = np.divmod(steps.astype(int), self.directions)
        self.sides = (1 - 2 * (turns % 2)).astype(np.float32)
        firsts, lengths, _ = np.array(helix.runs)[self.run_of].T
        self.places = firsts + np.clip(self._places, 0, lengths - 1)
        """(view): the number of the fan-beam view, not whole, that its central ray comes from."""
        self.heights = self.sample(helix.heights)

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Interpolates a value for each fan-beam view to one for each parallel view."""
        return np.interp(self.places, np.arange(len(values)), values)

    def _row_weights(self, spot: Spot, heights: np.ndarray) -> np.ndarray:
        """Gives the weights (detector row, stored row), which include the cone's cosine."""
        helix = self.helix
        taps, _ = self.filter.row_average(helix.row_height, len(spot.row_heights))
        rows = np.arange(len(spot.row_heights))
        places = np.zeros(len(heights))
        if len(rows) > 1:
            places = (heights - spot.row_heights[0]) / (spot.row_heights[1] - spot.row_heights[0])
        weights = np.zeros((len(rows), -(-len(heights) // WIDTH) * WIDTH))
        for shift, tap in enumerate(taps, -(len(taps) // 2)):
            near = np.clip(places + shift, 0, rows[-1])
            weights[:, : len(heights)] += tap * np.maximum(1 - np.abs(near - rows[:, None]), 0)
        cosines = helix.distance / np.hypot(helix.distance, spot.row_heights)
        summed = len(helix.spots) * len(self._offsets)
        return (weights * cosines[:, None] / summed).astype(np.float32)

    def seeing(self, low: float, high: float) -> np.ndarray:
        """The views that may see anything between these heights."""
        helix = self.helix
        reach = (helix.reach + abs(helix.middle)) * (1 + self.radius / helix.distance)
        reach += abs(helix.feed) * helix.margin + helix.row_height
        near = (self.heights >= low - reach) & (self.heights <= high + reach)
        return np.flatnonzero(near & self.used)

    def by_direction(self, views: np.ndarray) -> np.ndarray:
        """Tabulates these views as (direction, view), in order, and padded with -1."""
        views = views[np.argsort(self.direction_of[views], kind="stable")]
        directions = self.direction_of[views]
        ranks = np.arange(len(views)) - np.searchsorted(directions, directions)
        table = np.full((self.directions, ranks.max(initial=0) + 1), -1, np.int32)
        table[directions, ranks] = views
        return table

    def working_bytes(self, count: int) -> int:
        """Gives the memory for a stream that holds so many views at once."""
        fans = self._fan_capacity * self.scan.geometry.size[0] * self._rows[0].shape[1]
        return 4 * (count * math.prod(self.shape) + fans)

    @property
    def _spare(self) -> float:
        """How many fan-beam views a parallel one needs to either side."""
        return self.helix.margin + 2 * len(self._rows) + len(self._offsets)

    @property
    def _fan_capacity(self) -> int:
        return math.ceil(1.1 * _CHUNK * len(self._offsets) + 2 * self._spare) + 2 * len(self._rows)

    def stream(self, count: int) -> Ring:
        """Gives a ring that holds `count` views, and is quickest if asked for them in order."""
        shape = self.scan.geometry.size[0], self._rows[0].shape[1]

        def read(blocks: range) -> None:
            in_threads(lambda first: self._read(self._run, first, fans.block(first)), blocks)

        def rebin(blocks: range) -> None:
            for index in np.unique(self.run_of[blocks]):
                if (run := self.helix.runs[index]) != self._run:
                    self._run = run
                    fans.forget()
                firsts = [first for first in blocks if self.run_of[first] == index]
                for at in range(0, len(firsts), _CHUNK // _BLOCK):
                    chunk = firsts[at : at + _CHUNK // _BLOCK]
                    low, high = self._places[[chunk[0], chunk[-1] + _BLOCK - 1]]
                    fans.cover(math.floor(low - self._spare), math.ceil(high + self._spare))
                    in_threads(lambda j: self._rebin(fans.items, j, views.block(j)), chunk)

        fans, views = Ring(self._fan_capacity, shape, read), Ring(count, self.shape, rebin)
        return views

    def _read(self, run: Run, first: int, out: np.ndarray) -> None:
        """Reads a block of fan-beam views. Beyond the run, those of the same spot stand in."""
        spots, wanted = len(self._rows), first + np.arange(_BLOCK)
        period = round(self.helix.views_per_turn) if self.helix.closes(run) else spots
        wanted += np.maximum(-(wanted // period), 0) * period
        wanted -= np.maximum((wanted - run.length) // period + 1, 0) * period
        pixels = self.scan.views(run.first + wanted)
        for spot, weights in enumerate(self._rows):
            np.matmul(pixels[spot::spots].swapaxes(1, 2), weights, out=out[spot::spots])

    def _rebin(self, fans: np.ndarray, first: int, out: np.ndarray) -> None:
        channels, rows, spacing = len(self._radial[0][0]), fans.shape[2], self.beam.spacing
        room, count = channels // 4, max(BAND // rows, 1 + (rows % BAND > 0))
        for at in range(0, _BLOCK, count):
            sheet = aligned_zeros((channels + 2 * room, count * rows))
            places = self._places[first + at :][:count]
            for index, spot in enumerate(self.helix.spots):
                lags, radial = spot.fans / self.helix.step, self._radial[index]
                add_parallel_rays(
                    fans, places, self._offsets, lags, index, len(self._rows), *radial, room, sheet
                )
            cut = self._extend * is_cut(sheet[room], sheet[room + channels - 1], self.water)
            before, after = (int(side) * room for side in cut)
            sheet = sheet[room - before : room + channels + after]
            extend_sheet(sheet, before, after, spacing, self.water)
            start = self._first + before
            filtered = np.empty((self.shape[1], count * rows), np.float32)
            turns, gains = transform_tables(self._cut, len(sheet), start, len(filtered))
            gains = gains * np.float32(np.pi / self.directions / spacing)
            convolve_rows(sheet, turns, gains, start, filtered)
            for k in range(count):
                unpack_view(filtered, k * rows, self.sides[first + at + k] < 0, out[at + k])


def _merged_views(helix: Helix, radius: float, pixel: float) -> int:
    """How many views a draft averages: those that sweep over a pixel and a half at the radius."""
    count = int(1.5 * pixel / (max(radius, pixel) * abs(helix.step)) + 0.25)
    return max(min(count, int(helix.views_per_turn / _FEWEST_DRAFT_VIEWS)), 1)


def _stored_rows(helix: Helix, widest_step: float) -> tuple[np.ndarray, float]:
    """Gives the heights of the stored rows, and their step.

    There are twice as many as the detector has if the focal spot flies along z, and fewer for thick
    slices.
    """
    centres = [spot.row_heights.mean() for spot in helix.spots]
    extent = np.ptp([spot.row_heights for spot in helix.spots])
    finest = helix.row_height / (2 if np.ptp(centres) > helix.row_height / 8 else 1)
    count = round(extent / (finest * max(int(widest_step / finest), 1))) + 1
    step = float(extent / (count - 1)) if count > 1 else 2 * helix.reach
    return helix.middle + (np.arange(count) - (count - 1) / 2) * step, step


def _radial_taps(spot: Spot, offsets: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Gives each channel's first column, and its interpolation weights from there.

    They are Keys's cubic, widened where channels are further apart than columns.
    """
    columns, order = len(spot.offsets), np.argsort(spot.offsets)
    places = np.interp(offsets, spot.offsets[order], order)
    width = max(spacing / np.abs(np.diff(spot.offsets)).max(), 1)
    count = min(math.ceil(4 * width), columns)
    firsts = np.clip(np.floor(places - count / 2).astype(int) + 1, 0, columns - count)
    t = np.abs(firsts[:, None] + np.arange(count) - places[:, None]) / width
    taps = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * np.minimum(t - 2, 0) ** 2)
    return firsts, (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
