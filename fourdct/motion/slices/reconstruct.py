"""Every slice of a scan, or every half turn of a spiral one, brought into any state."""

from typing import Any

import numpy as np

from fourdct.data import Grid, Image, Motion, ProjectionScan, SliceScan, SliceTags, Source
from fourdct.errors import DataError
from fourdct.motion.outliers import frame_weights
from fourdct.motion.slices.reference import reconstruct, render, slices_of
from fourdct.motion.spiral.frames import in_step_with, spiral_frames
from fourdct.motion.stack import stack_of
from fourdct.motion.states import States
from fourdct.recon.fan_beam.spiral import Spiral
from fourdct.resampling import resample


def mc_slices(
    motion: Motion,
    scan: Image | SliceScan | ProjectionScan,
    states: States,
    grid: Grid,
    source: Source,
    **filtering: Any,
) -> Image:
    deformation, timeline, scanned = motion.deformation, motion.timeline, motion.grid
    if isinstance(scan, ProjectionScan):
        spiral = Spiral.of(scan)
        scanned = in_step_with(grid, scanned, spiral)
    sampled = _sampling_grid(scanned, grid, source.name)
    if isinstance(scan, ProjectionScan):
        scan, timeline = spiral_frames(scan, spiral, scanned, timeline.times, **filtering)
    stack, (low, high, first, last) = stack_of(scan), timeline.slabs.T
    if not np.array_equal(np.repeat(last - first, high - low), (stack.table >= 0).sum(axis=1)):
        raise DataError(
            f"{motion.source.name}: is damaged: its moments are not its scan's; fit again"
        )
    slices = slices_of(stack, timeline, deformation.surrogates, frame_weights(motion.misfit))
    has_main_surrogate = motion.method != "groupwise"
    rebuilt = reconstruct(slices, scan.grid, timeline, deformation, with_trend=has_main_surrogate)
    voxels = render(rebuilt, deformation, states.values, sampled)
    tags = SliceTags(scan.thickness)
    return resample(
        Image(voxels, sampled, states.phases, states.labels, tags=tags, source=source), grid
    )


def _sampling_grid(scanned: Grid, wanted: Grid, name: str) -> Grid:
    """The wanted voxels inside the scan; but the scan's own along an axis that needs averaging."""
    axes = []
    for axis in range(3):
        inside = wanted.centres(axis)[wanted.within(scanned.box)[2 - axis]]
        if not len(inside):
            raise DataError(f"{name}: its {scanned} lie wholly outside {wanted}")
        if wanted.spacing[axis] > 1.05 * scanned.spacing[axis]:
            axes.append((scanned.size[axis], scanned.spacing[axis], scanned.origin[axis]))
        else:
            axes.append((len(inside), wanted.spacing[axis], inside[0]))
    return Grid(*zip(*axes, strict=True))
