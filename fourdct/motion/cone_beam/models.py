"""A fitted Motion or RTK's fields, placed about a scan's isocentre and usable in both directions.

Backprojection needs to know where the reference's tissue goes, and rendering a state needs to
know where its tissue came from. Each kind states one of these, and is inverted for the other.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from scipy import ndimage

from fourdct.data import Deformation, Field, Grid, Motion
from fourdct.data.grid import Triple
from fourdct.kernels.separable import separable
from fourdct.motion.inverse import inverse_on
from fourdct.motion.spline import displacement
from fourdct.motion.states import checked_breaths
from fourdct.recon.cone_beam.projectors import Shifts
from fourdct.resampling import axis_weights

_CELLS_A_CONTROL_POINT = 4
_WIDEST_CELL_MM = 4.0
_MOST_ANCHORS = 16
_SAME_STATE_MM = 1e-3
_WIDEST_MARGIN_MM = 50.0
"""Round a reference. A breath hardly moves tissue further, though a spline may in the air."""


class SplineModel:
    """A fitted Motion. `isocentre` is in the coordinates of the scan that it was fitted to."""

    def __init__(self, motion: Motion, isocentre: Triple) -> None:
        control_grid = _about(motion.deformation.control_grid, isocentre)
        self._deformation = replace(motion.deformation, control_grid=control_grid)
        breaths = checked_breaths(motion)
        usual = breaths.representative
        self.breath = breaths.mid_position[None] if usual is None else usual
        self.grid = _about(motion.grid, isocentre)
        self.moves = -motion.deformation.fields
        """(surrogate, axis, z, y, x): roughly, where each surrogate takes the tissue."""
        self.field_count = _MOST_ANCHORS + len(self.moves)

    def lattice(self, grid: Grid) -> Grid:
        cells = np.divide(self._deformation.control_grid.spacing, _CELLS_A_CONTROL_POINT)
        return _lattice_over(grid, cells, grid.origin)

    def from_reference(self, states: np.ndarray, grid: Grid) -> Shifts:
        """Where each state takes the reference's tissue, which is the inverse of the deformation.

        That is nearly linear in the state, so it is found for a few anchors and interpolated.
        """
        lattice, (anchors, weights) = self.lattice(grid), _anchors(states, self.moves)
        reach = reach_of(self.moves, states[anchors])
        fields = (partial(displacement, self._deformation, states[at]) for at in anchors)
        return Shifts((_inverse(field, lattice, reach) for field in fields), lattice, weights, grid)

    def to_reference(self, state: np.ndarray, grid: Grid) -> Deformation:
        """The deformation, with that state as its only moment."""
        return replace(self._deformation, surrogates=state[None].astype(np.float32))


class FieldModel:
    """RTK's fields. Each phase's field has a surrogate of its own, which is 1 at that phase."""

    def __init__(self, fields: Field, isocentre: Triple) -> None:
        self.breath, self.grid = np.eye(len(fields.vectors)), _about(fields.grid, isocentre)
        self.moves, self.field_count = fields.vectors, len(fields.vectors)

    def lattice(self, grid: Grid) -> Grid:
        """A lattice over `grid`, whose cells divide the fields' own and so lose nothing."""
        cells = self.grid.spacing / np.ceil(np.divide(self.grid.spacing, _WIDEST_CELL_MM))
        return _lattice_over(grid, cells, self.grid.origin)

    def from_reference(self, states: np.ndarray, grid: Grid) -> Shifts:
        lattice = self.lattice(grid)
        return Shifts((self._on(lattice, field) for field in self.moves), lattice, states, grid)

    def to_reference(self, state: np.ndarray, grid: Grid) -> Deformation:
        lattice = self.lattice(grid)
        field = partial(self._on, field=np.tensordot(state.astype(np.float32), self.moves, 1))
        inverse = _inverse(field, lattice, reach_of(self.moves, state[None]))
        splines = [ndimage.spline_filter(axis, output=np.float32) for axis in inverse]
        padded = np.pad(splines, [(0, 0), *[(1, 1)] * 3], "reflect")
        control_grid = lattice.resized(padded.shape[:0:-1], lattice.spacing)
        density = np.zeros((1, control_grid.size[2]), np.float32)
        return Deformation(np.ones((1, 1), np.float32), padded[None], density, control_grid)

    def _on(self, lattice: Grid, field: np.ndarray) -> np.ndarray:
        return separable([axis_weights(self.grid, lattice, axis) for axis in (2, 1, 0)], field)


