"""fourdct mc-recon"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import (
    bytes_or_path,
    chosen_grid,
    grid_options,
    image_output_option,
    log_notes,
    options_for,
    refuse_given,
    save,
    standard,
)
from fourdct.cli.image_options import image_options
from fourdct.cli.places import Point
from fourdct.cli.recon_fdk import cone_beam_grid
from fourdct.cli.recon_options import filter_options
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.cli.study_options import STATES, bins_option
from fourdct.errors import DataError, OptionError
from fourdct.progress import log, quietly
from fourdct.scan_settings import ScanSettings

if TYPE_CHECKING:
    from fourdct.data import Field, Image, Motion, Scan, SliceScan


@click.command("mc-recon", epilog=STATES)
@click.argument("source", metavar="MOTION")
@image_output_option
@click.option("--at", metavar="FILE", help="One volume a row of this CSV: time, or phase,z.")
@click.option("--state", metavar="STATE", help="One volume, or several with commas.")
@bins_option
@click.option(
    "--report",
    metavar="FILE",
    help="Write the tidal volume and the diaphragm's amplitude, as JSON.",
)
@click.option("--uncertainty", is_flag=True, help="Give each voxel's uncertainty in mm instead.")
@click.option("--scan", metavar="SCAN", help="Where the scan is, if it has moved; or a cone beam.")
@click.option("--reference", metavar="VOLUME", help="Where register-2d3d's is, if it has moved.")
@grid_options
@click.option(
    "--isocentre",
    type=Point(),
    help="The cone beam's, in the motion's mm [default: found in the motion's own scan].",
)
@click.option("--phases", metavar="FILE", help="Take each view's phase from RTK's phase file.")
@signal_options
@filter_options
@scan_options
@image_options("scan", "reference", "like", always="scan")
@standard
def command(
    source: str,
    output: str | None,
    at: str | None,
    state: str | None,
    bins: int | None,
    report: str | None,
    uncertainty: bool,
    scan: str | None,
    reference: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    isocentre: tuple[float, float, float] | None,
    phases: str | None,
    signal: SignalOptions,
    settings: ScanSettings,
    **filtering: Any,
) -> None:
    """Rebuild a scan without its motion artifacts.

    MOTION comes from fit-motion-model; - is standard input. The result is ten phases of a
    representative breath, each made from all the slices or views, on the scan's grid. An ungated
    scan gives one volume, with each slice as it was when the source passed it. If MOTION comes
    from register-2d3d, the volumes are its reference, moved, on that image's voxels.

    If --scan is another, cone-beam scan, its views are backprojected through the motion, which may
    also be RTK's 4D vector field. --isocentre, --phases and --signal are for that; without the
    last two, the breathing is taken from the views. The options after them are for any raw data.

    \b
    Examples:
      fourdct fit-motion-model 4dct/ | fourdct mc-recon - -o clean/
      fourdct mc-recon motion.npz --state mid-position --spacing 2 -o mid.mha
      fourdct mc-recon motion.npz --scan cbct/ --signal trace.csv -o today.mha
      fourdct mc-recon dvf.mha --scan cbct/ --phases phases.txt --state reference -o ref.mha
    """
    from fourdct.data import Field, Image, Motion, ProjectionScan
    from fourdct.io import check_target, read_as, write_text
    from fourdct.io.linked import read_linked_reference
    from fourdct.io.tables.gating import read_phases
    from fourdct.io.tables.moments import read_moments
    from fourdct.io.writing import check_second_target
    from fourdct.motion.cone_beam.mc_fdk import mc_fdk
    from fourdct.motion.methods import default_grid, mc_recon
    from fourdct.motion.state_names import with_bins
    from fourdct.motion.uncertainty import uncertainty_map
    from fourdct.planning.lungs import breath_figures

    inputs = [source, at, scan, reference, like, signal.path, phases]
    if at and state:
        raise OptionError("give --at or --state, not both")
    if at and bins:
        raise OptionError("give --at or --bins, not both")
    state = with_bins(state, bins)
    check_target(output, [*inputs, *calibration_files(settings)], Image)
    moments = None if at is None else read_moments(bytes_or_path(at))
    motion = read_as(source, Motion, Field)
    if isinstance(motion, Field):
        motion.check_is_cycle()
        log_notes(motion.source)
    registration = motion.registration if isinstance(motion, Motion) else None
    check_target(output, motion.linked_paths if isinstance(motion, Motion) else (), Image)
    if report is not None:
        linked = motion.linked_paths if isinstance(motion, Motion) else ()
        check_second_target(report, output, [*inputs, *linked], "--report")
    if uncertainty:
        unused = ["report", "scan", "reference", "isocentre", "phases", "signal", *filtering]
        refuse_given(unused, "is for an image, and --uncertainty gives a map")
        if isinstance(motion, Field):
            raise DataError(f"{motion.source.name}: is a field, which has no uncertainty")
        grid = chosen_grid(motion.image_grid, like, size, spacing)
        save(uncertainty_map(motion, at=moments, state=state, grid=grid), output)
        return
    is_applied = bool(isocentre or phases or signal.path)
    scanned, is_own = _scan_for(motion, scan, settings, is_applied)
    has_views = isinstance(scanned, ProjectionScan)
    if reference is not None and (registration is None or has_views):
        raise OptionError("--reference is for moving the reference of a motion from register-2d3d")
    if isinstance(motion, Motion) and is_own:
        why = "is the motion's own" if has_views else "has slices"
        unused = ["isocentre", "phases", "signal", *([] if has_views else filtering)]
        refuse_given(unused, f"is for a cone-beam --scan, and {scanned.source.name} {why}")
        image = mc_recon(
            motion,
            scanned,
            reference=read_linked_reference(motion, reference, options_for("reference"))
            if registration
            else None,
            at=moments,
            state=state,
            grid=chosen_grid(default_grid(motion, scanned), like, size, spacing),
            **(filtering if has_views else {}),
        )
    else:
        assert isinstance(scanned, ProjectionScan)
        refuse_given(["report"], "is for the motion's own scan")
        image = mc_fdk(
            motion,
            scanned,
            signal.read(),
            phases=read_phases(Path(phases), len(scanned.geometry)) if phases else None,
            signal_offset=signal.offset,
            isocentre=isocentre or _planning_scan(motion),
            at=moments,
            state=state,
            grid=cone_beam_grid(scanned, like, size, spacing),
            **filtering,
        )
    log.info("%d volumes on %s", len(image.voxels), image.grid)
    figures = breath_figures(motion, image) if report and isinstance(motion, Motion) else None
    save(image, output)
    if figures:
        write_text(json.dumps(figures, indent=2) + "\n", report)


def _scan_for(
    motion: "Motion | Field", place: str | None, settings: ScanSettings, is_applied: bool
) -> "tuple[Scan, bool]":
    """The scan, and whether it is the motion's own.

    Another cone beam than a motion's own could be that one, changed. So it must be `is_applied`,
    by an option that only another takes, or the motion's own must still be where it was.
    """
    from fourdct.data import Motion, ProjectionScan
    from fourdct.io import read_as
    from fourdct.io.linked import check_not_mirrored, read_linked_scan

    if isinstance(motion, Motion):
        try:
            found = read_linked_scan(motion, place, settings, options_for("scan"))
            return found, motion.scan.has_views or not isinstance(found, ProjectionScan)
        except (DataError, OptionError) as refusal:
            if place in (None, "-") or not motion.scan.has_views:
                raise
            check_not_mirrored(motion)
            other = read_as(
                str(place), ProjectionScan, options=options_for("scan"), settings=settings
            )
            same_place = Path(str(place)).resolve() in map(Path.resolve, motion.scan.paths)
            if other.fan_beam or same_place or motion.scan.matches(other):
                raise
            if not (is_applied or _is_in_place(motion)):
                raise DataError(f"{refusal}; or give --isocentre, if it is another scan") from None
            log.info("%s: is another scan than the motion's own", other.source.name)
            return other, False
    if place is None:
        raise OptionError(f"{motion.source.name} names no scan; give its cone-beam scan by --scan")
    return read_as(place, ProjectionScan, options=options_for("scan"), settings=settings), False


def _is_in_place(motion: "Motion") -> bool:
    return motion.scan.held is not None or any(path.exists() for path in motion.scan.paths)


def _planning_scan(motion: "Motion | Field") -> "Image | SliceScan | None":
    """Reads the motion's own scan, to find the isocentre in. RTK's fields need none."""
    from fourdct.data import Image, Motion, SliceScan
    from fourdct.io.linked import read_linked_scan
    from fourdct.motion.states import checked_breaths
    from fourdct.recon.cone_beam.fdk import recon_fdk
    from fourdct.recon.fan_beam.fbp import recon_fbp

    if not isinstance(motion, Motion):
        return None
    if not _is_in_place(motion):
        raise DataError(
            f"{motion.source.name}: its own scan is no longer at {motion.scan.paths[0]}, so the "
            "isocentre cannot be found in it; give --isocentre X,Y,Z in that scan's mm"
        )
    plan = read_linked_scan(motion)
    if isinstance(plan, Image | SliceScan):
        return plan
    checked_breaths(motion)
    with quietly():
        plain = recon_fbp if plan.fan_beam else recon_fdk
        return plain(plan, grid=motion.grid)
