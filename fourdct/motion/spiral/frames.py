"""A low-pitch spiral scan as a film: each half turn gives the slices that the beam then covers."""

from typing import Any

import numpy as np

from fourdct.data import Grid, ProjectionScan, SliceScan, Timeline
from fourdct.motion.spiral.settings import FrameSettings
from fourdct.motion.stack import halving, is_too_fine
from fourdct.recon.attenuation import in_units
from fourdct.recon.cone_beam.field_of_view import round_spacing
from fourdct.recon.fan_beam.fbp import default_grid, parallel_views
from fourdct.recon.fan_beam.outline import cropped_to_patient
from fourdct.recon.fan_beam.planes import reconstruct_planes
from fourdct.recon.fan_beam.spiral import Spiral
from fourdct.threads import in_threads


def frame_grid(scan: ProjectionScan, spiral: Spiral, settings: FrameSettings) -> Grid:
    """The grid of the frames, cropped to the patient and the couch."""
    helix = spiral.helix
    field, step = default_grid(helix), max(settings.rows * helix.row_height, settings.thinnest_mm)
    step = round_spacing(min(step, helix.reach))
    count = max(int(np.ptp(helix.z_range) / step), 1)
    grid = field.resized((*field.size[:2], count), (*field.spacing[:2], step))
    return cropped_to_patient(grid, scan, helix)


def fitted_frames(
    scan: ProjectionScan,
    spiral: Spiral,
    grid: Grid,
    settings: FrameSettings,
    times: np.ndarray | None = None,
) -> tuple[SliceScan, Timeline]:
    """`spiral_frames` as the fit and its checks see them: on a level of the grid's pyramid."""
    coarse = grid
    while is_too_fine(coarse, settings.fitted_pixel_mm):
        coarse = halving(coarse)[1]
    if coarse is grid:
        return spiral_frames(scan, spiral, grid, settings, times)
    # This window smooths about as much as halving does.
    cutoff = min(spiral.helix.pixel / coarse.spacing[0], 1)
    smooth: dict[str, Any] = {"filter": "cosine", "cutoff": cutoff, "thickness": grid.spacing[2]}
    return spiral_frames(scan, spiral, coarse, settings, times, draft=True, **smooth)


def spiral_frames(
    scan: ProjectionScan,
    spiral: Spiral,
    grid: Grid,
    settings: FrameSettings,
    times: np.ndarray | None = None,
    **filtering: Any,
) -> tuple[SliceScan, Timeline]:
    """Reconstructs each half turn by FBP, or only those at the `times` of an earlier fit.

    `filtering` is for `parallel_views`.
    """
    helix, half, numbers = spiral.helix, spiral.half_turn, np.arange(len(spiral.times))
    count = max(int((len(numbers) - 2 * helix.margin) / half), 1)
    middles = (numbers[-1] - (count - 1) * half) / 2 + half * np.arange(count)
    clock = np.interp(middles, numbers, spiral.times)
    heights = np.interp(middles, numbers, helix.heights) + helix.middle
    reach = max(helix.reach - (grid.spacing[2] + spiral.feed * half) / 2, grid.spacing[2] / 2)
    away = np.abs(grid.centres(2)[:, None] - heights)
    if times is None:
        # A frame at either end of the scan may see none of the slices.
        kept = np.flatnonzero(away.min(axis=0) <= reach)
    else:
        kept = np.abs(clock - times[:, None]).argmin(axis=1)
    middles, away, times = middles[kept], away[:, kept], clock[kept]
    second_nearest = np.sort(away)[:, :2].max(axis=1, keepdims=True)
    sees = away <= np.maximum(reach, second_nearest)
    indices, moments = np.nonzero(sees)
    gates = [
        np.clip(inside / settings.fade + 0.5, 0, 1).astype(np.float32)
        for inside in (0.5 - np.abs(numbers - middle) / half for middle in middles)
    ]
    views, _ = parallel_views(scan, grid, **filtering)
    planes = reconstruct_planes(views, grid, grid.centres(2)[indices], [gates[m] for m in moments])
    hu, pixels = in_units(planes, "HU", views.water, spiral.name), np.empty(planes.shape, np.int16)

    def store(index: int) -> None:
        pixels[index] = np.rint(hu[index]).clip(-1100, 32767)

    in_threads(store, range(len(pixels)))
    firsts = sees.argmax(axis=1)
    seen = np.column_stack([firsts, firsts + sees.sum(axis=1)])
    timeline = Timeline.at_one_position(grid.size[2], len(times), times, seen)
    frames = SliceScan(
        pixels, grid, indices, times[moments], views.thickness, scan.started, scan.source
    )
    return frames, timeline