Model = SplineModel | FieldModel


def reach_of(moves: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(axis): how far in mm the tissue of these states may lie from its place in the reference."""
    fields = (np.tensordot(state.astype(np.float32), moves, 1) for state in states)
    farthest = np.max([np.abs(field).max(axis=(1, 2, 3)) for field in fields], axis=0)
    # The little more gives interpolation its second voxel.
    return np.minimum(farthest, _WIDEST_MARGIN_MM) + 0.01


def _about(grid: Grid, isocentre: Triple) -> Grid:
    return replace(grid, origin=tuple(np.subtract(grid.origin, isocentre)))


def _lattice_over(grid: Grid, cells: np.ndarray, through: Triple) -> Grid:
    """A lattice with a point at `through` and one beyond each end of the grid; never finer."""
    point = np.where(cells < grid.spacing, grid.origin, through)
    cells = np.maximum(cells, grid.spacing)
    ends = np.array([grid.centres(axis)[[0, -1]] for axis in range(3)]).T
    first, last = np.floor((ends - point) / cells + [[-0.01], [1.01]])
    return Grid(tuple(last - first + 1), tuple(cells), tuple(point + first * cells))


def _inverse(
    field_on: Callable[[Grid], np.ndarray], lattice: Grid, reach: np.ndarray
) -> np.ndarray:
    """A field's inverse on the lattice, whose edges need it from `reach` mm beyond them."""
    wide = lattice.padded(reach)
    inverse = inverse_on(wide, field_on(wide))
    z, y, x = np.subtract(wide.shape, lattice.shape) // 2
    return inverse[:, z:-z, y:-y, x:-x]


def _anchors(states: np.ndarray, moves: np.ndarray) -> tuple[list[int], np.ndarray]:
    """States that lie far apart, and (state, anchor) weights that make every state of them."""
    flat = moves.reshape(len(moves), -1).astype(float)
    # In these coordinates, a distance is the RMS of the difference between two fields.
    power, modes = np.linalg.eigh(3 * flat @ flat.T / flat.shape[1])
    places = (states - states.mean(axis=0)) @ modes * np.sqrt(power.clip(0))
    places, spread, _ = np.linalg.svd(places, full_matrices=False)
    places = (places * spread)[:, spread > _SAME_STATE_MM * np.sqrt(len(states))]
    if not places.size:
        return [0], np.ones((len(states), 1))
    # First a simplex, without which a linear function would not be fixed.
    anchors = [int(np.linalg.norm(places, axis=1).argmax())]
    rest = places - places[anchors[0]]
    for _ in range(places.shape[1]):
        anchors.append(int(np.linalg.norm(rest, axis=1).argmax()))
        edge = rest[anchors[-1]] / np.linalg.norm(rest[anchors[-1]])
        rest = rest - np.outer(rest @ edge, edge)
    while len(anchors) < _MOST_ANCHORS + places.shape[1]:
        distances = np.linalg.norm(places[:, None] - places[anchors], axis=2).min(axis=1)
        if distances.max() < 10 * _SAME_STATE_MM:
            break
        anchors.append(int(distances.argmax()))
    weights = scipy.interpolate.RBFInterpolator(
        places[anchors], np.eye(len(anchors)), kernel="cubic", degree=1
    )
    return anchors, weights(places)
