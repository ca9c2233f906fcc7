"""A report as a still or a film."""

import io
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from matplotlib.axes import Axes
from PIL import Image as Bitmap  # matplotlib needs Pillow, and writes its own pictures with it.

from fourdct.report import charts
from fourdct.report.findings import RESEARCH_ONLY, Findings
from fourdct.report.scene import VIEWS, Pane, Scene, View

BREATH_MS, SHORTEST_FRAME_MS, LONGEST_FRAME_MS = 3000, 100, 500
TITLE_INCHES, FOOT_INCHES, GAP_INCHES, TALLEST_INCHES = 0.4, 0.3, 0.08, 7.0
MARK_MM = (14, 22)
"""The arms of the tumour's mark begin and end this far from it, so as not to cover it."""


def still(findings: Findings) -> bytes:
    return png(next(_frames(findings, [findings.scene.frame])))


def film(findings: Findings) -> bytes:
    scene, stream = findings.scene, io.BytesIO()
    frames = map(Bitmap.fromarray, _frames(findings, np.roll(range(scene.frames), -scene.frame)))
    # One palette with many greys, so that nothing flickers and no grey is dithered.
    first = next(frames)
    palette = _palette(first)
    first, *others = (
        frame.quantize(palette=palette, dither=Bitmap.Dither.NONE)
        for frame in chain([first], frames)
    )
    duration = frame_ms(scene)
    first.save(stream, "GIF", save_all=True, append_images=others, duration=duration, loop=0)
    return stream.getvalue()


def frame_ms(scene: Scene) -> int:
    return int(np.clip(BREATH_MS / scene.frames, SHORTEST_FRAME_MS, LONGEST_FRAME_MS))


def png(pixels: np.ndarray) -> bytes:
    stream = io.BytesIO()
    Bitmap.fromarray(pixels).save(stream, "PNG")
    return stream.getvalue()


def _palette(frame: Bitmap.Image) -> Bitmap.Image:
    pixels = np.asarray(frame)
    coloured = Bitmap.fromarray(pixels[np.ptp(pixels, axis=2) > 0][None]).quantize(128)
    greys = np.linspace(0, 255, 128).round().astype(int).repeat(3).tolist()
    coloured.putpalette(greys + (coloured.getpalette() or [])[: 3 * 128])
    return coloured


def _frames(findings: Findings, wanted: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
    """The views, above a chart for each of the trace, the motion and the tumour."""
    figures = (
        findings.breathing and charts.trace_chart(findings.breathing, findings.redact),
        findings.motion and charts.residual_chart(findings.motion),
        findings.tumour and charts.path_chart(findings.tumour, findings.redact),
    )
    below = [charts.pixels(figure) for figure in figures if figure]
    for frame in wanted:
        yield np.vstack([_views(findings, frame), *below])


def _views(findings: Findings, frame: int) -> np.ndarray:
    """The two vertical views of each pane in one row, at one scale."""
    scene, redact, width = findings.scene, findings.redact, charts.WIDTH_INCHES
    sizes, count = np.ptp(scene.box, axis=1), len(scene.panes)
    scale = min((width / count - 4 * GAP_INCHES) / sizes[:2].sum(), TALLEST_INCHES / sizes[2])
    inches = sizes * scale
    height = inches[2] + TITLE_INCHES + FOOT_INCHES
    figure = charts.new_figure(height, layout=None)
    for number, pane in enumerate(scene.panes):
        middle, volume = (number + 0.5) * width / count, pane.shown[frame]
        name = redact(pane.image.names[volume])[:50]
        title = name if count == 1 else f"{pane.title}: {name}"
        top = 1 - TITLE_INCHES / 2 / height
        figure.text(middle / width, top, title, size=14, ha="center", va="center")
        left = middle - (inches[:2].sum() + GAP_INCHES) / 2
        for view in VIEWS[:2]:
            place = left / width, FOOT_INCHES / height
            axes = figure.add_axes((*place, inches[view.across] / width, inches[2] / height))
            _draw_cut(axes, scene, pane, view, volume)
            if findings.tumour and pane is scene.panes[-1]:
                _draw_marks(axes, view, findings.tumour.marks(pane.image, volume)[:1])
            left += inches[view.across] + GAP_INCHES
    (x, y, _), (level, window) = scene.centre, scene.window
    facts = f"Cut at y = {y:.0f} and x = {x:.0f} mm; level {level:.4g}, width {window:.4g}"
    verdict = findings.verdict and f"Check: {findings.verdict}"
    foot = ". ".join(filter(None, (verdict, redact.patient, facts, RESEARCH_ONLY)))
    figure.text(0.5, FOOT_INCHES / 2 / height, foot, size=9, ha="center", va="center", color="grey")
    return charts.pixels(figure)


def _draw_cut(axes: Axes, scene: Scene, pane: Pane, view: View, volume: int) -> None:
    box, (level, width) = pane.image.grid.box, scene.window
    if (index := pane.index_at(view, scene.centre[view.normal])) is not None:
        axes.imshow(
            pane.cut(view, index)[volume],
            cmap="gray",
            clim=(level - width / 2, level + width / 2),
            origin="lower",
            extent=(*box[view.across], *box[2]),
            interpolation="bilinear",
        )
    axes.set(xlim=scene.box[view.across], ylim=scene.box[2], aspect="auto")
    places = ((0.025, 0.5), (0.975, 0.5), (0.025, 0.97), (0.025, 0.03))
    for place, side in zip(places, view.sides, strict=True):
        axes.text(
            *place, side, color=charts.MARK, ha="center", va="center", transform=axes.transAxes
        )
    axes.set_axis_off()


def _draw_marks(axes: Axes, view: View, marks: np.ndarray) -> None:
    for across, up in marks[:, [view.across, 2]]:
        for arm in (np.array(MARK_MM), -np.array(MARK_MM)):
            axes.plot(across + arm, [up, up], [across, across], up + arm, color=charts.GOOD)
