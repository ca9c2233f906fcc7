"""Moves images, masks, doses, structures and points from one state of a motion to others."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from fourdct.data import Field, Grid, Image, Motion, Paths, Points, SliceTags, Structure
from fourdct.data.boxes import box_of, describe_box, in_box, indices_in, places_of
from fourdct.data.image import AIR_HU
from fourdct.data.structures import DOSE_UNITS, MASK_UNITS, REFERENCE, STRUCTURE_UNITS
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.state_maps import from_reference, to_reference
from fourdct.motion.states import State, States, state_named
from fourdct.motion.track import MOST_ROWS
from fourdct.motion.verdict import warn_of_findings
from fourdct.planning.field import field_between, field_grid
from fourdct.planning.itv import in_states
from fourdct.planning.propagator import Propagator
from fourdct.planning.rasterise import labels_of
from fourdct.progress import log, progress
from fourdct.threads import in_threads

KINDS = ("image", "labels", "dose")
MOST_SAMPLES = 2000


def kind_of(image: Image) -> str:
    if image.units == DOSE_UNITS:
        return "dose"
    is_mask = image.units in (MASK_UNITS, STRUCTURE_UNITS)
    return (
        "labels" if is_mask or (image.units == "HU" and labels_of(image) is not None) else "image"
    )


def warp_image(
    motion: Motion,
    image: Image,
    starts: list[State],
    ends: list[State],
    kind: str | None = None,
    grid: Grid | None = None,
) -> Image:
    """One volume in each of the `ends`, or several in one. Each has a start, or all share one."""
    name, count, kind = image.source.name, len(image.voxels), kind or kind_of(image)
    if kind not in KINDS:
        raise OptionError(f"there is no kind {kind!r}; choose from {', '.join(KINDS)}")
    if len(starts) not in (1, count):
        raise DataError(f"{name}: has {count} volumes, and --from names {len(starts)} states")
    if count > 1 and len(ends) > 1:
        raise OptionError(f"{name} has {count} volumes; give one state by --to, or one volume")
    if (starts[0].name == REFERENCE) != (ends[0].name == REFERENCE):
        grid = grid or field_grid(motion, ends[0].name)  # A set-up shift lies between them.
    grid, jobs = grid or image.grid, list(product(range(count), ends))
    check_grid_fits(grid, 22 + image.voxels.itemsize * len(jobs), name)
    noun = {"image": "an image", "dose": "a dose"}.get(kind, kind)
    log.info("%s: is moved as %s, from %s", name, noun, ", ".join(each.name for each in starts))
    empty = AIR_HU if kind == "image" and image.voxels.min() < AIR_HU / 2 else 0
    voxels = np.empty(
        (len(jobs), *grid.shape), np.float32 if kind == "dose" else image.voxels.dtype
    )
    doubts, field = Doubts(motion, name), None
    for out, (index, end) in zip(voxels, progress(jobs, "warping"), strict=True):
        start, volume = starts[index % len(starts)], image.voxels[index]
        if kind == "labels":
            _check_labels(motion, image.volume(index), start, end, grid)
        if field is None or (field.fixed, field.moving) != (end.name, start.name):
            field = field_between(motion, end, start, grid)
        outside = pull(volume, image.grid, field, out, by_vote=kind == "labels")
        if outside.all():
            raise DataError(f"{name}: its {image.grid} lie wholly outside {grid}")
        out[outside] = empty
        doubts.add(field, out > (empty / 2 if empty else 0.1 * out.max() * (kind == "dose")))
        if kind != "dose":
            out[~np.asarray(field.known)] = empty
        if kind == "labels" and (gone := np.setdiff1d(volume[volume != 0], out[out != 0])).size:
            log.warning("%s: label %g is too thin to hold a voxel in %s", name, gone[0], end.name)
    doubts.announce("stay as they were" if kind == "dose" else "are left empty")
    units = {"dose": DOSE_UNITS, "labels": MASK_UNITS}.get(kind, image.units)
    names = States.of(ends)
    phases, labels = names.phases, names.labels
    if count > 1:
        phases, labels = None, tuple(f"{title} on {ends[0].name}" for title in image.names)
    source = replace(image.source, history=(*image.source.history, *motion.source.history))
    return Image(voxels, grid, phases, labels, units, SliceTags(image.thickness), source)


def pull(
    volume: np.ndarray, grid: Grid, field: Field, out: np.ndarray, by_vote: bool = False
) -> np.ndarray:
    """Fills `out` with a volume on `grid`, read where the field leads; gives where that is outside.

    Values are interpolated linearly, as ITK and plastimatch do.
    """
    outside = np.empty(out.shape, bool)

    def pull_slice(z: int) -> None:
        places = places_of(field.grid.part(np.s_[z : z + 1, :, :]))[:, 0] + field.vectors[:, z]
        outside[z], at = ~in_box(places, grid.box), indices_in(grid, places)
        if by_vote:
            out[z] = _voted(volume, at)
        else:
            ndimage.map_coordinates(volume, at, out[z], order=1, mode="nearest")

    in_threads(pull_slice, range(len(out)))
    return outside


def _voted(labels: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The label whose own mask would interpolate highest. It makes no label that was not there."""
    at = at.clip(0, np.reshape(labels.shape, (3, 1, 1)) - 1)
    low, high = np.floor(at).astype(np.intp), np.ceil(at).astype(np.intp)
    corners = np.array(list(product((False, True), repeat=3)))[..., None, None]
    found = np.array([labels[*np.where(corner, high, low)] for corner in corners])
    mixed = (found != found[0]).any(axis=0)
    rivals, part = found[:, mixed], (at - low)[:, mixed]
    weights = np.where(corners[..., 0], part, 1 - part).prod(axis=1)
    votes = ((rivals[:, None] == rivals) * weights).sum(axis=1)
    found[0, mixed] = np.take_along_axis(rivals, votes.argmax(axis=0)[None], 0)[0]
    return found[0]


