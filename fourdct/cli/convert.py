"""fourdct convert"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fourdct.cli.common import (
    chosen_grid,
    grid_options,
    log_notes,
    options_for,
    output_option,
    refuse_given,
    save,
    standard,
    with_this_run,
)
from fourdct.cli.image_options import MAIN, image_options, read_image
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import TraceOptions, trace_options
from fourdct.cli.study_options import window_option
from fourdct.cli.target_options import roi_option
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
    ".mha, .nii.gz, .nrrd, .seq.nrrd, .npz, .csv, .dcm, or a trailing / for a DICOM or RTK folder"
)
@click.option("--volume", metavar="NAME", help="Keep one volume: 50%, a label, or a number from 0.")
@click.option(
    "--combine",
    type=click.Choice(["mip", "minip", "average"]),
    help="Or make one volume of each voxel's greatest, least or mean value.",
)
@window_option
@roi_option
@click.option(
    "--ct", metavar="FOLDER", help="The series of an RTSTRUCT that is read, or that is to be made."
)
@click.option("--fill-gaps", is_flag=True, help="Interpolate across missing DICOM slices.")
@grid_options
@trace_options
@scan_options
@image_options(MAIN, "like", "ct")
@standard
def command(
    source: str,
    output: str | None,
    volume: str | None,
    combine: str | None,
    window: str | None,
    roi: tuple[str, ...],
    ct: str | None,
    fill_gaps: bool,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    trace: TraceOptions,
    settings: ScanSettings,
) -> None:
    """Write an image, scan, trace, binning or field in another format.

    An image can also be put on another grid. INPUT may be - for standard input.

    An RTSTRUCT becomes a mask on the grid of --ct or --like, with a volume for each structure. A
    mask or label map becomes an RTSTRUCT on the series of --ct, with the names of --roi.

    \b
    Examples:
      fourdct convert 4dct/ -o 4d.mha
      fourdct convert 4dct/ --volume 50% --spacing 2 -o exhale.nii.gz
      fourdct convert clean/ --combine mip -o mip/
      fourdct convert gtv.dcm --ct clean/ -o mask.nii.gz
      fourdct convert truebeam/ -o cbct/
      fourdct convert rpm.vxp -o breathing.csv
    """
    from fourdct.data import Image, ProjectionScan
    from fourdct.io import check_target
    from fourdct.io.dicom.structure_set import holds_structure_set
    from fourdct.io.inputs import opened
    from fourdct.io.reading import read_opened
    from fourdct.io.writing import is_dicom_file
    from fourdct.recon.cone_beam.opposed import check_opposed_rays

    if volume is not None and combine:
        raise OptionError("give --volume or --combine, not both")
    if window is not None and not combine:
        raise OptionError("--window needs --combine")
    # A scan's folder often holds its structure set too.
    is_drawn = source != "-" and (bool(roi or ct) or not Path(source).is_dir())
    if is_dicom_file(output) or (is_drawn and holds_structure_set(source)):
        unused = [
            "combine",
            "fill_gaps",
            *(f"signal_{name}" for name in vars(trace)),
            *vars(settings),
        ]
        refuse_given(unused, "is not for an RTSTRUCT")
        if is_dicom_file(output):
            return _to_structure_set(source, volume, roi, ct, str(output))
        return _to_mask(source, roi, ct, output, like, size, spacing)
    refuse_given(["roi", "ct"], "is for an RTSTRUCT, as the input or as -o NAME.dcm")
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

            thing = combine_phases(thing, combine, window)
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
    return save(thing, output)


def _to_mask(
    source: str,
    rois: tuple[str, ...],
    ct: str | None,
    output: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> None:
    from fourdct.api.patient import study_if_dicom
    from fourdct.data import Image
    from fourdct.io import check_target, read_grid
    from fourdct.io.dicom.structure_set import read_structures
    from fourdct.io.dicom.study import read_study
    from fourdct.io.writing import is_folder
    from fourdct.planning.rasterise import to_mask

    refuse_given(["volume"], "is not for an RTSTRUCT; choose by --roi")
    if (images := ct or like) is None:
        raise OptionError(f"{source} is an RTSTRUCT; give the grid of its mask by --ct or --like")
    if is_folder(output):
        raise OptionError(f"{output}: a mask is no CT; end the name in .mha, .nii.gz or .nrrd")
    check_target(output, [source, ct, like], Image)
    options = options_for("ct" if ct else "like")
    study = read_study(images, series=options) if ct else study_if_dicom(images, options)
    usual = read_grid(images, options)
    grid = chosen_grid(usual, like, size, spacing) if ct or size or spacing else usual
    save(to_mask(read_structures(source, rois, study), grid or usual), output)


def _to_structure_set(
    source: str, volume: str | None, names: tuple[str, ...], ct: str | None, output: str
) -> None:
    from fourdct.io import check_target
    from fourdct.io.dicom.structure_export import chosen_volume, write_structures
    from fourdct.io.dicom.study import read_study
    from fourdct.planning.rasterise import to_structures
    from fourdct.planning.targets import own_state

    if ct is None:
        raise OptionError(
            f"{output}: .dcm is for an RTSTRUCT of a mask, and needs its series by --ct; end the "
            "name in / for CT slices"
        )
    refuse_given(["like", "size", "spacing"], "is for images; an RTSTRUCT lies on --ct")
    check_target(output, [source, ct], str)
    mask, study = with_this_run(read_image(source)), read_study(ct, series=options_for("ct"))
    mask = mask if volume is None else _picked(mask, volume)
    grid = chosen_volume(study, state := own_state(mask)).grid
    write_structures(to_structures(mask, grid, names), output, study, state)
