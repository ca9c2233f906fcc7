"""Fits a motion model to a sorted 4D CT or to cine slices (Huang et al. 2024)."""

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
    Timeline,
)
from fourdct.errors import OptionError
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.diagnostics import announce, check_signal
from fourdct.motion.requests import FitRequest
from fourdct.motion.result import about_mid_position, source_of
from fourdct.motion.slices.breath_prior import BreathPrior, position_weights, surrogate_count
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.slices.solver import solve
from fourdct.motion.slices.timeline import find_timeline, on_scan_clock
from fourdct.motion.stack import Stack, check_ct, link_to, stack_of, tissue_in
from fourdct.motion.surrogates import MAIN, SECOND, signal_and_rate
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
    return fit_frames(scan, stack, Slabs(timeline), link_to(scan, stack), signal, method, settings)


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
    if method in ("free", "optimised"):
        trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
        surrogates = initial_surrogates(survey, timeline, settings.initial)
        surrogates = surrogates[:, : surrogate_count(timeline, settings)]
        if trace is not None:
            surrogates[:, SECOND:] = trace[:, None]
        prior = BreathPrior(timeline, stack.grid.spacing[2], trace, settings.prior)
    else:
        surrogates, prior = _given_surrogates(method, signal, timeline, name, settings), None
    fit = solve(stack, timeline, surrogates, prior, settings)

    amplitude = body_amplitude(fit.deformation, coarsest.grid, tissue_in(coarsest))
    motion = about_mid_position(
        *(fit, acquisition, amplitude, position_weights(fit.deformation, timeline, survey)),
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
        if prior is None:
            # The amplitude then follows the trace by construction, and cannot check it.
            amplitude = initial_surrogates(survey, timeline, settings.initial)[:, MAIN]
        check_signal(signal, amplitude, timeline)
    return motion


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
