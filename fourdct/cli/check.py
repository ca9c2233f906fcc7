"""fourdct check"""

from typing import Any

import click

from fourdct.cli.artifact_score import LIMIT_PASSED, drawn_mask
from fourdct.cli.common import options_for, output_option, standard, with_this_run
from fourdct.cli.image_options import image_options
from fourdct.cli.places import Point
from fourdct.cli.study_options import STATES, drawn_on_option
from fourdct.errors import OptionError


@click.command("check", epilog=STATES)
@click.argument("source", metavar="MOTION")
@output_option("JSON")
@click.option("--point", type=Point(), help="Also measure the target near this point, in mm.")
@click.option("--structure", metavar="FILE", help="Or the one in this RTSTRUCT or mask image.")
@click.option("--roi", metavar="NAME", help="Which of the RTSTRUCT's structures, if several.")
@drawn_on_option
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
    drawn_on: str | None,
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
    from fourdct.api.patient import Patient
    from fourdct.api.results import check as checked
    from fourdct.data import Motion
    from fourdct.io import check_target, read_as, write_text
    from fourdct.io.dicom.structure_set import holds_structure_set, read_structure
    from fourdct.io.tables.scores import check_json

    if point is not None and structure is not None:
        raise OptionError("give --point or --structure, not both")
    if roi is not None and structure is None:
        raise OptionError("--roi needs --structure")
    check_target(output, [source, structure, scan, reference], str)
    motion = read_as(source, Motion)
    check_target(output, motion.linked_paths, str)
    patient = Patient(motion, (), scan, reference, options_for)
    target: Any = point
    if structure is not None and structure != "-" and holds_structure_set(structure):
        target = read_structure(structure, roi, patient.study)
    elif structure is not None:
        target = drawn_mask(structure, roi, motion.reference_grid)
    check = checked(motion, patient.scan, target, drawn_on=drawn_on, reference=patient.reference)
    write_text(check_json(check, with_this_run(motion).source), output)
    if check.verdict == "fail":
        raise click.exceptions.Exit(LIMIT_PASSED)
