"""Cone-beam projection and backprojection of whole volumes, held as (y, x, z) for the kernels."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from fourdct.data import Geometry, Grid
from fourdct.kernels.cone_beam.backproject import TILE, backproject_tile, store_sheet
from fourdct.kernels.cone_beam.backproject_moving import backproject_moving_tile
from fourdct.kernels.cone_beam.backproject_packed import pack_view, packed_room
from fourdct.kernels.cone_beam.project import project_view
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.progress import progress
from fourdct.recon.cone_beam.filtered import BATCH_VIEWS, FilteredViews
from fourdct.recon.cone_beam.panel import is_upright, snapped
from fourdct.threads import in_threads


def _room(count: int) -> int:
    """Pads a count to an odd number of vectors, so that neighbours use different cache sets."""
    return (-(-count // WIDTH) | 1) * WIDTH


def working_bytes(grid: Grid) -> int:
    """Gives the memory for a volume as the projectors hold it, with its spans."""
    return 4 * grid.size[0] * grid.size[1] * (_room(grid.size[2]) + WIDTH)


class Shifts:
    """The motion of a grid's voxels: in each view, its row of `field_weights` times the fields.

    Each field is (axis, z, y, x) in mm, on a lattice that reaches past the grid on all sides. The
    fields are those of a few breathing states, and the weights interpolate between them.
    """

    def __init__(
        self, fields: Iterable[np.ndarray], lattice: Grid, field_weights: np.ndarray, grid: Grid
    ) -> None:
        nz, ny, nx = lattice.shape
        self.field_weights = np.ascontiguousarray(field_weights, np.float32)
        self.fields = np.empty((field_weights.shape[1], ny, nx, 3 * nz), np.float32)
        for kept, field in zip(self.fields, fields, strict=True):
            in_voxels = field.transpose(2, 3, 0, 1) / np.array(grid.spacing, np.float32)[:, None]
            kept[:] = in_voxels.reshape(kept.shape)
        xs, ys, zs = (
            ((grid.centres(a) - lattice.origin[a]) / lattice.spacing[a]).astype(np.float32)
            for a in range(3)
        )
        self.places = xs, ys, np.pad(zs, (0, _room(len(zs)) - len(zs)), "edge")


class Backprojector:
    """Backprojects one gate after another of the same views, within the `spans_in_view`."""

    def __init__(
        self, views: FilteredViews, grid: Grid, spans: np.ndarray, shifts: Shifts | None = None
    ) -> None:
        self._views, self._spans, self._shifts = views, spans, shifts
        to_mm = np.diag([*grid.spacing, 1])
        to_mm[:3, 3] = grid.origin
        self._matrices = snapped(views.matrices @ to_mm).astype(np.float32)
        self._upright = not self._matrices[:, ::2, 2].any()
        nz, ny, nx = grid.shape
        self._sums = aligned_zeros((ny, nx, _room(nz)))
        self._packed = packed_room(0 if shifts else BATCH_VIEWS, views.shape[0], views.rows)
        self._tiles = list(product(range(0, ny, TILE), range(0, nx, TILE)))

    def reconstruct(
        self,
        gate: np.ndarray,
        label: str,
        volume: np.ndarray,
        scale: float = 1.0,
        air: float = 0.0,
        minus: Callable[[int], np.ndarray] | None = None,
    ) -> None:
        """Sets a (z, y, x) volume to air + scale * the attenuation in the views of `gate`."""
        weights, arcs = self._views.orbit.angular_weights(gate)
        chosen, weights = np.flatnonzero(weights), weights.astype(np.float32)
        batches = self._views.batches(chosen, arcs, minus)
        for batch, views in progress(batches, label, -(-len(chosen) // BATCH_VIEWS)):
            known = views, self._views.rows, self._matrices[batch], weights[batch], self._spans
            if shifts := self._shifts:
                motion = shifts.fields, shifts.field_weights[batch], shifts.places
                add = partial(backproject_moving_tile, *known, self._sums, *motion)
            else:
                add = partial(backproject_tile, *known, self._sums, self._packed, self._pack(views))
            in_threads(add, self._tiles)
        work = partial(store_sheet, self._sums, self._spans, float(scale), float(air), volume)
        in_threads(work, range(len(self._sums)))

    def _pack(self, views: np.ndarray) -> np.ndarray:
        """Rounds upright views to 16 bits, and gives the value of 1 in each; 0 if not packed."""
        units = np.zeros(len(views), np.float32)

        def pack(n: int) -> None:
            units[n] = pack_view(views[n], self._views.rows, self._packed[n])

        in_threads(pack, range(len(views) if self._upright else 0))
        return units


def whole_scan(
    views: FilteredViews, grid: Grid, spans: np.ndarray, label: str, shifts: Shifts | None = None
) -> np.ndarray:
    """Backprojects all the views into a (z, y, x) volume in 1/mm."""
    volume = np.empty(grid.shape, np.float32)
    Backprojector(views, grid, spans, shifts).reconstruct(np.ones(len(views.panel)), label, volume)
    return volume


class Projector:
    """Line integrals through a (z, y, x) volume, whose end slices go on for ever along z."""

    def __init__(self, volume: np.ndarray, grid: Grid) -> None:
        nz, ny, nx = grid.shape
        self._grid, self._volume = grid, aligned_zeros((ny + 2, nx + 2, _room(nz)))
        self._volume[1:-1, 1:-1, :nz] = volume.transpose(1, 2, 0)

    def view(self, geometry: Geometry, view: int) -> np.ndarray:
        """Projects one view, as (column, row), on a flat or curved detector that `is_upright`."""
        if not is_upright(geometry):
            raise ValueError("the projector needs a detector whose rows are numbered upward")
        spacing, (columns, rows) = np.array(self._grid.spacing), geometry.size
        source = geometry.sources[view]
        first_row = replace(geometry, size=(columns, 1)).pixel_centres(view)[0]
        out = aligned_zeros((columns, -(-rows // WIDTH) * WIDTH))
        project_view(
            self._volume,
            self._grid.size[2],
            spacing,
            (source - self._grid.origin) / spacing + (1, 1, 0),
            (first_row - source) / spacing,
            snapped(geometry.pitch[1] * geometry.v_axes[view] / spacing),
            out,
        )
        return out[:, :rows]
