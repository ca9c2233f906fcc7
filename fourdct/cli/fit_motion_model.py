"""fourdct fit-motion-model"""

import click

from fourdct.cli.common import log_notes, options_for, output_option, save, standard
from fourdct.cli.image_options import MAIN, image_options, read_image
from fourdct.cli.recon_options import scatter_option
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.scan_settings import ScanSettings


@click.command("fit-motion-model")
@click.argument("source", metavar="SCAN")
@output_option(".npz")
@click.option(
    "--method",
    type=click.Choice(["driven", "free", "optimised", "groupwise", "conjugate"]),
    help="Surrogates from the trace, from the slices, from both, or one for each phase "
    "[default: optimised with --signal, else free]. conjugate is for ungated raw data, and its "
    "default.",
)
@click.option(
    "--reference",
    metavar="IMAGE",
    help="A planning CT, to guide a cone-beam fit and --scatter auto.",
)
@scatter_option
@signal_options
@scan_options
@image_options(MAIN, "reference")
@standard
def command(
    source: str,
    output: str | None,
    method: str | None,
    reference: str | None,
    signal: SignalOptions,
    settings: ScanSettings,
) -> None:
    """Find how the patient moved during a CT scan.

    SCAN is a sorted 4D CT, unsorted cine slices, a cone-beam scan, or the DICOM-CT-PD raw data of
    a low-pitch spiral or an ungated scan; - is standard input. The result names the scan, and is
    for mc-recon. The methods build on Huang et al., MICCAI 2024, and Kim et al., Sci Rep 2021.

    \b
    Examples:
      fourdct fit-motion-model 4dct/ | fourdct mc-recon - -o clean/
      fourdct fit-motion-model cine/ --signal rpm.vxp -o motion.npz
      fourdct fit-motion-model cbct/ | fourdct mc-recon - -o 4d.mha
      fourdct fit-motion-model ungated/ | fourdct mc-recon - -o sharp/
    """
    from fourdct.data import Image, Motion, ProjectionScan, SliceScan
    from fourdct.io import check_target, read_as
    from fourdct.motion.methods import check_method, fit_motion_model

    inputs = [source, signal.path, reference]
    check_method(method, signal.path is not None)
    check_target(output, [*inputs, *calibration_files(settings)], Motion)
    trace = signal.read()
    scan = read_as(
        source, Image, SliceScan, ProjectionScan, options=options_for(MAIN), settings=settings
    )
    log_notes(scan.source)
    plan = None if reference is None else read_image(reference, "reference")
    motion = fit_motion_model(
        scan, trace, method=method, signal_offset=signal.offset, reference=plan
    )
    save(motion, output)
