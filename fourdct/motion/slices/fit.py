"""A motion model of a sorted 4D CT, cine slices (Huang et al. 2024), or raw data."""

from dataclasses import replace

import numpy as np

from fourdct.breathing.align import check_offset
from fourdct.breathing.cycles import phase_at
from fourdct.breathing.spiral import check_pitch, checked_trace
from fourdct.data import (
    Image,
    Motion,
    ProjectionScan,
    ScanLink,
    Signal,
    SliceScan,
    Timeline,
)
from fourdct.data.motion import UNGATED_METHOD
from fourdct.errors import OptionError
from fourdct.motion.breath import (
    breathing_depth,
    say_in_the_breath,
)
from fourdct.motion.conclusion import concluded
from fourdct.motion.cone_beam.fit import fit_cone_beam
from fourdct.motion.diagnostics import announce, check_end_inhale, check_signal
from fourdct.motion.slices.initial import breathing_guess
from fourdct.motion.slices.solver import STAGES, solve
from fourdct.motion.slices.timeline import find_timeline, on_scan_clock
from fourdct.motion.spiral.frames import frame_grid, spiral_frames
from fourdct.motion.stack import check_ct, link_to, pyramid, stack_of, tissue_in
from fourdct.motion.surrogates import FreeSurrogates, signal_and_rate, surrogate_count
from fourdct.motion.ungated.fit import LONGEST_TURNS, fit_ungated, turns_in_beam
from fourdct.recon.fan_beam.helix import classify_helix
from fourdct.recon.fan_beam.spiral import Spiral

METHODS = ("driven", "free", "optimised", "groupwise", UNGATED_METHOD)
GROUPWISE_BINS = 10


def choose_method(method: str | None, has_signal: bool) -> str:
    if method is not None and method not in METHODS:
        raise OptionError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
    if method in ("driven", "optimised") and not has_signal:
        raise OptionError(f"--method {method} needs --signal")
    if method == UNGATED_METHOD and has_signal:
        raise OptionError(f"--method {method} would ignore --signal; leave it out")
    if method == "free" and has_signal:
        raise OptionError("--method free would ignore --signal; use optimised, or leave it out")
    return method or ("optimised" if has_signal else "free")


def fit_motion_model(
    scan: Image | SliceScan | ProjectionScan,
    signal: Signal | None = None,
    *,
    method: str | None = None,
    signal_offset: float | None = None,
    reference: Image | None = None,
) -> Motion:
    """Fits B-spline fields, a surrogate for each, and a motion-free reference together.

    `method` is "driven" (the surrogates are the signal and its rate), "free" (they come from the
    slices), "optimised" (from both) or "groupwise" (one field for each phase).

    A fan-beam scan of low pitch is fitted likewise, from the slices of each half turn. For a
    faster one the method is "conjugate", which finds how each slice moved while it was seen.

    A cone-beam scan is fitted to its views, with a state for each. Its patient's planning CT may
    be given as `reference`.
    """
    name, chosen = scan.source.name, choose_method(method, signal is not None)
    check_offset(signal, signal_offset)
    if isinstance(scan, ProjectionScan) and not scan.fan_beam:
        return fit_cone_beam(scan, signal, chosen, signal_offset, reference)
    if reference is not None:
        raise OptionError(
            f"--reference is for a cone-beam scan, which {name} is not; see register-2d3d"
        )
    if not isinstance(scan, ProjectionScan):
        if chosen == UNGATED_METHOD:
            raise OptionError(f"--method {chosen} needs raw data, and {name} has slices")
        return _fit_slices(scan, None, signal, chosen, signal_offset)
    helix = classify_helix(scan.geometry, name)
    fast = not helix.feed or turns_in_beam(helix) <= LONGEST_TURNS
    if chosen == UNGATED_METHOD or (fast and method is None and signal is None):
        return fit_ungated(scan, helix)
    spiral = Spiral.of(scan)
    check_pitch(spiral)
    if signal is not None:
        signal = checked_trace(scan, spiral, signal, signal_offset)
    frames, timeline = spiral_frames(scan, spiral, frame_grid(scan, spiral))
    return replace(_fit_slices(frames, timeline, signal, chosen, None), scan=ScanLink.to(scan))


def _fit_slices(
    scan: Image | SliceScan,
    timeline: Timeline | None,
    signal: Signal | None,
    method: str,
    signal_offset: float | None,
) -> Motion:
    """If the `timeline` is given, the signal is on its clock already."""
    stack = stack_of(scan)
    check_ct(stack, scan.source.name)
    stacks = pyramid(stack, [stage.pixel_mm for stage in STAGES])
    if timeline is None:
        timeline = find_timeline(scan, stacks[1])
        if signal is not None:
            if method == "groupwise" and timeline.phases is not None:
                raise OptionError(
                    f"--method groupwise would ignore --signal: {scan.source.name} is sorted"
                )
            signal = on_scan_clock(signal, signal_offset, scan, timeline)
    trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
    if method in ("free", "optimised"):
        surrogates = breathing_guess(stacks[1], timeline)[:, : surrogate_count(timeline)]
        if trace is not None:
            surrogates[:, 1:] = trace[:, None]
        free = FreeSurrogates(timeline, scan.grid.spacing[2], trace)
    else:
        surrogates, free = _fixed_surrogates(method, signal, timeline, scan.source.name), None
    fit = solve(stacks, timeline, surrogates, free)

    depth = breathing_depth(fit.deformation, stacks[0].grid, tissue_in(stacks[0]))
    weights = say_in_the_breath(fit.deformation, timeline, stacks[1])
    link = link_to(scan, stack)
    motion = concluded(fit, depth, timeline, weights, method, scan.grid, link, scan.source)
    announce(motion, scan.source.name)
    check_end_inhale(motion, depth, scan.source.name)
    if signal is not None and fit.explained:
        seen = depth if free else breathing_guess(stacks[1], timeline)[:, 0]
        check_signal(signal, seen, timeline)
    return motion


def _fixed_surrogates(
    method: str, signal: Signal | None, timeline: Timeline, name: str
) -> np.ndarray:
    times = timeline.times
    if timeline.phases is not None and method == "groupwise":
        bins = timeline.phases
    elif signal is None or times is None:
        raise OptionError(
            f"--method groupwise needs phases: a sorted 4D CT, or --signal for {name}"
        )
    elif method == "driven":
        return signal_and_rate(signal, times)
    else:
        bins = np.rint(GROUPWISE_BINS * phase_at(signal, times)) % GROUPWISE_BINS
    # One phase is left out, because the reference is the mean of them all.
    return (bins[:, None] == np.unique(bins)[1:]).astype(float)
