"""Projects a reference image that moves by a Deformation, and differentiates those views."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fourdct.data import Deformation, Geometry, Grid
from fourdct.kernels.cone_beam.moving_projector import (
    TILE,
    Scratch,
    ViewGroups,
    backproject_moving,
    project_moving,
)
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.motion.warp import SamplingGrid
from fourdct.kernels.separable import along
from fourdct.motion.cone_beam.view_groups import group_means, grouped, state_places
from fourdct.motion.spline import basis
from fourdct.motion.warp import sampling_grid
from fourdct.recon.cone_beam.panel import projection_matrices, snapped
from fourdct.threads import in_threads, thread_count

_BAND = 2 * TILE
"""Each such band along y has sums of its own, so that no result depends on the thread count."""
_TURNED = [2, 0, 1]
"""The kernels' first, second and third axes."""


class Gradients(NamedTuple):
    reference: np.ndarray
    fields: np.ndarray
    surrogates: np.ndarray


class MovingProjector:
    """Projects images (y, x, z) on the `reference` grid to views (view, column, row) on `panel`.

    An image is first warped onto `grid`, which may be shifted but has the same voxels. Only the
    columns of that within `mask` (y, x) are projected. Views share a warp if their states are
    within an RMS `spread` of it, in voxels. Projecting `by_column` is exact, and slow.
    """

    def __init__(
        self,
        panel: Geometry,
        grid: Grid,
        mask: np.ndarray,
        reference: Grid,
        spread: float = 0.0,
        by_column: bool = False,
    ) -> None:
        self.panel, self.grid, self._masks, self._reference = panel, grid, [mask], reference
        if by_column:
            lanes = np.tensordot((TILE, 1), np.indices(mask.shape) % TILE, 1)
            self._masks = [mask & (lanes == lane) for lane in range(WIDTH)]
        self._spread = spread
        self._labels: np.ndarray | None = None
        to_mm = np.diag([*grid.spacing, 1])
        to_mm[:3, 3] = grid.origin
        matrices = snapped(projection_matrices(panel) @ to_mm)
        # The deepest and the nearest voxels are at the ends of rows.
        y = np.tile(rows := np.flatnonzero(mask.any(axis=1)), 2)
        x = np.r_[mask[rows].argmax(axis=1), mask.shape[1] - 1 - mask[rows, ::-1].argmax(axis=1)]
        nearest = (matrices[:, 2, :2] @ [x, y]).min(axis=1) + matrices[:, 2, 3]
        if panel.radius or matrices[:, ::2, 2].any() or (matrices[:, 1, 2] <= 0).any():
            raise ValueError("the projector needs a flat panel with upright columns")
        if (matrices[:, 1, 2] > 1.001 * nearest).any() or grid.spacing[0] != grid.spacing[1]:
            raise ValueError("the projector needs square voxels, no taller than a row")
        if grid.size[2] % WIDTH:
            raise ValueError(f"the projector needs a multiple of {WIDTH} slices")
        self._matrices = matrices.astype(np.float32)
        self._sources = ((panel.sources - grid.origin) / grid.spacing).astype(np.float32)
        self._padded_shape = len(panel), panel.size[0], -(-panel.size[1] // WIDTH) * WIDTH
        ends = x[:, None] + [-TILE, -TILE, TILE, TILE], y[:, None] + [-TILE, TILE, -TILE, TILE]
        self._widest = _widest_voxel(matrices, *(each.ravel() for each in ends))

    def project(self, reference: np.ndarray, deformation: Deformation) -> np.ndarray:
        """Gives line integrals in mm. Each view's state is its row of the surrogates."""
        sampling, views = self._sampling_grid(deformation), aligned_zeros(self._padded_shape)
        groups, parts = self._groups(deformation), thread_count()
        by_size = np.argsort(np.diff(groups.starts))

        def project_part(part: int) -> None:
            chosen, room = by_size[part::parts].copy(), self._scratch(deformation)
            for mask in self._masks:
                project_moving(reference, sampling, mask, groups, chosen, room, views)

        in_threads(project_part, range(parts))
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
        np.multiply(views, np.float32(self.grid.spacing[0]), out=padded[..., : self.panel.size[1]])
        groups, (count, surrogates) = self._groups(deformation), deformation.surrogates.shape
        on_sampling = aligned_zeros(sampling.fields.shape if with_motion else (0,) * 4)
        ny, plane, reach = len(reference), reference[0].size, self._reach(deformation)
        firsts = range(0, ny, _BAND)
        on_states = aligned_zeros((len(firsts), count, surrogates * with_motion, WIDTH))
        sums = {}

        def backproject_band(first: int) -> None:
            band = first, min(first + _BAND, ny)
            low, high = max(band[0] - reach, 0), min(band[1] + reach, ny)
            own = aligned_zeros(((high - low) * plane + 3 * WIDTH,))
            for mask in self._masks:
                backproject_moving(
                    *(reference, sampling, mask, groups, band, self._scratch(deformation)),
                    *(padded, own, WIDTH - low * plane, on_sampling, on_states[first // _BAND]),
                )
            sums[first] = low, own[WIDTH : -2 * WIDTH].reshape(-1, *reference.shape[1:])

        # The bands through the middle hold the most work, and go first.
        in_threads(backproject_band, sorted(firsts, key=lambda first: abs(2 * first + _BAND - ny)))
        on_reference = np.zeros_like(reference)
        for low, own in map(sums.pop, firsts):
            on_reference[low : low + len(own)] += own
        if not with_motion:
            return Gradients(
                on_reference, np.zeros_like(deformation.fields), np.zeros((count, surrogates))
            )
        on_fields = self._on_control_points(on_sampling, deformation)
        return Gradients(on_reference, on_fields, on_states.sum(axis=0).sum(axis=2, dtype=float))

    def _reach(self, deformation: Deformation) -> int:
        """Bounds how many voxels along y from itself a voxel may sample the reference."""
        most = np.abs(deformation.surrogates) @ np.abs(deformation.fields[:, 1]).max(axis=(1, 2, 3))
        mm = most.max() + abs(self.grid.origin[1] - self._reference.origin[1])
        return math.ceil(np.fmin(mm / self.grid.spacing[1], self.grid.size[1])) + 2

    def _groups(self, deformation: Deformation) -> ViewGroups:
        states = deformation.surrogates
        if self._spread:
            self._labels = grouped(state_places(deformation, self.grid), self._spread, self._labels)
        labels = np.arange(len(states)) if self._labels is None else self._labels
        means = np.ascontiguousarray(group_means(states, labels), np.float32)
        terms = np.ones((len(states), 1 + states.shape[1]), np.float32)
        terms[:, 1:] = states - means[labels]
        members, starts = np.argsort(labels, kind="stable"), np.r_[0, np.bincount(labels).cumsum()]
        aspect = self.grid.spacing[2] / self.grid.spacing[0]
        return ViewGroups(self._matrices, self._sources, aspect, members, starts, means, terms)

    def _scratch(self, deformation: Deformation) -> Scratch:
        count, nz, rows = len(deformation.fields), self.grid.size[2], self._padded_shape[2]
        taps = 2 * self._widest + 2
        fields, warped, lines = (WIDTH, 3 * count, nz), (WIDTH, (1 + count) * nz), TILE * taps
        shapes = fields, warped, (WIDTH, 3, nz), fields, warped, (WIDTH,), (taps, WIDTH)
        sheets = (lines, nz + 2 * WIDTH), (lines, rows + 2 * WIDTH), (nz,)
        return Scratch(*map(aligned_zeros, (*shapes, *sheets)))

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


def _widest_voxel(matrices: np.ndarray, x: np.ndarray, y: np.ndarray) -> int:
    """Bounds the panel columns between neighbouring voxels, within the hull of these places."""
    columns, depths = (matrices[:, row, [0, 1, 3]] @ [x, y, 0 * x + 1] for row in (0, 2))
    if (depths <= 0).any():
        raise ValueError("the projector needs voxels that are clear of the source")
    farthest = np.abs(columns / depths).max(axis=1)[:, None]
    steps = np.abs(matrices[:, 0, :2]) + farthest * np.abs(matrices[:, 2, :2])
    return math.ceil((steps.max(axis=1) / depths.min(axis=1)).max())


def _turned(grid: Grid) -> Grid:
    size, spacing, origin = (
        tuple(np.take(v, _TURNED)) for v in (grid.size, grid.spacing, grid.origin)
    )
    return Grid(size, spacing, origin)
