"""fourdct check"""

import click

from fourdct.cli.artifact_score import LIMIT_PASSED, drawn_mask
from fourdct.cli.common import options_for, output_option, standard, with_this_run
from fourdct.cli.image_options import image_options
from fourdct.cli.places import Point
from fourdct.errors import OptionError


@click.command("check")
@click.argument("source", metavar="MOTION")
@output_option("JSON")
@click.option("--point", type=Point(), help="Also measure the target near this point, in mm.")
@click.option("--structure", metavar="FILE", help="Or the one in this RTSTRUCT or mask image.")
@click.option("--roi", metavar="NAME", help="Which of the RTSTRUCT's structures, if several.")
@click.option("--scan", metavar="SCAN", help="Where the scan is, if it has moved.")
@click.option("--reference", metavar="IMAGE", help="Where a registration's is, if it has moved.")
@image_options("scan", "reference", "structure")
@standard
def command(
    source: str,
    output: str | None,
    point: tuple[float, float, float] | None,
    structure: str | None,
    roi: str | None,
    scan: str | None,
    reference: str | None,
) -> None:
    """Say how far a motion can be trusted, from its own scan.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. The verdict is pass,
    review or fail, and fail exits with 3. Each finding has a place and a time.

    \b
    Examples:
      fourdct check motion.npz -o check.json
      fourdct check motion.npz --structure gtv.dcm
    """
    from fourdct.data import Motion
    from fourdct.io import check_target, read_as, write_text
    from fourdct.io.linked import read_linked_reference, read_linked_scan
    from fourdct.io.tables.scores import check_json
    from fourdct.motion.methods import check_motion

    if point is not None and structure is not None:
        raise OptionError("give --point or --structure, not both")
    if roi is not None and structure is None:
        raise OptionError("--roi needs --structure")
    check_target(output, [source, structure, scan, reference], str)
    motion = read_as(source, Motion)
    check_target(output, motion.linked_paths, str)
    if reference is not None and motion.registration is None:
        raise OptionError("--reference is for a motion from register-2d3d")
    target = point if structure is None else drawn_mask(structure, roi, motion.reference_grid)
    scanned = read_linked_scan(motion, scan, options=options_for("scan"))
    volume = None
    if motion.registration:
        volume = read_linked_reference(motion, reference, options_for("reference"))
    check = check_motion(motion, scanned, target, reference=volume)
    write_text(check_json(check, with_this_run(motion).source), output)
    if check.verdict == "fail":
        raise click.exceptions.Exit(LIMIT_PASSED)
