"""What the result changed, and the breathing that was fitted, each as a figure."""

import numpy as np
from matplotlib.figure import Figure

from fourdct.data import Motion, SortedHelical
from fourdct.motion.amplitude import body_amplitude
from fourdct.report import charts
from fourdct.report.changes import Measured
from fourdct.report.redact import Redactor
from fourdct.report.scene import Scene

SAMPLE_MM = 16.0


def change_chart(scene: Scene, measured: list[Measured], redact: Redactor) -> Figure | None:
    """A plot for each thing that was measured, with a line for each image."""
    plots: dict[str, list[tuple[int, np.ndarray]]] = {}
    for number, (pane, own) in enumerate(zip(scene.panes, measured, strict=True)):
        series = {"Lung volume (ml)": np.array(own.lungs_ml)} if own.lungs_ml else {}
        if any(own.target):
            rows = [[*f.centre, f.volume_ml] if f else [np.nan] * 4 for f in own.target]
            names = [*(f"Target's {axis} (mm)" for axis in "xyz"), "Target's volume (ml)"]
            series |= dict(zip(names, np.transpose(rows), strict=True))
        for name, values in series.items():
            plots.setdefault(name, []).append((number, values[list(pane.shown)]))
    if not plots or scene.frames < 2:
        return None
    figure, last = charts.new_figure(3.2), scene.panes[-1]
    row = figure.subplots(1, len(plots), squeeze=False)[0]
    for axes, (name, lines) in zip(row, plots.items(), strict=True):
        for number, values in lines:
            pane, target = scene.panes[number], measured[number].target
            colour = charts.GOOD if pane is last else charts.FAINT
            axes.plot(values, ".-", color=colour, label=pane.title)
            if name.startswith("Target"):
                unsure = np.flatnonzero([bool((f := target[v]) and f.doubt) for v in pane.shown])
                axes.plot(unsure, values[unsure], "x", color=charts.BAD)
        if name.endswith("(mm)"):
            # So that a tenth of a millimetre does not look like motion.
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, (low + high) / 2 - 2.5), max(high, (low + high) / 2 + 2.5))
        frames = range(0, scene.frames, -(-scene.frames // 4))
        axes.set_xticks(frames, [redact(last.image.names[last.shown[f]])[:10] for f in frames])
        axes.set_title(name)
    row[0].legend()
    return figure


def breathing_chart(motion: Motion) -> Figure | None:
    """Against time if the scan has one clock, and else against the table's position."""
    timeline, scan = motion.timeline, motion.acquisition
    if timeline.count < 2:
        return None
    grid = motion.grid.resized(spacing=(SAMPLE_MM,) * 3)
    amplitude = body_amplitude(motion.deformation, grid, np.ones(grid.shape, bool))
    figure, groups = charts.new_figure(2.8), timeline.moments_by_position
    axes, slices = figure.subplots(), np.arange(timeline.count, dtype=float)
    if timeline.times is not None and timeline.phases is None:
        lines, label = [(timeline.times[own], amplitude[own]) for own in groups], "Time (s)"
    else:
        if isinstance(scan, SortedHelical):
            lines = [(scan.centres, amplitude[np.unique(scan.runs, return_index=True)[1]])]
        else:
            # A couch position's frames are spread over its slices.
            for (low, high), own in zip(timeline.slice_ranges, groups, strict=True):
                slices[own] = np.linspace(low, high, own.stop - own.start, endpoint=False) - 0.5
            lines = [(slices[own], amplitude[own]) for own in groups]
        lines = [(motion.grid.origin[2] + motion.grid.spacing[2] * at, a) for at, a in lines]
        label = charts.TABLE_POSITION
    for line in lines:
        axes.plot(*line, ".-", color=charts.GOOD, markersize=4, linewidth=1)
    axes.set(xlabel=label, ylabel="Fitted breathing", yticks=[])
    return figure
