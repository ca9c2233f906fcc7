"""The cuts (coronal, sagittal and axial planes) that a page holds, within a limit on its size.

They are compressed without loss: JPEG's blocks would look like the slabs that are being judged.
For the same reason, slices are never merged. Pixels within a slice may be.
"""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fourdct.data import Grid
from fourdct.data.grid import Triple
from fourdct.report.scene import VIEWS, Pane, Scene, View
from fourdct.resampling import axis_weights

MOST_BYTES = 12_500_000
"""The limit on all the cuts together, as base64 text."""
ENOUGH_CUTS, WIDEST_PIXEL_MM = 20, 2.0
"""Pixels grow until about so many cuts of each view fit, but not past this width."""
NEAR_MM, NEAR_FAVOUR = 15.0, 4
"""Within this distance of the centre, where the tumour is, cuts lie so many times closer."""
AXIAL_FAVOUR = 0.3
"""Sorting artifacts do not show within a slice, so axial cuts lie further apart."""
CT_LEVELS = np.concatenate(
    [np.arange(-1000, -200, 10), np.arange(-200, 300, 5), np.linspace(300, 3000, 76)]
)
"""The 256 values that a CT's pixel can have: closest in soft tissue, and furthest in bone."""
LOOKUP = 8000
"""Steps of a table from values to levels, which is much faster than a search."""


def grey_levels(scene: Scene) -> np.ndarray:
    return CT_LEVELS if scene.span is None else np.linspace(*scene.span, 256)


class Cutter:
    """Packs the cuts of one view of one pane, with pixels no narrower than `pixel_mm`."""

    def __init__(self, scene: Scene, pane: Pane, view: View, pixel_mm: float) -> None:
        self.pane, self.view = pane, view
        grid, levels = pane.image.grid, grey_levels(scene)
        self._weights, across = _merging(scene, grid, view.across, pixel_mm)
        self._rows, upright = None, grid.box[2].tolist()
        if view.upright != 2:
            self._rows, upright = _merging(scene, grid, view.upright, pixel_mm)
        self._low, self._high = float(levels[0]), float(levels[-1])
        between = (levels[1:] + levels[:-1]) / 2
        self._nearest = np.searchsorted(between, np.linspace(self._low, self._high, LOOKUP + 1))
        self._packed: dict[int, str] = {}
        self.layout = {
            "columns": self._weights.shape[1],
            "rows": grid.size[2] if self._rows is None else self._rows.shape[1],
            "across": across,
            "upright": upright,
        }

    def packed(self, place: float) -> str | None:
        """Every volume's cut, from the top, as its change from the volume before.

        Each change is less the mean of those to its left and above it, modulo 256.
        """
        if (index := self.pane.index_at(self.view, place)) is None:
            return None
        if index not in self._packed:
            rows = self.pane.cut(self.view, index)
            if self._rows is None:
                rows = rows[:, ::-1]
            else:
                rows = np.array([self._rows.T @ plane for plane in rows])
            values = rows.reshape(-1, rows.shape[2]).astype(np.float32) @ self._weights
            shares = np.clip((values - self._low) / (self._high - self._low), 0, 1)
            greys = self._nearest.astype(np.int16)[(LOOKUP * shares + 0.5).astype(np.intp)]
            greys = greys.reshape(len(rows), -1)
            changes = np.diff(greys, axis=0, prepend=np.int16(0)).reshape(values.shape)
            framed = np.pad(changes, (1, 0))
            rest = changes - (framed[1:, :-1] + framed[:-1, 1:]) // 2
            packer = zlib.compressobj(strategy=zlib.Z_RLE)
            data = packer.compress(rest.astype(np.uint8).tobytes()) + packer.flush()
            self._packed[index] = base64.b64encode(data).decode()
        return self._packed[index]


