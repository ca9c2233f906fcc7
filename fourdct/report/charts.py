"""The scores, the trace, the residuals and the tumour's path, each as a figure."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from fourdct.breathing.pattern import Pattern
from fourdct.data import Motion, Paths, Registered
from fourdct.motion.outliers import unexplained_moments
from fourdct.report.redact import Redactor
from fourdct.report.scene import Scene
from fourdct.report.trace import Breathing
from fourdct.report.tumour import TumourPaths

WIDTH_INCHES, DOTS_AN_INCH = 14, 110
BAD, GOOD, FAINT, MARK = "#ff5c5c", "#5cc8ff", "#9a9a9a", "#ffd700"
STYLE: dict[str, Any] = {
    "text.parse_math": False,
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    **dict.fromkeys(("figure.facecolor", "axes.facecolor"), "black"),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), "#e6e6e6"),
    "axes.edgecolor": FAINT,
}
TABLE_POSITION = "Table position z (mm)"
LEAST_FULL_SCALE = 0.05
"""The score chart's colours run at least to this, so that a clean image's ripple stays dark."""
MOST_TICKS, MOST_SAMPLES = 12, 12_000
ROW_S, MOST_ROWS = 75, 4
DIRECTIONS = ("x (left)", "y (posterior)", "z (superior)")


def new_figure(height_inches: float, layout: Any = "constrained") -> Figure:
    return Figure((WIDTH_INCHES, height_inches), DOTS_AN_INCH, layout=layout)


def pixels(figure: Figure) -> np.ndarray:
    """(row, column, RGB)"""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def score_chart(scene: Scene, redact: Redactor) -> Figure:
    """The slab-boundary score by volume and table position, on one scale, with the artifacts."""
    figure = new_figure(4.6)
    tables = [np.array([v.boundaries for v in pane.scores.volumes]) for pane in scene.panes]
    top = max(np.nanmax(table, initial=LEAST_FULL_SCALE) for table in tables)
    row = figure.subplots(1, len(tables), sharey=True, squeeze=False)[0]
    for axes, pane, table in zip(row, scene.panes, tables, strict=True):
        edges, z = np.arange(len(table) + 1) - 0.5, pane.image.grid.centres(2)
        scale = PowerNorm(0.5, 0, top)
        mesh = axes.pcolormesh(edges, z, table.T.clip(0), cmap="inferno", norm=scale)
        found = [(n, a.z) for n, v in enumerate(pane.scores.volumes) for a in v.artifacts]
        axes.plot(*np.reshape(found, (-1, 2)).T, "o", color=GOOD, markeredgecolor="black")
        _name_ticks(axes, [redact(name) for name in pane.image.names])
        plural = "s" * (len(found) != 1)
        axes.set_title(f"{pane.title}: {len(found)} sorting artifact{plural} (dots)")
    row[0].set(ylabel=TABLE_POSITION, ylim=scene.box[2])
    figure.colorbar(mesh, ax=row, label="Slab-boundary score", pad=0.01)
    return figure


def _name_ticks(axes: Axes, names: list[str]) -> None:
    longest = max(map(len, names))
    step = -(-len(names) // min(MOST_TICKS, max(60 // (longest + 1), 2)))
    axes.set_xticks(range(0, len(names), step), [name[:30] for name in names[::step]])


def trace_chart(trace: Breathing, redact: Redactor) -> Figure:
    """The trace in the colours of its bins, and beside it the cycles laid over each other."""
    signal, bins, (start, end) = trace.signal, trace.bins, trace.span
    rows = int(np.clip(np.ceil((end - start) / ROW_S), 1, MOST_ROWS))
    figure = new_figure(max(1.0 + 1.5 * rows, 3.2))
    places = figure.add_gridspec(rows, 2, width_ratios=(3, 1))
    shown = np.flatnonzero((signal.times >= start) & (signal.times <= end))
    shown = shown[:: len(shown) // MOST_SAMPLES + 1]
    line = np.column_stack([signal.times, signal.values])[shown]
    palette = colormaps["hsv"](np.divide(trace.centres, 100)) * 0.7 + 0.3
    palette[1::2, :3] *= 0.6  # Neighbours differ little in hue.
    colours = GOOD if bins is None else palette[bins[shown[:-1]]]
    clock = "trace's own" if trace.moments is None else "scan's"
    for row, ends in enumerate(pairwise(np.linspace(start, end, rows + 1))):
        axes = figure.add_subplot(places[row, 0])
        axes.add_collection(LineCollection(list(pairwise(line)), colors=colours, capstyle="round"))
        axes.plot(trace.peaks, signal.at(trace.peaks), "v", color="white", label="End-inhale")
        if trace.moments is not None:
            taken = trace.moments[:: len(trace.moments) // MOST_SAMPLES + 1]
            axes.plot(taken, np.full(len(taken), 0.02), "|", color=FAINT, label="Images taken",
                      transform=axes.get_xaxis_transform())  # fmt: skip
        if len(bad := trace.unexplained):
            axes.plot(bad, signal.at(bad), "x", color=BAD, label="Not explained by the fit")
        axes.update_datalim(line)
        axes.margins(y=0.12)
        axes.set(xlim=ends, ylabel=redact(signal.units)[:20] or "Trace")
        if not row:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    axes.set_xlabel(f"Time on the {clock} clock (s)")
    if trace.phases is not None and bins is not None:
        _cycles(figure.add_subplot(places[:, 1]), trace, trace.phases[shown], line[:, 1], colours)
    return figure


def _cycles(
    axes: Axes, trace: Breathing, phases: np.ndarray, values: np.ndarray, colours: Any
) -> None:
    onward = np.diff(phases) > 0
    steps = np.array(list(pairwise(np.column_stack([phases, values]))))
    axes.add_collection(LineCollection(list(steps[onward]), colors=colours[onward], linewidths=1))
    centres = np.array(trace.centres)
    for edge in (centres + np.diff(centres, append=centres[0] + 100) / 2) % 100:
        axes.axvline(edge, color=FAINT, linewidth=0.4)
    axes.autoscale_view()
    axes.set(xlim=(0, 100), xlabel="Phase (%)", title=f"The cycles, in {len(centres)} phase bins")


def pattern_chart(pattern: Pattern) -> Figure:
    figure = new_figure(5.0)
    rows = {"Period (s)": pattern.periods, "Depth": pattern.depths, "End-exhale": pattern.baselines}
    for axes, (name, values) in zip(figure.subplots(3, sharex=True), rows.items(), strict=True):
        axes.plot(pattern.starts, values, ".-", color=GOOD, linewidth=0.6)
        axes.axhline(np.median(values), color=FAINT, linewidth=0.6)
        for pause in pattern.pauses:
            axes.axvspan(*pause, color=BAD, alpha=0.3)
        axes.set_ylabel(name)
        if values is not pattern.baselines:
            axes.set_ylim(0, 1.1 * values.max())
    axes.set_xlabel("The breath's start, on the trace's own clock (s)")
    return figure


def residual_chart(motion: Motion) -> Figure | None:
    """The residual of each slice or frame; None if the fit has only one for the whole scan."""
    if not motion.timeline.count:
        return None
    figure = new_figure(3.2)
    axes = figure.subplots()
    if motion.registration:
        _slice_residuals(axes, motion.registration)
    else:
        _frame_residuals(axes, motion)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.set_ylabel("Residual (HU)")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    return figure


def _slice_residuals(axes: Axes, found: Registered) -> None:
    axes.plot(found.z, found.before, ".", color=FAINT, label="A slice, unmoved")
    axes.plot(found.z, found.after, ".", color=GOOD, label="Registered")
    if found.failed.any():
        axes.plot(found.z[found.failed], found.after[found.failed], "x", color=BAD, label="Failed")
    axes.set_xlabel(TABLE_POSITION)


def _frame_residuals(axes: Axes, motion: Motion) -> None:
    timeline, grid, residuals = motion.timeline, motion.grid, motion.residuals
    slabs, z = timeline.slabs, grid.centres(2)
    if len(slabs) == 1 and timeline.times is not None:
        places = timeline.times
        axes.set_xlabel("Time on the scan's clock (s)")
    else:
        # A spiral scan sees many slices at each moment.
        sums, counts = np.zeros((2, timeline.count))
        for low, high, first, last in slabs:
            sums[first:last] += z[low:high].mean()
            counts[first:last] += 1
        places = sums / np.where(counts, counts, np.nan)
        edges = grid.box[2, 0] + grid.spacing[2] * np.append(slabs[:, 0], slabs[-1, 1])
        medians = [np.median(residuals[first:last]) for first, last in slabs[:, 2:]]
        axes.stairs(medians, edges, baseline=None, color=GOOD, zorder=3, label="A slab's median")
        axes.set_xlabel(TABLE_POSITION)
    bad = unexplained_moments(motion)
    axes.plot(places[~bad], residuals[~bad], ".", color=FAINT, markersize=4, label="A frame")
    if bad.any():
        axes.plot(places[bad], residuals[bad], "x", color=BAD, label="Not explained")


def path_chart(tumour: TumourPaths, redact: Redactor) -> Figure:
    """Each point's distance from its mean place, in the usual breath and in the whole scan."""
    named, points = tumour.named, tumour.usual.points
    figure = new_figure(0.6 + 2.4 * len(points))
    table = figure.subplots(
        len(points), len(named), sharey="row", squeeze=False, width_ratios=(1, 2)[: len(named)]
    )
    for point, row in enumerate(table):
        centre = tumour.usual.places[point].mean(axis=0)
        for axes, (name, paths) in zip(row, named.items(), strict=True):
            _path(axes, paths, point, centre)
            axes.set_title(f"{name}: {redact(points[point])[:40]}" if len(points) > 1 else name)
        row[0].set_ylabel("Tumour's shift (mm)")
    figure.legend(*table[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=4)
    return figure


def _path(axes: Axes, paths: Paths, point: int, centre: np.ndarray) -> None:
    when = np.arange(len(paths.moments)) if paths.times is None else paths.times
    shifts, doubtful = paths.places[point] - centre, paths.doubtful[point]
    # No line is drawn through the time in which the couch moved.
    steps = np.diff(when, prepend=when[0])
    gaps = np.flatnonzero(steps > 2 * np.median(steps))
    broken = np.insert(shifts, gaps, np.nan, axis=0), np.insert(when, gaps, when[gaps])
    for shift, colour, name in zip(broken[0].T, (GOOD, "#7be07b", MARK), DIRECTIONS, strict=True):
        axes.plot(broken[1], shift, ".-", color=colour, markersize=4, linewidth=1, label=name)
    axes.plot(when[doubtful], shifts[doubtful, 2], "x", color=BAD, label="Doubtful")
    if paths.times is None:
        _name_ticks(axes, list(paths.moments))
    else:
        axes.set_xlabel("Time on the scan's clock (s)")
