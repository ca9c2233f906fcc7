"""fourdct track"""

from functools import cache

import click

from fourdct.cli.common import bytes_or_path, options_for, output_option, refuse_given, standard
from fourdct.cli.image_options import image_options
from fourdct.cli.study_options import STATES, read_motion, study_options
from fourdct.cli.target_options import TargetOptions, target_options
from fourdct.errors import OptionError
from fourdct.progress import log

MOST_LINES = 20


@click.command("track", epilog=STATES)
@click.argument("source", metavar="MOTION")
@target_options
@click.option("--at", metavar="FILE", help="The moments, as rows of this CSV: time, or phase,z.")
@click.option("--breath", is_flag=True, help="Or ten phases of the representative breath.")
@click.option(
    "--window",
    metavar="FROM:TO",
    multiple=True,
    help="Keep only this gating window, such as 40%:60%. With --gating, it may be repeated.",
)
@click.option(
    "--gating", is_flag=True, help="Give each window's duty cycle and residual motion instead."
)
@output_option("CSV")
@study_options
@image_options("ct", "scan", "reference", "mask", "structure")
@standard
def command(
    source: str,
    target: TargetOptions,
    at: str | None,
    breath: bool,
    window: tuple[str, ...],
    gating: bool,
    output: str | None,
    ct: tuple[str, ...],
    scan: str | None,
    reference: str | None,
) -> None:
    """Follow targets through a motion, and say how far they travel.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. A mask or a structure
    is followed by its centre. Without --drawn-on, points and masks lie in the motion's reference:
    the mid-position, or the volume that the slices were registered to. By default the paths run
    over every moment of the scan, or over ten phases if it is sorted or has no clock.

    \b
    Examples:
      fourdct track motion.npz --point=-85,10,-30 -o path.csv
      fourdct track motion.npz --structure gtv.dcm --drawn-on 50% --gating -o gates.csv
      fourdct register-2d3d cine/ --reference hold.mha | fourdct track - --mask gtv.mha
    """
    from fourdct.api.patient import Patient
    from fourdct.io import check_target, write_text
    from fourdct.io.tables.csv_output import records_csv
    from fourdct.io.tables.moments import read_moments
    from fourdct.io.tables.paths import paths_csv
    from fourdct.planning.paths import gating_table, track

    if not target.ways:
        raise OptionError("give one of --point, --points, --structure and --mask")
    if gating:
        refuse_given(["at", "breath"], "is for paths, and --gating gives a table of windows")
    elif len(window) > 1:
        raise OptionError("give one --window, or compare several by --gating")
    if not target.structure_sets():
        refuse_given(["ct", "scan", "reference"], "is for an RTSTRUCT")
    check_target(output, [source, at, scan, reference, *ct, *target.files], str)
    moments = None if at is None else read_moments(bytes_or_path(at))

    # Read when first needed, so that a bad table is refused before a fit in a pipe has ended.
    @cache
    def patient() -> Patient:
        motion = read_motion(source)
        check_target(output, motion.linked_paths, str)
        return Patient(motion, ct, scan, reference, options_for)

    what = target.read(lambda place, rois: patient().structures(place, rois))
    motion = patient().motion
    if gating:
        rows = gating_table(motion, what, drawn_on=target.drawn_on, windows=window)
        return write_text(records_csv(rows), output)
    gate = window[0] if window else None
    paths = track(motion, what, drawn_on=target.drawn_on, at=moments, breath=breath, window=gate)
    for label, peak_to_peak in zip(paths.points[:MOST_LINES], paths.travel, strict=False):
        log.info(
            "point %r travels %.1f mm along x, %.1f along y and %.1f along z", label, *peak_to_peak
        )
    return write_text(paths_csv(paths), output)
