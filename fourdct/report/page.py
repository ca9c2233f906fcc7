"""A report as one HTML file that needs nothing else."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fourdct import __version__
from fourdct.breathing.pattern import breathing_pattern
from fourdct.data import ConeBeamViews, Motion
from fourdct.data.check import Finding
from fourdct.data.scores import VolumeScore
from fourdct.metrics.score import ARTIFACT_COUNT, ENTROPY, POSITIVITY, SLAB_BOUNDARY
from fourdct.motion.diagnostics import POOR_FIT, unexplained_parts
from fourdct.report import charts
from fourdct.report.change_charts import breathing_chart, change_chart
from fourdct.report.changes import outline
from fourdct.report.cuts import grey_levels, pack_views
from fourdct.report.findings import RESEARCH_ONLY, Findings
from fourdct.report.picture import MARK_MM, frame_ms, png
from fourdct.report.redact import Redactor
from fourdct.report.scene import Pane
from fourdct.report.trace import Breathing
from fourdct.report.tumour import TumourPaths
from fourdct.summary import format_summary, pattern_facts

COLUMNS = {
    SLAB_BOUNDARY: ("Slab boundary", ".3f"),
    ARTIFACT_COUNT: ("Artifacts", ".0f"),
    ENTROPY: ("Lung entropy", ".2f"),
    POSITIVITY: ("Lung positivity (HU²)", ".0f"),
}
MOST_CUT_FINDINGS = 10
"""So many findings get cuts of their own, however large the image."""


class Html(str):
    """Markup. Any other string is text, and is escaped where it enters the page."""


def tag(name: str, *children: str, **attributes: object) -> Html:
    named = "".join(f' {key.replace("_", "-")}="{escape(str(v))}"' for key, v in attributes.items())
    end = "" if name == "img" else f"{joined(children)}</{name}>"
    return Html(f"<{name}{named}>{end}")


def joined(children: Iterable[str]) -> Html:
    return Html("".join(child if isinstance(child, Html) else escape(child) for child in children))


def page(findings: Findings) -> bytes:
    redact, script = findings.redact, _template("viewer.js")
    sections = (
        _changes(findings),
        _scores(findings),
        _trace(findings.breathing, redact) if findings.breathing else "",
        _fit(findings.motion, redact) if findings.motion else "",
        _tumour(findings.tumour, redact) if findings.tumour else "",
        _origins(findings),
    )
    body = Template(_template("viewer.html")).substitute(
        sections=joined(sections),
        # With no "<" in it, nothing in the data can end its element.
        data=json.dumps(_viewer_data(findings), allow_nan=False).replace("<", "\\u003c"),
        script=script,
    )
    warnings = [*findings.warnings, *_doubts(findings.motion)]
    title = findings.scene.panes[-1].image.source.name
    return _framed(title, body, warnings, redact, script, _verdict(findings))


def trace_page(
    trace: Breathing, warnings: Sequence[str], commands: Sequence[str], redact: Redactor
) -> bytes:
    """A trace alone, with its breaths one by one."""
    signal, pattern = trace.signal, breathing_pattern(trace.signal)
    sections = [_trace(trace, redact)]
    if pattern:
        chart = _chart(charts.pattern_chart(pattern), "Each breath's period, depth and baseline")
        note = (
            f"Depth and drift are in {redact(signal.units) or 'the units of the trace'}. "
            "Irregularity is the standard deviation over the mean. Pauses are shaded."
        )
        facts = tag("pre", format_summary(pattern_facts(pattern)))
        sections.append(_section("breaths", "The breaths", facts, chart, tag("p", note)))
    lines = "\n".join(map(redact, (*signal.source.notes, *commands)))
    sections.append(_section("commands", "How it was made", tag("pre", lines)))
    return _framed(signal.source.name, joined(sections), warnings, redact, "")


def _framed(
    title: str, body: str, warnings: Sequence[str], redact: Redactor, script: str, verdict: str = ""
) -> bytes:
    text = Template(_template("page.html")).substitute(
        title=escape(redact(title)),
        patient=tag("p", f"Patient: {redact.patient}", id="patient") if redact.patient else "",
        notice=f"fourdct {__version__}. {RESEARCH_ONLY}.",
        warnings=_list(map(redact, warnings), id="warnings") if warnings else "",
        verdict=verdict,
        body=body,
        style=_template("page.css"),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return text.encode()


def _template(name: str) -> str:
    return files("fourdct.report").joinpath("templates", name).read_text(encoding="utf-8")


def _viewer_data(findings: Findings) -> dict[str, Any]:
    scene, tumour, image = findings.scene, findings.tumour, findings.scene.panes[-1].image
    marks = [tumour.marks(image, volume) for volume in scene.panes[-1].shown] if tumour else []
    found = findings.check.findings if findings.check else ()
    return {
        "findings": [
            {"centre": each.centre, "box": each.box.tolist(), "frame": _frame_of(each, findings)}
            for each in found
        ],
        "outlines": [[outline(each) for each in pane.target] for pane in findings.measured],
        "panes": [
            {
                "title": pane.title,
                "names": [findings.redact(name) for name in pane.image.names],
                "shown": pane.shown,
                "artifacts": [
                    [each.z for each in volume.artifacts] for volume in pane.scores.volumes
                ],
            }
            for pane in scene.panes
        ],
        "comparable": scene.span is None and len(scene.panes) > 1 and scene.on_one_grid,
        "box": scene.box.tolist(),
        "frame": scene.frame,
        "frameMs": frame_ms(scene),
        "window": [float(value) for value in scene.window],
        "isCt": scene.span is None,
        "greys": grey_levels(scene).tolist(),
        "paths": tumour.usual.places.round(2).tolist() if tumour and tumour.on_image else [],
        "marks": [places.round(2).tolist() for places in marks],
        "markMm": MARK_MM,
        "views": pack_views(scene, [each.centre for each in found[:MOST_CUT_FINDINGS]]),
    }


def _frame_of(finding: Finding, findings: Findings) -> int | None:
    """The first frame of the film that shows one of its phases."""
    pane = findings.scene.panes[-1]
    phases = [pane.image.phases[volume] for volume in pane.shown] if pane.image.phases else []
    return next((frame for frame, phase in enumerate(phases) if phase in finding.phases), None)


def _verdict(findings: Findings) -> Html:
    if (verdict := findings.verdict) is None:
        return Html()
    parts = [tag("strong", f"Check: {verdict}.")]
    if (check := findings.check) is None:
        parts.append(Html(" fourdct check lists its findings."))
    else:
        buttons = (
            tag("button", findings.redact(str(each)), type="button", data_severity=each.severity)
            for each in check.findings
        )
        parts += [joined([" ", check.advice]), _list(buttons, id="findings")]
        if check.not_checked:
            parts.append(tag("p", f"Not checked: {'; '.join(check.not_checked)}."))
        if figures := check.accuracy:
            text = (
                f"Data that were left out are predicted to {figures.model_hu:g} HU by the model, "
                f"and to {figures.interpolation_hu:g} HU by interpolation; noise is "
                f"{figures.noise_hu:g} HU."
            )
            parts.append(tag("p", text))
    return tag("section", *parts, id="verdict", data_verdict=verdict)


def _changes(findings: Findings) -> Html:
    if (chart := change_chart(findings.scene, findings.measured, findings.redact)) is None:
        return Html()
    note = "As measured in each image. The target is left out where it is not found."
    note += " A cross marks where the finder is unsure." * any(m.target for m in findings.measured)
    picture = _chart(chart, "Lung volume, and the target's place and volume, by phase")
    return _section("changes", "Lungs and target", picture, tag("p", note))


def _section(name: str, title: str, *children: str) -> Html:
    return tag("section", tag("h2", title), *children, id=name)


def _chart(figure: Figure | None, description: str) -> Html:
    if figure is None:
        return Html()
    data = base64.b64encode(png(charts.pixels(figure))).decode()
    return tag("img", alt=description, src=f"data:image/png;base64,{data}")


def _list(lines: Iterable[str], **attributes: object) -> Html:
    return tag("ul", *(tag("li", line) for line in lines), **attributes)


def _row(cells: Iterable[str], kind: str = "td", **attributes: object) -> Html:
    return tag("tr", *(tag(kind, cell) for cell in cells), **attributes)


def _table(headings: Sequence[str], rows: Iterable[Html], caption: str = "") -> Html:
    above = tag("caption", caption) if caption else ""
    return tag("table", above, tag("thead", _row(headings, "th")), tag("tbody", *rows))


def _scores(findings: Findings) -> Html:
    scene, redact = findings.scene, findings.redact
    note = (
        "Lower is better. A sorting artifact is a step between two slices that anatomy does not "
        "explain. Click a row to see that volume."
    )
    if not scene.on_one_grid:
        note += " The two images are on different grids, so their scores cannot be compared."
    chart = charts.score_chart(scene, redact)
    return _section(
        "scores",
        "Artifact scores",
        _chart(chart, "The slab-boundary score by phase and table position"),
        tag("p", note),
        tag("div", *(_score_table(pane, redact) for pane in scene.panes)),
    )


def _score_table(pane: Pane, redact: Redactor) -> Html:
    columns = {measure: COLUMNS[measure] for measure in pane.scores.measures}

    def cells(volume: VolumeScore) -> list[str]:
        figures = ((volume.values[measure], form) for measure, (_, form) in columns.items())
        return [
            redact(volume.name),
            *("" if value is None else format(value, form) for value, form in figures),
            ", ".join(f"{each.z:.1f}" for each in volume.artifacts),
        ]

    frames = {volume: frame for frame, volume in reversed(list(enumerate(pane.shown)))}
    rows = (
        _row(cells(volume), **({"data_frame": str(frames[n])} if n in frames else {}))
        for n, volume in enumerate(pane.scores.volumes)
    )
    headings = ["Volume", *(heading for heading, _ in columns.values()), "Artifacts at z (mm)"]
    return _table(headings, rows, pane.title)


def _trace(trace: Breathing, redact: Redactor) -> Html:
    periods, notes = np.diff(trace.peaks), [f"{redact(trace.signal.source.name)}, inhale upward."]
    if len(periods):
        notes.append(
            f"{len(periods)} whole breaths of {np.median(periods):.1f} s in the median, from "
            f"{periods.min():.1f} to {periods.max():.1f} s. The colours are phase bins, counted "
            "from the end-inhales marked here; a scanner may have chosen others."
        )
    if trace.moments is None:
        notes.append("No input says when images were taken, so the trace is not aligned.")
    chart = _chart(charts.trace_chart(trace, redact), "The trace with its cycles and bins")
    return _section("trace", "Breathing", chart, tag("p", " ".join(notes)))


def _doubts(motion: Motion | None) -> list[str]:
    if motion is None:
        return []
    doubts = []
    if motion.explained < POOR_FIT:
        doubts.append(f"The motion explains only {motion.explained:.0%} of what changes.")
    if count := len(unexplained_parts(motion)):
        parts = "runs of views" if isinstance(motion.acquisition, ConeBeamViews) else "slabs"
        doubts.append(f"The motion does not explain {count} of the {parts}; see the fit, below.")
    return doubts


def _fit(motion: Motion, redact: Redactor) -> Html:
    summary = (
        f"{motion.source.name}: the {motion.method} model explains {motion.explained:.0%} of what "
        f"changes. Its residual is {np.median(motion.residuals):.1f} HU in the median, and "
        f"{motion.residuals.max():.1f} HU at worst."
    )
    lines = [f"Not explained: {line}" for line in unexplained_parts(motion)]
    chart = _chart(charts.residual_chart(motion), "The fit's residuals by slab")
    breathing = _chart(breathing_chart(motion), "The fitted breathing, inhale upward")
    return _section("fit", "The fit", breathing, chart, tag("p", redact(summary)), _list(lines))


def _tumour(tumour: TumourPaths, redact: Redactor) -> Html:
    rows = (
        _row(
            [
                redact(label),
                name,
                ", ".join(f"{value:.1f}" for value in paths.places[point].mean(axis=0)),
                *(f"{value:.1f}" for value in paths.travel[point]),
                f"{paths.doubtful[point].sum()} of {len(paths.moments)}",
            ]
        )
        for point, label in enumerate(tumour.usual.points)
        for name, paths in tumour.named.items()
    )
    amplitudes = (f"Peak to peak in {direction}" for direction in charts.DIRECTIONS)
    return _section(
        "tumour",
        "The tumour's path",
        _chart(charts.path_chart(tumour, redact), "The tumour's shift along each axis"),
        tag("p", "In mm, as the motion has it."),
        _table(["Point", "Over", "Mean place", *amplitudes, "Doubtful"], rows),
    )


def _origins(findings: Findings) -> Html:
    redact = findings.redact
    rows = (
        _row([p.title, redact(p.image.source.name), str(len(p.image.voxels)), str(p.image.grid)])
        for p in findings.scene.panes
    )
    commands = "\n".join(map(redact, findings.commands)) or "The inputs record no commands."
    return _section(
        "commands",
        "How it was made",
        tag("pre", commands),
        _table(["", "File", "Volumes", "Grid"], rows),
    )
