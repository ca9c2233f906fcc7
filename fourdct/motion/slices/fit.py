"""Fits a motion model to a sorted 4D CT or to cine slices (Huang et al. 2024)."""

from dataclasses import replace

import numpy as np

from fourdct.breathing.cycles import phase_at
from fourdct.data import (
    Acquisition,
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
from fourdct.motion.diagnostics import announce, check_signal
from fourdct.motion.requests import FitRequest
from fourdct.motion.result import Fit, about_mid_position, source_of
from fourdct.motion.slices.breath_prior import BreathPrior, position_weights, surrogate_count
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.slices.runs import (
    find_runs,
    in_order_of_runs,
    timeline_of_runs,
    with_blend_weights,
)
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.slices.solver import Solver, solve
from fourdct.motion.slices.timeline import find_timeline, on_scan_clock
from fourdct.motion.slices.usual_motion import as_rigid, usual_motion
from fourdct.motion.spline import without_motion
from fourdct.motion.stack import Stack, check_ct, link_to, stack_of, tissue_in
from fourdct.motion.surrogates import MAIN, SECOND, signal_and_rate, whitened
from fourdct.progress import log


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
    helical = find_runs(stack, timeline, settings.runs) if timeline.helical else None
    if helical:
        breaths = (helical.runs.max() + 1) / stack.table.shape[1]
        log.info("%s: its noise shows the seams between %.0f breaths", name, breaths)
    return fit_frames(
        scan, stack, helical or Slabs(timeline), link_to(scan, stack), signal, method, settings
    )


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
) -> Motion:
    """Fits slices whose moments are known. `signal` is on the scan's clock already."""
    name, timeline = scan.source.name, acquisition.timeline
    survey, coarsest = map(stack.near, (settings.survey_pixel_mm, settings.stages[0].pixel_mm))
    if free := method in ("free", "optimised"):
        trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
        fit = _fit_free(stack, acquisition, trace, settings)
    else:
        given = whitened(_given_surrogates(method, signal, timeline, name, settings))
        solver = Solver(timeline, without_motion(coarsest.grid, given), None, settings)
        fit = solve(stack, solver, settings)

    amplitude = body_amplitude(fit.deformation, coarsest.grid, tissue_in(coarsest))
    motion = about_mid_position(
        *(fit, acquisition, amplitude, position_weights(fit.deformation, acquisition, survey)),
        method=method,
        grid=stack.grid,
        link=link,
        source=source_of(scan),
        settings=settings,
    )
    announce(motion, name, "frame", "slices", "the change between frames")
    if fit.explained:
        _check_end_inhale(timeline, amplitude, name)
    if fit.explained and signal is not None:
        if not free:
            # The amplitude then follows the trace by construction, and cannot check it.
            amplitude = initial_surrogates(survey, timeline, settings.initial)[:, MAIN]
        check_signal(signal, amplitude, timeline)
    return motion


def _fit_free(
    stack: Stack, acquisition: Acquisition, trace: np.ndarray | None, settings: SliceSettings
) -> Fit:
    """Fits the surrogates too. `trace` has a value for each moment."""
    timeline, slice_mm = acquisition.timeline, stack.grid.spacing[2]
    guess = initial_surrogates(stack.near(settings.survey_pixel_mm), timeline, settings.initial)
    if trace is not None:
        guess[:, SECOND] = trace
    if timeline.phases is None:
        coarsest = stack.near(settings.stages[0].pixel_mm).grid
        start = without_motion(coarsest, guess[:, : surrogate_count(timeline, settings)])
        prior = BreathPrior(timeline, slice_mm, trace, settings.prior)
        return solve(stack, Solver(timeline, start, prior, settings), settings)

    phases = timeline.phases[timeline.moments_by_position[0]]
    usual, rigid = usual_motion(stack, phases, settings)
    if rigid:
        log.info("the phases show only sliding along z, as a phantom's do")
        settings = as_rigid(settings)
    guess[:, MAIN] = np.resize(usual.surrogates, timeline.count)
    runs, period = np.arange(timeline.count), None
    if isinstance(acquisition, SortedHelical):
        stack = in_order_of_runs(with_blend_weights(stack, acquisition, settings.runs), acquisition)
        runs, timeline, period = acquisition.runs, timeline_of_runs(acquisition), len(phases)

    def by_run(values: np.ndarray) -> np.ndarray:
        return np.bincount(runs, values) / np.bincount(runs)

    start = replace(usual, surrogates=by_run(guess[:, MAIN]).astype(np.float32)[:, None])
    trace = None if trace is None else by_run(trace)
    prior = BreathPrior(timeline, slice_mm, trace, settings.prior, period)
    solver = Solver(timeline, start, prior, settings, by_run(guess[:, SECOND]))
    fit = solve(stack, solver, settings, settings.rigid.first_stage if rigid else None)
    by_slice = replace(fit.deformation, surrogates=fit.deformation.surrogates[runs])
    return Fit(by_slice, fit.residuals[runs], fit.explained)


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


def _check_end_inhale(timeline: Timeline, amplitude: np.ndarray, name: str) -> None:
    if timeline.phases is None:
        return
    by_phase = np.median(amplitude.reshape(len(timeline.positions), -1), axis=0)
    if 25 < (fullest := timeline.phases[by_phase.argmax()]) < 75:
        log.warning(
            "%s: end-inhale is at %g%%, not at 0%%; the result keeps the scan's phases",
            *(name, fullest),
        )
