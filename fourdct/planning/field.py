"""The displacement field between two states of a motion."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fourdct.data import Field, Grid, Image, Motion, Source
from fourdct.data.boxes import box_of, describe_box, in_box, places_of
from fourdct.data.structures import REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.motion.inverse import Inverse, jacobian, reach_back
from fourdct.motion.state_maps import Slab, shifts_on, slabs_of
from fourdct.motion.states import State, States, checked_breaths, state_named, states_named
from fourdct.motion.verdict import history_of, warn_of_findings
from fourdct.progress import log, progress
from fourdct.threads import in_threads


def displacement_field(motion: Motion, fixed: str, moving: str, grid: Grid | None = None) -> Field:
    """The vectors from each voxel of the `fixed` state to its tissue in the `moving` state.

    States are named as for `mc_recon`: "35%", "scan:50%", "mid-position", "deepest",
    "shallowest", "t=3.2", or a registration's "reference". If `moving` is "phases", the result is
    a cycle. `grid` is that of `mc_recon`'s volumes unless given.
    """
    start, ends = field_states(motion, fixed, moving)
    grid = grid or field_grid(motion, start.name)
    if len(ends) == 1:
        return next(each_field(motion, start, ends, grid))
    phases = States.of(ends).phases
    if not phases or not np.allclose(phases, np.arange(len(ends)) * 100 / len(ends), atol=1e-3):
        raise OptionError(
            "one file holds one field, or one to each of evenly spaced phases from 0%; give "
            "a folder for other states"
        )
    check_grid_fits(grid, 22 + 12 * len(ends), motion.source.name)
    vectors = np.empty((len(ends), 3, *grid.shape), np.float32)
    for own, field in zip(vectors, each_field(motion, start, ends, grid), strict=True):
        own[:] = field.vectors
    return Field(vectors, grid, source=Source(motion.source.name, history=motion.source.history))


def jacobian_map(motion: Motion, fixed: str, moving: str, grid: Grid | None = None) -> Image:
    """The volume, in each `moving` state, of a unit of volume in the `fixed` one."""
    start, ends = field_states(motion, fixed, moving)
    grid = grid or field_grid(motion, start.name)
    check_grid_fits(grid, 22 + 8 * len(ends), motion.source.name)
    voxels = np.array([field.jacobian for field in each_field(motion, start, ends, grid)])
    return map_of(motion, voxels, grid, start, ends, "Jacobian")


def map_of(
    motion: Motion, voxels: np.ndarray, grid: Grid, start: State, ends: list[State], units: str
) -> Image:
    labels = tuple(f"{start.name} to {end.name}" for end in ends)
    source = Source(motion.source.name, history=history_of(motion))
    return Image(voxels, grid, labels=labels, units=units, source=source)


def field_states(motion: Motion, fixed: str, moving: str) -> tuple[State, list[State]]:
    checked_breaths(motion)
    start, ends = state_named(motion, fixed), states_named(motion, moving)
    if [end.name for end in ends] == [start.name]:
        raise OptionError(f"--fixed and --moving are both {start.name}; give two states")
    return start, ends


def each_field(motion: Motion, start: State, ends: list[State], grid: Grid) -> Iterator[Field]:
    """Makes the fields one at a time, and tells the user about each."""
    warn_of_findings(motion, {"the field": grid.box}, notes=False)
    for end in progress(ends, "fields"):
        _announce(field := field_between(motion, start, end, grid), motion.known_box)
        yield field


def field_between(motion: Motion, start: State, end: State, grid: Grid) -> Field:
    name, region = motion.source.name, motion.known_box
    check_grid_fits(grid, 22 if end.by_slice is None else 40, name)
    vectors = shifts_on(motion, start, grid)
    known, folded = np.zeros(grid.shape, bool), np.zeros(grid.shape, bool)
    from_reference = start.name == REFERENCE
    where = grid.within(motion.reference_grid.box if from_reference else region)
    known[where] = True
    if start.name == end.name:
        vectors[:] = 0
    elif known.any() and (end.values.any() or end.by_slice is not None):
        part, shifts = grid.part(where), vectors[:, *where]
        _invert(motion, end, part, shifts, folded[where])
        for index in range(part.size[2]) if from_reference else ():
            here = places_of(part.part(np.s_[index : index + 1, :, :]))[:, 0]
            known[where][index] = in_box(here + shifts[:, index], region)
    if not known.any():
        raise DataError(f"{name}: is known at {describe_box(region)}, wholly outside {grid}")
    determinants = np.ones(grid.shape, np.float32)
    determinants[where] = jacobian(vectors[:, *where], grid.part(where))
    np.copyto(determinants, 1, where=~known)
    np.copyto(vectors, 0, where=~known)
    folded = (folded | (determinants <= 0)) & known
    source = Source(name, history=motion.source.history)
    return Field(vectors, grid, start.name, end.name, determinants, folded, known, source)


def _invert(motion: Motion, end: State, grid: Grid, shifts: np.ndarray, lost: np.ndarray) -> None:
    """Turns `shifts` to the reference into shifts to `end`, and fills `lost`.

    If `end` has slabs, each voxel takes the one that comes nearest to showing its tissue.
    """
    deformation, slabs, name = motion.deformation, slabs_of(motion, end), motion.source.name
    to_home = shifts.copy() if len(slabs) > 1 else shifts
    apart = np.full(grid.shape, np.inf, np.float32) if len(slabs) > 1 else None
    reach = [reach_back(np.tensordot(slab.values, deformation.fields, 1)) for slab in slabs]
    down, up = box_of(np.hstack(reach))[2]
    lowest, highest = (grid.centres(2) + pick(to_home[2], axis=(1, 2)) for pick in (np.min, np.max))

    def invert_slice(slab: Slab, inverse: Inverse, index: int) -> None:
        here = places_of(grid.part(np.s_[index : index + 1, :, :]))[:, 0]
        own = np.ones(grid.shape[1:], bool) if apart is None else apart[index] > 0
        there, unsolved = inverse.exactly(here[:, own] + to_home[:, index, own])
        if apart is not None:
            distance = slab.distance(there[2])
            own[own.copy()] = better = distance < apart[index, own]
            apart[index, own], there, unsolved = (
                distance[better],
                there[:, better],
                unsolved[better],
            )
        shifts[:, index, own], lost[index, own] = there - here[:, own], unsolved

    for slab in slabs:
        near = np.flatnonzero((highest + up >= slab.low) & (lowest + down <= slab.high))
        if len(near):
            some = slice(near[0], near[-1] + 1)
            box = grid.part(np.s_[some, :, :]).box + box_of(to_home[:, some])
            inverse = Inverse(deformation, slab.values, box, name)
            in_threads(partial(invert_slice, slab, inverse), near.tolist())
    if apart is not None:
        lost |= apart > motion.grid.spacing[2] / 2


def field_grid(motion: Motion, fixed: str) -> Grid:
    return motion.reference_grid if fixed.strip() == REFERENCE else motion.image_grid


def _announce(field: Field, region: np.ndarray) -> None:
    assert field.jacobian is not None and field.folded is not None and field.known is not None
    name, grid = field.source.name, field.grid
    longest = max(np.linalg.norm(plane, axis=0).max() for plane in field.vectors.swapaxes(0, 1))
    log.info(
        "from %s to %s on %s: up to %.1f mm; the Jacobian runs from %.2f to %.2f%s",
        *(field.fixed, field.moving, grid, longest, field.jacobian.min(), field.jacobian.max()),
        "" if field.folded.any() else ", so nothing folds",
    )
    if not field.known.all():
        log.warning(
            "%s: is known only at %s; the other %.0f%% of the field is zero, or NaN in DICOM",
            *(name, describe_box(region), 100 * (1 - field.known.mean())),
        )
    if count := int(np.count_nonzero(field.folded)):
        places = grid.places(field.folded)
        inverted = int(np.count_nonzero(field.jacobian <= 0))
        causes = [f"{inverted} have a Jacobian at or below zero"] * (inverted > 0)
        causes += [f"{count - inverted} have no one place in {field.moving}"] * (count > inverted)
        log.warning(
            "%s: the field folds at %d voxels (%.3g ml) within %s: %s. Do not map dose there",
            *(name, count, count * np.prod(grid.spacing) / 1000, describe_box(box_of(places.T))),
            " and ".join(causes),
        )
