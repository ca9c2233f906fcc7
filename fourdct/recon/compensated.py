"""Motion-compensated reconstruction: every slice of a scan, brought into any state."""

from typing import Any

import numpy as np

from fourdct.breathing.spiral import Spiral
from fourdct.data import Grid, Image, Moments, Motion, ProjectionScan, SliceScan, SliceTags, Source
from fourdct.errors import DataError, OptionError
from fourdct.motion.frames import any_stack, stack_of
from fourdct.motion.quality import trust_in
from fourdct.motion.spiral_frames import in_step_with, spiral_frames
from fourdct.motion.states import choose_states
from fourdct.recon.mc_fbp import mc_fbp
from fourdct.recon.own_motion import mc_cone_beam
from fourdct.recon.reference import reconstruct, render, slices_of
from fourdct.recon.resample import resample
from fourdct.recon.warped import warped_reference


def mc_recon(
    motion: Motion,
    scan: Image | SliceScan | ProjectionScan,
    *,
    reference: Image | None = None,
    at: Moments | None = None,
    state: str | None = None,
    grid: Grid | None = None,
    **filtering: Any,
) -> Image:
    """Ten phases of a representative breath, from the scan that `motion` was fitted to.

    `at` gives one volume for each of its moments instead, and `state` one volume:
    "mid-position", "deepest" or "shallowest". `grid` is the scan's unless given.

    For a motion from `register_2d3d`, the volumes are its `reference`, moved, and by default on
    that image's voxels.

    An ungated scan gives one volume, with each slice as it was when the source passed it. For
    raw data, `filtering` may hold the `filter`, `cutoff`, `thickness`, `truncation_correction`
    and `water` of `recon_fbp` or `recon_fdk`. A cone-beam scan's image is iterated, unless one of
    the first three is given.
    """
    name, deformation, timeline = scan.source.name, motion.deformation, motion.timeline
    if isinstance(scan, ProjectionScan):
        same = motion.scan.names(scan)
    elif filtering:
        raise OptionError(f"{', '.join(filtering)} can only apply to views; {name} has slices")
    elif motion.registration:
        same = any_stack(scan).fingerprint() == motion.scan.fingerprint
    else:
        stack = stack_of(scan)
        same = stack.fingerprint() == motion.scan.fingerprint and scan.grid.matches(motion.grid)
    if not same:
        raise DataError(
            f"{name}: is not the scan that {motion.source.name} was fitted to, or has "
            "changed since; point --scan at that scan, or fit again"
        )
    source = Source(name, history=motion.source.history, dicom=scan.source.dicom)
    if motion.registration:
        held = reference or motion.registration.reference.held
        if not isinstance(held, Image):
            raise OptionError(f"{motion.source.name} is a registration; give its reference")
        return warped_reference(motion, held, choose_states(motion, at, state), grid, source)
    if reference is not None:
        raise OptionError(f"{motion.source.name} is not a registration, so it has no reference")
    if motion.ungated and isinstance(scan, ProjectionScan):
        if at is not None or state is not None:
            raise OptionError(
                f"{name} saw each slice at one moment only, so --at and --state cannot apply"
            )
        return mc_fbp(motion, scan, grid, **filtering)
    states, grid = choose_states(motion, at, state), grid or motion.grid
    if motion.cone_beam and isinstance(scan, ProjectionScan):
        return mc_cone_beam(motion, scan, states, grid, **filtering)
    scanned = motion.grid
    if isinstance(scan, ProjectionScan):
        spiral = Spiral.of(scan)
        scanned = in_step_with(grid, scanned, spiral)
    sampled = _sampling_grid(scanned, grid, name)
    if isinstance(scan, ProjectionScan):
        scan, timeline = spiral_frames(scan, spiral, scanned, timeline.times, **filtering)
        stack = stack_of(scan)
    low, high, first, last = timeline.slabs.T
    if not np.array_equal(np.repeat(last - first, high - low), (stack.table >= 0).sum(axis=1)):
        raise DataError(
            f"{motion.source.name}: is damaged: its moments are not its scan's; fit again"
        )
    slices = slices_of(stack, timeline, deformation.courses, trust_in(motion.misfit))
    has_main_course = motion.method != "groupwise"
    rebuilt = reconstruct(slices, scan.grid, timeline, deformation, with_trend=has_main_course)
    voxels = render(rebuilt, deformation, states.values, sampled)
    tags = SliceTags(scan.thickness if isinstance(scan, SliceScan) else scan.tags.thickness)
    return resample(
        Image(voxels, sampled, states.phases, states.labels, tags=tags, source=source), grid
    )


def _sampling_grid(scanned: Grid, wanted: Grid, name: str) -> Grid:
    """The wanted voxels inside the scan; but the scan's own along an axis that needs averaging."""
    axes = []
    for axis in range(3):
        ends = scanned.centres(axis)[[0, -1]] + np.array([-0.5, 0.5]) * scanned.spacing[axis]
        centres = wanted.centres(axis)
        inside = centres[(centres >= ends[0]) & (centres <= ends[1])]
        if not len(inside):
            raise DataError(f"{name}: its {scanned} lie wholly outside {wanted}")
        if wanted.spacing[axis] > 1.05 * scanned.spacing[axis]:
            axes.append((scanned.size[axis], scanned.spacing[axis], scanned.origin[axis]))
        else:
            axes.append((len(inside), wanted.spacing[axis], inside[0]))
    return Grid(*zip(*axes, strict=True))
