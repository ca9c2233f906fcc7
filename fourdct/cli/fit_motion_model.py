"""fourdct fit-motion-model"""

import click

from fourdct.cli.common import output_option, save, standard
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.errors import OptionError
from fourdct.progress import log


@click.command("fit-motion-model")
@click.argument("source", metavar="SCAN")
@output_option(".npz")
@click.option(
    "--method",
    type=click.Choice(["driven", "free", "optimised", "groupwise"]),
    help="Time courses from the trace, from the slices, from both, or one for each phase "
    "[default: optimised with --signal, else free].",
)
@signal_options
@standard
def command(source: str, output: str | None, method: str | None, signal: SignalOptions) -> None:
    """Find how the patient moved during a 4D CT.

    SCAN is a sorted 4D CT or unsorted cine slices, or - for standard input. The result names
    the scan, and is for mc-recon. The method builds on Huang et al., MICCAI 2024.

    \b
    Examples:
      fourdct fit-motion-model 4dct/ | fourdct mc-recon - -o clean/
      fourdct fit-motion-model cine/ --signal rpm.vxp -o motion.npz
    """
    from fourdct.data import Image, Motion, SliceScan
    from fourdct.io import check_target, read_as
    from fourdct.motion.fit import choose_method, fit_motion_model

    if source == signal.path == "-":
        raise OptionError("SCAN and --signal cannot both be standard input")
    method = choose_method(method, signal.path is not None)
    check_target(output, [source, signal.path], Motion)
    trace = signal.read()
    scan = read_as(source, Image, SliceScan)
    for note in scan.source.notes:
        log.info("%s: %s", scan.source.name, note)
    save(fit_motion_model(scan, trace, method=method, signal_offset=signal.offset), output)
