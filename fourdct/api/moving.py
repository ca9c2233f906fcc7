"""Anything moved between the states of a motion, and the 4D dose."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.api.patient import Patient, Place
from fourdct.api.results import volumes_of
from fourdct.data import Grid, Image, Moments, Motion, Points, Structure
from fourdct.data.structures import DOSE_UNITS, SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.io.movable import PointTable, StructureSet, in_order_of_phase, read_movable
from fourdct.io.tables.paths import read_points
from fourdct.io.volumes.itk_images import from_sitk, is_sitk
from fourdct.motion.state_names import EVERY_PHASE, Window
from fourdct.motion.states import State, StateSpace, state_named, states_named
from fourdct.planning.dose import METHODS, structure_doses, summed_dose
from fourdct.planning.dose_shares import percents_of
from fourdct.planning.field import field_grid
from fourdct.planning.targets import as_points, drawn_state, name_of, own_state
from fourdct.planning.warp import warp_image, warp_points, warp_structures


def warp(
    motion: Motion,
    what: Image | Structure | Points | Sequence[Any] | np.ndarray | str | Path,
    from_state: str | None = None,
    to_state: str | None = None,
    *,
    at: Moments | None = None,
    kind: str | None = None,
    grid: Grid | None = None,
) -> Any:
    """Moves an image, a mask, a dose, structures or points from one state to others.

    `to_state` may be a list with commas, or "phases", which is the default; or `at` gives moments.
    `kind` is "image", "labels" or "dose", if the image's own values must not decide.

    An image gives an Image with a volume for each state, and points give Paths. Structures, or the
    path of an RTSTRUCT, give a list of Structures; they may know their own `from_state`.
    """
    patient, ends, thing = Patient(motion), states_named(motion, to_state, at), _read(what)
    if isinstance(thing, StructureSet):
        thing = patient.structures(thing.place, ())
    if isinstance(thing, Image):
        return moved_image(patient, thing, from_state, ends, kind, grid)
    if kind is not None:
        raise OptionError("--kind is for an image")
    if isinstance(thing, Points):
        if grid is not None:
            raise OptionError("points lie on no grid")
        return warp_points(motion, thing, start_of(motion, thing, from_state)[0], ends)
    starts, grid = (
        [drawn_state(motion, one, from_state) for one in thing],
        grid or field_grid(motion, ends[0].name),
    )
    return warp_structures(motion, thing, starts, ends, grid, tell_apart=len(ends) > 1)


def _read(what: Any) -> Any:
    if isinstance(what, str | Path):
        found = read_movable(what)
        if isinstance(found, PointTable):
            return read_points(found.content, name=found.name, strict=True)
        if isinstance(found, list) and len(found) > 1:
            raise DataError(f"{what}: holds {len(found)} doses; name one, or use sum_dose")
        return found[0] if isinstance(found, list) else found
    if isinstance(what, Structure):
        return [what]
    is_list = isinstance(what, list | tuple) and what and isinstance(what[0], Structure)
    return what if is_list else as_points(what)


def start_of(motion: Motion, thing: Image | Points, given: str | None) -> list[State]:
    if given is None and own_state(thing) is None:
        raise OptionError(
            f"the state that {name_of(thing)} shows is not known; give --from with "
            + StateSpace.of(motion).choices()
        )
    if given is None or own_state(thing):
        given = drawn_state(motion, thing, given)
    if isinstance(thing, Points):
        return [state_named(motion, given)]
    if given in EVERY_PHASE and thing.phases and len(thing.phases) > 1:
        given = ",".join(f"{phase:g}%" for phase in thing.phases)
    return states_named(motion, given)


def moved_image(
    patient: Patient,
    image: Image,
    from_state: str | None,
    ends: list[State],
    kind: str | None,
    grid: Grid | None,
) -> Image:
    starts = start_of(patient.motion, image, from_state)
    patient.check_frame(image, starts[0].name)
    if len(starts) == len(image.voxels) and patient.is_as_scanned(image):
        # As for a structure, the 50% of the scanner's own image is the scanner's.
        own = zip(starts, image.phases or (), strict=True)
        starts = [
            state_named(patient.motion, SCANNED + s.name) if s.phase == phase else s
            for s, phase in own
        ]
    moved = warp_image(patient.motion, image, starts, ends, kind, grid)
    return patient.in_frame_of(moved, ends[0].name)


def sum_dose(
    motion: Motion,
    doses: Image | Sequence[Any] | str | Path,
    to_state: str,
    *,
    phases: str | None = None,
    method: str = "interpolate",
    weights: str = "breath",
    window: str | None = None,
    grid: Grid | None = None,
) -> Image:
    """The 4D dose on one state, from a dose for each phase or from one static dose.

    `phases` lists theirs with commas, unless they say so themselves or are the usual ten. `method`
    is "interpolate" or "energy". `weights` are those of the representative "breath", or of every
    moment of the "scan". A `window` such as "40%:60%" gates the beam.
    """
    given = [doses] if isinstance(doses, Image | str | Path) else doses
    given = [from_sitk(one) if is_sitk(one) else one for one in given]
    if not given or not all(isinstance(one, Image | str | Path) for one in given):
        raise TypeError("sum_dose: `doses` takes one or more Images, or their paths")
    images, listed = read_doses(given)
    end = state_named(motion, to_state)
    return four_d_dose(Patient(motion), images, listed, phases, end, method, weights, window, grid)


def read_doses(given: Sequence[Image | Place]) -> tuple[list[Image], bool]:
    """The doses, and whether the user gave their order, as a folder does not."""
    found = [[one] if isinstance(one, Image) else read_movable(one) for one in given]
    images: list[Image] = []
    for one, read in zip(given, found, strict=True):
        if not isinstance(read, list):
            raise DataError(f"{one}: is no dose; give RTDOSE files, or images in Gy")
        images += read
    return images, len(images) == len(given)


def four_d_dose(
    patient: Patient,
    images: list[Image],
    listed: bool,
    phases: str | None,
    end: State,
    method: str,
    weights: str,
    window: str | None,
    grid: Grid | None,
) -> Image:
    motion, gate = patient.motion, None if window is None else Window.parse(window)
    if method not in METHODS:
        raise OptionError(f"a dose cannot be summed by {method!r}; choose {' or '.join(METHODS)}")
    doses = [as_dose(image.volume(n)) for image in images for n in range(len(image.voxels))]
    stated = {dose.phases[0] % 100 for dose in doses if dose.phases}
    if phases is None and len(stated) == len(doses) > 1:
        phases = ",".join(f"{phase:g}%" for phase in sorted(stated))
    states = states_named(motion, phases)
    if len(states) < 2:
        raise OptionError(
            f"a 4D dose is summed over several phases, and --from names only {phases}"
        )
    percents, one_order = percents_of(states), True
    if gate and phases is None and len(doses) == np.count_nonzero(kept := gate.holds(percents)) > 1:
        states, percents = [s for s, keep in zip(states, kept, strict=True) if keep], percents[kept]
        # Through end-inhale, the order of time is not that of the percentages.
        one_order = bool((np.diff((percents - gate.start) % 100) > 0).all())
    if len(doses) > 1:
        doses = in_order_of_phase(doses, percents.tolist(), listed, one_order)
    for dose in doses:
        patient.check_frame(dose, states[0].name)
    ct = volumes_of(patient, end.name) if method == "energy" else None
    total = summed_dose(motion, doses, states, end, weights=weights, window=gate, ct=ct, grid=grid)
    return patient.in_frame_of(total, end.name)


def as_dose(image: Image) -> Image:
    if image.voxels.min() < 0 or not image.voxels.any():
        raise DataError(f"{image.source.name}: is empty or has negative values, so it is no dose")
    return replace(image, voxels=image.voxels.astype(np.float32, copy=False), units=DOSE_UNITS)


def dose_statistics(
    motion: Motion,
    dose: Image | str | Path,
    state: str,
    target: Structure | Image,
    *,
    drawn_on: str | None = None,
) -> dict[str, Any]:
    """The `volume_ml`, `d95_gy`, `mean_gy` and `max_gy` of a target, in a dose on `state`."""
    image, *others = read_doses([dose])[0]
    if others or len(image.voxels) > 1:
        raise DataError(f"{image.source.name}: is one of several doses; give one")
    drawn, end = drawn_state(motion, target, drawn_on), state_named(motion, state)
    Patient(motion).check_frame(image, end.name)
    return structure_doses(motion, as_dose(image), end, target, drawn)
