"""Fits a motion model to a sorted 4D CT or to cine slices (Huang et al. 2024)."""

from dataclasses import replace

import numpy as np

from fourdct.breathing.cycles import phase_at
from fourdct.data import (
    Acquisition,
    Deformation,
    Image,
    Motion,
    ProjectionScan,
    Scan,
    ScanLink,
    Signal,
    Slabs,
    SliceScan,
    SortedHelical,
    Timeline,
)
from fourdct.errors import OptionError
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.checks.run import check_slices
from fourdct.motion.diagnostics import announce, check_signal
from fourdct.motion.requests import FitRequest
from fourdct.motion.result import Fit, about_mid_position, source_of
from fourdct.motion.slices.breath_prior import (
    BreathGroups,
    BreathPrior,
    position_weights,
    surrogate_count,
)
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.slices.moving_part import moving_part, still_around
from fourdct.motion.slices.nodules import following_nodules
from fourdct.motion.slices.pauses import bridged, paused_slices
from fourdct.motion.slices.rod import RodSolver
from fourdct.motion.slices.runs import by_runs
from fourdct.motion.slices.seams import find_runs
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.slices.solver import Solver, solve
from fourdct.motion.slices.timeline import find_timeline, on_scan_clock
from fourdct.motion.slices.usual_motion import Usual, as_rigid, ranked_frames, usual_motion
from fourdct.motion.spline import without_motion
from fourdct.motion.stack import Stack, check_ct, link_to, stack_of, tissue_in
from fourdct.motion.surrogates import MAIN, signal_and_rate, whitened
from fourdct.progress import log
from fourdct.threads import together

FREE_METHODS = ("free", "optimised")
"""Those that fit the surrogates too."""


def has_slices(scan: Scan, _: FitRequest) -> bool:
    return not isinstance(scan, ProjectionScan)


def fit_slices(scan: Image | SliceScan, request: FitRequest, settings: SliceSettings) -> Motion:
    name, method, signal = scan.source.name, request.method, request.signal
    if method == "conjugate":
        raise OptionError(f"--method {method} needs raw data, and {name} has slices")
    stack = checked_stack(scan)
    timeline = find_timeline(scan, stack.near(settings.survey_pixel_mm), settings.slabs)
    if signal is not None:
        if method == "groupwise" and timeline.phases is not None:
            raise OptionError(f"--method groupwise would ignore --signal: {name} is sorted")
        signal = on_scan_clock(signal, request.signal_offset, scan, timeline)
    has_runs, is_sorted = timeline.helical and method in FREE_METHODS, timeline.phases is not None
    helical, usual, link = together(
        lambda: find_runs(stack, timeline, settings.runs, name) if has_runs else None,
        lambda: usual_motion(stack, settings) if has_runs and is_sorted else None,
        lambda: link_to(scan, stack),
    )
    acquisition = helical or Slabs(timeline)
    motion = fit_frames(scan, stack, acquisition, link, signal, method, settings, usual)
    # It is checked here, where the coarse pixels are at hand.
    return replace(motion, check=check_slices(motion, stack))


def checked_stack(scan: Image | SliceScan) -> Stack:
    stack = stack_of(scan)
    check_ct(stack, scan.source.name)
    return stack


def fit_frames(
    scan: Scan,
    stack: Stack,
    acquisition: Acquisition,
    link: ScanLink,
    signal: Signal | None,
    method: str,
    settings: SliceSettings,
    usual: Usual | None = None,
) -> Motion:
    """Fits slices whose moments are known. `signal` is on the scan's clock already.

    `usual` is a sorted scan's `usual_motion`, if that is at hand.
    """
    name, timeline = scan.source.name, acquisition.timeline
    survey, coarsest = map(stack.near, (settings.survey_pixel_mm, settings.stages[0].pixel_mm))
    breathing = _breathing_positions(survey, acquisition)
    if free := method in FREE_METHODS:
        trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
        fit, settings = _fit_free(stack, acquisition, trace, breathing, settings, usual)
    else:
        given = whitened(_given_surrogates(method, signal, timeline, name, settings))
        solver = Solver(timeline, without_motion(coarsest.grid, given), None, settings)
        fit = solve(stack, solver, settings)

    breathing = breathing | settings.phantom
    amplitude = body_amplitude(fit.deformation, coarsest.grid, tissue_in(coarsest))
    by_slice = timeline.helical and not isinstance(acquisition, SortedHelical)
    weights = position_weights(fit.deformation, timeline, survey, by_slice or settings.phantom)
    motion = about_mid_position(
        *(fit, acquisition, amplitude, weights * breathing),
        method=method,
        grid=stack.grid,
        link=link,
        source=source_of(scan),
        settings=settings,
    )
    announce(motion, name, "frame", "slices", "the change between frames")
    if fit.explained:
        _check_end_inhale(timeline, amplitude, breathing, name)
    if fit.explained and signal is not None:
        if not free:
            # The amplitude then follows the trace by construction, and cannot check it.
            amplitude = initial_surrogates(survey, timeline, settings.initial)[:, MAIN]
        check_signal(signal, amplitude, timeline)
    return motion


def _breathing_positions(survey: Stack, acquisition: Acquisition) -> np.ndarray:
    """(couch position): false if it was scanned during a pause. Runs show their own pauses."""
    timeline = acquisition.timeline
    if isinstance(acquisition, SortedHelical) or len(timeline.positions) == 1:
        return np.ones(len(timeline.positions), bool)
    moving = np.logical_or.reduceat(~paused_slices(survey), timeline.slice_ranges[:, 0])
    return moving | (not moving.any())


