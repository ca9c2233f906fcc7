"""The Gauss-Newton model of the misfit between a deformation and slices."""

import numpy as np

from fourdct.data import Deformation
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.motion import normal_equations as normal
from fourdct.motion.optimise.gauss_newton import Linearisation, Pair
from fourdct.motion.optimise.regulariser import by_plane
from fourdct.motion.slices.data_term import SliceDataTerm

F32 = np.float32
REFERENCE_FOLLOWS = 0.9995
SPARE_CELLS = 5
"""Layers of the reference beyond either end of the scan."""


class SliceLinearisation(Linearisation):
    """About the deformation that `level` last measured."""

    def __init__(self, level: SliceDataTerm, deformation: Deformation) -> None:
        super().__init__(deformation, level.centres)
        self.level, self.moments_by_position = (
            level,
            [] if level.fixed else level.timeline.moments_by_position,
        )
        _, rows, strips, entries = level.sums.shape[:4]
        moments, count = deformation.surrogates.shape
        # Seams lie midway between two layers; the fraction makes them round one way.
        heights = level.centres[2] - level.centres[2][0] + (SPARE_CELLS + 0.2) * level.thickness
        depth = int(heights.max() / level.thickness) + SPARE_CELLS + 2
        self.cells = normal.Cells(
            level.sums[0],
            level.sums[1],
            level.entries,
            level.occupied,
            self._at_cells(by_plane(deformation.fields)),
            deformation.surrogates,
            heights.astype(F32),
            level.thickness,
            aligned_zeros((rows, strips, depth, 6, WIDTH)),
            aligned_zeros((rows, strips, entries, WIDTH)),
            np.zeros((rows, strips, entries, 2), np.int32),
        )
        blocks = np.zeros((rows, moments, count, count), F32)
        normal.settle(self.cells, blocks)
        self.surrogate_blocks = blocks.sum(axis=0, dtype=float)
        self.on_cells = np.zeros_like(self.cells.fields)

    def descent(self) -> Pair:
        return self._apply(self.cells.fields, self.cells.surrogates, True)

    def product(self, d_fields: np.ndarray, d_surrogates: np.ndarray) -> Pair:
        return self._apply(self._at_cells(d_fields), d_surrogates.astype(F32), False)

    def firmness(self) -> np.ndarray:
        level = self.level
        layers = [
            level.sums[0, :, :, level.entries_of(layer), :3].sum(axis=2)
            for layer in range(len(level.layers))
        ]
        return self._at_control_points(
            np.array(layers).transpose(0, 3, 1, 2, 4).reshape(len(layers), 3, len(layers[0]), -1)
        )

    def _apply(self, d_cells: np.ndarray, d_surrogates: np.ndarray, residual: bool) -> Pair:
        on_surrogates = np.zeros((len(self.cells.occupied), *d_surrogates.shape), F32)
        normal.product(
            self.cells,
            d_cells,
            d_surrogates,
            residual,
            0.0 if self.level.fixed else REFERENCE_FOLLOWS,
            self.on_cells,
            on_surrogates,
        )
        return self._at_control_points(self.on_cells), on_surrogates.sum(axis=0, dtype=float)
