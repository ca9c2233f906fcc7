"""A motion model of a sorted 4D CT, cine slices (Huang et al. 2024), or helical raw data."""

from dataclasses import replace

import numpy as np

from fourdct.breathing.align import align
from fourdct.breathing.cycles import phase_at
from fourdct.breathing.spiral import Spiral, check_pitch, checked_trace
from fourdct.data import (
    Deformation,
    Image,
    Motion,
    ProjectionScan,
    ScanLink,
    Signal,
    SliceScan,
    Source,
    Timeline,
)
from fourdct.data.motion import UNGATED_METHOD
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import extreme_inhales, representative_breath
from fourdct.motion.courses import LEFTOVER, FreeCourses, course_count, regauged, visibility
from fourdct.motion.frames import Stack, pyramid, stack_of
from fourdct.motion.guess import breathing_guess
from fourdct.motion.slabs import find_timeline
from fourdct.motion.solver import STAGES, solve
from fourdct.motion.spiral_frames import frame_grid, spiral_frames
from fourdct.motion.spline import displacement
from fourdct.motion.ungated import LONGEST_TURNS, fit_ungated, turns_in_beam
from fourdct.motion.verdict import announce, check_signal
from fourdct.recon.helix import classify_helix

METHODS = ("driven", "free", "optimised", "groupwise", UNGATED_METHOD)
TISSUE_HU = -500
RATE_STEP_S = 0.2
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
) -> Motion:
    """Fits B-spline fields, a time course for each, and a motion-free reference together.

    `method` is "driven" (the courses are the signal and its rate), "free" (they come from the
    slices), "optimised" (from both) or "groupwise" (one field for each phase).

    A fan-beam scan of low pitch is fitted likewise, from the slices of each half turn. For a
    faster one the method is "conjugate", which finds how each slice moved while it was seen.
    """
    name, chosen = scan.source.name, choose_method(method, signal is not None)
    if signal is None and signal_offset is not None:
        raise OptionError("--signal-offset needs --signal")
    if not isinstance(scan, ProjectionScan):
        if chosen == UNGATED_METHOD:
            raise OptionError(f"--method {chosen} needs raw data, and {name} has slices")
        return _fit_slices(scan, None, signal, chosen, signal_offset)
    if not scan.fan_beam:
        raise DataError(
            f"{name}: is a cone-beam scan; fit its patient's 4D CT, and give this to mc-recon as "
            "--scan"
        )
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
    if stack.pixels.max() <= TISSUE_HU or stack.pixels.min() >= TISSUE_HU:
        raise DataError(
            f"{scan.source.name}: its values run from {stack.pixels.min()} to "
            f"{stack.pixels.max()}, so it is not a CT in HU, with air near -1000 and tissue near 0"
        )
    stacks = pyramid(stack, [stage.pixel_mm for stage in STAGES])
    if timeline is None:
        timeline = find_timeline(scan, stacks[1])
        if signal is not None:
            signal = _aligned(signal, signal_offset, scan, timeline, method)
    trace = None if signal is None or timeline.times is None else signal.at(timeline.times)
    if method in ("free", "optimised"):
        courses = breathing_guess(stacks[1], timeline)[:, : course_count(timeline)]
        if trace is not None:
            courses[:, 1:] = trace[:, None]
        free = FreeCourses(timeline, scan.grid.spacing[2], trace)
    else:
        courses, free = _fixed_courses(method, signal, timeline, scan.source.name), None
    fit = solve(stacks, timeline, courses, free)

    depth = _depth(fit.deformation, stacks[0])
    weights = _say_in_the_breath(fit.deformation, timeline, stacks[1])
    deformation, breath = _about_mid_position(
        fit.deformation, depth, timeline, weights, free is not None
    )
    deepest, shallowest = deformation.courses[list(extreme_inhales(depth, timeline))]
    path = scan.source.path
    link = ScanLink(stack.fingerprint(), (path.resolve(),) if path else (), None if path else scan)
    source = Source(f"the motion of {scan.source.name}", history=scan.source.history)
    motion = Motion(
        deformation,
        timeline,
        breath,
        deepest,
        shallowest,
        fit.misfit,
        fit.explained,
        method,
        scan.grid,
        link,
        source,
    )
    announce(motion, depth, scan.source.name)
    if signal is not None and fit.explained:
        seen = depth if free else breathing_guess(stacks[1], timeline)[:, 0]
        check_signal(signal, seen, timeline)
    return motion


