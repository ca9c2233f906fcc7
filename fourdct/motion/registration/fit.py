"""register-2d3d: a Motion from slices and a reference volume."""

import numpy as np

from fourdct.breathing.align import check_offset
from fourdct.breathing.cycles import phase_at
from fourdct.data import (
    Breaths,
    Deformation,
    Image,
    Motion,
    Registered,
    Signal,
    SliceScan,
    Timeline,
)
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import Region
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.breath import STEPS, extreme_inhales, fourier_basis, representative_breath
from fourdct.motion.diagnostics import check_signal
from fourdct.motion.registration.assemble import Measured, Splines
from fourdct.motion.registration.diagnostics import announce, check_started, failures
from fourdct.motion.registration.pairing import Pairing, pair
from fourdct.motion.registration.quadratic import Disks, on_grid
from fourdct.motion.registration.reference import for_searching
from fourdct.motion.registration.refine import refine
from fourdct.motion.registration.region import known_box
from fourdct.motion.registration.residuals import residuals
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.registration.synchronise import (
    completed,
    is_still,
    principal_axis,
    respiration_signal,
    synchronised,
)
from fourdct.motion.result import source_of
from fourdct.motion.settings import as_recorded, checked_settings
from fourdct.motion.slices.breath_prior import BreathPrior, position_weights, surrogate_count
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.slices.timeline import on_scan_clock
from fourdct.motion.stack import Stack, link_to, tissue_in
from fourdct.motion.surrogates import LEFTOVER, SECOND, with_surrogate
from fourdct.progress import log
from fourdct.threads import in_threads

METHODS = ("refined", "quadratic")
START_EVERY_MM = 12.0
"""Slices this far apart are enough for the refined method to start from."""
MOST_MODES, REFINED_MODES, MOST_HARMONICS = 8, 5, 3
ONE_BREATH_MM, MANY_BREATHS_MM = 5.0, 15.0
"""The lengths over which the fields are smoothed along z, within a position and across several."""
LEAST_FRAMES_A_BREATH = 6


def register_2d3d(
    scan: Image | SliceScan,
    reference: Image,
    signal: Signal | None = None,
    *,
    method: str = "refined",
    region: Region | None = None,
    thickness: float | None = None,
    signal_offset: float | None = None,
    settings: RegistrationSettings | None = None,
) -> Motion:
    """Registers free-breathing slices to one volume, such as a breath-hold scan.

    `method` is "quadratic" (Xu et al. 2006), or "refined", which goes on to fit the model of
    `fit_motion_model`. `region` limits the work to the surroundings of a mask, a ball (x, y, z, r)
    or a box ((x0, x1), (y0, y1), (z0, z1)) of the reference. `thickness` is the slices', in mm.
    `settings` is as in `fit_motion_model`.
    """
    if method not in METHODS:
        raise OptionError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    check_offset(signal, signal_offset)
    settings = checked_settings(settings, RegistrationSettings, scan.source.name)
    paired = pair(scan, reference, region, thickness, settings)
    stack, timeline = paired.stack, paired.timeline
    if signal is not None:
        signal = on_scan_clock(signal, signal_offset, scan, paired.whole_timeline)
        if len(timeline.positions) == 1:
            log.info(
                "%s: is only checked, as one couch position needs no trace", signal.source.name
            )
    coarse = stack.near(settings.model.survey_pixel_mm)
    measured = _measure(paired, every_slice=method == "quadratic")
    swings = completed(measured.gross(timeline.count), timeline, coarse, settings.model.initial)
    breath = None
    if is_still(coarse, timeline):
        log.warning(
            "%s: its frames differ only by noise; the patient is taken to be still",
            scan.source.name,
        )
        deformation = _by_modes(paired, measured, 0)
        if method == "refined":
            deformation = refine(stack, paired.hold, timeline, deformation, None, settings)
    elif method == "quadratic":
        deformation, breath = _as_published(paired, measured, swings, signal)
    else:
        deformation = _refined(paired, measured, swings, signal, coarse, settings)
    left = residuals(stack, paired.lungs, paired.hold, timeline, deformation, method == "refined")
    registration = Registered(
        timeline,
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
    before, after = registration.mean_residuals
    motion = Motion(
        deformation,
        registration,
        _breaths(deformation, timeline, coarse, breath, settings),
        residuals=np.bincount(paired.moments, left.after) / np.bincount(paired.moments),
        explained=float(max(1 - (after / before) ** 2, 0)) if before else 0.0,
        method=method,
        grid=scan.grid.part((paired.kept_levels, slice(None), slice(None))),
        scan=paired.link,
        source=source_of(scan),
        settings=as_recorded(settings),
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
        _with_ones(np.delete(fourier_basis(at, harmonics), harmonics, axis=1))
        for at in (turns, np.arange(STEPS) / STEPS)
    )
    fields = measured.fields(surrogates, MANY_BREATHS_MM)
    return measured.deformation(fields, measured.states(fields, surrogates), paired.set_up), breath


def _refined(
    paired: Pairing,
    measured: Measured,
    swings: np.ndarray,
    signal: Signal | None,
    coarse: Stack,
    settings: RegistrationSettings,
) -> Deformation:
    timeline = paired.timeline
    if len(timeline.positions) == 1:
        # Nothing has to be put in step, and the disks have told how deep each frame's breath is.
        start = _by_modes(paired, measured, REFINED_MODES)
        return refine(paired.stack, paired.hold, timeline, start, None, settings)
    surrogates = _with_ones(respiration_signal(swings, timeline, paired.stack.grid.spacing[2]))
    start = measured.deformation(
        measured.fields(surrogates, MANY_BREATHS_MM), surrogates, paired.set_up
    )
    if surrogate_count(timeline, settings.model) > SECOND:
        girth = initial_surrogates(coarse, timeline, settings.model.initial)[:, SECOND]
        start = with_surrogate(start, girth / (girth.std() or 1), SECOND)
    trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
    prior = BreathPrior(timeline, paired.stack.grid.spacing[2], trace, settings.model.prior)
    return refine(paired.stack, paired.hold, timeline, start, prior, settings)


def _breaths(
    deformation: Deformation,
    timeline: Timeline,
    coarse: Stack,
    usual: np.ndarray | None,
    settings: RegistrationSettings,
) -> Breaths:
    """`usual` is the representative breath, if the method has made one already."""
    states, amplitude = (
        deformation.surrogates,
        body_amplitude(deformation, coarse.grid, tissue_in(coarse)),
    )
    if usual is None and timeline.count >= LEAST_FRAMES_A_BREATH:
        weights = position_weights(deformation, timeline, coarse)[timeline.position_of]
        usual = representative_breath(states, amplitude, timeline, weights, settings.model.breath)
        if len(timeline.positions) > 1:
            # The heartbeat is no part of a breath.
            usual[:, LEFTOVER:-1] = 0
    usual = None if usual is None else usual.astype(np.float32)
    extremes = extreme_inhales(amplitude, timeline, settings.model.breath)
    return Breaths(usual, (states if usual is None else usual).mean(axis=0), *states[[*extremes]])
