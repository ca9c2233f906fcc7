"""fourdct report"""

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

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
from fourdct.cli.places import Point
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.errors import OptionError

if TYPE_CHECKING:
    from fourdct.data import Image, Motion

FORMS = {".html": "html", ".htm": "html", ".png": "png", ".gif": "gif"}


def _window(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    numbers = tuple(Number().convert(part, param, ctx) for part in text.split(","))
    if len(numbers) != 2 or numbers[1] <= 0:
        raise click.BadParameter("give it as LEVEL,WIDTH, with a width above 0")
    return numbers


def _form(output: str | None) -> str:
    if output is None or output == "-":
        from fourdct.io.atomic import output_is_terminal

        if output_is_terminal():
            raise OptionError("the result is a page, not for a terminal; give -o report.html")
        return "html"
    if (ending := os.path.splitext(output)[1].lower()) not in FORMS:
        raise OptionError(f"{output}: end the name in .html, .png or .gif")
    return FORMS[ending]


def _result_and_scan(motion: "Motion") -> "list[Image]":
    """The scan is left out if it cannot be sorted into the result's phases."""
    from fourdct.io.linked import read_linked_reference, read_linked_scan
    from fourdct.motion.checks.frames import fitted_part
    from fourdct.motion.checks.target import has_phases
    from fourdct.motion.methods import mc_recon
    from fourdct.motion.phase_sorting import as_phases

    scan = read_linked_scan(motion)
    reference = read_linked_reference(motion) if motion.registration else None
    result = mc_recon(motion, scan, reference=reference)
    result = replace(result, source=replace(result.source, name=motion.source.name))
    if not has_phases(motion, scan):
        return [result]
    return [result, as_phases(motion, fitted_part(motion, scan), result.grid)[0]]


@click.command("report")
@click.argument("source", metavar="INPUT")
@output_option(".html for a page, .png for a still, .gif for a film")
@click.option("--before", metavar="IMAGE", help="Show this image beside it.")
@click.option("--motion", metavar="MOTION", help="Add this fit's residuals, and the tumour's path.")
@click.option("--point", type=Point(), multiple=True, help="The tumour, in mm. May be repeated.")
@click.option("--mask", metavar="IMAGE", help="Or the centre of wherever this image is positive.")
@click.option("--phase", metavar="NAME", help="The volume to show first [default: the worst].")
@click.option(
    "--window", metavar="LEVEL,WIDTH", callback=_window, help="In HU [default: -225,1550]."
)
@click.option("--patient-name", is_flag=True, help="Show the patient's name and ID.")
@partial(signal_options, main_may_be_trace=True)
@image_options(MAIN, "before", "mask")
@standard
def command(
    source: str,
    output: str | None,
    before: str | None,
    motion: str | None,
    point: tuple[tuple[float, float, float], ...],
    mask: str | None,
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
      fourdct report clean/ --motion motion.npz --signal rpm.vxp --mask gtv.mha -o report.html
      fourdct report clean/ --before 4dct/ --point=-85,10,-30 -o film.gif
      fourdct report rpm.vxp -o breathing.html
    """
    from fourdct.data import Image, Motion, Points, Signal
    from fourdct.io import atomic, check_target, read_as
    from fourdct.io.linked import check_not_mirrored, read_linked_scan
    from fourdct.report.build import make_report, make_trace_report
    from fourdct.report.trace import needs_scan

    form, inputs = _form(output), [source, before, motion, mask, signal.path]
    if point and mask is not None:
        raise OptionError("give --point or --mask, not both")
    check_target(output, inputs, str)
    reader = vars(signal.reader) if signal.path is None else {}
    main = read_as(source, Image, Signal, Motion, options=options_for(MAIN), **reader)
    if isinstance(main, Signal):
        unused = "before", "motion", "point", "mask", "phase", "window", "signal"
        refuse_given(unused, f"is for a report on an image, and {main.source.name} is a trace")
        if form != "html":
            raise OptionError(f"{output}: a trace's report is a page; end the name in .html")
        log_notes(main.source)
        with atomic.file(output) as stream:
            stream.write(make_trace_report(main, patient_name, command_line()))
        return
    if isinstance(main, Motion):
        refuse_given(["motion"], f"is for a report on an image, and {main.source.name} is a motion")
    trace = signal.read()
    fit = main if isinstance(main, Motion) else None if motion is None else read_as(motion, Motion)
    if fit is not None:
        check_not_mirrored(fit)
    check_target(output, fit.linked_paths if fit else (), str)
    points = Points.numbered(point, "--point") if point else None
    tumour = points if mask is None else read_image(mask, "mask")
    images = _result_and_scan(main) if isinstance(main, Motion) else [with_assumptions_said(main)]
    if before is not None:
        images[1:] = [read_image(before, "before")]
    report = make_report(
        images[0],
        before=images[1] if len(images) > 1 else None,
        motion=fit,
        signal=trace,
        signal_offset=signal.offset,
        scan=read_linked_scan(fit) if trace and fit and needs_scan(trace, fit, images) else None,
        tumour=tumour,
        phase=phase,
        window=window,
        patient_name=patient_name,
        form=form,
        command=command_line(),
    )
    with atomic.file(output) as stream:
        stream.write(report)
