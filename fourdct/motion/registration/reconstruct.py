"""A reference image, moved into the states of the slices that were registered to it."""

import numpy as np

from fourdct.data import Image, Motion, SliceScan, SliceTags
from fourdct.data.boxes import describe_box
from fourdct.errors import DataError, OptionError
from fourdct.kernels.motion.warp import AIR
from fourdct.motion.requests import ReconRequest
from fourdct.motion.stack import any_stack
from fourdct.motion.states import choose_states, doubtful
from fourdct.motion.warp import Reference, render
from fourdct.progress import log, progress
from fourdct.resampling import resample


def checked_reference(motion: Motion, given: Image | None) -> Image:
    """The image that a registration was made with, which it may hold itself."""
    registration = motion.registration
    assert registration is not None
    reference = given or registration.reference.held
    if not isinstance(reference, Image):
        raise OptionError(f"{motion.source.name} is a registration; give its reference")
    same_grid = reference.grid.matches(registration.grid)
    if not same_grid or any_stack(reference).fingerprint() != registration.reference.fingerprint:
        raise DataError(
            f"{reference.source.name}: is not the reference of {motion.source.name}, or has "
            "changed since; point --reference at that image, or register again"
        )
    return reference


def reconstruct_registered(motion: Motion, _: Image | SliceScan, request: ReconRequest) -> Image:
    """Warps the reference into each state, with air wherever the motion is not known."""
    registration, grid, source = motion.registration, request.grid, request.source
    assert registration is not None
    reference = checked_reference(motion, request.reference)
    states, stack = choose_states(motion, request.at, request.state), any_stack(reference)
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
    thickness = max(reference.thickness or reference.grid.spacing[2], grid.spacing[2])
    return Image(
        voxels, grid, states.phases, states.labels, tags=SliceTags(thickness), source=source
    )
