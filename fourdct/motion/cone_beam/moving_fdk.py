"""Backprojection through a motion, and the reference that it gives, rendered in any state."""

import math

import numpy as np

from fourdct.data import Grid, ProjectionScan
from fourdct.data.image import AIR_HU
from fourdct.memory import check_memory
from fourdct.motion.cone_beam.models import Model, reach_of
from fourdct.motion.warp import Reference, render
from fourdct.progress import progress
from fourdct.recon.attenuation import check_voxels
from fourdct.recon.cone_beam.field_of_view import spans_in_view, within
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.projectors import whole_scan, working_bytes


def moving_fdk(
    views: FilteredViews,
    scan: ProjectionScan,
    model: Model,
    states: np.ndarray,
    wanted: np.ndarray,
    grid: Grid,
) -> Reference:
    """The reference, from views in these `states`; large enough for the `wanted` ones on `grid`."""
    reach = reach_of(model.moves, wanted)
    wide = grid.padded(reach)
    spans = spans_in_view(scan.geometry, views.orbit, wide, (np.hypot(*reach[:2]), reach[2]))
    values = whole_scan(views, wide, spans, "moving views", model.from_reference(states, wide))
    check_voxels(values, scan.source.name)
    values *= np.float32(-AIR_HU / views.water)
    return Reference(values, wide)


def render_states(
    reference: Reference, model: Model, wanted: np.ndarray, grid: Grid, spans: np.ndarray
) -> np.ndarray:
    """Moves the reference to each wanted state: (state, z, y, x) in HU, air outside `spans`."""
    voxels, unseen = np.empty((len(wanted), *grid.shape), np.int16), ~within(spans, grid)
    for volume, each in progress(zip(voxels, wanted, strict=True), "states", len(voxels)):
        deformation = model.to_reference(each, grid)
        volume[:] = render(reference, deformation, deformation.surrogates, grid)[0]
        volume[unseen] = AIR_HU
    return voxels


def check_room(
    views: FilteredViews, model: Model, wanted: np.ndarray, grid: Grid, name: str
) -> None:
    """Refuses a job for which `moving_fdk` and `render_states` would not fit in memory."""
    wide, volumes = grid.padded(reach_of(model.moves, wanted)), len(wanted)
    needed = views.working_bytes + 3 * working_bytes(wide)
    needed += 12 * (model.field_count + 3) * math.prod(model.lattice(wide).size)
    needed += (2 * volumes + 3) * math.prod(grid.size)
    check_memory(needed, name, f"{volumes} volume{'s' * (volumes > 1)} of {grid}")
