"""A cone-beam scan as a stream of weighted, filtered views, ready for any backprojector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fourdct.data import ProjectionScan
from fourdct.errors import DataError
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.rows import BAND, convolve_rows, transpose_view, weigh_rays
from fourdct.recon.cone_beam.orbit import Orbit
from fourdct.recon.cone_beam.panel import (
    flat_upright,
    pixel_at_axis,
    pixel_rays,
    projection_matrices,
    snapped,
    source_frames,
)
from fourdct.recon.ramp import Filter, transform_tables
from fourdct.recon.truncation import extend_sheet, is_cut
from fourdct.threads import in_threads, thread_count

BATCH_VIEWS = 16
_SMALLEST_DETECTOR = 8, 2
_REDUNDANCY_SAMPLES = 1024


class FilteredViews:
    """The weighted and ramp-filtered views of FDK, made a batch at a time.

    With (column w, row w, w) = matrices[view] @ (x, y, z, 1), attenuation in 1/mm is the sum over
    the views of `Orbit.angular_weights` * view[column, row] / w^2.

    Views are (column, row), and have `shape`: only the first `rows` of each column are data.
    They are wide enough for the whole field of view, so wider than an offset detector.
    """

    def __init__(
        self, scan: ProjectionScan, orbit: Orbit, filter: Filter, water: float, extend: bool
    ) -> None:
        """With `extend`, truncated rows are continued as water, of this attenuation."""
        if np.less(scan.geometry.size, _SMALLEST_DETECTOR).any():
            raise DataError(
                "{}: its views of {} x {} pixels are too small; FDK needs {} x {}".format(
                    scan.source.name, *scan.geometry.size, *_SMALLEST_DETECTOR
                )
            )
        self.orbit, self.filter, self.water, self._extend = orbit, filter, water, extend
        self._scan = flat_upright(scan)
        flat = self._scan.geometry
        self._pixel, height = pixel_at_axis(flat)
        self._taps, self._step = filter.row_average(height, flat.size[1])
        self.rows = -(-(flat.size[1] - 1) // self._step) + 1
        self.panel = replace(
            flat, size=(flat.size[0], self.rows), pitch=(flat.pitch[0], flat.pitch[1] * self._step)
        )
        """The flat detector that has these rows."""
        self.matrices = projection_matrices(self.panel)
        self._first, end = self._columns_in_view()
        self.matrices[:, 0] -= self._first * self.matrices[:, 2]
        # One vector more than whole bands, so that columns fall on different cache sets.
        self.shape = end - self._first, -(-self.rows // BAND) * BAND + WIDTH
        self._rays = snapped(pixel_rays(self.panel) @ source_frames(flat))
        self._distances = np.hypot(*flat.sources[:, :2].T)
        self._widest = np.tan(np.radians(np.abs(orbit.fan).max()))
        steps = np.arange(_REDUNDANCY_SAMPLES + 2) * 2 / _REDUNDANCY_SAMPLES - 1
        self._fans = np.degrees(np.arctan(self._widest * steps))

    @property
    def working_bytes(self) -> int:
        """The memory for one batch, its packed copy, and each thread's copies of its view."""
        copies = 6 * min(thread_count(), BATCH_VIEWS) * math.prod(self._scan.geometry.size)
        return 6 * BATCH_VIEWS * math.prod(self.shape) + 4 * copies

    def batches(
        self,
        indices: np.ndarray,
        arcs: np.ndarray,
        minus: Callable[[int], np.ndarray] | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields some of the indices at a time, with their views. Each batch overwrites the last.

        `arcs` are those of `Orbit.angular_weights`. `minus` gives (column, row) line integrals on
        `panel` to take from a view first.
        """
        views = aligned_zeros((BATCH_VIEWS, *self.shape))
        for start in range(0, len(indices), BATCH_VIEWS):
            batch = indices[start : start + BATCH_VIEWS]
            in_threads(partial(self._filter, arcs, minus), zip(batch.tolist(), views, strict=False))
            yield batch, views[: len(batch)]

    def _filter(
        self,
        arcs: np.ndarray,
        minus: Callable[[int], np.ndarray] | None,
        task: tuple[int, np.ndarray],
    ) -> None:
        view, out = task
        pixels = np.ascontiguousarray(self._scan.views(np.array([view]))[0])
        columns = pixels.shape[1]
        before, after = self._extensions(view, pixels)
        sheet = aligned_zeros((before + columns + after, self.shape[1]))
        transpose_view(pixels, self._taps, self._step, before, sheet)
        extend_sheet(sheet, before, after, self._pixel, self.water)
        if minus:
            sheet[before : before + columns, : self.rows] -= minus(view)
        rays = self._rays[view].copy()
        rays[0] -= before * rays[1]
        shares = self.orbit.redundancy(arcs[view], self._fans) * self._distances[view]
        weigh_rays(sheet, rays.astype(np.float32), shares.astype(np.float32), self._widest)
        first = self._first + before
        tables = transform_tables(self.filter, len(sheet), first, len(out))
        convolve_rows(sheet, *tables, first, out)

    def _extensions(self, view: int, pixels: np.ndarray) -> tuple[int, int]:
        """Counts the columns to add at each truncated edge, but not at a half-fan's short side."""
        if not self._extend:
            return 0, 0
        cut = is_cut(pixels[:, 0], pixels[:, -1], self.water)
        if self.orbit.kind == "half-fan":
            cut[int(self._rays[view, 1, 1] * sum(self.orbit.fan) < 0)] = False
        before, after = cut * (pixels.shape[1] // 2)
        return int(before), int(after)

    def _columns_in_view(self) -> tuple[int, int]:
        """Gives the range of columns that the field of view projects to, even off the panel."""
        sides, sources = 64, self.panel.sources
        turns = 2 * np.pi * np.arange(sides) / sides
        rim = np.array([np.cos(turns), np.sin(turns)]) * self.orbit.radius / np.cos(np.pi / sides)
        rays = pixel_rays(self.panel)
        columns = []
        for row in (0, self.rows - 1):
            # At the height where this row's ray passes the axis.
            ray = rays[:, 0] + row * rays[:, 2] + self.panel.size[0] / 2 * rays[:, 1]
            z = sources[:, 2] + ray[:, 2] * np.hypot(*sources[:, :2].T) / np.hypot(*ray[:, :2].T)
            m = self.matrices[:, ::2]
            places = m[..., :2] @ rim + (m[..., 2] * z[:, None] + m[..., 3])[..., None]
            columns.append(places[:, 0] / places[:, 1])
        return int(np.floor(np.min(columns))) - 1, int(np.ceil(np.max(columns))) + 2
