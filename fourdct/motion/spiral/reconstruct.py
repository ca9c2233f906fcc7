"""Volumes in any state, each made from every half turn of a spiral scan."""

import numpy as np

from fourdct.data import Grid, Image, Motion, ProjectionScan
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.slices.reconstruct import reconstruct_frames, rendering_grid
from fourdct.motion.spiral.frames import spiral_frames
from fourdct.motion.spiral.settings import FrameSettings
from fourdct.motion.states import choose_states
from fourdct.recon.fan_beam.spiral import Spiral


def reconstruct_spiral(motion: Motion, scan: ProjectionScan, request: ReconRequest) -> Image:
    states, spiral = choose_states(motion, request.at, request.state), Spiral.of(scan)
    settings = recorded_settings(motion, "frames", FrameSettings())
    grid = _aligned(motion.grid, request.grid, spiral, settings.pixel_ratio)
    rendered, times = rendering_grid(grid, request), motion.timeline.times
    frames, timeline = spiral_frames(scan, spiral, grid, settings, times, **request.filtering)
    return reconstruct_frames(motion, frames, timeline, states, rendered, request)


def _aligned(fitted: Grid, wanted: Grid, spiral: Spiral, pixel_ratio: float) -> Grid:
    """The fitted frames' grid, moved onto the wanted voxels so that interpolation blurs less."""
    axes = []
    for axis in range(3):
        step, (low, high) = fitted.spacing[axis], fitted.centres(axis)[[0, -1]]
        if axis < 2 and 1 / pixel_ratio < wanted.spacing[axis] / step < pixel_ratio:
            step = wanted.spacing[axis]
        start = low + (wanted.origin[axis] - low + step / 2) % step - step / 2
        centres = start + step * np.arange(round((high - low) / step) + 1)
        centres = centres[spiral.helix.covers(centres)] if axis == 2 else centres
        axes.append((len(centres), step, centres[0]))
    return Grid(*zip(*axes, strict=True))
