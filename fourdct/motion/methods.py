"""Motion-compensated reconstruction: the method that suits a motion and its scan."""

from typing import Any

from fourdct.data import Grid, Image, Moments, Motion, ProjectionScan, SliceScan, Source
from fourdct.errors import DataError, OptionError
from fourdct.motion.cone_beam.reconstruct import mc_cone_beam
from fourdct.motion.registration.reconstruct import warped_reference
from fourdct.motion.slices.reconstruct import mc_slices
from fourdct.motion.stack import is_linked
from fourdct.motion.states import choose_states
from fourdct.motion.ungated.reconstruct import mc_fbp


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
    name = scan.source.name
    if isinstance(scan, ProjectionScan):
        same = motion.scan.names(scan)
    elif filtering:
        raise OptionError(f"{', '.join(filtering)} can only apply to views; {name} has slices")
    else:
        same = is_linked(motion.scan, scan, motion.grid)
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
        return mc_cone_beam(motion, scan, states, grid, source, **filtering)
    return mc_slices(motion, scan, states, grid, source, **filtering)
