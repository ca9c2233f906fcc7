"""A target in the scan's own slices and in the result, beside the model's path."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fourdct.data import Image, Motion, ProjectionScan, Scan
from fourdct.data.boxes import box_of, describe_box, in_box, widened
from fourdct.data.check import Check, Finding, TargetPhase
from fourdct.data.grid import Triple
from fourdct.errors import DataError
from fourdct.metrics.masks import mask_places
from fourdct.metrics.target import Sighting, find_target
from fourdct.motion.breath import phases_apart
from fourdct.motion.checks.frames import fitted_part
from fourdct.motion.checks.registered import make_a_volume, slice_thickness
from fourdct.motion.checks.run import worst_first
from fourdct.motion.inverse import inverse_at
from fourdct.motion.phase_sorting import as_phases
from fourdct.motion.spline import displacement_at
from fourdct.motion.states import checked_breaths, choose_states
from fourdct.motion.verdict import findings_in
from fourdct.progress import quietly

AROUND_MM = 100.0
"""So much of the result is needed about the place that is given."""
MISS_MM, MOST_VOLUME_RATIO = 2.0, 1.3
"""The second is between a phase of the result and the median of the scan."""


def with_target(
    check: Check, motion: Motion, scan: Scan, result_on: Callable[..., Image], start: Triple | Image
) -> Check:
    """Adds the target's table and findings. `result_on(grid=)` gives the representative breath."""
    places = mask_places(start) if isinstance(start, Image) else np.array([start], float)
    if not in_box(places.mean(axis=0), motion.reference_grid.box):
        raise DataError(f"{motion.source.name}: the target lies outside {motion.reference_grid}")
    if not has_phases(motion, scan):
        unchecked = "the target, as the scan shows no volume through a whole breath"
        return replace(check, not_checked=(*check.not_checked, unchecked))
    if motion.registration:
        start, places = _among_slices(motion, start, places)
    grid = motion.image_grid
    grid = grid.part(grid.within(widened(box_of(places.T), AROUND_MM)))
    with quietly():
        result = result_on(grid=grid)
    return _compared(
        check, motion, *as_phases(motion, fitted_part(motion, scan), grid), result, start
    )


def has_phases(motion: Motion, scan: Scan) -> bool:
    """Whether the scan can be sorted into volumes of the representative breath."""
    if motion.representative_breath is None:
        return False
    if isinstance(scan, ProjectionScan) or motion.registration is None:
        return True
    return make_a_volume(motion.grid, slice_thickness(motion, scan))


def _among_slices(
    motion: Motion, start: Triple | Image, places: np.ndarray
) -> tuple[Triple | Image, np.ndarray]:
    """Takes a target from a registration's reference to the slices' mid-position."""
    deformation, centre = motion.deformation, places.mean(axis=0, keepdims=True)
    field = np.tensordot(checked_breaths(motion).mid_position, deformation.fields, 1)
    (moved,), _ = inverse_at(field, deformation.control_grid, centre, centre)
    if not in_box(moved, motion.known_box):
        raise DataError(
            f"{motion.source.name}: the target lies outside its slices, which are at "
            f"{describe_box(motion.known_box)}"
        )
    shift = moved - centre[0]
    if isinstance(start, Image):
        grid = replace(start.grid, origin=tuple(start.grid.origin + shift))
        return replace(start, grid=grid), places + shift
    return _triple(moved), places + shift


def _compared(
    check: Check,
    motion: Motion,
    scanned: Image,
    scan_states: np.ndarray,
    result: Image,
    start: Triple | Image,
) -> Check:
    states, deformation = choose_states(motion), motion.deformation
    assert scanned.phases is not None and states.phases is not None
    in_scan = find_target(scanned, start)
    try:
        in_result = find_target(result, start)
    except DataError:
        in_result = [None] * len(result.voxels)

    def field(state: np.ndarray) -> np.ndarray:
        return np.tensordot(state, deformation.fields, 1)

    def tissue(place: np.ndarray, state: np.ndarray) -> np.ndarray:
        return place + displacement_at(field(state), deformation.control_grid, place[None])[0]

    def modelled(state: np.ndarray) -> np.ndarray:
        return inverse_at(field(state), deformation.control_grid, home[None], home[None])[0][0]

    z, seen_in = scanned.grid.centres(2), {}
    for index, found in enumerate(in_scan):
        if found:
            near = np.abs(z - found.centre[2]) <= max(found.surface.radius, scanned.grid.spacing[2])
            seen_in[index] = found, scan_states[near, index].mean(axis=0)
    if not seen_in:
        raise DataError(f"{scanned.source.name}: shows the target in no phase; give its contour")
    sure = [pair for pair in seen_in.values() if not pair[0].doubt] or seen_in.values()
    home = np.median([tissue(found.centre, state) for found, state in sure], axis=0)
    rows = []
    for phase, state, made in zip(states.phases, states.values, in_result, strict=True):
        apart = phases_apart(scanned.phases, phase)
        found, then = seen_in.get(int(apart.argmin()), (None, state))
        columns = *_measured(found, modelled(then)), *_measured(made, place := modelled(state))
        rows.append(TargetPhase(phase, *columns, _triple(place)))
    radius = np.median([found.surface.radius for found, _ in sure])
    box = widened(box_of(np.transpose([row.model_centre for row in rows])), radius)
    found_here = [*check.findings, *_findings(rows, box)]
    for note in dict.fromkeys(f.message for f in findings_in(check, box) if f.severity == "note"):
        message = f"it lies at a note: {note}"
        found_here.append(Finding.in_box("target", "review", box, message))
    return replace(check, findings=worst_first(found_here), target=tuple(rows))


def _triple(place: np.ndarray) -> Triple:
    x, y, z = place.round(2).tolist()
    return x, y, z


def _measured(
    found: Sighting | None, expected: np.ndarray
) -> tuple[Triple | None, float | None, str, float | None]:
    if found is None:
        return None, None, "not found", None
    miss = round(float(np.linalg.norm(found.centre - expected)), 2)
    return _triple(found.centre), round(float(found.volume_ml), 3), found.doubt, miss


def _findings(rows: list[TargetPhase], box: np.ndarray) -> list[Finding]:
    sure = [row for row in rows if not row.scan_doubt]
    off = [row for row in sure if (row.scan_miss_mm or 0) > MISS_MM]
    usual = np.median([row.scan_volume_ml or np.nan for row in sure] or [np.nan])
    doubts = {
        # A sorting artifact can move it in one phase.
        f"the scan has it over {MISS_MM:g} mm from the model's path": off * (len(off) > 1),
        f"the result has it over {MISS_MM:g} mm from the model's path": [
            row for row in rows if (row.result_miss_mm or 0) > MISS_MM
        ],
        "it is not surely found in the result": [row for row in rows if row.result_doubt],
        "it is surely found in under half of the scan's phases": [
            row for row in rows if row.scan_doubt and 2 * len(sure) < len(rows)
        ],
        "its volume in the result is unlike that in the scan": [
            row
            for row in rows
            if abs(np.log((row.result_volume_ml or usual) / usual)) > np.log(MOST_VOLUME_RATIO)
        ],
    }
    return [
        Finding.in_box("target", "review", box, message, phases=tuple(row.phase for row in which))
        for message, which in doubts.items()
        if which
    ]
