"""fourdct warp"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import (
    bytes_or_path,
    chosen_grid,
    grid_options,
    options_for,
    output_option,
    refuse_given,
    standard,
)
from fourdct.cli.image_options import MAIN, image_options, read_image, with_assumptions_said
from fourdct.cli.study_options import (
    STATES,
    bins_option,
    drawn_on_option,
    read_patient,
    study_options,
    window_option,
)
from fourdct.cli.target_options import index_options, read_indices, roi_option
from fourdct.errors import DataError, OptionError

if TYPE_CHECKING:
    from fourdct.api.patient import Patient
    from fourdct.data import Image
    from fourdct.io.movable import PointTable, StructureSet
    from fourdct.motion.states import State

FOR_SUMS = ("sum", "method", "weights", "window")
FOR_DOSES = (*FOR_SUMS, "structure", "report")
FOR_IMAGES = ("kind", "like", "size", "spacing")
FOR_POINTS = ("against", "indices", "first_index")


@dataclass(frozen=True)
class Job:
    patient: "Patient"
    start: str | None
    ends: "list[State]"
    output: str | None
    inputs: list[Any]
    """What the output must not replace."""


@click.command("warp", epilog=STATES)
@click.argument("source", metavar="MOTION")
@click.argument("given", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--from",
    "start",
    metavar="STATE",
    help="The state that INPUT shows, unless it knows. For several volumes or doses, their states "
    "with commas, or `phases`.",
)
@click.option("--to", metavar="STATE", help="One state, several with commas, or `phases` for all.")
@click.option("--at", metavar="FILE", help="Or the rows of this CSV: time, or phase,z.")
@bins_option
@click.option(
    "--kind",
    type=click.Choice(["image", "labels", "dose"]),
    help="Of an image file [default: labels, if it has up to 256 whole values from 0].",
)
@roi_option
@click.option(
    "--sum", is_flag=True, help="Give the 4D dose. Several doses, and the next three, imply it."
)
@click.option(
    "--method",
    type=click.Choice(["interpolate", "energy"]),
    help="Interpolate each dose, or transfer its energy with the mass [default: interpolate].",
)
@click.option(
    "--weights",
    type=click.Choice(["breath", "scan"]),
    help="Of the representative breath, or of all the scan's breaths [default: breath].",
)
@window_option
@click.option("--structure", metavar="FILE", help="Report the dose to this RTSTRUCT's, or mask.")
@drawn_on_option
@click.option("--report", metavar="FILE", help="Also write their D95, mean and maximum as CSV.")
@click.option("--against", metavar="TABLE", help="The same landmarks in --to: give their errors.")
@index_options
@output_option("an image's ending; .dcm or / for an RTSTRUCT or RTDOSE; CSV for points")
@study_options
@grid_options
@image_options(MAIN, "ct", "like", "scan", "reference", "structure")
@standard
def command(
    source: str,
    given: tuple[str, ...],
    start: str | None,
    to: str | None,
    at: str | None,
    bins: int | None,
    output: str | None,
    ct: tuple[str, ...],
    scan: str | None,
    reference: str | None,
    **options: Any,
) -> None:
    """Move an image, a mask, structures, a dose or points between states; or sum a 4D dose.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. INPUT is an image, a
    mask or label map, an RTSTRUCT, an RTDOSE, or a table of points, and comes out in its own kind.
    An RTSTRUCT is written on the series of --ct, or else on the scan's own.

    A dose for each phase, as files or as a folder, is summed on the state --to. So is one static
    dose, with --sum. Each is the whole treatment's dose, and counts by its share of the time.

    \b
    Examples:
      fourdct warp motion.npz gtv.dcm --to 0% --ct clean/ -o inhale.dcm
      fourdct warp motion.npz markers.csv --from 50% --to phases -o moved.csv
      fourdct warp motion.npz dose.dcm --sum --to 50% --structure gtv.dcm --drawn-on 50% -o 4d.dcm
    """
    from fourdct.io import check_target
    from fourdct.io.movable import PointTable, StructureSet, read_movable
    from fourdct.io.tables.moments import read_moments
    from fourdct.motion.state_names import EVERY_PHASE, even_phases
    from fourdct.motion.states import states_named

    if (to is None) == (at is None):
        raise OptionError("give one of --to and --at")
    if options["drawn_on"] and not options["structure"]:
        if start is not None:
            raise OptionError("--drawn-on is for --structure; --from gives the state of INPUT")
        start = options["drawn_on"]
    sums = len(given) > 1 or any(options[name] for name in FOR_SUMS)
    if bins is not None:
        if to in EVERY_PHASE:
            to = even_phases(bins)
        elif start in (None, *EVERY_PHASE):
            start, sums = even_phases(bins), sums or start is None
        else:
            raise OptionError("--bins is for --to phases, or for a 4D dose")
    named = [options[name] for name in ("structure", "against", "indices", "like")]
    inputs = [source, *given, at, scan, reference, *ct, *named]
    check_target(None, inputs, str)
    moments = None if at is None else read_moments(bytes_or_path(at))
    found = [read_movable(place, options_for(MAIN)) for place in given]
    patient = read_patient(source, ct, scan, reference)
    ends = states_named(patient.motion, to, moments)
    job = Job(patient, start, ends, output, [*inputs, *patient.motion.linked_paths])
    if len(found) == 1 and isinstance(table := found[0], PointTable):
        unused = (*FOR_DOSES, *FOR_IMAGES, "roi", "ct", "scan", "reference")
        refuse_given(unused, f"is not for a table of points, as {given[0]} is")
        return _move_points(job, table, **options)
    if len(found) == 1 and isinstance(structures := found[0], StructureSet):
        refuse_given(
            (*FOR_DOSES, *FOR_IMAGES, *FOR_POINTS), f"is not for an RTSTRUCT, as {given[0]} is"
        )
        return _move_structures(job, structures, options["roi"])
    images: list[Image] = []
    for place, read in zip(given, found, strict=True):
        if not isinstance(read, list):
            raise DataError(f"{place}: is no dose, and only doses can be given together")
        images += map(with_assumptions_said, read)
    refuse_given(FOR_POINTS, f"is for a table of points, and {given[0]} is none")
    return _move_images(job, images, sums, len(images) == len(given), **options)


def _move_points(
    job: Job,
    table: "PointTable",
    against: str | None,
    indices: str | None,
    first_index: int | None,
    **_: Any,
) -> None:
    from fourdct.api.moving import start_of
    from fourdct.io import check_target, write_text
    from fourdct.io.tables.paths import points_csv, read_points
    from fourdct.planning.warp import landmark_errors, warp_points

    check_target(job.output, job.inputs, str)
    motion, counted = job.patient.motion, read_indices(indices, first_index)
    points, errors = read_points(table.content, counted, table.name, strict=True), None
    moved = warp_points(motion, points, start_of(motion, points, job.start)[0], job.ends)
    if against is not None:
        truth = read_points(bytes_or_path(against), counted, strict=True)
        errors = landmark_errors(moved, points, truth)
    write_text(points_csv(moved, counted, errors), job.output)


def _move_structures(job: Job, given: "StructureSet", rois: tuple[str, ...]) -> None:
    from fourdct.io import check_target
    from fourdct.io.dicom.referring import warn_if_scanned
    from fourdct.io.dicom.structure_export import chosen_volume, volumes_for, write_structures
    from fourdct.io.writing import is_dicom_file, is_folder
    from fourdct.planning.targets import drawn_state
    from fourdct.planning.warp import warp_structures

    motion, ends, output = job.patient.motion, job.ends, job.output
    if output is None or not (is_folder(output) or is_dicom_file(output)):
        raise OptionError("an RTSTRUCT needs -o with .dcm or /; convert makes a mask of it")
    check_target(output, job.inputs, Path if is_folder(output) else str)
    structures, study = job.patient.structures(given.place, rois), job.patient.study.or_scanned()
    starts = [drawn_state(motion, one, job.start) for one in structures]
    on = ends[0].name if len(ends) == 1 else starts[0]
    if is_folder(output) or (len(ends) == 1 and len(study.volumes) != 1):
        study = volumes_for(study, [end.name for end in ends])
    if is_folder(output):
        grid = study.grid
    else:
        grid = (volume := chosen_volume(study, on)).grid
        warn_if_scanned([volume] * (volume.state != on), study.name)
    tell_apart = len(ends) > 1 and not is_folder(output)
    write_structures(
        warp_structures(motion, structures, starts, ends, grid, tell_apart), output, study, on
    )


def _move_images(
    job: Job, images: "list[Image]", sums: bool, listed: bool, kind: str | None, **options: Any
) -> None:
    from fourdct.api.files import write
    from fourdct.api.moving import as_dose, four_d_dose, moved_image, start_of
    from fourdct.data import Image
    from fourdct.io import check_target, write_text
    from fourdct.io.dicom.dose import check_writable
    from fourdct.io.dicom.structure_set import holds_structure_set
    from fourdct.io.tables.csv_output import records_csv
    from fourdct.io.writing import check_second_target, is_dicom_file, is_folder
    from fourdct.planning.dose import structure_doses
    from fourdct.planning.targets import drawn_state
    from fourdct.planning.warp import kind_of

    patient, output, first, structure = job.patient, job.output, images[0], options["structure"]
    motion, sums = patient.motion, sums or len(images) > 1
    kind = kind or ("dose" if sums or structure else kind_of(first))
    if kind != "dose":
        refuse_given(FOR_DOSES, f"is for a dose, and {first.source.name} is moved as {kind}")
        if len(images) > 1:
            raise OptionError("only doses can be given together")
    elif not sums:
        first = as_dose(first)
        if job.start is None and len(first.voxels) == 1:
            raise OptionError("give --from to move this dose, or --sum to sum it over the breath")
        sums = len(first.voxels) > 1 or len(start_of(motion, first, job.start)) > 1
    if (sums or structure) and len(job.ends) > 1:
        raise OptionError("a 4D dose, and a structure's dose, are on one state; give one by --to")
    has_set = structure not in (None, "-") and holds_structure_set(structure)
    refuse_given(["roi", "ct"] * (not has_set), "is for an RTSTRUCT")
    refuse_given(["report"] * (structure is None), "needs --structure")
    as_dicom = kind == "dose" and (is_dicom_file(output) or is_folder(output))
    check_target(output, job.inputs, (Path if is_folder(output) else str) if as_dicom else Image)
    if as_dicom:
        check_writable(first, output, 1 if sums else len(job.ends))
    if options["report"] is not None:
        check_second_target(options["report"], output, job.inputs, "--report")
    drawn: list[Any] = patient.structures(structure, options["roi"]) if has_set else []
    drawn += [read_image(structure, "structure")] if structure and not has_set else []
    drawn_on = [drawn_state(motion, one, options["drawn_on"]) for one in drawn]

    grid = chosen_grid(first.grid, options["like"], options["size"], options["spacing"])
    if sums:
        how = options["method"] or "interpolate", options["weights"] or "breath", options["window"]
        moved = four_d_dose(patient, images, listed, job.start, job.ends[0], *how, grid)
    else:
        moved = moved_image(patient, first, job.start, job.ends, kind, grid)
    pairs = zip(drawn, drawn_on, strict=True)
    rows = [structure_doses(motion, moved, job.ends[0], one, state) for one, state in pairs]
    write(moved, output)
    if options["report"] is not None:
        write_text(records_csv(rows), options["report"])