def _merging(scene: Scene, grid: Grid, axis: int, pixel_mm: float) -> tuple[Any, list[float]]:
    """The matrix (voxel, pixel) that crops and merges along an axis, and the range that is left."""
    low, high = np.clip(scene.box[axis], *grid.box[axis])
    step = grid.spacing[axis] * max(round(pixel_mm / grid.spacing[axis]), 1)
    low -= (low - grid.box[axis, 0]) % grid.spacing[axis]
    count = max(int((high - low) / step + 1e-6), 1)
    wanted = Grid((count,) * 3, (step,) * 3, (low + step / 2,) * 3)
    return axis_weights(grid, wanted, axis).T.astype(np.float32), wanted.box[axis].tolist()


def pack_views(scene: Scene, through: Sequence[Triple] = ()) -> list[dict[str, Any]]:
    """For each view: its cuts' places, and each pane's layout and packed cuts.

    Cuts `through` these places come next after the centre's, in that order.
    """
    ranked = _by_priority(scene, through)
    finest = min(min(pane.image.grid.spacing[:2]) for pane in scene.panes)
    pixel = finest
    while True:
        cutters = [[Cutter(scene, pane, view, pixel) for pane in scene.panes] for view in VIEWS]
        if pixel + finest > WIDEST_PIXEL_MM or _enough_fit(cutters, ranked):
            break
        pixel += finest
    kept = _affordable(cutters, ranked)
    views = []
    for number, (view, row) in enumerate(zip(VIEWS, cutters, strict=True)):
        own = [place for which, place in kept if which == number]
        places = sorted(own)
        views.append(
            {
                "name": view.name,
                "across": view.across,
                "upright": view.upright,
                "normal": view.normal,
                "sides": view.sides,
                "places": places,
                "first": places.index(own[0]),
                "panes": [c.layout | {"cuts": [c.packed(p) for p in places]} for c in row],
            }
        )
    return views


def _enough_fit(cutters: list[list[Cutter]], ranked: list[tuple[int, float]]) -> bool:
    """Whether `ENOUGH_CUTS` would fit, judged by the size of those through the centre."""
    size = sum(_size(cutters[number], place) for number, place in ranked[: len(VIEWS)])
    return size * min(ENOUGH_CUTS, len(ranked) / len(VIEWS)) <= MOST_BYTES


def _size(cutters: list[Cutter], place: float) -> int:
    return sum(len(cutter.packed(place) or "") for cutter in cutters)


def _affordable(
    cutters: list[list[Cutter]], ranked: list[tuple[int, float]]
) -> list[tuple[int, float]]:
    """The leading cuts that fit in `MOST_BYTES`, and always the first of each view."""
    size = 0
    for count, (number, place) in enumerate(ranked):
        size += _size(cutters[number], place)
        if size > MOST_BYTES and count >= len(VIEWS):
            return ranked[:count]
    return ranked


def _by_priority(scene: Scene, through: Sequence[Triple]) -> list[tuple[int, float]]:
    """Lists each cut's view and place: the centre first, then at ever finer spacing."""
    grid, ranked = scene.panes[-1].image.grid, []
    for number, view in enumerate(VIEWS):
        places, (low, high) = grid.centres(view.normal), scene.box[view.normal]
        middle = int(np.abs(places - scene.centre[view.normal]).argmin())
        ranked.append((-np.inf, 0.0, number, float(places[middle])))
        wanted = [int(np.abs(places - each[view.normal]).argmin()) for each in through]
        for index, place in enumerate(places.tolist()):
            if (steps := abs(index - middle)) and low <= place <= high:
                away = abs(place - places[middle])
                gap = (steps & -steps) * grid.spacing[view.normal]
                gap *= NEAR_FAVOUR if away <= NEAR_MM else 1
                gap *= AXIAL_FAVOUR if view.normal == 2 else 1
                rank = wanted.index(index) - 1e9 if index in wanted else -gap
                ranked.append((rank, away, number, place))
    return [(number, place) for *_, number, place in sorted(ranked)]
