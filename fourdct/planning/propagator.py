"""Contour propagation: a structure that was drawn in one state of a motion, in any other."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fourdct.data import Grid, Image, Motion, Structure
from fourdct.data.boxes import box_of, covering, describe_box, in_box, places_of, widened
from fourdct.data.grid import Triple
from fourdct.data.structures import REFERENCE, mask_title
from fourdct.errors import DataError
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.inverse import Inverse, jacobian, reach_back
from fourdct.motion.spline import displacement
from fourdct.motion.state_maps import from_reference, shifts_on, slabs_of, to_reference
from fourdct.motion.states import State, state_named
from fourdct.planning.itv_states import StructureMotion
from fourdct.planning.signed_distance import drawn_box, signed_distance
from fourdct.progress import log

SEARCH_MM = np.full(3, 4.0)
"""The cells in which the structure is first looked for."""
SAMPLES = 60
"""States are compared at so many of the structure's places, and at its extremes."""
ARTIFACT_MM = 2.0
"""Slabs whose breaths put a structure farther apart than this give it a sorting artifact."""


@dataclass(frozen=True, eq=False)
class Propagated:
    distance: np.ndarray
    """(z, y, x): the signed distance, positive inside."""
    grid: Grid
    """Part of the grid that was asked for, continued past its ends if need be."""
    folded: bool


class Propagator:
    """Propagates a structure or mask from the `state` that it shows, onto the voxels of `grid`.

    A voxel of another state is mapped to the reference, and from there by the inverse field to the
    drawn state, where the structure's signed distance is read.
    """

    def __init__(self, motion: Motion, drawn: Structure | Image, state: str, grid: Grid) -> None:
        self.motion, self.grid, self.name = motion, grid, drawn.source.name
        self.title = drawn.name if isinstance(drawn, Structure) else mask_title(drawn)
        self.interpreted_type = drawn.interpreted_type if isinstance(drawn, Structure) else ""
        self.colour = drawn.colour if isinstance(drawn, Structure) else ()
        image, seen, box = motion.grid, motion.known_box, drawn_box(drawn)
        if state == REFERENCE:
            image, seen = motion.reference_grid, motion.reference_grid.box
        if not in_box(box, widened(seen, max(image.spacing) / 2)).all():
            raise DataError(
                f"{self.name}: {self.title!r} lies at {describe_box(box)}, but "
                f"{motion.source.name} knows only {describe_box(seen)}; check that it was drawn on "
                "this scan, and crop it to that or leave it out"
            )
        self.cut_off = not in_box(box, widened(seen, -0.75 * np.array(image.spacing))).all()
        """Whether it was drawn up to the image's last voxels."""
        if isinstance(drawn, Structure) and drawn.grid:
            image = drawn.grid
        self.drawn = signed_distance(drawn, box, image, max(grid.spacing[:2]))
        places = self.drawn.places()
        ends = [pick(axis) for axis in places for pick in (np.argmin, np.argmax)]
        spread = places[:, spread_evenly(places.shape[1], SAMPLES)]
        self.sampled = StructureMotion(motion, np.hstack([spread, places[:, ends]]))
        self.state = self._as_one_state(state_named(motion, state), spread[2])
        self.spread = spread.T
        low, high = self.drawn.box.T
        cells = np.ceil((high - low) / SEARCH_MM * 2)
        around = Grid(tuple(cells + 1), tuple((high - low) / cells), tuple(low))
        shifts = displacement(motion.deformation, self.state.values, around)
        self.box = box_of(places_of(around) + shifts)
        """Holds the structure in the reference."""
        check_grid_fits(covering(widened(self.box, 2 * SEARCH_MM), grid.spacing), 150, self.name)
        self.inverse = Inverse(motion.deformation, self.state.values, self.box, self.name)

    def _as_one_state(self, state: State, z: np.ndarray) -> State:
        """A phase of the scanner becomes the mean state of the slabs that the structure lies in."""
        if state.by_slice is None:
            return state
        grid = self.motion.grid
        indices = np.rint((z - grid.origin[2]) / grid.spacing[2]).clip(0, grid.size[2] - 1)
        states = state.by_slice[indices.astype(int)]
        apart = max(self.sampled.distances(states, state).max() for state in states)
        if apart > ARTIFACT_MM:
            log.warning(
                "%s: is drawn across slabs whose breaths put it up to %.1f mm apart, so it has the "
                "scanner's artifact; draw it again on a phase from mc-recon",
                *(self.name, apart),
            )
        return State(state.name, states.mean(axis=0))

    def amplitude(self, states: np.ndarray) -> Triple:
        """How far the structure's centre moves along x, y and z over states (state, surrogate)."""
        home = to_reference(self.motion, self.state, self.spread)
        # The fields alone tell which states are the extremes, and only those are inverted.
        rough = states @ self.sampled.fields.mean(axis=1)
        ends = states[np.unique([rough.argmin(axis=0), rough.argmax(axis=0)])]
        centres = [from_reference(self.motion, State("", s), home)[0].mean(axis=0) for s in ends]
        x, y, z = np.ptp(centres, axis=0).tolist()
        return x, y, z

    def _part(self, state: State, grid: Grid) -> Grid:
        """The voxels whose tissue may come from the structure's box."""
        fields = self.motion.deformation.fields
        reach = [
            reach_back(np.tensordot(s.values, fields, 1)) for s in slabs_of(self.motion, state)
        ]
        search = covering(self.box + box_of(np.hstack(reach)), SEARCH_MM)
        places, shifts = places_of(search), shifts_on(self.motion, state, search)
        near = in_box(places + shifts, widened(self.box, SEARCH_MM))
        if not near.any():
            raise DataError(f"{self.motion.source.name}: moves {self.name} impossibly far")
        return covering(widened(box_of(places[:, near]), SEARCH_MM / 2), grid.spacing, grid.origin)

    def _keep_nearest_voxels(self, distance: np.ndarray, places: np.ndarray) -> None:
        """A structure thinner than a voxel can lie between the centres, and must not vanish."""
        tissue = to_reference(self.motion, self.state, self.drawn.places().T)
        distance.flat[KDTree(places.reshape(3, -1).T).query(tissue)[1]] = 1

    def to_state(self, state: State, grid: Grid | None = None) -> Propagated:
        part = self._part(state, grid or self.grid)
        shifts = shifts_on(self.motion, state, part)
        places, distance = places_of(part) + shifts, np.full(part.shape, -1, np.float32)
        near = in_box(places, self.box)
        distance[near] = self.drawn.at(self.inverse.roughly(places[:, near]))
        if distance.max() <= 0:
            self._keep_nearest_voxels(distance, places)
        inside = distance > 0
        # The seams between slabs are no folds.
        folded = state.by_slice is None and (jacobian(shifts, part)[inside] <= 0).any()
        return Propagated(
            distance, part, bool(folded or self.inverse.folds_at(places[:, inside]).any())
        )
