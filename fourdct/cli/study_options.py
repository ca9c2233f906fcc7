"""The options that tie a motion to a patient's CT series, and those that name states."""

from typing import TYPE_CHECKING

import click

from fourdct.cli.common import options, options_for, with_this_run

if TYPE_CHECKING:
    from fourdct.api.patient import Patient
    from fourdct.data import Motion

STATES = (
    "A STATE is a phase such as 35%, one as the scanner sorted it such as scan:50%, mid-position, "
    "deepest, shallowest, a time such as t=3.2, or a registration's reference."
)
study_options = options(
    click.option(
        "--ct",
        metavar="FOLDER",
        multiple=True,
        help="The DICOM series to refer to, such as mc-recon's. May be repeated.",
    ),
    click.option("--scan", metavar="SCAN", help="Where the motion's scan is, if it has moved."),
    click.option(
        "--reference", metavar="VOLUME", help="Where register-2d3d's is, if it has moved."
    ),
)
bins_option = click.option(
    "--bins", type=click.IntRange(2, 100), metavar="N", help="So many phases, in place of ten."
)
window_option = click.option(
    "--window", metavar="FROM:TO", help="Keep only this gating window, such as 40%:60%."
)
drawn_on_option = click.option(
    "--drawn-on",
    metavar="STATE",
    help="The state that the target shows [default: that of the images of an RTSTRUCT].",
)


def read_motion(source: str) -> "Motion":
    from fourdct.data import Motion
    from fourdct.io import read_as
    from fourdct.io.linked import check_not_mirrored

    motion = read_as(source, Motion)
    check_not_mirrored(motion)
    return motion


def read_patient(
    source: str, ct: tuple[str, ...], scan: str | None, reference: str | None
) -> "Patient":
    """Reads a motion that has states, and adds this run to the history that results inherit."""
    from fourdct.api.patient import Patient
    from fourdct.motion.states import checked_breaths

    checked_breaths(motion := read_motion(source))
    return Patient(with_this_run(motion), ct, scan, reference, options_for, motion.source.history)
