"""Whether a trace agrees with the breathing that a spiral scan's own views show."""

from fourdct.data import ProjectionScan, Signal
from fourdct.motion.diagnostics import check_signal
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.spiral.frames import spiral_frames
from fourdct.motion.spiral.settings import SpiralSettings
from fourdct.motion.stack import stack_of
from fourdct.motion.surrogates import MAIN
from fourdct.progress import quietly
from fourdct.recon.fan_beam.fbp import default_grid
from fourdct.recon.fan_beam.spiral import Spiral

PIXEL_MM, SLICES_IN_BEAM = 6.0, 5


def check_against_views(scan: ProjectionScan, spiral: Spiral, signal: Signal) -> None:
    """Compares a trace, on the scan's clock, with the breathing in rough half-turn slices."""
    helix = spiral.helix
    step = max(2 * helix.reach / SLICES_IN_BEAM, helix.row_height)
    field = default_grid(helix)
    count = max(int(field.size[2] * field.spacing[2] / step) - 1, 2)
    across = max(round(2 * helix.radius / PIXEL_MM), 8)
    grid = field.resized((across, across, count), (2 * helix.radius / across,) * 2 + (step,))
    settings = SpiralSettings()
    with quietly():
        frames, timeline = spiral_frames(scan, spiral, grid, settings.frames)
    if frames.pixels.max() > frames.pixels.min():
        seen = initial_surrogates(stack_of(frames), timeline, settings.initial)[:, MAIN]
        check_signal(signal, seen, timeline)
