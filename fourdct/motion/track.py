"""Where points of the patient are at each moment of a Motion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fourdct.data import Direction, Image, Moments, Motion, Paths, Points, Ungated
from fourdct.data.boxes import box_of, describe_box, in_box
from fourdct.data.structures import REFERENCE, mask_title
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import mask_places, spread_evenly
from fourdct.motion.gating import moment_phases, window_states
from fourdct.motion.inverse import inverse_at
from fourdct.motion.spline import displacement_at
from fourdct.motion.state_maps import to_reference
from fourdct.motion.state_names import Window
from fourdct.motion.states import States, StateSpace, doubtful, state_named
from fourdct.motion.uncertainty import uncertainty
from fourdct.motion.verdict import warn_of_findings
from fourdct.progress import log

MOST_SAMPLES = 200
"""Of a mask's voxels, whose mean displacement is that of its centre."""
MOST_ROWS = 2_000_000


def track(
    motion: Motion,
    what: Points | Image | Sequence[Sequence[float]] | np.ndarray,
    *,
    drawn_on: str | None = None,
    at: Moments | None = None,
    breath: bool = False,
    window: str | None = None,
) -> Paths:
    """The paths of points (x, y, z in mm), or of the centre of a mask.

    They are given where they lie in the state `drawn_on`, or else in the motion's reference: the
    mid-position, or the volume that slices were registered to. The paths run over every moment of
    the scan; or over ten phases of the representative breath, if `breath` is set or the scan's
    couch positions share no clock. A `window` such as "40%:60%" keeps only those phases.
    """
    states = _states(motion, at, breath, None if window is None else Window.parse(window))
    return follow(motion, what, drawn_on, states)


def follow(
    motion: Motion,
    what: Points | Image | Sequence[Sequence[float]] | np.ndarray,
    drawn_on: str | None,
    states: States,
) -> Paths:
    """Does the work of `track`, in any states."""
    if not motion.deformation.fields.any():
        log.warning("%s: holds no motion, as none was found", motion.source.name)
    if isinstance(what, Image):
        places, name = mask_places(what), what.source.name
        samples = places[spread_evenly(len(places), MOST_SAMPLES)]
        check_inside(motion, places, name, drawn_on)
        home = _in_reference(motion, samples, drawn_on)
        paths, lost = _followed(motion, home, states)
        paths = (places.mean(axis=0) + (paths - samples[:, None]).mean(axis=0))[None]
        centre = places.mean(axis=0) + (home - samples).mean(axis=0)
        points, lost = (
            Points(centre[None], (mask_title(what),), name),
            lost.mean(axis=0)[None] > 0.1,
        )
    else:
        points = what if isinstance(what, Points) else Points.numbered(what)
        if len(points.places) * len(states.values) > MOST_ROWS:
            raise DataError(
                f"{points.name}: {len(points.places)} points at {len(states.values)} moments are "
                f"more than {MOST_ROWS:,} rows; track fewer at a time"
            )
        check_inside(motion, points.places, points.name, drawn_on)
        points = replace(points, places=_in_reference(motion, points.places, drawn_on))
        paths, lost = _followed(motion, points.places, states)
    doubts = lost | doubtful(motion, states) | _beyond_region(motion, points, paths)
    if doubts.any():
        log.warning(
            "%s: %d of %d places are doubtful: the motion does not explain the slices of that "
            "moment, is not known there, or folds",
            *(motion.source.name, doubts.sum(), doubts.size),
        )
    reach = box_of((places - places.mean(axis=0)).T) if isinstance(what, Image) else 0
    boxes = zip(points.labels, paths, strict=True)
    warn_of_findings(motion, {f"point {label!r}": box_of(path.T) + reach for label, path in boxes})
    radii = uncertainty(motion, points.places, states)
    return Paths(points.labels, states.names, states.times, paths, doubts, radii)


def _in_reference(motion: Motion, places: np.ndarray, drawn_on: str | None) -> np.ndarray:
    if drawn_on is None:
        return places
    return to_reference(motion, state_named(motion, drawn_on), places)


def _states(motion: Motion, at: Moments | None, breath: bool, window: Window | None) -> States:
    if at is not None and window:
        raise OptionError("give --at or --window, not both")
    if at is not None and breath:
        raise OptionError("give --at or --breath, not both")
    if isinstance(motion.acquisition, Ungated):
        if at is not None or breath or window:
            raise OptionError(
                f"{motion.source.name} saw each slice for a moment only, so --at, --breath and "
                "--window cannot apply"
            )
        states = Ungated.states_around_passing()
        return States(states, labels=tuple(f"turn {turns:g}" for turns, _ in states))
    if breath and motion.representative_breath is None:
        raise OptionError(f"{motion.source.name} has too few frames to show a breath")
    timeline, space = motion.timeline, StateSpace.of(motion)
    one_clock = timeline.times is not None and timeline.phases is None
    if at is None and not breath and (one_clock or len(timeline.positions) == 1):
        return _gated(motion, space.every_moment(), window) if window else space.every_moment()
    return window_states(motion, window, 10) if window else space.choose(at)


def _gated(motion: Motion, states: States, window: Window) -> States:
    assert states.moments is not None
    kept = window.holds(moment_phases(motion)[states.moments])
    if not kept.any():
        raise DataError(
            f"{motion.source.name}: no moment of its scan lies in the window {window}; widen it, "
            "or give --breath"
        )
    labels = tuple(name for name, keep in zip(states.names, kept, strict=True) if keep)
    times = None if states.times is None else states.times[kept]
    return States(states.values[kept], None, labels, times, states.moments[kept])


def check_inside(motion: Motion, places: np.ndarray, name: str, drawn_on: str | None) -> None:
    grid = motion.reference_grid if drawn_on in (None, REFERENCE) else motion.image_grid
    if len(outside := places[~in_box(places.T, grid.box)]):
        where = ", ".join(f"{value:g}" for value in outside[0])
        raise DataError(
            f"{name}: ({where}) lies outside the image of {motion.source.name}, which has {grid}; "
            "places are mm along the patient's left, posterior and superior axes"
        )


def _beyond_region(motion: Motion, points: Points, paths: np.ndarray) -> np.ndarray:
    """(point, state): whether it has left the slices of a registration."""
    if motion.registration is None:
        return np.zeros(paths.shape[:2], bool)
    beyond = ~in_box(paths.T, motion.known_box).T
    for label, place, row in zip(points.labels, points.places, beyond, strict=True):
        if not row.all():
            continue
        whole_path, _ = _followed(motion, place[None], StateSpace.of(motion).every_moment())
        if not in_box(whole_path.T, motion.known_box).any():
            raise DataError(
                f"{points.name}: point {label!r} lies outside the slices of {motion.source.name}, "
                f"whose motion is known only at {describe_box(motion.known_box)}"
            )
    return beyond


def _followed(motion: Motion, places: np.ndarray, states: States) -> tuple[np.ndarray, np.ndarray]:
    """(point, state, xyz), and (point, state) for where no place was found."""
    fields, control_grid = motion.deformation.fields, motion.deformation.control_grid
    paths = np.empty((len(places), len(states.values), 3))
    lost = np.zeros(paths.shape[:2], bool)
    for index, state in enumerate(states.values):
        field = np.tensordot(state, fields, 1)
        if motion.direction is Direction.FROM_REFERENCE:
            paths[:, index] = places + displacement_at(field, control_grid, places)
        else:
            paths[:, index], lost[:, index] = inverse_at(field, control_grid, places, places)
    return paths, lost
