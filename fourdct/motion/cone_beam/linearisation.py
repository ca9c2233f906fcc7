"""The Gauss-Newton model of the cone-beam data term, as a function of the motion."""

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.kernels.separable import separable
from fourdct.motion.cone_beam.projector import Gradients
from fourdct.motion.cone_beam.settings import HessianSettings
from fourdct.motion.cone_beam.support import Volume
from fourdct.motion.optimise.gauss_newton import Linearisation, Pair
from fourdct.motion.optimise.preconditioners import Sightings
from fourdct.motion.optimise.regulariser import by_plane, mixed
from fourdct.resampling import axis_weights

F32 = np.float32


class ViewLinearisation(Linearisation):
    """Pairs the exact gradient with a rough Hessian that needs no projection.

    Views are weighted so that their distance is that of the images. As breathing bears no relation
    to the gantry's angle, the fields' curvature is then about the reference's structure tensor
    times the surrogates' covariance. The prior's gauge constraints leave no term between fields
    and surrogates.
    """

    def __init__(
        self,
        reference: Volume,
        deformation: Deformation,
        descent: Gradients,
        blocks: np.ndarray,
        settings: HessianSettings,
    ) -> None:
        grid, control_grid = reference.grid, deformation.control_grid
        cell_mm = np.divide(control_grid.spacing, settings.cells_a_control_point)
        self.cells = cells = grid.resized(grid.resized(spacing=tuple(cell_mm)).size)
        super().__init__(deformation, [cells.centres(axis) for axis in range(3)])
        self.sightings, self._descent = Sightings(np.arange(len(blocks)), blocks), descent
        self._tensor = _structure_tensor(reference, cells, settings)
        self.curvatures = np.einsum("zaayx->azyx", self._tensor)
        self._diagonal = self._at_control_points(self.curvatures.swapaxes(0, 1))
        self._damping = F32(settings.uniform_damping * self._diagonal.mean())
        surrogates = deformation.surrogates.astype(float)
        self._covariance = np.tile(
            surrogates.T @ surrogates / len(surrogates), (control_grid.size[2], 1, 1)
        )

    def descent(self) -> Pair:
        return by_plane(self._descent.fields), self._descent.surrogates

    def product(self, d_fields: np.ndarray, d_surrogates: np.ndarray) -> Pair:
        weighted = mixed(self._covariance, d_fields)
        moves = self._at_cells(weighted)
        by_axis = moves.reshape(len(moves), -1, 3, *moves.shape[2:])
        products = np.einsum("zabyx,zkbyx->zkayx", self._tensor, by_axis).reshape(moves.shape)
        on_fields = self._at_control_points(products) + self._damping * weighted
        return on_fields, np.einsum("tkl,tl->tk", self.sightings.blocks, d_surrogates)

    def hessian_diagonal(self) -> np.ndarray:
        return self._diagonal + self._damping


def _structure_tensor(reference: Volume, cells: Grid, settings: HessianSettings) -> np.ndarray:
    """Sums the products of the image's slopes in cells, as (z, axis, axis, y, x)."""
    values, grid = reference
    means = [axis_weights(grid, cells, axis) for axis in (1, 0, 2)]
    slopes, curvatures = [], []
    for step, place in zip(np.array(grid.spacing, F32), (1, 0, 2), strict=True):
        slopes.append(np.gradient(values, step, axis=place))
        ends = [(1, 1) if each == place else (0, 0) for each in range(3)]
        curvatures.append(np.pad(np.diff(values, 2, place) / (2 * step), ends))
    tensor = np.empty((cells.size[2], 3, 3, *cells.shape[1:]), F32)
    for a, b in zip(*np.triu_indices(3), strict=True):
        # Interpolation has the slopes between neighbours, which are steeper at a thin edge.
        products = slopes[a] * slopes[b] + (curvatures[a] ** 2 if a == b else 0)
        tensor[:, a, b] = tensor[:, b, a] = separable(means, products).transpose(2, 0, 1)
    total = np.einsum("zaayx->zyx", tensor)
    for axis in range(3):
        tensor[:, axis, axis] += settings.edge_damping * total
    return tensor * F32(settings.kept_curvature * np.prod(cells.spacing) / np.prod(grid.spacing))
