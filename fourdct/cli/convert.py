"""fourdct convert"""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from fourdct.cli.common import (
    chosen_grid,
    grid_options,
    log_notes,
    options_for,
    output_option,
    save,
    standard,
)
from fourdct.cli.image_options import MAIN, image_options
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import TraceOptions, trace_options
from fourdct.errors import OptionError
from fourdct.progress import log
from fourdct.scan_settings import ScanSettings

if TYPE_CHECKING:
    from fourdct.data import Image


def _picked(image: "Image", wanted: str) -> "Image":
    """The volume with this name, or else with this number."""
    by_number = {str(index): index for index in range(len(image.voxels))}
    by_phase = {f"{phase:g}%": index for index, phase in enumerate(image.phases or ())}
    choices = by_number | by_phase | {name: index for index, name in enumerate(image.names)}
    if wanted not in choices:
        raise OptionError(
            f"--volume {wanted}: {image.source.name} has {', '.join(image.names)}; "
            f"give one of those, or a number from 0 to {len(image.voxels) - 1}"
        )
    return image.volume(choices[wanted])


@click.command("convert")
@click.argument("source", metavar="INPUT")
@output_option(
    ".mha, .nii.gz, .nrrd, .seq.nrrd, .npz, .csv, or a trailing / for a DICOM or RTK folder"
)
@click.option("--volume", metavar="NAME", help="Keep one volume: 50%, a label, or a number from 0.")
@click.option(
    "--combine",
    type=click.Choice(["mip", "minip", "average"]),
    help="Or make one volume of each voxel's greatest, least or mean value.",
)
@click.option("--fill-gaps", is_flag=True, help="Interpolate across missing DICOM slices.")
@grid_options
@trace_options
@scan_options
@image_options(MAIN, "like")
@standard
def command(
    source: str,
    output: str | None,
    volume: str | None,
    combine: str | None,
    fill_gaps: bool,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    trace: TraceOptions,
    settings: ScanSettings,
) -> None:
    """Write an image, scan, trace, binning or field in another format.

    An image can also be put on another grid. INPUT may be - for standard input.

    \b
    Examples:
      fourdct convert 4dct/ -o 4d.mha
      fourdct convert 4dct/ --volume 50% --spacing 2 -o exhale.nii.gz
      fourdct convert clean/ --combine mip -o mip/
      fourdct convert truebeam/ -o cbct/
      fourdct convert rpm.vxp -o breathing.csv
    """
    from fourdct.data import Image, ProjectionScan
    from fourdct.io import check_target
    from fourdct.io.inputs import opened
    from fourdct.io.reading import read_opened
    from fourdct.recon.cone_beam.opposed import check_opposed_rays

    if volume is not None and combine:
        raise OptionError("give --volume or --combine, not both")
    check_target(output, [source, like, *calibration_files(settings)])
    with opened(source) as (content, origin):
        options = replace(options_for(MAIN), fill_gaps=fill_gaps)
        thing = read_opened(content, origin, options, settings=settings, **vars(trace))
    log_notes(thing.source)
    if isinstance(thing, Image):
        if volume is not None:
            thing = _picked(thing, volume)
        if combine:
            from fourdct.planning.combine import combine_phases

            thing = combine_phases(thing, combine)
            if thing.source.dicom is None and output and output.endswith("/"):
                log.warning(
                    "%s: is not DICOM, so the result is in a new study and frame of reference; "
                    "combine the DICOM folder to keep the patient's",
                    thing.source.name,
                )
        if grid := chosen_grid(thing.grid, like, size, spacing):
            from fourdct.resampling import resample

            thing = resample(thing, grid)
        log.info("grid: %s", thing.grid)
    elif any(option is not None for option in (volume, combine, like, size, spacing)):
        raise OptionError(
            "--volume, --combine, --like, --size and --spacing are for images; "
            f"{thing.source.name} is not one"
        )
    if isinstance(thing, ProjectionScan):
        check_opposed_rays(thing)
    save(thing, output)
