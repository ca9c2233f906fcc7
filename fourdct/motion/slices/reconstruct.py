"""Volumes in any state, each made from every slice of the scan."""

from dataclasses import replace

import numpy as np

from fourdct.data import Grid, Image, Motion, SliceScan, SliceTags, SortedHelical, Timeline
from fourdct.errors import DataError
from fourdct.motion.breath import breath_at, phases_apart
from fourdct.motion.diagnostics import POOR_FIT
from fourdct.motion.outliers import fitted_weights, unexplained_moments
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.slices.detail import Detail
from fourdct.motion.slices.reference import rebuild_reference, slice_residuals, slices_of
from fourdct.motion.slices.runs import by_runs
from fourdct.motion.slices.settings import (
    AS_FIRST_RELEASED,
    ReferenceSettings,
    RunSettings,
    UnexplainedSettings,
)
from fourdct.motion.slices.spans import solid_spans
from fourdct.motion.slices.unexplained import Unexplained
from fourdct.motion.stack import Stack, is_too_fine, moments_of, stack_of
from fourdct.motion.states import States, choose_states
from fourdct.motion.warp import Reference, render
from fourdct.progress import log
from fourdct.resampling import resample

SOLID_HU = -850
"""Foam and cloth are denser."""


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
    stack = stack_of(scan)
    moments = moments_of(motion, stack, timeline)
    if not motion.settings:
        # A motion from before version 4 keeps the image that it gave.
        reference = _reference(motion, stack, timeline, fitted_weights(motion))
        voxels = render(reference, motion.deformation, states.values, rendered)
    elif isinstance(scan, Image) and has_failed(motion, stack):
        log.warning(
            "%s: explains only %.0f%% of what changes in %s, so the result is the scanner's own "
            "images, with all their artifacts",
            *(motion.source.name, 100 * motion.explained, scan.source.name),
        )
        voxels, rendered = scan.voxels[_scan_phases(motion, states)], scan.grid
    else:
        weights = fitted_weights(motion, timeline)
        if timeline.phases is None:
            reference = _reference(motion, stack, timeline, weights)
            voxels = render(reference, motion.deformation, states.values, rendered)
        else:
            voxels = _from_sorted(motion, stack, moments, weights, states, rendered)
        # Sharpening along z overshoots at edges, and must not invent values.
        voxels.clip(stack.pixels.min(), stack.pixels.max(), out=voxels)
    tags = SliceTags(scan.thickness)
    image = Image(voxels, rendered, states.phases, states.labels, tags=tags, source=request.source)
    return resample(image, request.grid)


def _reference(motion: Motion, stack: Stack, timeline: Timeline, weights: np.ndarray) -> Reference:
    """With a trend, which stands in for the detail that only a sorted scan can give back."""
    deformation, with_trend = motion.deformation, not motion.field_per_phase
    slices = slices_of(stack, timeline, deformation.surrogates, weights)
    settings, solid = _reference_settings(motion, stack)
    return rebuild_reference(
        slices, stack.grid, timeline, deformation, settings, True, with_trend, solid=solid
    )


def _reference_settings(
    motion: Motion, stack: Stack
) -> tuple[ReferenceSettings, np.ndarray | None]:
    """Those of the motion, and the spans within which the reference is more than a mean."""
    settings = recorded_settings(motion, "reference", ReferenceSettings(), AS_FIRST_RELEASED)
    margin = settings.air_margin_mm
    return settings, solid_spans(stack, SOLID_HU, margin) if margin else None


def _from_sorted(
    motion: Motion,
    stack: Stack,
    moments: np.ndarray,
    weights: np.ndarray,
    states: States,
    grid: Grid,
) -> np.ndarray:
    """The model's volumes, with what it does not explain put back from the scanner's."""
    deformation, outliers = motion.deformation, unexplained_moments(motion)
    settings = recorded_settings(motion, "unexplained", UnexplainedSettings())

    def things_in(level: Stack, suspects: Unexplained | None = None) -> Unexplained | None:
        residuals = modelled(motion, level, weights, fine=False)[1]
        found = Unexplained(level, deformation, residuals, moments, outliers, settings, suspects)
        return found if any(found.patches) else None

    # Most scans hold no such things, which coarse pixels tell sooner. Those are made of a copy of
    # the stack, and so freed, as memory is at its peak below.
    things = things_in(replace(stack).near(settings.smallest_mm / 3))
    if things and is_too_fine(stack.grid, settings.smallest_mm / 3):
        things = things_in(stack, things)
    reference, residuals = modelled(motion, things.cleaned if things else stack, weights, fine=True)
    voxels = render(reference, deformation, states.values, grid)
    del reference
    detail = Detail(stack, deformation, residuals, moments, weights, settings)
    for volume, state, phase in zip(
        voxels, states.values, _scan_phases(motion, states), strict=True
    ):
        detail.add(volume, grid, state, phase)
        if things:
            things.put_back(volume, grid, state, phase)
    return voxels


def modelled(
    motion: Motion, stack: Stack, weights: np.ndarray, fine: bool
) -> tuple[Reference, np.ndarray]:
    """A sorted scan's reference, and the residuals (slice, y, x) that it leaves."""
    deformation, scan, timeline = motion.deformation, motion.acquisition, motion.timeline
    settings, solid = _reference_settings(motion, stack)
    if isinstance(scan, SortedHelical):
        _, moments = np.unique(scan.runs, return_index=True)
        stack, timeline = by_runs(stack, scan, recorded_settings(motion, "runs", RunSettings()))
        deformation = replace(deformation, surrogates=deformation.surrogates[moments])
        weights = weights[moments]
    slices = slices_of(stack, timeline, deformation.surrogates, weights)
    if not fine:
        settings = replace(settings, steps=settings.steps[:2])  # The last only sharpens.
    reference = rebuild_reference(
        slices, stack.grid, timeline, deformation, settings, fine, solid=solid
    )
    return reference, slice_residuals(stack, timeline, deformation, reference, solid)


def has_failed(motion: Motion, stack: Stack) -> bool:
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
        return phases_apart(states.phases, phases).argmin(axis=1)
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
