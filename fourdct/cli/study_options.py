"""The options that tie DICOM output to a patient's CT series."""

from typing import TYPE_CHECKING

import click

from fourdct.cli.common import options, options_for, with_this_run
from fourdct.errors import DataError, OptionError
from fourdct.progress import log

if TYPE_CHECKING:
    from fourdct.data import Motion
    from fourdct.io.dicom.study import Study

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


def read_motion(source: str) -> "Motion":
    """Reads a motion that has states, and adds this run to the history that results inherit."""
    from fourdct.data import Motion
    from fourdct.io import read_as
    from fourdct.io.linked import check_not_mirrored
    from fourdct.motion.states import checked_breaths

    motion = read_as(source, Motion)
    checked_breaths(motion)
    check_not_mirrored(motion)
    return with_this_run(motion)


def checked_study(
    motion: "Motion", ct: tuple[str, ...], scan: str | None, reference: str | None
) -> "Study":
    """Reads the series of --ct, and checks that they belong with the motion.

    A motion holds no DICOM tags, so its scan must say which frame of reference it is in.
    """
    from fourdct.data import ProjectionScan
    from fourdct.data.structures import REFERENCE
    from fourdct.io.dicom.study import read_study
    from fourdct.io.linked import read_linked_reference, read_linked_scan
    from fourdct.motion.stack import is_linked

    if reference is not None and motion.registration is None:
        raise OptionError("--reference is for a motion from register-2d3d")
    scanned, held = read_linked_scan(motion, scan, options=options_for("scan")), None
    pairs = [] if motion.scan.has_views else [(scanned, motion.scan, motion.grid, "--scan")]
    if motion.registration:
        held = read_linked_reference(motion, reference, options_for("reference"))
        pairs.append((held, motion.registration.reference, motion.registration.grid, "--reference"))
    for found, link, grid, flag in pairs:
        if isinstance(found, ProjectionScan) or not is_linked(link, found, grid):
            raise DataError(
                f"{found.source.name}: is not what {motion.source.name} was made from, or has "
                f"changed since; point {flag} at that"
            )
    study = read_study(ct, scanned, held, series=options_for("ct"))
    fitted = motion.source.history[:-1]
    for volume in (each for each in study.volumes if each.state != REFERENCE):
        # Its history and the motion's agree as far as both go, if it is the scan or is made of it.
        if any(a != b for a, b in zip(volume.history, fitted, strict=False)):
            log.warning(
                "%s: was not made from %s, so the result may not fit it",
                *(study.name, motion.source.name),
            )
            break
    return study
