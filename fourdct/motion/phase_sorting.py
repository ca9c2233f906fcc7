"""The scan that a motion was fitted to, as phases to compare its result with."""

import numpy as np

from fourdct.data import Image, Motion, SliceScan
from fourdct.motion.stack import stack_of
from fourdct.motion.states import choose_states


def as_phases(motion: Motion, scan: Image | SliceScan) -> tuple[Image, np.ndarray]:
    """The image, and its slices' moments (z, volume).

    Of cine slices, each couch position gives the frame whose state is nearest each phase.
    """
    timeline, deformation, stack = motion.timeline, motion.deformation, stack_of(scan)
    first = timeline.first_moments_by_slice[:, None]
    if timeline.phases is not None and isinstance(scan, Image):
        phases = tuple(timeline.phases[timeline.moments_by_position[0]].tolist())
        image = Image(scan.voxels, scan.grid, phases, source=scan.source)
        return image, first + np.arange(len(phases))
    states, fields = choose_states(motion), deformation.fields.reshape(len(deformation.fields), -1)
    apart = deformation.surrogates[:, None] - states.values
    distances = np.einsum("msk,kl,msl->ms", apart, fields @ fields.T, apart)
    frames = np.array([distances[own].argmin(axis=0) for own in timeline.moments_by_position])
    frames = frames.repeat(np.diff(timeline.slice_ranges).ravel(), axis=0)
    voxels = stack.pixels[np.take_along_axis(stack.table, frames, axis=1).T]
    return Image(
        voxels, scan.grid, states.phases, states.labels, source=scan.source
    ), first + frames
