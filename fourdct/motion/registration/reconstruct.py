"""A reference image, moved into the states of the slices that were registered to it."""

import numpy as np

from fourdct.data import Grid, Image, Motion, SliceTags, Source
from fourdct.data.boxes import describe_box
from fourdct.errors import DataError
from fourdct.kernels.motion.warp import AIR
from fourdct.motion.slices.reference import Reference, render
from fourdct.motion.stack import any_stack, is_linked
from fourdct.motion.states import States, doubtful
from fourdct.progress import log, progress
from fourdct.resampling import resample


def warped_reference(
    motion: Motion, reference: Image, states: States, grid: Grid | None, source: Source
) -> Image:
    """Air wherever the motion is not known."""
    registration, stack = motion.registration, any_stack(reference)
    assert registration is not None
    if not is_linked(registration.reference, reference, registration.grid):
        raise DataError(
            f"{reference.source.name}: is not the reference of {motion.source.name}, or has "
            "changed since; point --reference at that image, or register again"
        )
    grid = grid or motion.image_grid
    where = grid.within(registration.region)
    if any(part.start == part.stop for part in where):
        raise DataError(
            f"{motion.source.name}: is known at {describe_box(registration.region)}, "
            f"which is wholly outside {grid}"
        )
    if (failed := doubtful(motion, states)).any() and states.labels:
        which = ", ".join(np.array(states.labels)[failed][:8])
        log.warning(
            "%s: slices failed to register at %s; distrust those volumes", motion.source.name, which
        )
    known = grid.part(where)
    if known.size != grid.size:
        log.warning(
            "%s: is known only at %s; the rest is set to air",
            motion.source.name,
            describe_box(registration.region),
        )
    # A voxel that is wider than the reference's is the mean of several samples.
    parts = np.ceil(np.divide(known.spacing, reference.grid.spacing) - 0.25).clip(1)
    sampled = known.resized(tuple(parts * known.size))
    values = Reference(np.add(stack.pixels, AIR, dtype=np.float32), reference.grid)
    voxels = np.full((len(states.values), *grid.shape), -AIR, np.int16)
    for state, volume in zip(progress(states.values, "warping"), voxels, strict=True):
        fine = render(values, motion.deformation, state[None], sampled)
        volume[where] = resample(Image(fine, sampled), known).voxels[0]
    thickness = max(reference.tags.thickness or reference.grid.spacing[2], grid.spacing[2])
    return Image(
        voxels, grid, states.phases, states.labels, tags=SliceTags(thickness), source=source
    )
