"""What a user may give as a target, and the state of the breath that it shows."""

from collections.abc import Sequence

import numpy as np

from fourdct.data import Grid, Image, Motion, Points, Source, Structure
from fourdct.data.structures import MASK_UNITS, REFERENCE, SCANNED, STRUCTURE_UNITS
from fourdct.errors import DataError, OptionError
from fourdct.motion.states import StateSpace, state_named
from fourdct.progress import log, quietly

Drawn = Structure | Image | Points | Sequence[float] | Sequence[Sequence[float]] | np.ndarray
"""Contours, a mask, or points as x, y and z in mm."""
POINT_MM, MOST_SHAPES = 0.1, 100


def as_points(drawn: Drawn) -> Structure | Image | Points:
    return (
        drawn if isinstance(drawn, Structure | Image | Points) else Points.numbered(np.array(drawn))
    )


def as_shape(drawn: Drawn) -> Structure | Image:
    if not isinstance(drawn := as_points(drawn), Points):
        return drawn
    if len(drawn.places) > 1:
        raise OptionError(f"{drawn.name}: has {len(drawn.places)} points; give one")
    return as_shapes(drawn)[0]


def as_shapes(points: Points) -> list[Structure | Image]:
    """Each point as a mask of one tiny voxel."""
    if len(points.places) > MOST_SHAPES:
        raise DataError(f"{points.name}: has {len(points.places)} points; give up to {MOST_SHAPES}")
    voxel, source = np.ones((1, 1, 1, 1), np.int16), Source(points.name)
    grids = (Grid((1, 1, 1), (POINT_MM,) * 3, place) for place in points.places)
    titles = (f"point {label}" if label.isdigit() else label for label in points.labels)
    return [
        Image(voxel, grid, None, (title,), STRUCTURE_UNITS, source=source)
        for grid, title in zip(grids, titles, strict=True)
    ]


def own_state(drawn: Structure | Image | Points) -> str | None:
    """The state that it says that it shows. Of images, only fourdct's own masks can be trusted to:
    the 50% of any other may be the scanner's or the model's."""
    if isinstance(drawn, Structure):
        return drawn.state
    if isinstance(drawn, Image) and drawn.units == MASK_UNITS and len(drawn.voxels) == 1:
        return drawn.names[0] if drawn.phases or drawn.labels else None
    return None


def drawn_state(motion: Motion, drawn: Structure | Image | Points, given: str | None) -> str:
    """The name of the state that a target shows. It must say so itself, unless one is `given`."""
    name, told, space = name_of(drawn), own_state(drawn), StateSpace.of(motion)
    with quietly():  # Whoever uses the state gives the warnings about it.
        is_state = told is None or space.find(told) is not None
        given = None if given is None else state_named(motion, given).name
    if given is None:
        if not is_state:
            raise DataError(
                f"{name}: was drawn on {told!r}, which is no state of {motion.source.name}; draw "
                "it on one phase, or say by --drawn-on which state it shows"
            )
        if told is None:
            raise OptionError(
                f"the state that {name} shows is not known; give --drawn-on with {space.choices()}"
                + "; or give the images that it was drawn on by --ct" * isinstance(drawn, Structure)
            )
        return told
    if told and is_state:
        if given in (told, told.removeprefix(SCANNED)):
            return told
        log.warning("%s: was drawn on %s, but is taken to show %s", name, told, given)
    return given


def state_or_reference(
    motion: Motion, drawn: Structure | Image | Points, given: str | None
) -> str | None:
    """As `drawn_state`, but points and masks that name no state lie in the reference: None."""
    if given is None and motion.breaths is None:
        return None
    if given is not None or isinstance(drawn, Structure):
        return drawn_state(motion, drawn, given)
    if (told := own_state(drawn)) and StateSpace.of(motion).find(told):
        return told
    say = log.warning if isinstance(drawn, Image) and not motion.registration else log.info
    say(
        "%s: is taken to show the %s; if it was drawn on a phase, give --drawn-on",
        *(name_of(drawn), REFERENCE if motion.registration else "mid-position"),
    )
    return None


def name_of(drawn: Structure | Image | Points) -> str:
    return drawn.name if isinstance(drawn, Points) else drawn.source.name
