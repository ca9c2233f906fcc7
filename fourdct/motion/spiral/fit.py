"""Fits the slice model to the half-turn frames of a low-pitch spiral scan."""

from dataclasses import replace

from fourdct.breathing.spiral import check_pitch, checked_trace
from fourdct.data import Motion, ProjectionScan, Scan, ScanLink, SpiralFrames
from fourdct.motion.checks.run import check_slices
from fourdct.motion.requests import FitRequest
from fourdct.motion.slices.fit import checked_stack, fit_frames
from fourdct.motion.spiral.frames import fitted_frames, frame_grid
from fourdct.motion.spiral.settings import SpiralSettings
from fourdct.recon.fan_beam.spiral import Spiral


def is_fan_beam(scan: Scan, _: FitRequest) -> bool:
    return isinstance(scan, ProjectionScan) and scan.fan_beam


def fit_spiral(scan: ProjectionScan, request: FitRequest, settings: SpiralSettings) -> Motion:
    spiral, signal = Spiral.of(scan), request.signal
    check_pitch(spiral)
    if signal is not None:
        signal = checked_trace(scan, spiral, signal, request.signal_offset)
    grid = frame_grid(scan, spiral, settings.frames)
    frames, timeline = fitted_frames(scan, spiral, grid, settings.frames)
    stack, link = checked_stack(frames), ScanLink.to(scan)
    acquisition = SpiralFrames(timeline)
    motion = fit_frames(scan, stack, acquisition, link, signal, request.method, settings)
    # It is checked here, as making the frames again would take longer than the checks.
    motion = replace(motion, grid=grid)
    return replace(motion, check=check_slices(motion, stack))
