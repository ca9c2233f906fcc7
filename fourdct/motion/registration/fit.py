"""register-2d3d: a Motion from slices and a reference volume."""

from dataclasses import replace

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
from fourdct.motion.checks.registered import slice_thickness
from fourdct.motion.checks.run import check_registration
from fourdct.motion.diagnostics import check_signal
from fourdct.motion.registration.assemble import InPlaneSplines, RegisteredSlices
from fourdct.motion.registration.diagnostics import announce, check_matched, failed_slices
from fourdct.motion.registration.inputs import Inputs, prepare_inputs
from fourdct.motion.registration.lungs import coarser_labels, stack_lungs
from fourdct.motion.registration.quadratic import DiskRegistration
from fourdct.motion.registration.refine import refine
from fourdct.motion.registration.region import known_box
from fourdct.motion.registration.residuals import slice_residuals
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.registration.synchronise import (
    centred_displacements,
    is_still,
    lung_mode,
    respiration_signal,
    synchronised_phases,
    with_stand_ins,
)
from fourdct.motion.result import source_of
from fourdct.motion.settings import as_recorded, checked_settings
from fourdct.motion.slices.breath_prior import BreathPrior, position_weights, surrogate_count
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.slices.timeline import on_scan_clock
from fourdct.motion.stack import Stack, tissue_in
from fourdct.motion.surrogates import LEFTOVER, MAIN, SECOND, with_surrogate
from fourdct.motion.verdict import announce_check
from fourdct.progress import log
from fourdct.threads import in_threads

METHODS = ("refined", "quadratic")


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
    inputs = prepare_inputs(scan, reference, region, thickness, settings)
    stack, timeline, refined = inputs.stack, inputs.timeline, method == "refined"
    if signal is not None:
        signal = on_scan_clock(signal, signal_offset, scan, inputs.whole_timeline)
        if len(timeline.positions) == 1:
            log.info(
                "%s: is only checked, as one couch position needs no trace", signal.source.name
            )
    lungs, survey = stack_lungs(stack, settings.lungs), stack.near(settings.model.survey_pixel_mm)
    slices = _register_slices(inputs, lungs, not refined, settings)
    if refined and len(timeline.positions) == 1:
        # Resampling planes that no slice shows would take longer than registering a few slices.
        reach = settings.search.beyond_disks_mm + stack.grid.spacing[2] * stack.grid.size[2] / 2
        near = inputs.reference.between(slices.z_range() + np.array([-reach, reach]))
        inputs = replace(inputs, reference=near)
    deformation, breath, displacements = _fit(inputs, slices, survey, signal, refined, settings)
    residuals = slice_residuals(inputs, lungs, deformation, refined, settings)
    registration = Registered(
        timeline,
        inputs.reference_link,
        reference.grid,
        known_box(stack.grid, inputs.reference.thickness, settings.region),
        inputs.moments,
        stack.grid.centres(2)[inputs.z_indices],
        residuals.before,
        residuals.after,
        residuals.in_lung,
        failed_slices(residuals, inputs.names, refined, settings.failure),
    )
    before, after = registration.mean_residuals
    motion = Motion(
        deformation,
        registration,
        _breaths(deformation, timeline, survey, breath, settings),
        residuals=np.bincount(inputs.moments, residuals.after) / np.bincount(inputs.moments),
        explained=float(max(1 - (after / before) ** 2, 0)) if before else 0.0,
        method=method,
        grid=inputs.grid,
        scan=inputs.scan_link,
        source=source_of(scan),
        settings=as_recorded(settings),
    )
    announce(motion, inputs.names, settings.failure)
    if signal is not None and timeline.count >= settings.least_breath_frames:
        check_signal(signal, lung_mode(displacements).amplitude(displacements), timeline)
    check = check_registration(motion, stack, inputs.whole_reference, slice_thickness(motion, scan))
    announce_check(check, scan.source.name)
    return replace(motion, check=check)


def _register_slices(
    inputs: Inputs, lungs: np.ndarray, every_slice: bool, settings: RegistrationSettings
) -> RegisteredSlices:
    """Matches the disks of every slice with lung; or of a few in each slab, on coarser pixels."""
    stack, grid, wanted = inputs.stack, inputs.stack.grid, lungs.any(axis=(1, 2))
    if not wanted.any():
        raise DataError(
            f"{inputs.names[0]}: has no lung in the part that is registered, and the registration "
            "starts from the lung's vessels"
        )
    if not every_slice:
        stack, chosen = stack.near(settings.search.pixel_mm), []
        for low, high in inputs.timeline.slice_ranges:
            count = max(round((high - low) * grid.spacing[2] / settings.disks.start_every_mm), 1)
            chosen += [int(low + (high - low) * (part + 0.5) / count) for part in range(count)]
        wanted &= np.isin(inputs.z_indices, chosen)
    disks = DiskRegistration(stack, inputs.reference, inputs.set_up, settings)
    splines, found = InPlaneSplines(disks.nodes, grid, settings.assembly), {}

    def register(index: int) -> None:
        labels = coarser_labels(lungs[index], grid, stack.grid)
        if field := disks.register(inputs.z_indices[index], index, labels):
            found[index] = splines.fit(field)

    in_threads(register, np.flatnonzero(wanted).tolist())
    indices = sorted(found)
    check_matched(inputs.names, np.isin(np.flatnonzero(wanted), indices), settings.failure)
    coefficients, coverage = map(np.array, zip(*(found[index] for index in indices), strict=True))
    return RegisteredSlices(
        coefficients,
        coverage,
        grid.centres(2)[inputs.z_indices[indices]],
        inputs.moments[indices],
        inputs.timeline.count,
        splines.control_grid,
        inputs.set_up,
        settings.assembly,
    )