def _check_labels(motion: Motion, mask: Image, start: State, end: State, grid: Grid) -> None:
    name = mask.source.name
    if not len(places := mask.grid.places(mask.voxels[0] != 0)):
        raise DataError(f"{name}: the mask is empty; it must be positive inside")
    extremes = [*places.argmin(axis=0), *places.argmax(axis=0)]
    some = places[[*extremes, *spread_evenly(len(places), MOST_SAMPLES)]]
    moved = _moved(motion, some, start, [end], name)[0]
    if not in_box(moved.T, grid.box).all():
        log.warning("%s: is cut off at the edge of its image in %s; give --like", name, end.name)


class Doubts:
    """Gathers where several fields cannot be trusted, to say so once."""

    def __init__(self, motion: Motion, name: str) -> None:
        self.motion, self.name, self.folded, self.unknown = motion, name, 0, 0
        self.boxes: list[np.ndarray] = []

    def add(self, field: Field, matters: np.ndarray) -> None:
        assert field.folded is not None and field.known is not None
        self.folded = max(self.folded, int((field.folded & matters).sum()))
        self.unknown = max(self.unknown, int((~field.known & matters).sum()))
        if found := ndimage.find_objects(matters.view(np.uint8)):
            self.boxes.append(field.grid.part(found[0]).box)

    def announce(self, unknown_fate: str) -> None:
        motion, name = self.motion, self.motion.source.name
        if self.unknown:
            log.warning(
                "%s: is known only at %s; %d voxels of %s lie beyond that, and %s",
                *(name, describe_box(motion.known_box), self.unknown, self.name, unknown_fate),
            )
        if self.folded:
            log.warning(
                "%s: gives %d voxels of %s no one place, at a fold or between two slabs; `field` "
                "says where",
                *(name, self.folded, self.name),
            )
        if self.boxes:
            warn_of_findings(motion, {self.name: box_of(np.hstack(self.boxes))}, notes=False)