def _aligned(
    signal: Signal, offset: float | None, scan: Image | SliceScan, timeline: Timeline, method: str
) -> Signal:
    if method == "groupwise" and timeline.phases is not None:
        raise OptionError(f"--method groupwise would ignore --signal: {scan.source.name} is sorted")
    if timeline.times is None:
        raise OptionError(
            f"{scan.source.name}: its tags do not say when each slice was taken, so no trace can "
            "be matched to it; leave out --signal"
        )
    started = scan.started if isinstance(scan, SliceScan) else scan.tags.started
    return align(signal, timeline.times, started, offset)


def _fixed_courses(method: str, signal: Signal | None, timeline: Timeline, name: str) -> np.ndarray:
    times = timeline.times
    if timeline.phases is not None and method == "groupwise":
        bins = timeline.phases
    elif signal is None or times is None:
        raise OptionError(
            f"--method groupwise needs phases: a sorted 4D CT, or --signal for {name}"
        )
    elif method == "driven":
        rate = signal.at(times + RATE_STEP_S) - signal.at(times - RATE_STEP_S)
        return np.column_stack([signal.at(times), rate])
    else:
        bins = np.rint(GROUPWISE_BINS * phase_at(signal, times)) % GROUPWISE_BINS
    # One phase is left out, because the reference is the mean of them all.
    return (bins[:, None] == np.unique(bins)[1:]).astype(float)


def _depth(deformation: Deformation, coarse: Stack) -> np.ndarray:
    """(moment): how far the body has moved in its main way of moving, in mm, inhale upward.

    On inhaling, the organs move towards the feet and the body swells.
    """
    grid, count = coarse.grid, deformation.courses.shape[1]
    tissue = np.array([coarse.level(z).mean(axis=0) > TISSUE_HU for z in range(grid.size[2])])
    if not (deformation.fields.any() and tissue.any()):
        return np.zeros(len(deformation.courses))
    fields = np.array(
        [displacement(deformation, unit, grid)[:, tissue] for unit in np.eye(count)], float
    )
    gram = np.einsum("kai,lai->kl", fields, fields) / tissue.sum()
    swings = deformation.courses - deformation.courses.mean(axis=0)
    power, modes = np.linalg.eig(np.atleast_2d(np.cov(swings.T)) @ gram)
    mode = modes[:, power.real.argmax()].real
    shape = np.tensordot(mode, fields, 1)
    _, y, x = np.nonzero(tissue)
    inward = -np.sign(x - x.mean()) * shape[0] - np.sign(y - y.mean()) * shape[1]
    sign = 1 if (shape[2] + inward).mean() >= 0 else -1
    return sign * swings @ gram @ mode / np.sqrt(mode @ gram @ mode)


def _say_in_the_breath(deformation: Deformation, timeline: Timeline, coarse: Stack) -> np.ndarray:
    """(position): one in which little moves says little about the breath that it saw."""
    if not timeline.helical:
        return visibility(deformation, timeline)
    # Single slices can trade the size of their courses against the fields', so the breath is
    # sized where an error would show most.
    return np.array([coarse.level(z).var(axis=0).mean() + 1 for z in timeline.positions[:, 0]])


def _about_mid_position(
    deformation: Deformation, depth: np.ndarray, timeline: Timeline, weights: np.ndarray, free: bool
) -> tuple[Deformation, np.ndarray]:
    """The deformation with its reference at the mean of the representative breath, and that."""
    breath = representative_breath(
        deformation.courses, depth, timeline, weights[timeline.position_of]
    )
    if free:
        breath[:, LEFTOVER:] = 0
    centre = breath.mean(axis=0)
    return regauged(deformation, centre, np.eye(len(centre))), breath - centre
