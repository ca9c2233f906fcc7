"""fourdct field"""

import click

from fourdct.cli.common import chosen_grid, grid_options, output_option, standard
from fourdct.cli.image_options import image_options
from fourdct.cli.study_options import checked_study, read_motion, study_options
from fourdct.errors import OptionError


@click.command("field")
@click.argument("source", metavar="MOTION")
@click.option("--fixed", metavar="STATE", required=True, help="Where the vectors start.")
@click.option("--moving", metavar="STATE", required=True, help="Where they end.")
@output_option(".mha, .npz, or .dcm for a Deformable Spatial Registration")
@study_options
@grid_options
@image_options("ct", "like", "scan", "reference")
@standard
def command(
    source: str,
    fixed: str,
    moving: str,
    output: str | None,
    ct: tuple[str, ...],
    scan: str | None,
    reference: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> None:
    """Write the displacement field between two states, and say if it folds.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. A STATE is a phase
    such as 50%, mid-position, deepest, shallowest, a time such as t=3.2, or a registration's
    reference. Applied by ITK or plastimatch, the field warps the moving image onto the fixed one.
    It lies on the grid of mc-recon's images. A .dcm file needs both series, by --ct.

    \b
    Examples:
      fourdct field motion.npz --fixed 50% --moving 0% -o field.mha
      fourdct field motion.npz --fixed 50% --moving 0% --ct clean/ -o reg.dcm
    """
    from fourdct.io.dicom.registration import volume_in
    from fourdct.io.writing import check_field_target, is_dicom_file, write_field
    from fourdct.planning.field import displacement_field, field_grid
    from fourdct.planning.state_names import state_named
    from fourdct.progress import quietly

    inputs = [source, scan, reference, like]
    if is_dicom_file(output) and not ct:
        raise OptionError("a .dcm file refers to the two states' series; give them by --ct")
    if not is_dicom_file(output) and (ct or scan or reference):
        raise OptionError("--ct, --scan and --reference are for a .dcm file")
    check_field_target(output, [*inputs, *ct])
    motion = read_motion(source)
    check_field_target(output, motion.linked_paths)
    with quietly():
        states = [state_named(motion, name).name for name in (fixed, moving)]
    study, usual = None, field_grid(motion, fixed)
    if ct:
        study = checked_study(motion, ct, scan, reference)
        usual, _ = (volume_in(study, state).grid for state in states)
    grid = chosen_grid(usual, like, size, spacing) or usual
    write_field(displacement_field(motion, fixed, moving, grid), output, study)
