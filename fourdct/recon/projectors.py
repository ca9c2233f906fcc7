"""Volumes laid out for the cone-beam projectors, which run along z."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from fourdct.data import Geometry, Grid
from fourdct.kernels.backproject import TILE, backproject_tile, store_sheet
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.project import project_view
from fourdct.progress import progress
from fourdct.recon.filtered import BATCH_VIEWS, FilteredViews
from fourdct.recon.panel import is_upright, snapped
from fourdct.recon.threads import in_threads


def _room(count: int) -> int:
    """An odd number of whole vectors, so that neighbouring columns use different cache sets."""
    return (-(-count // WIDTH) | 1) * WIDTH


def working_bytes(grid: Grid) -> int:
    """Of a volume as the projectors hold it, with its spans."""
    return 4 * grid.size[0] * grid.size[1] * (_room(grid.size[2]) + WIDTH)


class Backprojector:
    """Makes one volume after another from the same views, within `spans` (see `spans_in_view`)."""

    def __init__(self, views: FilteredViews, grid: Grid, spans: np.ndarray) -> None:
        self._views, self._spans = views, spans
        to_mm = np.diag([*grid.spacing, 1])
        to_mm[:3, 3] = grid.origin
        self._matrices = snapped(views.matrices @ to_mm).astype(np.float32)
        nz, ny, nx = grid.shape
        self._sums = aligned_zeros((ny, nx, _room(nz)))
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
        weights = self._views.orbit.angular_weights(gate).astype(np.float32)
        chosen = np.flatnonzero(weights)
        batches = self._views.batches(chosen, minus)
        for batch, views in progress(batches, label, -(-len(chosen) // BATCH_VIEWS)):
            known = views, self._views.rows, self._matrices[batch], weights[batch], self._spans
            in_threads(partial(backproject_tile, *known, self._sums), self._tiles)
        work = partial(store_sheet, self._sums, self._spans, float(scale), float(air), volume)
        in_threads(work, range(len(self._sums)))


class Projector:
    """Line integrals through a (z, y, x) volume, whose end slices go on for ever along z."""

    def __init__(self, volume: np.ndarray, grid: Grid) -> None:
        nz, ny, nx = grid.shape
        self._grid, self._volume = grid, aligned_zeros((ny + 2, nx + 2, _room(nz)))
        self._volume[1:-1, 1:-1, :nz] = volume.transpose(1, 2, 0)

    def view(self, geometry: Geometry, view: int) -> np.ndarray:
        """(column, row), on a flat or cylindrical detector that `is_upright`."""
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
