"""The Gauss-Newton model of the misfit between a deformation and cone-beam views."""

import numpy as np

from fourdct.data import Deformation
from fourdct.kernels.separable import separable
from fourdct.motion.cone_beam.level import Volume
from fourdct.motion.newton import Misfit, Pair
from fourdct.motion.smoothness import by_plane, mixed
from fourdct.recon.moving_projector import Gradients
from fourdct.recon.resample import axis_weights

F32 = np.float32
CELLS_A_KNOT = 1.5
SHARE = 0.5
CSHARE = 1.0
EPS, EPS2 = 0.01, 0.005
DEBUG = False


class ViewMisfit(Misfit):
    """The gradient is exact, but the curvature needs no projection.

    Views are weighted so that their distance is that of the images. As breathing bears no relation
    to the gantry's angle, the fields' curvature is then the reference's structure tensor times the
    courses' covariance, and the prior's pins leave no cross term between fields and courses.
    """

    def __init__(
        self, reference: Volume, deformation: Deformation, descent: Gradients, blocks: np.ndarray
    ) -> None:
        grid, knots = reference.grid, deformation.knots
        cells = grid.resized(spacing=tuple(np.divide(knots.spacing, CELLS_A_KNOT))).size
        cells = grid.resized(cells)
        super().__init__(deformation, [cells.centres(axis) for axis in range(3)])
        self.course_blocks, self.visits, self._descent = CSHARE * blocks, [], descent
        width, _, height = (F32(step) for step in grid.spacing)
        along_y, along_x, along_z = np.gradient(reference.values, width, width, height)
        slopes, means = (along_x, along_y, along_z), [axis_weights(grid, cells, a) for a in (1, 0, 2)]
        voxels = SHARE * np.prod(cells.spacing) / np.prod(grid.spacing)
        self._tensor = np.empty((cells.size[2], 3, 3, *cells.shape[1:]), F32)
        for a, b in zip(*np.triu_indices(3), strict=True):
            sums = voxels * separable(means, slopes[a] * slopes[b]).transpose(2, 0, 1)
            self._tensor[:, a, b] = self._tensor[:, b, a] = sums
        # Interpolation has the slopes between neighbours, which are steeper at a thin or ragged edge.
        for a, axis in enumerate((1, 0, 2)):
            bends = np.diff(reference.values, 2, axis) / F32(2 * grid.spacing[a])
            ends = [(1, 1) if each == axis else (0, 0) for each in range(3)]
            self._tensor[:, a, a] += voxels * separable(means, np.pad(bends**2, ends)).transpose(2, 0, 1)
        total = np.einsum("zaayx->zyx", self._tensor)
        for a in range(3):
            self._tensor[:, a, a] += EPS * total + EPS2 * total.mean()
        courses = deformation.courses.astype(float)
        self._covariance = np.tile(courses.T @ courses / len(courses), (knots.size[2], 1, 1))

        if DEBUG:
            f = by_plane(deformation.fields)
            print("true/model", blocks.sum(axis=0).diagonal(), (self.product(f, courses)[0] * f).reshape(len(f), courses.shape[1], -1).sum((0, 2)), reference.values.max())

    def descent(self) -> Pair:
        return by_plane(self._descent.fields), self._descent.courses

    def product(self, d_fields: np.ndarray, d_courses: np.ndarray) -> Pair:
        moves = self._at_cells(mixed(self._covariance, d_fields))
        by_axis = moves.reshape(len(moves), -1, 3, *moves.shape[2:])
        forces = np.einsum("zabyx,zkbyx->zkayx", self._tensor, by_axis).reshape(moves.shape)
        return self._at_knots(forces), np.einsum("tkl,tl->tk", self.course_blocks, d_courses)

    def firmness(self) -> np.ndarray:
        return self._at_knots(np.einsum("zaayx->zayx", self._tensor))
