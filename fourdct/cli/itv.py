"""fourdct itv"""

from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fourdct.cli.common import Number, chosen_grid, grid_options, output_option, standard
from fourdct.cli.image_options import image_options, read_image
from fourdct.cli.study_options import checked_study, read_motion, study_options
from fourdct.errors import DataError, OptionError
from fourdct.progress import quietly

if TYPE_CHECKING:
    from fourdct.data import Image, Motion, Structure
    from fourdct.io.dicom.study import Study


@click.command("itv")
@click.argument("source", metavar="MOTION")
@click.option("--structure", metavar="FILE", required=True, help="An RTSTRUCT, or a mask image.")
@click.option(
    "--roi",
    metavar="NAME",
    multiple=True,
    help="Which of the RTSTRUCT's structures, if it has several. Repeat it for an ITV of each, or "
    "one mask of all.",
)
@click.option(
    "--drawn-on",
    metavar="STATE",
    help="The state that it shows [default: that of the images to which the RTSTRUCT refers].",
)
@click.option(
    "--percentile",
    type=Number(),
    help="Also cover this percentage of the scan's own breaths; 100 includes every sigh.",
)
@click.option(
    "--phases",
    is_flag=True,
    help="Give the structure in each phase: beside the ITV in an RTSTRUCT, or as a 4D mask.",
)
@output_option(".dcm for an RTSTRUCT, / for one on each series; .mha, .nii.gz, .nrrd or .npz")
@study_options
@grid_options
@image_options("ct", "like", "scan", "reference", "structure")
@standard
def command(
    source: str,
    structure: str,
    roi: tuple[str, ...],
    drawn_on: str | None,
    percentile: float | None,
    phases: bool,
    output: str | None,
    ct: tuple[str, ...],
    scan: str | None,
    reference: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> None:
    """Propagate a structure through the breath, and write the ITV.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. The internal target
    volume is wherever the structure goes during the representative breath, with no margin. A
    STATE is a phase of mc-recon such as 50%, a phase of the scanner such as scan:50%,
    mid-position, deepest, shallowest, a time such as t=3.2, or a registration's reference.

    An RTSTRUCT is written on the series of --ct; a .dcm file on the one that was drawn on, if
    there are several. A mask lies on their grid, or else on that of mc-recon's images.

    \b
    Examples:
      fourdct itv motion.npz --structure gtv.dcm --ct clean/ -o itv.dcm
      fourdct itv motion.npz --structure gtv.dcm --ct clean/ --phases -o structures/
      fourdct itv motion.npz --structure gtv.mha --drawn-on 50% --percentile 95 -o itv.mha
    """
    from fourdct.data import Image
    from fourdct.io import check_target, write
    from fourdct.io.dicom.structure_set import holds_structure_set, read_structure
    from fourdct.io.writing import is_dicom_file, is_folder
    from fourdct.planning.itv import itv, propagate

    inputs = [source, structure, scan, reference, like]
    kind = Path if is_folder(output) else str if is_dicom_file(output) else Image
    if structure != "-" and not Path(structure).exists():
        raise DataError(f"{structure}: no such file or folder")
    if kind is not Image and not ct:
        raise OptionError("an RTSTRUCT refers to CT images; give their folder by --ct")
    if kind is not Image and (like or size or spacing):
        raise OptionError("--like, --size and --spacing are for masks; an RTSTRUCT lies on --ct")
    if kind is Image and phases and percentile is not None:
        raise OptionError("a mask holds the phases or the ITV; give --phases or --percentile")
    if kind is Image and output and output != "-" and not Path(output).suffix:
        raise OptionError(f"{output}: end it in .dcm or / for an RTSTRUCT, or in .mha for a mask")
    check_target(output, [*inputs, *ct], kind)
    structure_set = structure != "-" and holds_structure_set(structure)
    if not structure_set and roi:
        raise OptionError(f"--roi is for an RTSTRUCT file, and {structure} is none")
    if not structure_set and kind is Image and (ct or scan or reference):
        raise OptionError("--ct, --scan and --reference are for RTSTRUCTs; --like gives a grid")
    motion = read_motion(source)
    check_target(output, motion.linked_paths, kind)
    study = checked_study(motion, ct, scan, reference) if ct or structure_set else None
    drawn: list[Structure | Image]
    if structure_set:
        named = [read_structure(structure, name, study) for name in roi or [None]]
        drawn = [*{one.name: one for one in named}.values()]
    else:
        drawn = [read_image(structure, "structure")]
    if study and output and kind is not Image:
        _write_structure_sets(motion, drawn, drawn_on, percentile, phases, study, output)
        return
    usual = study.volumes[0].grid if study and ct else motion.image_grid
    grid = chosen_grid(usual, like, size, spacing) or usual
    make = propagate if phases else partial(itv, percentile=percentile)
    masks = (make(motion, one, drawn_on=drawn_on, grid=grid).mask for one in drawn)
    write(reduce(lambda a, b: replace(a, voxels=a.voxels | b.voxels), masks), output)


def _write_structure_sets(
    motion: "Motion",
    drawn: "list[Structure | Image]",
    drawn_on: str | None,
    percentile: float | None,
    phases: bool,
    study: "Study",
    output: str,
) -> None:
    from fourdct.data.structures import SCANNED
    from fourdct.io.dicom.structure_export import chosen_volume, drawable, write_structures
    from fourdct.io.writing import is_folder
    from fourdct.planning.itv import in_states, swept_volume
    from fourdct.planning.propagator import Propagator, drawn_state
    from fourdct.planning.state_names import find_state

    drawn_states, states = [drawn_state(motion, one, drawn_on) for one in drawn], None
    if is_folder(output):
        shown = (volume.state.removeprefix(SCANNED) for volume in drawable(study) if volume.state)
        with quietly():
            grid, states = study.grid, [s for s in dict.fromkeys(shown) if find_state(motion, s)]
        if phases and not states:
            raise OptionError(f"--phases needs phases, and {study.name} has {study.listing()}")
    else:
        grid = chosen_volume(study, drawn_states[0]).grid
    made: list[Structure] = []
    for one, state in zip(drawn, drawn_states, strict=True):
        propagator = Propagator(motion, one, state, grid)
        made += swept_volume(propagator, percentile).structures
        if phases:
            made += in_states(propagator, states).structures
    write_structures(made, output, study, drawn_states[0])
