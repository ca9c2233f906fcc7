"""fourdct field"""

from functools import partial
from pathlib import Path

import click

from fourdct.cli.common import chosen_grid, grid_options, output_option, refuse_given, standard
from fourdct.cli.image_options import image_options
from fourdct.cli.study_options import STATES, bins_option, read_patient, study_options
from fourdct.errors import OptionError
from fourdct.progress import log, quietly


@click.command("field", epilog=STATES)
@click.argument("source", metavar="MOTION")
@click.option("--fixed", metavar="STATE", required=True, help="Where the vectors start.")
@click.option(
    "--moving",
    metavar="STATE",
    required=True,
    help="Where they end: one state, several with commas, or `phases` for all.",
)
@bins_option
@click.option("--jacobian", is_flag=True, help="Give the field's Jacobian as an image instead.")
@click.option(
    "--ventilation",
    type=click.Choice(["jacobian", "density"]),
    help="Or each lung voxel's gain of volume, over its own volume.",
)
@output_option(".mha, .npz, .dcm for a Deformable Spatial Registration, or / for a file a state")
@study_options
@grid_options
@image_options("ct", "like", "scan", "reference")
@standard
def command(
    source: str,
    fixed: str,
    moving: str,
    bins: int | None,
    jacobian: bool,
    ventilation: str | None,
    output: str | None,
    ct: tuple[str, ...],
    scan: str | None,
    reference: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> None:
    """Write displacement fields between states, their Jacobian, or a ventilation map.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. Applied by ITK or
    plastimatch, a field warps the moving image onto the fixed one. It lies on the grid of
    mc-recon's images. A .dcm file needs both series, by --ct. A folder gets a .mha file for each
    moving state, or with --ct a .dcm file. All the phases in one .mha file are in RTK's axes.

    \b
    Examples:
      fourdct field motion.npz --fixed 50% --moving 0% -o field.mha
      fourdct field motion.npz --fixed 50% --moving 0% --ct clean/ -o reg.dcm
      fourdct field motion.npz --fixed 50% --moving 0% --jacobian -o jacobian.mha
    """
    from fourdct.api.results import volumes_of
    from fourdct.data import Image
    from fourdct.io import atomic, check_target, write
    from fourdct.io.dicom.registration import volume_in
    from fourdct.io.writing import (
        check_field_target,
        is_dicom_file,
        is_folder,
        numbered_name,
        write_field,
    )
    from fourdct.motion.state_names import with_bins
    from fourdct.planning import field as fields
    from fourdct.planning.lungs import ventilation_map

    moving, is_map = with_bins(moving, bins) or moving, jacobian or bool(ventilation)
    if jacobian and ventilation:
        raise OptionError("give --jacobian or --ventilation, not both")
    if is_map:
        refuse_given(["ct", *["scan", "reference"] * jacobian], "is not needed for this map")
        if is_folder(output):
            raise OptionError(f"{output}: a map is no CT; end the name in .mha, .nii.gz or .nrrd")
        check = partial(check_target, output, kind=Image)
    elif is_dicom_file(output) and not ct:
        raise OptionError("a .dcm file refers to the two states' series; give them by --ct")
    elif not (is_dicom_file(output) or (ct and is_folder(output))) and (ct or scan or reference):
        raise OptionError("--ct, --scan and --reference are for a .dcm file")
    elif is_folder(output):
        check = partial(check_target, output, kind=Path)
    else:
        check = partial(check_field_target, output)
    check([source, scan, reference, like, *ct])
    patient = read_patient(source, ct, scan, reference)
    check((motion := patient.motion).linked_paths)
    with quietly():
        start, ends = fields.field_states(motion, fixed, moving)
    study, usual = patient.study if ct else None, fields.field_grid(motion, fixed)
    if study:
        if len(ends) > 1 and not is_folder(output):
            raise OptionError("a .dcm file holds one field; give a folder by -o")
        usual, *_ = [volume_in(study, state.name).grid for state in (start, *ends)]
    grid = chosen_grid(usual, like, size, spacing) or usual
    if ventilation:
        images = partial(volumes_of, patient)
        write(ventilation_map(motion, fixed, moving, ventilation, images, grid), output)
    elif jacobian:
        write(fields.jacobian_map(motion, fixed, moving, grid), output)
    elif output and is_folder(output):
        start, ends = fields.field_states(motion, fixed, moving)
        # A registration of a series to itself says nothing.
        ends = [end for end in ends if not study or end.name != start.name]
        with atomic.folder(output) as folder:
            for number, field in enumerate(fields.each_field(motion, start, ends, grid)):
                name = numbered_name("field", number, str(field.moving))
                write_field(field, folder / f"{name}{'.dcm' if study else '.mha'}", study)
    else:
        field = fields.displacement_field(motion, fixed, moving, grid)
        if field.is_cycle and str(output).lower().endswith(".mha"):
            log.warning(
                "%s: is RTK's 4D field, in IEC axes; a folder gets each phase's in LPS",
                output,
            )
        write_field(field, output, study)
