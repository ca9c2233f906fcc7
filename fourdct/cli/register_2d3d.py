"""fourdct register-2d3d"""

from typing import TYPE_CHECKING

import click

from fourdct.cli.common import Number, log_notes, options_for, output_option, save, standard
from fourdct.cli.image_options import MAIN, image_options, read_image
from fourdct.cli.places import BoxOrBall
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.errors import OptionError

if TYPE_CHECKING:
    from fourdct.metrics.masks import Ball, Box


@click.command("register-2d3d")
@click.argument("source", metavar="SLICES")
@click.option("--reference", metavar="VOLUME", required=True, help="Such as a breath-hold scan.")
@output_option(".npz")
@click.option(
    "--method",
    type=click.Choice(["refined", "quadratic"]),
    default="refined",
    show_default=True,
    help="quadratic is the paper's, for the lungs alone; refined goes on to fit a motion model.",
)
@click.option(
    "--roi", type=BoxOrBall(), help="Work only around this box or ball of the reference (mm)."
)
@click.option("--mask", metavar="IMAGE", help="Or around wherever this image is positive.")
@click.option(
    "--thickness", type=Number(), metavar="MM", help="The slices' [default: from their tags]."
)
@click.option("--report", metavar="FILE", help="Write each slice's residuals here, as CSV.")
@signal_options
@image_options(MAIN, "reference", "mask")
@standard
def command(
    source: str,
    reference: str,
    output: str | None,
    method: str,
    roi: "Box | Ball | None",
    mask: str | None,
    thickness: float | None,
    report: str | None,
    signal: SignalOptions,
) -> None:
    """Find how a reference volume must move to match free-breathing slices.

    SLICES is one slice, a series at one couch position, a cine scan or a sorted 4D CT; - is
    standard input. No trace is needed. The result names both inputs, and is for mc-recon and
    track. The method builds on Xu et al. 2006.

    \b
    Examples:
      fourdct register-2d3d cine/ --reference hold.mha | fourdct mc-recon - -o 4d.mha
      fourdct register-2d3d fluoro/ --reference hold/ --mask gtv.mha --report slices.csv -o m.npz
    """
    from fourdct.data import Image, Motion, SliceScan
    from fourdct.io import check_target, read_as, write_text
    from fourdct.io.tables.scores import residuals_csv
    from fourdct.io.writing import check_second_target
    from fourdct.motion.registration.fit import register_2d3d

    inputs = [source, reference, mask, signal.path]
    if roi is not None and mask is not None:
        raise OptionError("give --roi or --mask, not both")
    check_target(output, inputs, Motion)
    if report is not None:
        check_second_target(report, output, inputs, "--report")
    trace, volume = signal.read(), read_image(reference, "reference")
    region = roi if mask is None else read_image(mask, "mask")
    scan = read_as(source, Image, SliceScan, options=options_for(MAIN), single_slice=True)
    log_notes(scan.source)
    motion = register_2d3d(
        scan,
        volume,
        trace,
        method=method,
        region=region,
        thickness=thickness,
        signal_offset=signal.offset,
    )
    save(motion, output)
    if report is not None:
        write_text(residuals_csv(motion), report)