def _fit_free(
    stack: Stack,
    acquisition: Acquisition,
    trace: np.ndarray | None,
    breathing: np.ndarray,
    settings: SliceSettings,
    usual: Usual | None,
) -> tuple[Fit, SliceSettings]:
    """Fits the surrogates too, and gives the settings that suited. `trace` is for each moment."""
    timeline = acquisition.timeline
    start, second, rigid = _start(stack, timeline, trace, settings, usual)
    whole, positions = stack.grid, timeline.slice_ranges
    if rigid:
        log.info("the slices show only sliding along z, as a phantom's do")
        stack, settings = moving_part(stack, settings.rigid), as_rigid(settings)
        breathing = np.ones_like(breathing)
    runs, slice_mm = np.arange(timeline.count), stack.grid.spacing[2]
    if isinstance(acquisition, SortedHelical):
        runs, groups = acquisition.runs, BreathGroups.of_runs(acquisition, settings.prior)
        stack, timeline = by_runs(stack, acquisition, settings.runs)
        settings = settings if rigid else _smoothed(settings)

        def by_run(values: np.ndarray) -> np.ndarray:
            return np.bincount(runs, values) / np.bincount(runs)

        main, second = by_run(start.surrogates[:, MAIN]), by_run(second)
        trace = None if trace is None else by_run(trace)
        # A short breath starts as a pause.
        main = (rest := np.quantile(main, 0.4)) + groups.weights * (main - rest)
        start = replace(start, surrogates=main.astype(np.float32)[:, None])
    else:
        groups = BreathGroups.of_positions(timeline, slice_mm, settings.prior, breathing)
        moving = breathing[timeline.position_of]
        exhale = start.surrogates[moving][start.surrogates[moving, MAIN].argmin()]
        start = replace(start, surrogates=np.where(moving[:, None], start.surrogates, exhale))
        second = second * moving
    prior = BreathPrior(timeline, slice_mm, trace, settings.prior, groups)
    solver = (RodSolver if rigid else Solver)(timeline, start, prior, settings, second)
    fit = solve(stack, solver, settings)
    found = fit.deformation
    if rigid:
        found = still_around(found, whole)
    elif fit.explained:
        found = following_nodules(stack, timeline, found, settings, fit.reference)
        found = bridged(found, whole, breathing.repeat(np.diff(positions).ravel()))
    by_slice = replace(found, surrogates=found.surrogates[runs])
    return Fit(by_slice, fit.residuals[runs], fit.explained), settings


def _smoothed(settings: SliceSettings) -> SliceSettings:
    lengths = zip(settings.stages, settings.runs.smooth_mm, strict=False)
    first = [replace(stage, smooth_mm=length) for stage, length in lengths]
    return replace(settings, stages=(*first, *settings.stages[len(first) :]))


def _start(
    stack: Stack,
    timeline: Timeline,
    trace: np.ndarray | None,
    settings: SliceSettings,
    known: Usual | None,
) -> tuple[Deformation, np.ndarray, bool]:
    """The first deformation, the second surrogate's first values, and whether it is a phantom."""
    survey = stack.near(settings.survey_pixel_mm)
    main, second = initial_surrogates(survey, timeline, settings.initial).T
    if timeline.phases is not None:
        usual, rigid = known or usual_motion(stack, settings)
        main = np.resize(usual.surrogates, timeline.count)
    else:
        by_depth, ranks = ranked_frames(survey, timeline, main if trace is None else trace)
        usual, rigid = usual_motion(by_depth, settings, is_wanted=False)
        if not rigid:
            surrogates = np.column_stack([main, second])[:, : surrogate_count(timeline, settings)]
            coarsest = stack.near(settings.stages[0].pixel_mm)
            return without_motion(coarsest.grid, surrogates), second, False
        levels = usual.surrogates[:, MAIN]
        main = np.interp(ranks, np.linspace(0, 1, len(levels)), levels)
    return replace(usual, surrogates=main.astype(np.float32)[:, None]), second, rigid


def _given_surrogates(
    method: str, signal: Signal | None, timeline: Timeline, name: str, settings: SliceSettings
) -> np.ndarray:
    """(moment, surrogate): those of "driven" or "groupwise", which the fit does not change."""
    times, count = timeline.times, settings.groupwise_bins
    if timeline.phases is not None and method == "groupwise":
        bins = timeline.phases
    elif signal is None or times is None:
        raise OptionError(
            f"--method groupwise needs phases: a sorted 4D CT, or --signal for {name}"
        )
    elif method == "driven":
        return signal_and_rate(signal, times)
    else:
        bins = np.rint(count * phase_at(signal, times)) % count
    # One phase is left out, because the reference is the mean of them all.
    return (bins[:, None] == np.unique(bins)[1:]).astype(float)


def _check_end_inhale(
    timeline: Timeline, amplitude: np.ndarray, breathing: np.ndarray, name: str
) -> None:
    if timeline.phases is None:
        return
    by_phase = np.median(amplitude.reshape(len(timeline.positions), -1)[breathing], axis=0)
    if 25 < (fullest := timeline.phases[by_phase.argmax()]) < 75:
        log.warning(
            "%s: end-inhale is at %g%%, not at 0%%; the result keeps the scan's phases",
            *(name, fullest),
        )
