"""Motion-compensated reconstruction of the cone-beam scan that a motion was fitted to."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Grid, Image, Motion, ProjectionScan, SliceTags
from fourdct.errors import DataError
from fourdct.kernels.separable import separable
from fourdct.memory import check_memory
from fourdct.motion.cone_beam.binned_views import binned
from fourdct.motion.cone_beam.data_term import ViewDataTerm, check_room_to_iterate
from fourdct.motion.cone_beam.models import SplineModel
from fourdct.motion.cone_beam.moving_fdk import check_room, moving_fdk, render_states
from fourdct.motion.cone_beam.settings import AS_FIRST_RELEASED, ConeBeamSettings
from fourdct.motion.cone_beam.support import Volume, find_support, unmasked_fdk
from fourdct.motion.outliers import fitted_weights
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.states import choose_states
from fourdct.motion.warp import Reference
from fourdct.progress import log
from fourdct.recon.cone_beam.fdk import filtered_views, recon_fdk
from fourdct.recon.cone_beam.field_of_view import checked_spans
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.opposed import check_signs
from fourdct.recon.cone_beam.scatter import with_scatter_removed
from fourdct.resampling import axis_weights


def reconstruct_cone_beam(motion: Motion, scan: ProjectionScan, request: ReconRequest) -> Image:
    """Reconstructs the reference iteratively, or by FDK if a filter is given, and warps it.

    Warped backprojection is no inverse of warped projection: still bones streak the moving lung.
    So motion-compensated FDK is otherwise only the start, and the source of the finest detail.
    """
    name, deformation = scan.source.name, motion.deformation
    states = choose_states(motion, request.at, request.state)
    grid, source, filtering = request.grid, request.source, request.filtering
    if len(deformation.surrogates) != len(scan.geometry):
        raise DataError(
            f"{motion.source.name}: is damaged: its moments are not its scan's; fit again"
        )
    scan = with_scatter_removed(motion.scan.corrected(scan))
    source = replace(source, position=scan.source.position)
    if not deformation.fields.any():
        log.warning("%s: holds no motion, so every volume is plain FDK", motion.source.name)
        count = len(states.values)
        check_memory((2 * count + 8) * math.prod(grid.size), name, f"{count} volumes of {grid}")
        plain = recon_fdk(scan, grid=grid, **filtering)
        whole = np.rint(plain.voxels).clip(-32768, 32767).astype(np.int16)
        voxels = whole.repeat(count, axis=0)
        return Image(voxels, grid, states.phases, states.labels, tags=plain.tags, source=source)
    views, _ = filtered_views(scan, grid, **filtering)
    model, surrogates = SplineModel(motion, (0, 0, 0)), deformation.surrogates
    check_room(views, model, states.values, grid, name)
    spans = checked_spans(scan.geometry, views.orbit, grid, name)
    check_signs(scan)
    if any(filtering.get(option) is not None for option in ("filter", "cutoff", "thickness")):
        reference = moving_fdk(views, scan, model, surrogates, states.values, grid)
    else:
        settings = _recorded(motion)
        reference = _iterated(motion, scan, views, model, grid, settings)
        if min(np.divide(grid.spacing, reference.grid.spacing)) < settings.reference.detail_below:
            fine = moving_fdk(views, scan, model, surrogates, states.values, grid)
            reference = _with_detail(reference, fine)
    voxels = render_states(reference, model, states.values, grid, spans)
    tags = SliceTags(views.filter.thickness or None)
    return Image(voxels, grid, states.phases, states.labels, tags=tags, source=source)


def _recorded(motion: Motion) -> ConeBeamSettings:
    """The groups of settings that the reconstruction reads."""
    groups = {
        name: recorded_settings(
            motion, name, getattr(ConeBeamSettings, name), getattr(AS_FIRST_RELEASED, name)
        )
        for name in ("support", "lbfgs", "reference", "reference_data_term")
    }
    return ConeBeamSettings(**groups)


def _iterated(
    motion: Motion,
    scan: ProjectionScan,
    views: FilteredViews,
    model: SplineModel,
    grid: Grid,
    settings: ConeBeamSettings,
) -> Reference:
    """Takes a few steps of the fit for the reference alone, on voxels near those of `grid`."""
    own, data_settings = settings.reference, settings.reference_data_term
    support = find_support(scan, views.orbit, views.water, settings.support)
    width, height = np.clip(
        (min(grid.spacing[:2]), grid.spacing[2]), own.finest_mm, own.coarsest_mm
    )
    working = support.grid_for(scan, (width, height))
    check_room_to_iterate(scan, support, working, settings.lbfgs)
    scan = binned(scan, support.pixel_for(working), data_settings.pixel_blur)

    def improved(scan: ProjectionScan, on: Grid, start: Volume, steps: int) -> Volume:
        data = ViewDataTerm(scan, support, on, own.tv_weight, data_settings, fitted_weights(motion))
        grid, label = data.reference_grid, "removing streaks"
        values = data.improved_reference(
            start.on(grid), motion.deformation, steps, settings.lbfgs, label
        )
        return Volume(values, grid)

    # The steps supply the detail, but their norm is blind to what is smooth.
    coarse, small = support.grid_for(scan, tuple(own.start_ratio * np.array((width, height)))), scan
    shifts = model.from_reference(motion.deformation.surrogates, coarse)
    if own.start_ratio > 1:
        small = binned(scan, support.pixel_for(coarse), data_settings.pixel_blur)
    start = unmasked_fdk(small, support.orbit, coarse, views.water, shifts)
    if own.start_steps:
        start = improved(small, coarse, start, own.start_steps)
    del small, shifts
    values, finished = improved(scan, working, start, own.steps)
    # With air around it, or rendering would repeat its edges.
    values = np.pad(values.clip(0).transpose(2, 0, 1), ((0, 0), (1, 1), (1, 1)))
    padded = finished.resized(values.shape[::-1], working.spacing)
    # A larger voxel is to be the mean over its own width.
    ratios = np.divide(grid.spacing, (width, width, height))[::-1]
    return Reference(ndimage.gaussian_filter(values, np.sqrt((ratios**2 - 1).clip(0) / 12)), padded)


def _with_detail(coarse: Reference, fine: Reference) -> Reference:
    """Adds to `coarse` the detail of `fine` that its own voxels cannot hold."""
    up = [axis_weights(coarse.grid, fine.grid, axis) for axis in (2, 1, 0)]
    inverses = (np.linalg.pinv(matrix.toarray(), 1e-2) for matrix in up)
    down = [sparse.csr_array(np.where(np.abs(matrix) > 1e-4, matrix, 0)) for matrix in inverses]
    values = fine.values + separable(up, coarse.values - separable(down, fine.values))
    return Reference(values, fine.grid)
