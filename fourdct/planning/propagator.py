"""Contour propagation: a structure that was drawn in one state of a motion, in any other."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fourdct.data import Grid, Image, Moments, Motion, Structure
from fourdct.data.boxes import box_of, covering, describe_box, in_box, places_of, widened
from fourdct.data.structures import REFERENCE, SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.inverse import Inverse, jacobian, reach_back
from fourdct.motion.spline import displacement, displacement_at
from fourdct.motion.states import choose_states
from fourdct.planning.itv_states import StructureMotion
from fourdct.planning.signed_distance import drawn_box, signed_distance
from fourdct.planning.state_names import State, choices, find_state, phase_named, state_named
from fourdct.progress import log, quietly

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


def drawn_state(motion: Motion, drawn: Structure | Image, given: str | None) -> str:
    """The name of the state that a structure or mask shows."""
    name, told = drawn.source.name, drawn.state if isinstance(drawn, Structure) else None
    scanned = bool(told and told.startswith(SCANNED) and motion.timeline.phases is not None)
    with quietly():  # The Propagator gives the warnings about the state that is chosen.
        unknown = told and not scanned and not find_state(motion, told)
        if given is not None and not given.startswith(SCANNED):
            given = state_named(motion, given).name
    if unknown:
        if given is None:
            raise DataError(
                f"{name}: was drawn on {told!r}, which is no state of {motion.source.name}; draw "
                "it on one phase, or say by --drawn-on which state it shows"
            )
        told = None
    if given is None:
        if told is None:
            raise OptionError(
                f"the state that {name} shows is not known; give --drawn-on with {choices(motion)}"
                + "; or give the images that it was drawn on by --ct" * isinstance(drawn, Structure)
            )
        return told
    if told and given in (told, told.removeprefix(SCANNED)):
        return told
    if told:
        log.warning("%s: was drawn on %s, but is taken to show %s", name, told, given)
    return given


class Propagator:
    """Propagates a structure or mask from the `state` that it shows, onto the voxels of `grid`.

    A voxel of another state is mapped to the reference, and from there by the inverse field to the
    drawn state, where the structure's signed distance is read.
    """

    def __init__(self, motion: Motion, drawn: Structure | Image, state: str, grid: Grid) -> None:
        self.motion, self.grid, self.name = motion, grid, drawn.source.name
        self.title = drawn.name if isinstance(drawn, Structure) else "mask"
        self.interpreted_type = drawn.interpreted_type if isinstance(drawn, Structure) else ""
        image, seen, box = motion.grid, motion.known_box, drawn_box(drawn)
        if state == REFERENCE:
            image, seen = motion.reference_grid, motion.reference_grid.box
        if not in_box(box, widened(seen, max(image.spacing) / 2)).all():
            raise DataError(
                f"{self.name}: lies at {describe_box(box)}, but {motion.source.name} knows only "
                f"{describe_box(seen)}; check that it was drawn on this scan, and crop it to that"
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
        if state.startswith(SCANNED):
            self.state = self._as_scanned(state, spread[2])
        else:
            self.state = state_named(motion, state)
        low, high = self.drawn.box.T
        cells = np.ceil((high - low) / SEARCH_MM * 2)
        around = Grid(tuple(cells + 1), tuple((high - low) / cells), tuple(low))
        shifts = displacement(motion.deformation, self.state.values, around)
        self.box = box_of(places_of(around) + shifts)
        """Holds the structure in the reference."""
        check_grid_fits(covering(widened(self.box, 2 * SEARCH_MM), grid.spacing), 150, self.name)
        self.inverse = Inverse(motion.deformation, self.state.values, self.box, self.name)

    def _as_scanned(self, name: str, z: np.ndarray) -> State:
        """The mean state of the slabs that the structure lies in."""
        motion, phase = self.motion, phase_named(name.removeprefix(SCANNED))
        if motion.timeline.phases is None or phase is None:
            raise OptionError(f"{name!r} is no phase of a sorted scan; give {choices(motion)}")
        z = z.clip(*motion.grid.centres(2)[[0, -1]])
        at = Moments(phases=np.full(len(z), phase), z=z, name=self.name)
        states = choose_states(motion, at).values
        apart = max(self.sampled.distances(states, state).max() for state in states)
        if apart > ARTIFACT_MM:
            log.warning(
                "%s: is drawn across slabs whose breaths put it up to %.1f mm apart, so it has the "
                "scanner's artifact; draw it again on a phase from mc-recon",
                *(self.name, apart),
            )
        return State(name, states.mean(axis=0))

    def _part(self, state: np.ndarray) -> Grid:
        """The voxels whose tissue may come from the structure's box."""
        field = np.tensordot(state, self.motion.deformation.fields, 1)
        search = covering(self.box + reach_back(field), SEARCH_MM)
        places = places_of(search)
        shifts = displacement(self.motion.deformation, state, search)
        near = in_box(places + shifts, widened(self.box, SEARCH_MM))
        if not near.any():
            raise DataError(f"{self.motion.source.name}: moves {self.name} impossibly far")
        return covering(
            widened(box_of(places[:, near]), SEARCH_MM / 2), self.grid.spacing, self.grid.origin
        )

    def _keep_nearest_voxels(self, distance: np.ndarray, places: np.ndarray) -> None:
        """A structure thinner than a voxel can lie between the centres, and must not vanish."""
        drawn, deformation = self.drawn.places().T, self.motion.deformation
        field = np.tensordot(self.state.values, deformation.fields, 1)
        tissue = drawn + displacement_at(field, deformation.control_grid, drawn)
        distance.flat[KDTree(places.reshape(3, -1).T).query(tissue)[1]] = 1

    def to_state(self, state: np.ndarray) -> Propagated:
        part = self._part(state)
        shifts = displacement(self.motion.deformation, state, part)
        places, distance = places_of(part) + shifts, np.full(part.shape, -1, np.float32)
        near = in_box(places, self.box)
        distance[near] = self.drawn.at(self.inverse.roughly(places[:, near]))
        if distance.max() <= 0:
            self._keep_nearest_voxels(distance, places)
        inside = distance > 0
        folded = (jacobian(shifts, part)[inside] <= 0).any()
        return Propagated(
            distance, part, bool(folded or self.inverse.folds_at(places[:, inside]).any())
        )
