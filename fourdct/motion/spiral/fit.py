"""Fits the slice model to the half-turn frames of a low-pitch spiral scan."""

from fourdct.breathing.spiral import check_pitch, checked_trace
from fourdct.data import Motion, ProjectionScan, Scan, ScanLink, SpiralFrames
from fourdct.motion.requests import FitRequest
from fourdct.motion.slices.fit import checked_stack, fit_frames
from fourdct.motion.spiral.frames import frame_grid, spiral_frames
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
    frames, timeline = spiral_frames(scan, spiral, grid, settings.frames)
    stack, link = checked_stack(frames), ScanLink.to(scan)
    return fit_frames(scan, stack, SpiralFrames(timeline), link, signal, request.method, settings)
