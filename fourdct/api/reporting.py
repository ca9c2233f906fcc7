"""A report on an image, a motion or a trace."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from fourdct.api.results import mc_recon
from fourdct.data import Image, Motion, Signal, Structure
from fourdct.errors import OptionError
from fourdct.io import atomic, check_target
from fourdct.io.linked import read_linked_scan
from fourdct.motion.checks.frames import fitted_part
from fourdct.motion.checks.target import has_phases
from fourdct.motion.phase_sorting import as_phases
from fourdct.planning.paths import in_reference
from fourdct.planning.signed_distance import as_mask
from fourdct.planning.targets import Drawn
from fourdct.report.build import make_report, make_trace_report
from fourdct.report.trace import needs_scan

FORMS = {".html": "html", ".htm": "html", ".png": "png", ".gif": "gif"}


def form_of(output: str | Path | None) -> str:
    if atomic.is_standard_output(output):
        if atomic.output_is_terminal():
            raise OptionError("the result is a page, not for a terminal; give -o report.html")
        return "html"
    if (ending := os.path.splitext(str(output))[1].lower()) not in FORMS:
        raise OptionError(f"{output}: end the name in .html, .png or .gif")
    return FORMS[ending]


def report(
    what: Image | Motion | Signal,
    output: str | Path | None,
    *,
    before: Image | None = None,
    motion: Motion | None = None,
    target: Drawn | None = None,
    drawn_on: str | None = None,
    signal: Signal | None = None,
    signal_offset: float | None = None,
    phase: str | None = None,
    window: tuple[float, float] | None = None,
    patient_name: bool = False,
    command: str | None = None,
) -> None:
    """Writes a page (.html), a still (.png) or a film (.gif) for judging an image by eye.

    Of a motion, the result is made and shown beside its scan. The views pass through the `target`,
    which shows the state `drawn_on`, as for `track`. `phase` names the volume to show first, and
    `window` is a level and a width in HU. `command` is listed after those that made the inputs.
    """
    form, things = form_of(output), (what, before, motion, signal)
    inputs = [thing.source.path for thing in things if thing is not None]
    if isinstance(what, Motion) and motion is not None:
        raise OptionError(
            f"--motion is for a report on an image, and {what.source.name} is a motion"
        )
    motion = what if isinstance(what, Motion) else motion
    check_target(output, [*inputs, *(motion.linked_paths if motion else ())], str)
    if isinstance(what, Signal):
        if any(each is not None for each in (before, motion, target, signal, phase, window)):
            raise OptionError(f"{what.source.name} is a trace, whose report takes nothing else")
        if form != "html":
            raise OptionError(f"{output}: a trace's report is a page; end the name in .html")
        content = make_trace_report(what, patient_name, command)
    else:
        tumour = _tumour(target, drawn_on, motion, what)
        images = _result_and_scan(what) if isinstance(what, Motion) else [what]
        images[1:] = images[1:] if before is None else [before]
        aligns = signal and motion and needs_scan(signal, motion, images)
        content = make_report(
            images[0],
            before=images[1] if len(images) > 1 else None,
            motion=motion,
            signal=signal,
            signal_offset=signal_offset,
            scan=read_linked_scan(motion) if aligns and motion else None,
            tumour=tumour,
            phase=phase,
            window=window,
            patient_name=patient_name,
            form=form,
            command=command,
        )
    with atomic.file(output) as stream:
        stream.write(content)


def _tumour(
    target: Drawn | None, drawn_on: str | None, motion: Motion | None, what: Image | Motion
) -> Any:
    if drawn_on is not None and (target is None or motion is None):
        raise OptionError("--drawn-on needs a target, and --motion")
    if target is not None and motion is not None:
        return in_reference(motion, target, drawn_on)
    return as_mask(target, what.grid) if isinstance(target, Structure) else target


def _result_and_scan(motion: Motion) -> list[Image]:
    """The scan is left out if it cannot be sorted into the result's phases."""
    result = mc_recon(motion, scan := read_linked_scan(motion))
    result = replace(result, source=replace(result.source, name=motion.source.name))
    if not has_phases(motion, scan):
        return [result]
    return [result, as_phases(motion, fitted_part(motion, scan), result.grid)[0]]