def warp_structures(
    motion: Motion,
    structures: Sequence[Structure],
    starts: Sequence[str],
    ends: list[State],
    grid: Grid,
    tell_apart: bool = False,
) -> list[Structure]:
    """Each structure in each state. With `tell_apart`, a name opens with its state's."""
    made = []
    for one, start in zip(structures, starts, strict=True):
        for moved in in_states(Propagator(motion, one, start, grid), ends).structures:
            name = moved.name if tell_apart else one.name
            made.append(replace(moved, name=name, colour=one.colour))
    return made


def warp_points(motion: Motion, points: Points, start: State, ends: list[State]) -> Paths:
    if len(points.places) * len(ends) > MOST_ROWS:
        raise DataError(
            f"{points.name}: {len(points.places)} points in {len(ends)} states are more than "
            f"{MOST_ROWS:,} rows; move fewer at a time"
        )
    places, doubtful = _moved(motion, points.places, start, ends, points.name)
    if doubtful.any():
        log.warning(
            "%s: %d of %d places are doubtful: the motion is not known there, or folds",
            *(motion.source.name, doubtful.sum(), doubtful.size),
        )
    warn_of_findings(motion, {points.name: box_of(places.T)}, notes=False)
    return Paths(points.labels, tuple(end.name for end in ends), None, places, doubtful)


def _moved(
    motion: Motion, places: np.ndarray, start: State, ends: list[State], name: str
) -> tuple[np.ndarray, np.ndarray]:
    """(place, state, xyz), and (place, state) for the doubtful. An unknown start is refused."""

    def known(state: State) -> np.ndarray:
        return motion.reference_grid.box if state.name == REFERENCE else motion.known_box

    home = to_reference(motion, start, places)
    moved, lost = zip(*(from_reference(motion, end, home) for end in ends), strict=True)
    beyond = np.array([~in_box(p.T, known(end)) for p, end in zip(moved, ends, strict=True)])
    outside = ~in_box(places.T, known(start)) | (beyond.all(axis=0) & (start.name == REFERENCE))
    if outside.any():
        where = ", ".join(f"{value:g}" for value in places[outside][0])
        raise DataError(
            f"{name}: ({where}) lies beyond {describe_box(motion.known_box)}, where "
            f"{motion.source.name} is known; places are mm along the patient's left, posterior and "
            "superior axes"
        )
    return np.stack(moved, axis=1), (beyond | lost).T


def displacement_at(
    motion: Motion, points: Points | Sequence[Sequence[float]] | np.ndarray, fixed: str, moving: str
) -> np.ndarray:
    """(point, xyz) in mm: from points of the `fixed` state to their tissue in the `moving` one."""
    given = points if isinstance(points, Points) else Points.numbered(points)
    start, end = state_named(motion, fixed), state_named(motion, moving)
    return warp_points(motion, given, start, [end]).places[:, 0] - given.places


def landmark_errors(moved: Paths, given: Points, truth: Points) -> np.ndarray:
    """(point): how far each moved landmark is from its partner, in mm. They pair by row."""
    if len(moved.moments) > 1:
        raise OptionError("--against shows one state; give one by --to")
    if len(truth.places) != len(given.places):
        raise DataError(
            f"{truth.name}: has {len(truth.places)} points, and {given.name} has "
            f"{len(given.places)}; give the same landmarks in the same order"
        )
    if given.labels != truth.labels and sorted(given.labels) == sorted(truth.labels):
        raise DataError(f"{truth.name}: has the names of {given.name} in another order; sort both")
    errors = np.linalg.norm(moved.places[:, 0] - truth.places, axis=1)
    before = np.linalg.norm(given.places - truth.places, axis=1)
    log.info(
        "registration error of %d landmarks: mean %.2f mm, SD %.2f, worst %.2f; unmoved, %.2f, "
        "%.2f and %.2f",
        *(len(errors), *(f(each) for each in (errors, before) for f in (np.mean, np.std, np.max))),
    )
    return errors
