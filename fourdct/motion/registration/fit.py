"""register-2d3d: a Motion from slices and a reference volume."""

import numpy as np

from fourdct.breathing.align import check_offset
from fourdct.breathing.cycles import phase_at
from fourdct.data import (
    Deformation,
    Image,
    Motion,
    Registration,
    Signal,
    SliceScan,
    Source,
    Timeline,
)
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import Region
from fourdct.motion.breath import (
    STEPS,
    breathing_depth,
    extreme_inhales,
    representative_breath,
    say_in_the_breath,
    waves,
)
from fourdct.motion.diagnostics import check_signal
from fourdct.motion.registration.assemble import Measured, Splines
from fourdct.motion.registration.diagnostics import announce, check_started, failures
from fourdct.motion.registration.pairing import Pairing, pair
from fourdct.motion.registration.quadratic import Disks, on_grid
from fourdct.motion.registration.reference import for_searching
from fourdct.motion.registration.refine import refine
from fourdct.motion.registration.region import known_box
from fourdct.motion.registration.residuals import residuals
from fourdct.motion.registration.synchronise import (
    completed,
    is_still,
    principal_axis,
    respiration_signal,
    synchronised,
)
from fourdct.motion.slices.initial import breathing_guess
from fourdct.motion.slices.timeline import on_scan_clock
from fourdct.motion.stack import Stack, link_to, pyramid, tissue_in
from fourdct.motion.surrogates import (
    LEFTOVER,
    SECOND,
    FreeSurrogates,
    surrogate_count,
    with_surrogate,
)
from fourdct.progress import log
from fourdct.threads import in_threads

METHODS = ("refined", "quadratic")
START_EVERY_MM = 12.0
"""Slices this far apart are enough for the refined method to start from."""
MOST_MODES, REFINED_MODES, MOST_HARMONICS = 8, 5, 3
ONE_BREATH_MM, MANY_BREATHS_MM = 5.0, 15.0
"""The lengths over which the fields are smoothed along z, within a position and across several."""
LEAST_FRAMES_A_BREATH = 6
COARSE_PIXEL_MM = 4.0


def register_2d3d(
    scan: Image | SliceScan,
    reference: Image,
    signal: Signal | None = None,
    *,
    method: str = "refined",
    region: Region | None = None,
    thickness: float | None = None,
    signal_offset: float | None = None,
) -> Motion:
    """Registers free-breathing slices to one volume, such as a breath-hold scan.

    `method` is "quadratic" (Xu et al. 2006), or "refined", which goes on to fit the model of
    `fit_motion_model`. `region` limits the work to the surroundings of a mask, a ball (x, y, z, r)
    or a box ((x0, x1), (y0, y1), (z0, z1)) of the reference. `thickness` is the slices', in mm.
    """
    if method not in METHODS:
        raise OptionError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    check_offset(signal, signal_offset)
    paired = pair(scan, reference, region, thickness)
    stack, timeline = paired.stack, paired.timeline
    if signal is not None:
        signal = on_scan_clock(signal, signal_offset, scan, paired.whole_timeline)
        if len(timeline.positions) == 1:
            log.info(
                "%s: is only checked, as one couch position needs no trace", signal.source.name
            )
    coarse = pyramid(stack, [COARSE_PIXEL_MM])[0]
    measured = _measure(paired, every_slice=method == "quadratic")
    swings = completed(measured.gross(timeline.count), timeline, coarse)
    breath = None
    if is_still(coarse, timeline):
        log.warning(
            "%s: its frames differ only by noise; the patient is taken to be still",
            scan.source.name,
        )
        deformation = _by_modes(paired, measured, 0)
        if method == "refined":
            deformation = refine(stack, paired.hold, timeline, deformation, None)
    elif method == "quadratic":
        deformation, breath = _as_published(paired, measured, swings, signal)
    else:
        deformation = _refined(paired, measured, swings, signal, coarse)
    left = residuals(stack, paired.lungs, paired.hold, timeline, deformation, method == "refined")
    registration = Registration(
        link_to(reference, paired.reference),
        reference.grid,
        known_box(stack.grid, paired.hold.thickness),
        paired.moments,
        stack.grid.centres(2)[paired.levels],
        left.before,
        left.after,
        left.in_lung,
        failures(left, paired.names, lungs_only=method == "quadratic"),
    )
    depth = breathing_depth(deformation, coarse.grid, tissue_in(coarse))
    if breath is None:
        breath = _breath(deformation, depth, timeline, coarse)
    deepest, shallowest = deformation.surrogates[list(extreme_inhales(depth, timeline))]
    before, after = registration.mean_residuals
    motion = Motion(
        deformation,
        timeline,
        breath.astype(np.float32),
        deepest,
        shallowest,
        np.bincount(paired.moments, left.after) / np.bincount(paired.moments),
        float(max(1 - (after / before) ** 2, 0)) if before else 0.0,
        method,
        scan.grid.part((paired.kept_levels, slice(None), slice(None))),
        paired.link,
        Source(f"the motion of {scan.source.name}", history=scan.source.history),
        registration,
    )
    announce(motion, paired.names)
    if signal is not None and timeline.count >= LEAST_FRAMES_A_BREATH:
        check_signal(signal, swings @ principal_axis(swings), timeline)
    return motion


