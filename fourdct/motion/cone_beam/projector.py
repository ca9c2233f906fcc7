"""Projects a reference image that moves by a Deformation, and differentiates those views."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fourdct.data import Deformation, Geometry, Grid
from fourdct.kernels.cone_beam.moving_projector import (
    ViewGeometry,
    backproject_moving,
    project_moving,
)
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.motion.warp import SamplingGrid
from fourdct.kernels.separable import along
from fourdct.motion.spline import basis
from fourdct.motion.warp import sampling_grid
from fourdct.recon.cone_beam.panel import projection_matrices, snapped
from fourdct.threads import in_threads, thread_count

_BATCH_VIEWS, _PARTS = 16, 8
"""Each part of the views has sums of its own, so that no result depends on the thread count."""
_TURNED = [2, 0, 1]
"""The kernels' first, second and third axes."""


class Gradients(NamedTuple):
    reference: np.ndarray
    fields: np.ndarray
    surrogates: np.ndarray


class MovingProjector:
    """Projects images (y, x, z) on the `reference` grid to views (view, column, row) on `panel`.

    An image is first warped onto `grid`, which may be shifted but has the same voxels. Only the
    columns of that within `mask` (y, x) are projected.
    """

    def __init__(self, panel: Geometry, grid: Grid, mask: np.ndarray, reference: Grid) -> None:
        self.panel, self.grid, self._mask, self._reference = panel, grid, mask, reference
        to_mm = np.diag([*grid.spacing, 1])
        to_mm[:3, 3] = grid.origin
        matrices = snapped(projection_matrices(panel) @ to_mm)
        y, x = np.nonzero(mask)
        nearest = np.array([(m[0] * x + m[1] * y + m[3]).min() for m in matrices[:, 2]])
        if panel.radius or matrices[:, ::2, 2].any() or (matrices[:, 1, 2] <= 0).any():
            raise ValueError("the projector needs a flat panel with upright columns")
        if (matrices[:, 1, 2] > 1.001 * nearest).any() or grid.spacing[0] != grid.spacing[1]:
            raise ValueError("the projector needs square voxels, no taller than a row")
        if grid.size[2] % WIDTH:
            raise ValueError(f"the projector needs a multiple of {WIDTH} slices")
        self._matrices = matrices.astype(np.float32)
        self._sources = ((panel.sources - grid.origin) / grid.spacing).astype(np.float32)
        self._padded_shape = len(panel), panel.size[0], -(-panel.size[1] // WIDTH) * WIDTH

    def project(self, reference: np.ndarray, deformation: Deformation) -> np.ndarray:
        """Gives line integrals in mm. Each view's state is its row of the surrogates."""
        sampling, views = self._sampling_grid(deformation), aligned_zeros(self._padded_shape)

        def project_batch(batch: slice) -> None:
            project_moving(
                reference, sampling, self._mask, self._beams(deformation, batch), views[batch]
            )

        in_threads(project_batch, self._batches(0, len(views)))
        return views[..., : self.panel.size[1]] * np.float32(self.grid.spacing[0])

    def backproject(
        self,
        views: np.ndarray,
        reference: np.ndarray,
        deformation: Deformation,
        with_motion: bool = True,
    ) -> Gradients:
        """Gives the gradients of the sum of `views` times `project`.

        That for the reference is the adjoint. The others are zero unless `with_motion`.
        """
        sampling, padded = self._sampling_grid(deformation), aligned_zeros(self._padded_shape)
        padded[..., : self.panel.size[1]] = views * np.float32(self.grid.spacing[0])
        on_states = aligned_zeros((*deformation.surrogates.shape, WIDTH))
        edges = np.linspace(0, len(views), _PARTS + 1).astype(int).tolist()
        totals = on_reference, on_sampling = (
            np.zeros_like(reference),
            np.zeros_like(sampling.fields),
        )
        at_once = min(thread_count(), _PARTS)
        sums = [[aligned_zeros(total.shape) for total in totals] for _ in range(at_once)]

        def backproject_part(part: int) -> None:
            for batch in self._batches(edges[part], edges[part + 1]):
                known = (
                    reference,
                    sampling,
                    self._mask,
                    self._beams(deformation, batch),
                    padded[batch],
                )
                backproject_moving(*known, *sums[part % at_once], on_states[batch], with_motion)

        for first in range(0, _PARTS, at_once):
            in_threads(backproject_part, range(first, min(first + at_once, _PARTS)))
            for own in sums:
                for total, values in zip(totals, own, strict=True):
                    total += values
                    values[:] = 0
        on_fields = self._on_control_points(on_sampling, deformation)
        return Gradients(on_reference, on_fields, on_states.sum(axis=2, dtype=float))

    @staticmethod
    def _batches(start: int, stop: int) -> Iterator[slice]:
        return (slice(at, min(at + _BATCH_VIEWS, stop)) for at in range(start, stop, _BATCH_VIEWS))

    def _beams(self, deformation: Deformation, batch: slice) -> ViewGeometry:
        states = np.ascontiguousarray(deformation.surrogates[batch], np.float32)
        aspect = self.grid.spacing[2] / self.grid.spacing[0]
        return ViewGeometry(self._matrices[batch], self._sources[batch], states, aspect)

    def _sampling_grid(self, deformation: Deformation) -> SamplingGrid:
        grid, control_grid = _turned(self.grid), _turned(deformation.control_grid)
        fields = deformation.fields[:, _TURNED].transpose(0, 1, 3, 4, 2)
        density = np.zeros((len(fields), control_grid.size[2]), np.float32)
        return sampling_grid(
            replace(deformation, fields=fields, density=density, control_grid=control_grid),
            grid,
            _turned(self._reference),
        )

    def _on_control_points(self, on_sampling: np.ndarray, deformation: Deformation) -> np.ndarray:
        """Applies the adjoint of `_sampling_grid`."""
        for axis, place in ((1, 0), (2, 3)):
            matrix = basis(deformation.control_grid, axis, self.grid.centres(axis))
            on_sampling = along(matrix.T.tocsr(), on_sampling, place)
        turned = on_sampling.transpose(2, 3, 0, 1).reshape(deformation.fields.shape)
        per_mm = 1 / np.array(self.grid.spacing, np.float32)[:, None, None, None]
        return turned[:, np.argsort(_TURNED)] * per_mm


def _turned(grid: Grid) -> Grid:
    size, spacing, origin = (
        tuple(np.take(v, _TURNED)) for v in (grid.size, grid.spacing, grid.origin)
    )
    return Grid(size, spacing, origin)
