"""Backprojection of parallel views along voxels that move while the source passes them."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.kernels.fan_beam.backproject_moving import add_moving_views
from fourdct.kernels.fan_beam.packed import pack_rows
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.motion.spline import displacement
from fourdct.motion.ungated.in_voxels import whole_vectors
from fourdct.motion.ungated.settings import ReconstructionSettings
from fourdct.recon.fan_beam.lags import lags_of
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.threads import in_threads

_TILE = 4 * WIDTH
"""Pixels along a side. One slice of a tile reads little enough of an arc to stay in the cache."""


class _Tile(NamedTuple):
    """The last three arguments of `add_moving_views`."""

    lines: np.ndarray
    fields: np.ndarray
    sums: np.ndarray


def backproject_moving(
    views: ParallelViews,
    ring: np.ndarray,
    held: np.ndarray,
    slab: Grid,
    deformation: Deformation,
    settings: ReconstructionSettings,
) -> np.ndarray:
    """Backprojects the `held` views along the moving voxels of a slab; 0 outside the field."""
    helix, lags, (nx, ny, nz) = views.helix, lags_of(views), slab.size
    padded = whole_vectors(slab)
    inside = np.hypot(padded.centres(0), padded.centres(1)[:, None]) <= helix.radius
    tiles = _tiles(deformation, padded, inside)
    places = tuple(padded.centres(axis).astype(np.float32) for axis in range(3))
    facts = np.column_stack([views.sides, views.heights, lags.starts, lags.wraps]).astype("f4")
    turns = np.column_stack([np.cos(views.angles), np.sin(views.angles)]).astype("f4")
    # The nearest view of a direction is never further than this, even at the rim.
    nearest = (helix.pitch / 2 if helix.feed else 1) / (1 - views.radius / helix.distance)
    scanner = views.beam, (lags.per_z, lags.per_fan), max(nearest + settings.room_to_move, 1.05)
    table, longest = views.by_direction(held), _longest_arc(views, settings)
    shape = table.shape[1] * longest, views.shape[0] - 1, views.shape[1]
    room = aligned_zeros(shape).view(np.int32)
    for arc in _arcs(views, table, longest):
        some = table[arc][:, table[arc.start] >= 0]
        packed = _packed(ring, some.T % len(ring), room)
        ends = np.ascontiguousarray(facts[some[[0, -1]]])
        in_threads(
            partial(_add_arc, (*packed, ends, turns[arc], *scanner, settings.row_shares, places)),
            tiles,
        )
    sums = np.zeros((nz, ny, padded.size[0] // WIDTH, WIDTH), np.float32)
    for tile in tiles:
        sums[:, tile.lines[:, 1], tile.lines[:, 0] // WIDTH] = tile.sums
    return (sums.reshape(padded.shape) * inside)[..., :nx]


def _add_arc(arguments: tuple[Any, ...], tile: _Tile) -> None:
    add_moving_views(*arguments, *tile)


def _tiles(deformation: Deformation, slab: Grid, inside: np.ndarray) -> list[_Tile]:
    """The lines that hold any voxel `inside`, in squares, with the fullest first."""
    nz, ny, _ = slab.shape
    j, strip = np.nonzero(inside.reshape(ny, -1, WIDTH).any(axis=2))
    squares = j // _TILE * inside.size + strip * WIDTH // _TILE
    fields = [
        axis.reshape(nz, ny, -1, WIDTH)
        for unit in np.eye(2)
        for axis in displacement(deformation, unit, slab)
    ]
    tiles = []
    for square in np.unique(squares):
        rows, strips = j[squares == square], strip[squares == square]
        shapes = (nz, len(rows), len(fields), WIDTH), (nz, len(rows), WIDTH)
        lines = np.column_stack([strips * WIDTH, rows]).astype(np.uint32)
        tiles.append(_Tile(lines, *map(aligned_zeros, shapes)))

    def fill(tile: _Tile) -> None:
        at = tile.lines[:, 1] * fields[0].shape[2] + tile.lines[:, 0] // WIDTH
        for index, field in enumerate(fields):
            tile.fields[:, :, index] = field.reshape(nz, -1, WIDTH).take(at, axis=1)

    in_threads(fill, tiles)
    return sorted(tiles, key=lambda tile: -len(tile.lines))


def _packed(ring: np.ndarray, at: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The words and units of the views `at` (pass, direction) in the ring."""
    units = np.empty(at.shape, np.float32)

    def pack(index: int) -> None:
        units.flat[index] = pack_rows(ring[at.flat[index]], room[index])

    in_threads(pack, range(at.size))
    return room[: at.size].reshape(*at.shape, *room.shape[1:]), units


def arc_bytes(views: ParallelViews, height: float, settings: ReconstructionSettings) -> float:
    """About the memory for one arc's packed views, for a slab of this height."""
    middle = np.median(views.heights)
    passes = len(views.seeing(middle - height / 2, middle + height / 2)) / views.directions + 2
    return 4 * passes * _longest_arc(views, settings) * math.prod(views.shape)


def _longest_arc(views: ParallelViews, settings: ReconstructionSettings) -> int:
    return int(min(settings.arc_degrees / 180, 1) * views.directions) + 1


def _arcs(views: ParallelViews, table: np.ndarray, longest: int) -> Iterator[slice]:
    """Runs of directions in which each column of the table holds views that follow one another."""
    helix, lags, present = views.helix, lags_of(views), table >= 0
    follows = (np.diff(table, axis=0) == np.sign(helix.step) * present[1:]).all(axis=1)
    follows &= (np.diff(views.run_of[table], axis=0) == 0).all(axis=1)
    # Where an axial turn closes, a ray's lag jumps, and cannot be interpolated.
    smooth = ~(lags.broken[table] & present).any(axis=1)
    breaks = np.flatnonzero(~(follows & smooth[1:] & smooth[:-1])) + 1
    for run in np.split(np.arange(len(table)), breaks):
        for part in np.array_split(run, -(-len(run) // longest)):
            if present[part[0]].any():
                yield slice(part[0], part[-1] + 1)
