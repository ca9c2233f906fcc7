"""Volumes in any state, each made from every slice of the scan."""

import numpy as np

from fourdct.data import Grid, Image, Motion, SliceScan, SliceTags, Timeline
from fourdct.errors import DataError
from fourdct.motion.outliers import fitted_weights
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.slices.reference import rebuild_reference, slices_of
from fourdct.motion.slices.settings import ReferenceSettings
from fourdct.motion.stack import stack_of
from fourdct.motion.states import States, choose_states
from fourdct.motion.warp import render
from fourdct.resampling import resample


def reconstruct_slices(motion: Motion, scan: Image | SliceScan, request: ReconRequest) -> Image:
    states = choose_states(motion, request.at, request.state)
    rendered = rendering_grid(motion.grid, request)
    return reconstruct_frames(motion, scan, motion.timeline, states, rendered, request)


def reconstruct_frames(
    motion: Motion,
    scan: Image | SliceScan,
    timeline: Timeline,
    states: States,
    rendered: Grid,
    request: ReconRequest,
) -> Image:
    """Rebuilds the reference, renders the `states` on a grid, and resamples them as requested."""
    deformation, stack = motion.deformation, stack_of(scan)
    low, high, first, last = timeline.slabs.T
    if not np.array_equal(np.repeat(last - first, high - low), stack.frame_counts):
        raise DataError(
            f"{motion.source.name}: is damaged: its moments are not its scan's; fit again"
        )
    settings = recorded_settings(motion, "reference", ReferenceSettings())
    slices = slices_of(stack, timeline, deformation.surrogates, fitted_weights(motion))
    reference = rebuild_reference(
        slices, scan.grid, timeline, deformation, settings, with_trend=not motion.field_per_phase
    )
    voxels, tags = (
        render(reference, deformation, states.values, rendered),
        SliceTags(scan.thickness),
    )
    image = Image(voxels, rendered, states.phases, states.labels, tags=tags, source=request.source)
    return resample(image, request.grid)


def rendering_grid(scanned: Grid, request: ReconRequest) -> Grid:
    """The wanted voxels inside the scan; but the scan's own along an axis that needs averaging."""
    wanted, axes = request.grid, []
    for axis in range(3):
        inside = wanted.centres(axis)[wanted.within(scanned.box)[2 - axis]]
        if not len(inside):
            raise DataError(f"{request.source.name}: its {scanned} lie wholly outside {wanted}")
        if wanted.spacing[axis] > 1.05 * scanned.spacing[axis]:
            axes.append((scanned.size[axis], scanned.spacing[axis], scanned.origin[axis]))
        else:
            axes.append((len(inside), wanted.spacing[axis], inside[0]))
    return Grid(*zip(*axes, strict=True))