def _measure(paired: Pairing, every_slice: bool) -> Measured:
    stack, grid, wanted = paired.stack, paired.stack.grid, paired.lungs.any(axis=(1, 2))
    if not wanted.any():
        raise DataError(
            f"{paired.names[0]}: has no lung in the part that is registered, and the registration "
            "starts from the lung's vessels"
        )
    if not every_slice:
        stack, chosen = for_searching(stack), []
        for low, high, _, _ in paired.timeline.slabs:
            count = max(round((high - low) * grid.spacing[2] / START_EVERY_MM), 1)
            chosen += [int(low + (high - low) * (part + 0.5) / count) for part in range(count)]
        wanted &= np.isin(paired.levels, chosen)
    disks = Disks(stack, paired.hold, paired.set_up)
    splines, found = Splines(disks.nodes, grid), {}

    def register(index: int) -> None:
        lungs = on_grid(paired.lungs[index], grid, stack.grid)
        if field := disks.register(paired.levels[index], index, lungs):
            found[index] = splines.of(field)

    in_threads(register, np.flatnonzero(wanted).tolist())
    indices = sorted(found)
    check_started(paired.names, np.isin(np.flatnonzero(wanted), indices))
    coefficients, cover = (np.array([found[index][part] for index in indices]) for part in (0, 1))
    z = grid.centres(2)[paired.levels[indices]]
    return Measured(coefficients, cover, z, paired.moments[indices], splines.control_grid)


def _with_ones(surrogates: np.ndarray) -> np.ndarray:
    return np.column_stack([surrogates, np.ones(len(surrogates))])


def _by_modes(paired: Pairing, measured: Measured, most: int) -> Deformation:
    surrogates = _with_ones(measured.modes(paired.timeline.count, most))
    return measured.deformation(
        measured.fields(surrogates, ONE_BREATH_MM), surrogates, paired.set_up
    )


def _as_published(
    paired: Pairing, measured: Measured, swings: np.ndarray, signal: Signal | None
) -> tuple[Deformation, np.ndarray | None]:
    """With the paper's average breath, if there were several positions to put in step."""
    timeline = paired.timeline
    if len(timeline.positions) == 1:
        return _by_modes(paired, measured, MOST_MODES), None
    if timeline.phases is not None:
        turns = timeline.phases / 100
    elif signal is not None and timeline.times is not None:
        turns = phase_at(signal, timeline.times)
    else:
        turns = synchronised(swings, timeline)
    harmonics = int(
        np.clip((np.median(np.diff(timeline.positions[:, 2:])) - 1) // 2, 1, MOST_HARMONICS)
    )
    surrogates, breath = (
        _with_ones(np.delete(waves(at, harmonics), harmonics, axis=1))
        for at in (turns, np.arange(STEPS) / STEPS)
    )
    fields = measured.fields(surrogates, MANY_BREATHS_MM)
    return measured.deformation(fields, measured.states(fields, surrogates), paired.set_up), breath


def _refined(
    paired: Pairing, measured: Measured, swings: np.ndarray, signal: Signal | None, coarse: Stack
) -> Deformation:
    timeline = paired.timeline
    if len(timeline.positions) == 1:
        # Nothing has to be put in step, and the disks have told how deep each frame's breath is.
        start = _by_modes(paired, measured, REFINED_MODES)
        return refine(paired.stack, paired.hold, timeline, start, None)
    surrogates = _with_ones(respiration_signal(swings, timeline, paired.stack.grid.spacing[2]))
    start = measured.deformation(
        measured.fields(surrogates, MANY_BREATHS_MM), surrogates, paired.set_up
    )
    if surrogate_count(timeline) > SECOND:
        girth = breathing_guess(coarse, timeline)[:, SECOND]
        start = with_surrogate(start, girth / (girth.std() or 1), SECOND)
    trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
    free = FreeSurrogates(timeline, paired.stack.grid.spacing[2], trace, fixed=True)
    return refine(paired.stack, paired.hold, timeline, start, free)


def _breath(
    deformation: Deformation, depth: np.ndarray, timeline: Timeline, coarse: Stack
) -> np.ndarray:
    surrogates = deformation.surrogates
    if timeline.count < LEAST_FRAMES_A_BREATH:
        return surrogates.mean(axis=0, keepdims=True)
    weights = say_in_the_breath(deformation, timeline, coarse)[timeline.position_of]
    breath = representative_breath(surrogates, depth, timeline, weights)
    if len(timeline.positions) > 1:
        breath[:, LEFTOVER:-1] = 0
    return breath
