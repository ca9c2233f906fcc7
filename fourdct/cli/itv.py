"""fourdct itv"""

from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import Number, chosen_grid, grid_options, output_option, standard
from fourdct.cli.image_options import image_options
from fourdct.cli.study_options import STATES, read_patient, study_options, window_option
from fourdct.cli.target_options import TargetOptions, target_options
from fourdct.errors import OptionError
from fourdct.progress import quietly

if TYPE_CHECKING:
    from fourdct.data import Grid, Motion, Target
    from fourdct.io.dicom.study import Study
    from fourdct.motion.states import State


def _margins(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    return [tuple(Number()(part, param, ctx) for part in text.split(",")) for text in texts]


@click.command("itv", epilog=STATES)
@click.argument("source", metavar="MOTION")
@target_options
@click.option(
    "--percentile",
    type=Number(),
    help="Also cover this percentage of the scan's own breaths; 100 includes every sigh.",
)
@window_option
@click.option(
    "--margin",
    metavar="X,Y,Z",
    multiple=True,
    callback=_margins,
    help="Grow the ITV by these mm, or by one distance all round. An RTSTRUCT may have several.",
)
@click.option(
    "--phases",
    is_flag=True,
    help="Give the structure in each phase: beside the ITV in an RTSTRUCT, or as a 4D mask.",
)
@click.option("--report", metavar="FILE", help="Write each one's volume and amplitude, as CSV.")
@output_option(".dcm for an RTSTRUCT, / for one on each series; .mha, .nii.gz, .nrrd or .npz")
@study_options
@grid_options
@image_options("ct", "like", "scan", "reference", "structure", "mask")
@standard
def command(
    source: str,
    target: TargetOptions,
    percentile: float | None,
    window: str | None,
    margin: list[Any],
    phases: bool,
    report: str | None,
    output: str | None,
    ct: tuple[str, ...],
    scan: str | None,
    reference: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> None:
    """Propagate structures through the breath, and write their ITVs.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. The internal target
    volume is wherever a structure goes during the representative breath.

    An RTSTRUCT has an ITV of each structure, and is written on the series of --ct; a .dcm file on
    the one that was drawn on, if there are several. A mask is their union, and lies on the grid
    of --ct, or else on that of mc-recon's images.

    \b
    Examples:
      fourdct itv motion.npz --structure gtv.dcm --ct clean/ -o itv.dcm
      fourdct itv motion.npz --structure gtv.dcm --ct clean/ --phases -o structures/
      fourdct itv motion.npz --structure gtv.mha --drawn-on 50% --percentile 95 -o itv.mha
    """
    from fourdct.data import Image, Points
    from fourdct.io import check_target, write, write_text
    from fourdct.io.dicom.structure_export import write_structures
    from fourdct.io.tables.csv_output import records_csv
    from fourdct.io.writing import check_second_target, is_dicom_file, is_folder
    from fourdct.motion.state_names import Window
    from fourdct.planning.itv import in_states, swept_volume
    from fourdct.planning.margins import checked_margin
    from fourdct.planning.propagator import Propagator
    from fourdct.planning.targets import as_shapes, drawn_state

    if not target.ways:
        raise OptionError("give one of --structure, --mask, --point and --points")
    kind = Path if is_folder(output) else str if is_dicom_file(output) else Image
    gate = None if window is None else Window.parse(window)
    margins = list(dict.fromkeys(map(checked_margin, margin or [0])))
    has_sets = bool(target.structure_sets())
    if kind is not Image and not ct:
        raise OptionError("an RTSTRUCT refers to CT images; give their folder by --ct")
    if kind is not Image and (like or size or spacing):
        raise OptionError("--like, --size and --spacing are for masks; an RTSTRUCT lies on --ct")
    if kind is Image:
        if phases and (percentile is not None or margin or report):
            raise OptionError(
                "a mask holds the phases or the ITV; give --phases or --percentile, --margin and "
                "--report"
            )
        if len(margins) > 1:
            raise OptionError("a mask holds one volume; give one --margin")
        if output and output != "-" and not Path(output).suffix:
            raise OptionError(f"{output}: end it in .dcm or / for an RTSTRUCT, or .mha for a mask")
        if not has_sets and (ct or scan or reference):
            raise OptionError("--ct, --scan and --reference are for RTSTRUCTs; --like gives a grid")
    inputs = [source, scan, reference, like, *ct, *target.files]
    check_target(output, inputs, kind)
    patient = read_patient(source, ct, scan, reference)
    motion = patient.motion
    check_target(output, motion.linked_paths, kind)
    if report is not None:
        check_second_target(report, output, [*inputs, *motion.linked_paths], "--report")
    given = target.read(patient.structures)
    drawn = as_shapes(given) if isinstance(given, Points) else given
    starts = [drawn_state(motion, one, target.drawn_on) for one in drawn]
    if kind is Image:
        usual = patient.study.volumes[0].grid if ct else motion.image_grid
        grid, states = chosen_grid(usual, like, size, spacing) or usual, None
    else:
        grid, states = _series_for(motion, patient.study, starts[0], kind is Path, phases)
    made: list[Target] = []
    rows = []
    for one, start in zip(drawn, starts, strict=True):
        propagator = Propagator(motion, one, start, grid)
        for radii in margins if kind is not Image or not phases else ():
            made.append(swept_volume(propagator, percentile, gate, radii))
            rows.append(_row(propagator.title, start, made[-1]))
        if phases:
            made.append(in_states(propagator, states or (), gate))
    if kind is Image:
        masks = (each.mask for each in made)
        write(reduce(lambda a, b: replace(a, voxels=a.voxels | b.voxels), masks), output)
    else:
        structures = [one for each in made for one in each.structures]
        write_structures(structures, str(output), patient.study, starts[0])
    if report is not None:
        write_text(records_csv(rows), report)


def _series_for(
    motion: "Motion", study: "Study", drawn_on: str, on_each: bool, phases: bool
) -> "tuple[Grid, list[State] | None]":
    """The grid of the series that are drawn on, and their states if each gets a file."""
    from fourdct.data.structures import SCANNED
    from fourdct.io.dicom.structure_export import chosen_volume, drawable
    from fourdct.motion.states import StateSpace

    if not on_each:
        return chosen_volume(study, drawn_on).grid, None
    shown = (volume.state.removeprefix(SCANNED) for volume in drawable(study) if volume.state)
    with quietly():
        states = list(filter(None, map(StateSpace.of(motion).find, dict.fromkeys(shown))))
    if phases and not states:
        raise OptionError(f"--phases needs phases, and {study.name} has {study.listing()}")
    return study.grid, states


def _row(title: str, drawn_on: str, itv: "Target") -> dict[str, str | float]:
    import numpy as np

    assert itv.amplitude is not None
    volume = np.count_nonzero(itv.mask.voxels) * np.prod(itv.mask.grid.spacing) / 1000
    return {
        "structure": title,
        "drawn_on": drawn_on,
        "itv": itv.structures[0].name,
        "itv_ml": round(float(volume), 3),
        **{
            f"amplitude_{axis}": round(mm, 2) for axis, mm in zip("xyz", itv.amplitude, strict=True)
        },
    }
