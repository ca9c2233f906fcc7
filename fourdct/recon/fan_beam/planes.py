"""Any list of axial planes, each from its own choice of views, in one pass over a scan."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import distance_transform_cdt

from fourdct.data import Grid
from fourdct.kernels.fan_beam.backproject import (
    DIRECTIONS,
    FAINT,
    PLANES,
    SPARE_CHANNELS,
    add_sheets,
    fill_sheets,
)
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.memory import check_memory
from fourdct.progress import progress
from fourdct.recon.fan_beam.parallel import ParallelViews

_WIDEST_NODE_STEP_MM = 50.0
_NODE_STEP_SLICES = 0.5
"""How far the steepest ray may climb between nodes."""
_COMFORTABLE_BYTES = 800 << 20


def reconstruct_planes(
    views: ParallelViews,
    grid: Grid,
    heights: np.ndarray,
    gates: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """Reconstructs (plane, y, x) in 1/mm at these heights, on the grid's x and y.

    Each plane's gate says how much every fan-beam view counts, from 0 to 1. A ray that its gate
    lacks comes from the views nearest in time. Beyond the data and the field of view it is 0.
    """
    heights = np.asarray(heights, float)
    projector, shape = PlaneProjector(views, grid), (len(heights), *grid.shape[1:])
    work = f"{len(heights)} slices of {grid.size[0]} x {grid.size[1]} pixels"
    steps = sweep(views, heights, projector.working_bytes + 4 * math.prod(shape), work)
    planes = np.zeros(shape, np.float32)
    for block, ring, held in steps:
        chosen = None if gates is None else [gates[plane] for plane in block]
        planes[block] = projector.backproject(ring, held, heights[block], chosen)
    return planes


def sweep(
    views: ParallelViews, heights: np.ndarray, needed: float, work: str
) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
    """Yields the indices of up to `PLANES` heights, a ring of views, and which views it holds.

    It first checks that there is memory for the ring, beside the bytes `needed` for that work.
    """
    blocks = _blocks(views, heights)
    needs = [views.seeing(heights[block].min(), heights[block].max()) for block in blocks]
    most = max((np.ptp(held) + 1 for held in needs), default=0)
    check_memory(needed + views.working_bytes(most), views.scan.source.name, work)

    def steps() -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        ring = views.stream(most)
        for block, held in progress(zip(blocks, needs, strict=True), "backprojecting", len(blocks)):
            ring.cover(held[0], held[-1] + 1)
            yield block, ring.items, held

    return steps()


def _blocks(views: ParallelViews, heights: np.ndarray) -> list[list[int]]:
    """Groups the planes that have data, in the order of the scan, into blocks that fit memory."""
    helix = views.helix
    order = np.argsort(
        heights if helix.heights[-1] >= helix.heights[0] else -heights, kind="stable"
    )
    blocks: list[list[int]] = []
    for plane in order[helix.covers(heights[order])]:
        if blocks and len(blocks[-1]) < PLANES:
            first = heights[blocks[-1][0]]
            count = len(views.seeing(*sorted([first, heights[plane]])))
            if views.working_bytes(count) < _COMFORTABLE_BYTES or (
                abs(heights[plane] - first) < helix.reach
            ):
                blocks[-1].append(plane)
                continue
        blocks.append([plane])
    return blocks


class PlaneProjector:
    """Backprojects parallel views into axial planes; see `kernels.fan_beam.backproject`."""

    def __init__(self, views: ParallelViews, grid: Grid) -> None:
        self._views, beam, helix = views, views.beam, views.helix
        self._xs, self._ys = (grid.centres(axis).astype(np.float32) for axis in (0, 1))
        step = _NODE_STEP_SLICES * views.thickness * beam.distance / helix.reach
        step = min(step, _WIDEST_NODE_STEP_MM)
        count, channels = math.ceil(2 * views.radius / step) + 2, views.shape[1]
        self._steps = step, beam.spacing
        self._along = (np.arange(count) - (count - 1) / 2) * step
        sines = (np.arange(channels) - (channels - 1) / 2) * beam.spacing / beam.distance
        cosines = np.sqrt(1 - sines**2)
        lengths = cosines + np.array([self._along, -self._along])[..., None] / beam.distance
        scales = 1 / np.maximum(lengths, 0.1) / beam.row_height / (cosines if beam.flat else 1)
        self._scales = scales.astype(np.float32)
        self._climbs = (beam.climb * np.arcsin(sines)).astype(np.float32)
        self._spans = self._needed_channels()
        # The spare channels put the nodes on different cache sets.
        self._shapes = (
            (DIRECTIONS, count, channels + SPARE_CHANNELS, PLANES),
            (*grid.shape[1:], PLANES),
        )
        self.working_bytes = 4 * sum(map(math.prod, self._shapes))
        self._sheets: np.ndarray | None = None

    def _needed_channels(self) -> np.ndarray:
        """Gives the range (direction, node, 2) of channels that pass a voxel near each node."""
        (step, spacing), channels = self._steps, self._views.shape[1]
        across = (np.arange(WIDTH / 2, channels, WIDTH) - channels / 2) * spacing
        cos, sin = (f(self._views.angles)[:, None, None] for f in (np.cos, np.sin))
        along, width = self._along[:, None], (WIDTH / 2 + 2) * spacing
        near = np.hypot((abs(along) - step).clip(0), (abs(across) - width).clip(0))
        near = near <= self._views.radius
        for centres, a, b in ((self._xs, cos, -sin), (self._ys, sin, cos)):
            off = np.abs(across * a + along * b - centres.mean())
            near = near & (off <= np.ptp(centres) / 2 + width * abs(a) + step * abs(b))
        ends = near.argmax(axis=2), near.shape[2] - near[..., ::-1].argmax(axis=2)
        return WIDTH * np.stack(ends, axis=2) * near.any(axis=2, keepdims=True)

    def backproject(
        self,
        ring: np.ndarray,
        held: np.ndarray,
        heights: np.ndarray,
        gates: Sequence[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Gives (plane, y, x) for up to `PLANES` heights, from the views `held` in the ring."""
        views, beam = self._views, self._views.beam
        if self._sheets is None:
            self._sheets = aligned_zeros(self._shapes[0])
        table, sums = views.by_direction(held), aligned_zeros(self._shapes[1])
        weights = np.zeros((len(heights), len(views.heights) + 1), np.float32)
        for plane, z in enumerate(heights):
            near = views.seeing(z, z)
            weights[plane, near] = 1 if gates is None else self._filled(gates[plane], near)
        rows = -beam.bottom / beam.row_height, beam.middle, beam.half
        present = np.flatnonzero(table[:, 0] >= 0)
        for batch in np.array_split(present, -(-len(present) // DIRECTIONS)):
            some = table[batch]
            rises = (heights[:, None] - views.heights[some][:, None]).astype(np.float32)
            fill_sheets(
                ring,
                some % len(ring),
                views.sides[some],
                rises,
                np.ascontiguousarray(weights[:, some].swapaxes(0, 1)),
                self._scales,
                self._climbs,
                rows,
                self._spans[batch],
                self._sheets,
            )
            angles = np.resize(views.angles[batch], DIRECTIONS)
            turns = np.array([np.cos(angles), np.sin(angles)], np.float32)
            radius = min(views.helix.radius, views.radius + beam.spacing)
            add_sheets(
                self._sheets, len(some), turns, self._steps, self._xs, self._ys, radius, sums
            )
        return np.moveaxis(sums[..., : len(heights)], 2, 0)

    def _filled(self, gate: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Gives the gate at the views `near`, with faint tails so that the nearest fill gaps."""
        views = self._views
        weights = views.sample(gate)
        shut = weights <= FAINT
        if shut.all():
            return np.ones(len(near))
        away = distance_transform_cdt(shut)[near] / views.directions
        tails = (1 + away) ** -8.0
        return np.maximum(weights[near], FAINT * np.maximum(tails / tails.max(), 1e-11))
