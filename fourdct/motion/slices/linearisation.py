"""The slice data term's Gauss-Newton model: for the motion, and for the lung's density."""

import numpy as np

from fourdct.data import Deformation
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.motion import normal_equations
from fourdct.kernels.motion.normal_equations import ProductRoom
from fourdct.kernels.separable import along
from fourdct.motion.optimise.gauss_newton import Linearisation, Pair
from fourdct.motion.optimise.preconditioners import Sightings
from fourdct.motion.optimise.regulariser import by_plane
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.settings import DensitySettings
from fourdct.motion.spline import basis, taps
from fourdct.threads import in_threads

F32 = np.float32
SPARE_LAYERS = 5
"""Of the reference, beyond either end of the scan."""
CELLS_A_BAND, MOST_BANDS = 30_000, 16
"""Threads share out a product in bands of rows."""


class SliceLinearisation(Linearisation):
    """The model about the deformation that `term` last evaluated, with the reference eliminated."""

    def __init__(self, term: SliceDataTerm, deformation: Deformation) -> None:
        super().__init__(deformation, term.centres)
        self._term, self._absorbed = term, term.absorbed
        (rows, strips, entries, _), z = term.sums.squares.shape, term.centres[2]
        count = len(deformation.fields)
        # Seams lie midway between two layers; the fraction makes them round one way.
        heights = z - z[0] + (SPARE_LAYERS + 0.2) * term.thickness
        reference_layers = int(heights.max() / term.thickness) + SPARE_LAYERS + 2
        self._cells = normal_equations.Cells(
            term.sums.hessian,
            term.sums.first_order,
            term.first_entries,
            np.ascontiguousarray(term.first_moments),
            term.frame_counts,
            term.occupied,
            self._at_cells(by_plane(deformation.fields)),
            *taps(deformation.control_grid, 2, z),
            deformation.surrogates,
            heights.astype(F32),
            term.thickness,
            aligned_zeros((rows, strips, reference_layers, 6, WIDTH)),
            aligned_zeros((rows, strips, entries, WIDTH)),
            np.zeros((rows, strips, entries, 2), np.int32),
        )
        self._diagonal = np.zeros((*self._cells.fields.shape[:3], 3, WIDTH), F32)
        blocks = np.zeros((rows, entries, count, count), F32)

        def prepare(row: int) -> None:
            room = aligned_zeros((count, 3, WIDTH))
            normal_equations.prepare(self._cells, row, room, blocks[row], self._diagonal)

        in_threads(prepare, range(rows))
        # The bands depend on the size alone, so that their sums do not depend on the threads.
        bands = min(max(term.sums.squares.size // CELLS_A_BAND, 1), MOST_BANDS, rows)
        self._bands = [
            (rows * n // bands, rows * (n + 1) // bands, ProductRoom.of(self._cells))
            for n in range(bands)
        ]
        # The two sides of a seam share their part of the reference.
        groups = np.minimum(term.layer_of, (term.layer_of + term.slab_layers) // 2)
        self.sightings = Sightings(
            *(term.moment_of, blocks.sum(axis=0, dtype=float), self._bases[2][term.layer_of]),
            None if term.fixed else groups,
        )
        self._on_cells = np.zeros_like(self._cells.fields)

    def descent(self) -> Pair:
        return self._apply(self._cells.fields, self._cells.surrogates, residual=True)

    def product(self, d_fields: np.ndarray, d_surrogates: np.ndarray) -> Pair:
        return self._apply(self._at_cells(d_fields), d_surrogates.astype(F32), residual=False)

    def hessian_diagonal(self) -> np.ndarray:
        return self._at_control_points(self._diagonal)

    def _at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        """In strips, and only within the planes: the kernels evaluate the splines along z."""
        x, y, _ = self._bases
        strips = along(x, coefficients, 3).reshape(*coefficients.shape[:3], -1, WIDTH)
        return along(y, strips.transpose(2, 3, 0, 1, 4), 0)

    def _at_control_points(self, values: np.ndarray) -> np.ndarray:
        x, y, _ = self._adjoints
        strips = along(y, values, 0).transpose(2, 3, 0, 1, 4)
        return along(x, strips.reshape(*strips.shape[:3], -1), 3)

    def _apply(self, d_cells: np.ndarray, d_surrogates: np.ndarray, residual: bool) -> Pair:
        given = self._cells, d_cells, d_surrogates, residual, F32(self._absorbed)

        def on_surrogates(band: tuple[int, int, ProductRoom]) -> np.ndarray:
            band[2].on_surrogates.fill(0)
            normal_equations.product(*given, *band, self._on_cells)
            return band[2].on_surrogates

        by_lane = sum(in_threads(on_surrogates, self._bands))
        return self._at_control_points(self._on_cells), np.sum(by_lane, axis=2, dtype=float)


def fitted_density(
    term: SliceDataTerm, deformation: Deformation, settings: DensitySettings
) -> np.ndarray:
    """The `density` that best explains the residual of the last evaluation, by least squares."""
    (count, points), sums = deformation.density.shape, term.sums
    hessian, descent = sums.total(sums.density_hessian), sums.total(sums.density_descent)
    along_z = basis(deformation.control_grid, 2, term.centres[2]).toarray()
    matrix, target = np.zeros((count * points,) * 2), np.zeros(count * points)
    for layer, row in enumerate(along_z[: term.slab_layers]):
        entries = term.entries_of(layer)
        states = deformation.surrogates[term.moment_of[entries]].astype(float)
        if not term.fixed:
            # What all the frames of a position share goes into the reference instead.
            states = states - states.mean(axis=0)
        matrix += np.kron(states.T @ (hessian[entries, None] * states), np.outer(row, row))
        target += np.kron(states.T @ descent[entries], row)
    spacing = deformation.control_grid.spacing[2]
    steps = np.diff(np.eye(points), axis=0) * settings.smooth_mm / spacing
    penalty = np.kron(np.eye(count), steps.T @ steps + settings.shrinkage * np.eye(points))
    penalty *= settings.weight * hessian.sum() / points + 1e-9
    change = np.linalg.solve(matrix + penalty, target - penalty @ deformation.density.ravel())
    return (deformation.density + change.reshape(count, points)).astype(F32)