def _fit(
    inputs: Inputs,
    slices: RegisteredSlices,
    survey: Stack,
    signal: Signal | None,
    refined: bool,
    settings: RegistrationSettings,
) -> tuple[Deformation, np.ndarray | None, np.ndarray]:
    """The deformation, the paper's average breath if it made one, and the lungs' displacements."""
    stack, timeline, assembly = inputs.stack, inputs.timeline, settings.assembly
    in_step, several = settings.synchronisation, len(timeline.positions) > 1
    displacements, registered = centred_displacements(
        slices.mean_displacements(), timeline, in_step
    )
    if several:
        initial = initial_surrogates(survey, timeline, settings.model.initial)
        displacements, measured = with_stand_ins(
            displacements, registered, initial[:, MAIN], timeline, in_step
        )
    if still := is_still(survey, timeline, in_step):
        log.warning(
            "%s: its frames differ only by noise; the patient is taken to be still", inputs.names[0]
        )
    breath = prior = None
    if still or not several:
        # Nothing has to be put in step, and the disks have told how deep each frame's breath is.
        count = 0 if still else assembly.refined_components if refined else assembly.components
        surrogates = _with_ones(slices.principal_components(count))
        deformation = slices.deformation(surrogates, assembly.one_position_smooth_mm)
    elif refined:
        main = respiration_signal(displacements, measured, timeline, stack.grid.spacing[2], in_step)
        deformation = slices.deformation(_with_ones(main), assembly.smooth_mm)
        if surrogate_count(timeline, settings.model) > SECOND:
            second = initial[:, SECOND]
            deformation = with_surrogate(deformation, second / (second.std() or 1), SECOND)
        trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
        prior = BreathPrior(timeline, stack.grid.spacing[2], trace, settings.model.prior)
    else:
        surrogates, breath = _fourier_surrogates(timeline, displacements, signal, settings)
        deformation = slices.deformation(surrogates, assembly.smooth_mm, refit_surrogates=True)
    starts = [slices.sliding(deformation), deformation]
    if not refined:
        return starts[0], breath, displacements
    deformation = refine(stack, inputs.reference, timeline, starts, prior, settings)
    return deformation, breath, displacements


def _with_ones(surrogates: np.ndarray) -> np.ndarray:
    return np.column_stack([surrogates, np.ones(len(surrogates))])


def _fourier_surrogates(
    timeline: Timeline,
    displacements: np.ndarray,
    signal: Signal | None,
    settings: RegistrationSettings,
) -> tuple[np.ndarray, np.ndarray]:
    """The harmonics of the phase, then a 1: at each moment, and along the average breath."""
    if timeline.phases is not None:
        phases = timeline.phases / 100
    elif signal is not None and timeline.times is not None:
        phases = phase_at(signal, timeline.times)
    else:
        phases = synchronised_phases(displacements, timeline, settings.synchronisation)
    resolved = (np.median(timeline.frame_counts) - 1) // 2
    harmonics = int(np.clip(resolved, 1, settings.assembly.most_harmonics))
    surrogates, breath = (
        _with_ones(np.delete(fourier_basis(at, harmonics), harmonics, axis=1))
        for at in (phases, np.arange(STEPS) / STEPS)
    )
    return surrogates, breath


def _breaths(
    deformation: Deformation,
    timeline: Timeline,
    survey: Stack,
    breath: np.ndarray | None,
    settings: RegistrationSettings,
) -> Breaths:
    """Finds the extreme inhales, and a representative `breath` unless the method has made one."""
    states = deformation.surrogates
    amplitude = body_amplitude(deformation, survey.grid, tissue_in(survey))
    if breath is None and timeline.count >= settings.least_breath_frames:
        weights = position_weights(deformation, timeline, survey, timeline.helical)
        weights = weights[timeline.position_of]
        breath = representative_breath(states, amplitude, timeline, weights, settings.model.breath)
        if len(timeline.positions) > 1:
            # The heartbeat is no part of a breath.
            breath[:, LEFTOVER:-1] = 0
    breath = None if breath is None else breath.astype(np.float32)
    mid_position = (states if breath is None else breath).mean(axis=0)
    extremes = extreme_inhales(amplitude, timeline, settings.model.breath)
    return Breaths(breath, mid_position, *states[[*extremes]])
