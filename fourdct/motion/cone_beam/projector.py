"""The views of a reference image that moves by a Deformation, and the derivatives of those."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fourdct.data import Deformation, Geometry, Grid
from fourdct.kernels.cone_beam.moving_projector import Beams, backproject_moving, project_moving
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
    """Images are (y, x, z) on `reference`, and views (view, column, row) on `panel`.

    An image is moved onto `grid`, which may be shifted but has the same voxels. Only the columns
    of that which are `solid` (y, x) cast a shadow.
    """

    def __init__(self, panel: Geometry, grid: Grid, solid: np.ndarray, reference: Grid) -> None:
        self.panel, self.grid, self.solid = panel, grid, solid
        self._reference = reference
        to_mm = np.diag([*grid.spacing, 1])
        to_mm[:3, 3] = grid.origin
        matrices = snapped(projection_matrices(panel) @ to_mm)
        y, x = np.nonzero(solid)
        nearest = np.array([(m[0] * x + m[1] * y + m[3]).min() for m in matrices[:, 2]])
        if panel.radius or matrices[:, ::2, 2].any() or (matrices[:, 1, 2] <= 0).any():
            raise ValueError("the projector needs a flat panel with upright columns")
        if (matrices[:, 1, 2] > 1.001 * nearest).any() or grid.spacing[0] != grid.spacing[1]:
            raise ValueError("the projector needs square voxels, no taller than a row")
        if grid.size[2] % WIDTH:
            raise ValueError(f"the projector needs a multiple of {WIDTH} slices")
        self._matrices = matrices.astype(np.float32)
        self._sources = ((panel.sources - grid.origin) / grid.spacing).astype(np.float32)
        self._room = len(panel), panel.size[0], -(-panel.size[1] // WIDTH) * WIDTH

    def project(self, reference: np.ndarray, deformation: Deformation) -> np.ndarray:
        """Line integrals in mm, with each view in its own row of the surrogates."""
        rays, views = self._rays(deformation), aligned_zeros(self._room)

        def cast(batch: slice) -> None:
            project_moving(
                reference, rays, self.solid, self._beams(deformation, batch), views[batch]
            )

        in_threads(cast, self._batches(0, len(views)))
        return views[..., : self.panel.size[1]] * np.float32(self.grid.spacing[0])

    def pull_back(
        self,
        views: np.ndarray,
        reference: np.ndarray,
        deformation: Deformation,
        with_motion: bool = True,
    ) -> Gradients:
        """Of the sum of `views` times `project`. That for the reference is the adjoint."""
        rays, padded = self._rays(deformation), aligned_zeros(self._room)
        padded[..., : self.panel.size[1]] = views * np.float32(self.grid.spacing[0])
        on_states = aligned_zeros((*deformation.surrogates.shape, WIDTH))
        edges = np.linspace(0, len(views), _PARTS + 1).astype(int).tolist()
        totals = np.zeros_like(reference), np.zeros_like(rays.fields)
        at_once = min(thread_count(), _PARTS)
        sums = [[aligned_zeros(total.shape) for total in totals] for _ in range(at_once)]

        def lift(part: int) -> None:
            for batch in self._batches(edges[part], edges[part + 1]):
                known = reference, rays, self.solid, self._beams(deformation, batch), padded[batch]
                backproject_moving(*known, *sums[part % at_once], on_states[batch], with_motion)

        for first in range(0, _PARTS, at_once):
            in_threads(lift, range(first, min(first + at_once, _PARTS)))
            for own in sums:
                for total, values in zip(totals, own, strict=True):
                    total += values
                    values[:] = 0
        on_fields = self._on_control_points(totals[1], deformation)
        return Gradients(totals[0], on_fields, on_states.sum(axis=2, dtype=float))

    @staticmethod
    def _batches(start: int, stop: int) -> Iterator[slice]:
        return (slice(at, min(at + _BATCH_VIEWS, stop)) for at in range(start, stop, _BATCH_VIEWS))

    def _beams(self, deformation: Deformation, batch: slice) -> Beams:
        states = np.ascontiguousarray(deformation.surrogates[batch], np.float32)
        aspect = self.grid.spacing[2] / self.grid.spacing[0]
        return Beams(self._matrices[batch], self._sources[batch], states, aspect)

    def _rays(self, deformation: Deformation) -> SamplingGrid:
        grid, control_grid = _turned(self.grid), _turned(deformation.control_grid)
        fields = deformation.fields[:, _TURNED].transpose(0, 1, 3, 4, 2)
        density = np.zeros((len(fields), control_grid.size[2]), np.float32)
        return sampling_grid(
            replace(deformation, fields=fields, density=density, control_grid=control_grid),
            grid,
            _turned(self._reference),
        )

    def _on_control_points(self, on_rays: np.ndarray, deformation: Deformation) -> np.ndarray:
        """The adjoint of `_rays`."""
        for axis, place in ((1, 0), (2, 3)):
            matrix = basis(deformation.control_grid, axis, self.grid.centres(axis))
            on_rays = along(matrix.T.tocsr(), on_rays, place)
        turned = on_rays.transpose(2, 3, 0, 1).reshape(deformation.fields.shape)
        per_mm = 1 / np.array(self.grid.spacing, np.float32)[:, None, None, None]
        return turned[:, np.argsort(_TURNED)] * per_mm


def _turned(grid: Grid) -> Grid:
    size, spacing, origin = (
        tuple(np.take(v, _TURNED)) for v in (grid.size, grid.spacing, grid.origin)
    )
    return Grid(size, spacing, origin)
