"""The breathing that a spiral scan's own views show: as a trace, or to check one."""

import numpy as np
from scipy.interpolate import CubicSpline

from fourdct.breathing.cycles import end_inhales
from fourdct.breathing.spiral import check_pitch, checked_trace
from fourdct.data import ProjectionScan, Signal, Source, Timeline
from fourdct.errors import DataError
from fourdct.motion.diagnostics import check_signal
from fourdct.motion.slices.initial import cosine, initial_surrogates
from fourdct.motion.spiral.frames import spiral_frames
from fourdct.motion.spiral.settings import SpiralSettings
from fourdct.motion.stack import stack_of
from fourdct.motion.surrogates import MAIN
from fourdct.progress import log, quietly
from fourdct.recon.fan_beam.fbp import default_grid
from fourdct.recon.fan_beam.spiral import Spiral

PIXEL_MM, SLICES_IN_BEAM = 6.0, 5
LEAST_SMOOTHNESS, FEWEST_BREATHS = 0.5, 2
"""The first is the correlation of each half turn's state with the next one's. In a still patient,
what differs between half turns alternates."""


def spiral_breathing(
    scan: ProjectionScan, spiral: Spiral, signal: Signal | None, offset: float | None
) -> Signal:
    """Gives the trace on the scan's clock, or without one the breathing in the views.

    It refuses breaths that are too long for the pitch.
    """
    if signal is None:
        check_pitch(spiral)
        signal = _from_views(scan, spiral)
        with quietly():  # It has the scan's clock already.
            return checked_trace(scan, spiral, signal, None)
    signal = checked_trace(scan, spiral, signal, offset)
    if found := _in_half_turns(scan, spiral):
        check_signal(signal, *found)
    return signal


def _from_views(scan: ProjectionScan, spiral: Spiral) -> Signal:
    """Each slice shows its breath's timing, but its depth only against the same slice's others."""
    name = spiral.name
    if found := _in_half_turns(scan, spiral):
        seen, timeline = found
        assert timeline.times is not None
        # A cubic, since half turns are too few for a peak to be found among them.
        values = CubicSpline(timeline.times, seen)(spiral.times.clip(*timeline.times[[0, -1]]))
        signal = Signal(spiral.times, values, source=Source(f"the breathing in {name}"))
        breaths = len(end_inhales(signal))
        if cosine(seen[1:], seen[:-1]) >= LEAST_SMOOTHNESS and breaths >= FEWEST_BREATHS:
            log.info("%s: breathing taken from the views: %d breaths", name, breaths)
            return signal
    raise DataError(
        f"{name}: shows no breathing that can be followed, so binning it needs its breathing "
        "trace; give --signal"
    )


def _in_half_turns(scan: ProjectionScan, spiral: Spiral) -> tuple[np.ndarray, Timeline] | None:
    """Gives the state in rough slices of each half turn, unless those are blank."""
    helix = spiral.helix
    step = max(2 * helix.reach / SLICES_IN_BEAM, helix.row_height)
    field = default_grid(helix)
    count = max(int(field.size[2] * field.spacing[2] / step) - 1, 2)
    across = max(round(2 * helix.radius / PIXEL_MM), 8)
    grid = field.resized((across, across, count), (2 * helix.radius / across,) * 2 + (step,))
    settings = SpiralSettings()
    with quietly():
        frames, timeline = spiral_frames(scan, spiral, grid, settings.frames, draft=True)
    if frames.pixels.max() == frames.pixels.min():
        return None
    return initial_surrogates(stack_of(frames), timeline, settings.initial)[:, MAIN], timeline
