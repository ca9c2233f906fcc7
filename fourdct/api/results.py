"""What is made from a motion and its scan, which the motion finds unless it is given."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.api.patient import Patient
from fourdct.data import Check, Grid, Image, Moments, Motion, Points, Scan, Structure
from fourdct.data.structures import SCANNED
from fourdct.errors import OptionError
from fourdct.io.linked import read_linked_reference, read_linked_scan
from fourdct.motion import methods
from fourdct.planning.lungs import ventilation_map
from fourdct.planning.paths import in_reference
from fourdct.planning.signed_distance import as_mask
from fourdct.planning.targets import as_points, own_state


def _scan_of(motion: Motion, scan: Scan | str | Path | None) -> Scan:
    return scan if isinstance(scan, Scan) else read_linked_scan(motion, scan)


def _reference_of(motion: Motion, reference: Image | str | Path | None) -> Image | None:
    if isinstance(reference, Image):
        return reference
    if motion.registration:
        return read_linked_reference(motion, reference)
    if reference:
        raise OptionError(f"{motion.source.name} is not a registration, so it has no reference")
    return None


def mc_recon(
    motion: Motion,
    scan: Scan | str | Path | None = None,
    *,
    reference: Image | str | Path | None = None,
    at: Moments | None = None,
    state: str | None = None,
    bins: int | None = None,
    grid: Grid | None = None,
    **options: Any,
) -> Image:
    scan, held = _scan_of(motion, scan), _reference_of(motion, reference)
    return methods.mc_recon(
        motion, scan, reference=held, at=at, state=state, bins=bins, grid=grid, **options
    )


mc_recon.__doc__ = methods.mc_recon.__doc__


def check(
    motion: Motion,
    scan: Scan | str | Path | None = None,
    target: Structure | Image | Points | Sequence[float] | np.ndarray | None = None,
    *,
    drawn_on: str | None = None,
    reference: Image | str | Path | None = None,
) -> Check:
    """Checks a motion afresh against its scan, and measures a `target` in both.

    The target is a structure, a mask or a point near a tumour, in any phase or in `drawn_on`.
    """
    if target is None and drawn_on is not None:
        raise OptionError("--drawn-on needs a target")
    start: Any = None
    if target is not None:
        start = as_points(target)
        # A set-up shift lies between a registration's reference and the states of its slices.
        if drawn_on is not None or (motion.registration and own_state(start)):
            start = in_reference(motion, start, drawn_on)
    if isinstance(start, Points):
        if len(start.places) > 1:
            raise OptionError(f"{start.name}: has {len(start.places)} points; give one")
        start = tuple(start.places[0])
    elif isinstance(start, Structure):
        start = as_mask(start, motion.image_grid)
    scan, held = _scan_of(motion, scan), _reference_of(motion, reference)
    return methods.check_motion(motion, scan, start, reference=held)


def volumes_of(patient: Patient, states: str, grid: Grid | None = None) -> Image:
    """One volume for each state of a list, of which some may be the scanner's own phases."""

    def made(names: str) -> Image:
        return mc_recon(
            patient.motion, patient.scan, reference=patient.reference, state=names, grid=grid
        )

    if SCANNED not in states:
        return made(states)
    each = [made(name) for name in states.split(",")]
    voxels = np.concatenate([image.voxels for image in each])
    return Image(voxels, each[0].grid, labels=tuple(image.names[0] for image in each))


def ventilation(
    motion: Motion,
    fixed: str = "50%",
    moving: str = "0%",
    *,
    method: str = "jacobian",
    grid: Grid | None = None,
) -> Image:
    """Each voxel's gain of volume over its own volume, in the lungs of the `fixed` state.

    `method` is "jacobian" or "density". Times the volume of a voxel, it sums to the lungs' change.
    """
    return ventilation_map(
        motion, fixed, moving, method, partial(volumes_of, Patient(motion)), grid
    )
