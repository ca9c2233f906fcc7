"""fourdct bin-reference"""

from typing import Any

import click

from fourdct.cli.common import log_notes, output_option, save, standard
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.cli.sort_projections import Fraction
from fourdct.scan_settings import ScanSettings


@click.command("bin-reference")
@click.argument("source", metavar="SCAN")
@output_option(".npz, or .csv for the weights alone")
@click.option("--bins", type=int, default=10, show_default=True, metavar="N", help="How many.")
@click.option(
    "--tolerance",
    type=Fraction(),
    default="5%",
    show_default=True,
    help="How far a candidate may be from its state, as a share of a breath.",
)
@click.option(
    "--candidates",
    type=int,
    default=7,
    show_default=True,
    metavar="N",
    help="How many for each state and table position.",
)
@signal_options
@scan_options
@standard
def command(
    source: str, output: str | None, signal: SignalOptions, settings: ScanSettings, **choices: Any
) -> None:
    """Bin a spiral scan by the patient's own reference cycle.

    SCAN is a folder of low-pitch DICOM-CT-PD views, or - for standard input. The states lie at
    equal steps of time along the mean breath, from 0% at end-inhale, and each breath gives the
    views that come nearest to them (Werner et al. 2017). Without --signal, the breathing is taken
    from the views. The result is for recon-fbp.

    \b
    Examples:
      fourdct bin-reference raw/ --signal rpm.vxp | fourdct recon-fbp - --least-artifacts -o 4d/
    """
    from fourdct.binning.reference_binning import bin_reference, check_options
    from fourdct.data import Binning, ProjectionScan
    from fourdct.io import check_target, read_as

    check_options(**choices)
    check_target(output, [source, signal.path, *calibration_files(settings)], Binning)
    trace = signal.read()
    scan = read_as(source, ProjectionScan, settings=settings)
    log_notes(scan.source)
    save(bin_reference(scan, trace, signal_offset=signal.offset, **choices), output)
