"""fourdct report"""

from functools import partial
from pathlib import Path
from typing import Any

import click

from fourdct.cli.common import (
    Number,
    command_line,
    log_notes,
    options_for,
    output_option,
    refuse_given,
    standard,
)
from fourdct.cli.image_options import MAIN, image_options, read_image, with_assumptions_said
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.cli.study_options import STATES, read_motion
from fourdct.cli.target_options import TargetOptions, target_options
from fourdct.errors import OptionError


def _window(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    numbers = tuple(Number().convert(part, param, ctx) for part in text.split(","))
    if len(numbers) != 2 or numbers[1] <= 0:
        raise click.BadParameter("give it as LEVEL,WIDTH, with a width above 0")
    return numbers


@click.command("report", epilog=STATES)
@click.argument("source", metavar="INPUT")
@output_option(".html for a page, .png for a still, .gif for a film")
@click.option("--before", metavar="IMAGE", help="Show this image beside it.")
@click.option("--motion", metavar="MOTION", help="Add this fit's residuals, and the tumour's path.")
@target_options
@click.option(
    "--ct", metavar="FOLDER", help="The series that an RTSTRUCT was drawn on, if it is not INPUT."
)
@click.option("--phase", metavar="NAME", help="The volume to show first [default: the worst].")
@click.option(
    "--window", metavar="LEVEL,WIDTH", callback=_window, help="In HU [default: -225,1550]."
)
@click.option("--patient-name", is_flag=True, help="Show the patient's name and ID.")
@partial(signal_options, main_may_be_trace=True)
@image_options(MAIN, "before", "ct", "mask", "structure")
@standard
def command(
    source: str,
    output: str | None,
    before: str | None,
    motion: str | None,
    target: TargetOptions,
    ct: str | None,
    phase: str | None,
    window: tuple[float, float] | None,
    patient_name: bool,
    signal: SignalOptions,
) -> None:
    """Make a page, a still or a film for judging an image by eye.

    The page is one file that works offline. It opens with the motion's verdict and findings, plays
    three views through the phases, and has the artifact scores, the trace, the fit's residuals,
    the tumour's path and the commands that made the image. The views pass through the tumour,
    which is given as for track.

    INPUT may also be a motion, whose result is then made and shown beside its scan; or a breathing
    trace, whose page shows each breath's period and depth, the drift and the pauses.

    \b
    Examples:
      fourdct report motion.npz --point=-85,10,-30 -o report.html
      fourdct report clean/ --before 4dct/ -o report.html
      fourdct report clean/ --motion motion.npz --signal rpm.vxp --structure gtv.dcm -o report.html
      fourdct report clean/ --before 4dct/ --point=-85,10,-30 -o film.gif
      fourdct report rpm.vxp -o breathing.html
    """
    from fourdct.api.patient import Patient
    from fourdct.api.reporting import form_of, report
    from fourdct.data import Image, Motion, Signal
    from fourdct.io import check_target, read_as
    from fourdct.io.dicom.structure_set import read_structures
    from fourdct.io.dicom.study import read_study
    from fourdct.io.linked import check_not_mirrored

    form_of(output)
    check_target(output, [source, before, motion, ct, signal.path, *target.files], str)
    refuse_given(["ct"] * (not target.structure_sets()), "is for an RTSTRUCT")
    reader = vars(signal.reader) if signal.path is None else {}
    main = read_as(source, Image, Signal, Motion, options=options_for(MAIN), **reader)
    if isinstance(main, Signal):
        unused = "before", "motion", "phase", "window", "signal", *vars(target)
        refuse_given(unused, f"is for a report on an image, and {main.source.name} is a trace")
        log_notes(main.source)
        return report(main, output, patient_name=patient_name, command=command_line())
    if isinstance(main, Motion):
        refuse_given(["motion"], f"is for a report on an image, and {main.source.name} is a motion")
        check_not_mirrored(main)
    trace, added = signal.read(), None if motion is None else read_motion(motion)
    series = [ct] if ct else [source] * (bool(main.source.dicom) and Path(source).exists())

    def structures(place: str, rois: Any) -> Any:
        if isinstance(main, Motion):
            return Patient(main, series, options=options_for).structures(place, rois)
        if added:
            return Patient(added, series, options=options_for).structures(place, rois)
        return read_structures(place, rois, read_study([], main))

    tumour: Any = target.read(structures) if target.ways else None
    if isinstance(tumour, list):
        tumour, *others = tumour
        if others:
            raise OptionError("a report shows one structure; use track for more")
    return report(
        main if isinstance(main, Motion) else with_assumptions_said(main),
        output,
        before=None if before is None else read_image(before, "before"),
        motion=added,
        target=tumour,
        drawn_on=target.drawn_on,
        signal=trace,
        signal_offset=signal.offset,
        phase=phase,
        window=window,
        patient_name=patient_name,
        command=command_line(),
    )
