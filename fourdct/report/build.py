"""Gathers what a report shows, and renders it in the form that is asked for."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style

from fourdct.breathing.align import check_offset
from fourdct.data import Image, Motion, Signal
from fourdct.errors import DataError, OptionError
from fourdct.progress import log
from fourdct.report.changes import measure
from fourdct.report.charts import STYLE
from fourdct.report.findings import Findings
from fourdct.report.page import page, trace_page
from fourdct.report.picture import film, still
from fourdct.report.redact import Redactor
from fourdct.report.scene import set_scene
from fourdct.report.trace import Scan, breathing
from fourdct.report.tumour import Tumour, follow, place_to_show

FORMS = {"html": page, "png": still, "gif": film}
MOST_VOLUMES = 1000


def make_report(
    image: Image,
    *,
    before: Image | None = None,
    motion: Motion | None = None,
    signal: Signal | None = None,
    signal_offset: float | None = None,
    scan: Scan | None = None,
    tumour: Tumour | None = None,
    phase: str | None = None,
    window: tuple[float, float] | None = None,
    patient_name: bool = False,
    form: str = "html",
    command: str | None = None,
) -> bytes:
    """The bytes of a self-contained page ("html"), a still ("png") or a film ("gif").

    `tumour` is points or a mask, as for `track`. The views pass through it, and with `motion` its
    path is shown. `phase` names the volume to show first, and `window` is a level and a width.
    `scan` is the motion's, and is needed only to align a trace by its time of day. `command` is
    listed after those that made the inputs.
    """
    if form not in FORMS:
        raise OptionError(f"there is no form {form!r}; choose from {', '.join(FORMS)}")
    check_offset(signal, signal_offset)
    images = [image] if before is None else [before, image]
    for each in images:
        if len(each.voxels) > MOST_VOLUMES:
            raise DataError(
                f"{each.source.name}: has {len(each.voxels)} volumes; a report shows up to "
                f"{MOST_VOLUMES}"
            )
    sources = [thing.source for thing in (before, signal, motion, image) if thing is not None]
    redact = Redactor([*sources, *([scan.source] if scan else [])], patient_name)
    with _warnings() as warnings:
        if patient_name and not redact.patient:
            log.warning("%s: names no patient; only DICOM can", image.source.name)
        if before and len({number for _, number in redact.patients}) > 1:
            log.warning("%s and %s differ in patient ID", before.source.name, image.source.name)
        paths = follow(tumour, motion, image) if tumour is not None and motion else None
        through = None if tumour is None else place_to_show(tumour, paths, image)
        trace = breathing(signal, signal_offset, images, motion, scan) if signal else None
        scene = set_scene(image, before, through, phase, window)
    history = dict.fromkeys(line for source in sources for line in source.history)
    commands = (*history, *([command] if command else []))
    start = None if through is None else tumour if isinstance(tumour, Image) else tuple(through)
    measured = measure(scene, start) if form == "html" else []
    said = tuple(dict.fromkeys(warnings))
    findings = Findings(scene, motion, trace, paths, commands, said, redact, measured)
    with matplotlib.style.context(["default", STYLE]):
        return FORMS[form](findings)


def make_trace_report(
    signal: Signal, patient_name: bool = False, command: str | None = None
) -> bytes:
    """The bytes of a self-contained page about a breathing trace."""
    redact = Redactor([signal.source], patient_name)
    with _warnings() as warnings:
        if patient_name and not redact.patient:
            log.warning("%s: names no patient; only DICOM can", signal.source.name)
        trace = breathing(signal, None, [], None, None)
    commands = (*signal.source.history, *([command] if command else []))
    with matplotlib.style.context(["default", STYLE]):
        return trace_page(trace, warnings, commands, redact)


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """Collects the warnings that are logged, since a reader of the page may never see the log."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            message = getattr(record, "brief", None) or record.getMessage()
            messages.append(message.replace(":\n  ", ": ").replace("\n  ", "; "))
        return True

    log.addFilter(keep)
    try:
        yield messages
    finally:
        log.removeFilter(keep)
