"""Volumes in any state, each made from every slice of the scan."""

import numpy as np

from fourdct.data import Grid, Image, Motion, SliceScan, SliceTags, SortedHelical, Timeline
from fourdct.errors import DataError
from fourdct.motion.breath import breath_at
from fourdct.motion.diagnostics import POOR_FIT
from fourdct.motion.outliers import fitted_weights, unexplained_moments
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.slices.reference import rebuild_reference, slices_of
from fourdct.motion.slices.runs import with_blend_weights
from fourdct.motion.slices.settings import ReferenceSettings, RunSettings, UnexplainedSettings
from fourdct.motion.slices.unexplained import Unexplained
from fourdct.motion.stack import Stack, stack_of
from fourdct.motion.states import States, choose_states
from fourdct.motion.warp import render
from fourdct.progress import log
from fourdct.resampling import resample


def reconstruct_slices(motion: Motion, scan: Image | SliceScan, request: ReconRequest) -> Image:
    states = choose_states(motion, request.at, request.state)
    rendered = rendering_grid(motion.grid, request)
    if isinstance(scan, Image) and states.phases and _has_failed(motion, stack_of(scan)):
        log.warning(
            "%s: explains only %.0f%% of what changes in %s, so the result is the scanner's own "
            "images, with all their artifacts",
            *(motion.source.name, 100 * motion.explained, scan.source.name),
        )
        voxels, tags = scan.voxels[_scan_phases(motion, states)], SliceTags(scan.thickness)
        return resample(
            Image(voxels, scan.grid, states.phases, tags=tags, source=request.source), request.grid
        )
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
    if isinstance(motion.acquisition, SortedHelical):
        blending = recorded_settings(motion, "runs", RunSettings())
        stack = with_blend_weights(stack, motion.acquisition, blending)
    settings = recorded_settings(motion, "reference", ReferenceSettings())
    weights = fitted_weights(motion, timeline if motion.settings else None)

    unexplained, cleaned = None, stack
    # A motion from before version 4 has no settings, and keeps the image that it gave.
    if timeline.phases is not None and motion.settings:
        keeping = recorded_settings(motion, "unexplained", UnexplainedSettings())
        outliers = unexplained_moments(motion)
        unexplained = Unexplained(
            stack, deformation, timeline, weights, outliers, settings, keeping
        )
        cleaned = unexplained.cleaned
    slices = slices_of(cleaned, timeline, deformation.surrogates, weights)
    reference = rebuild_reference(
        slices, scan.grid, timeline, deformation, settings, with_trend=not motion.field_per_phase
    )
    voxels = render(reference, deformation, states.values, rendered)
    if unexplained:
        phases = _scan_phases(motion, states)
        for volume, state, phase in zip(voxels, states.values, phases, strict=True):
            unexplained.put_back(volume, rendered, state, phase)
    if motion.settings:
        # Sharpening along z overshoots at edges, and must not invent values.
        voxels.clip(stack.pixels.min(), stack.pixels.max(), out=voxels)
    tags = SliceTags(scan.thickness)
    image = Image(voxels, rendered, states.phases, states.labels, tags=tags, source=request.source)
    return resample(image, request.grid)


def _has_failed(motion: Motion, stack: Stack) -> bool:
    """Whether a sorted scan shows more than noise, and its motion explains little of that."""
    if motion.timeline.phases is None or motion.explained >= POOR_FIT:
        return False
    return not stack.near(8).differs_by_noise_alone(0, len(stack.table))


def _scan_phases(motion: Motion, states: States) -> np.ndarray:
    """(state): the index of the sorted scan's phase that is most like it."""
    timeline, breath = motion.timeline, motion.representative_breath
    assert timeline.phases is not None
    phases = timeline.phases[timeline.moments_by_position[0]]
    if states.moments is not None:
        return states.moments % len(phases)
    if states.phases is not None:
        return np.abs((np.subtract.outer(states.phases, phases) + 50) % 100 - 50).argmin(axis=1)
    assert breath is not None
    distances = states.values[:, None] - breath_at(breath, phases / 100)
    return np.linalg.norm(distances, axis=2).argmin(axis=1)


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
