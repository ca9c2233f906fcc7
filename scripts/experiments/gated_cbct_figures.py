"""Draws the gating study in FOLDER as figure 5 (curves) or 4 (slices) of Rit et al. 2007."""

import json
from pathlib import Path
from typing import Any

import click
from matplotlib.figure import Figure

from fourdct.data import Image
from fourdct.io import read_as

HEADINGS = {"snr": "SNR, dB", "cnr": "CNR", "edge_mm": "Width of the edge, mm"}
COLOURS = {"regular": "tab:blue", "irregular": "tab:red"}
DASHES = {"amplitude": "-", "phase": "--"}
ABSCISSAE = (
    ("by_width", "width", "Width of the window at end-exhale"),
    ("by_width", "views", "Views in the window at end-exhale"),
    ("by_position", "mean_amplitude", "Mean amplitude of a window 0.1 wide"),
)
WINDOW_HU = (-1100, 300)


def curves(result: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(13, 10), layout="constrained")
    panels = figure.subplots(len(ABSCISSAE), len(HEADINGS), squeeze=False)
    for line, (study, across, label) in zip(panels, ABSCISSAE, strict=True):
        for axes, (measure, heading) in zip(line, HEADINGS.items(), strict=True):
            for series, rows in result[study].items():
                breathing, by = series.split("-")
                x, y = ([row[key] for row in rows] for key in (across, measure))
                axes.plot(x, y, f".{DASHES[by]}", color=COLOURS[breathing], label=series)
            axes.set(xlabel=label, ylabel=heading)
            axes.set_title(f"Without motion: {result['still'][measure]:.3g}", fontsize=9)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def slices(result: dict[str, Any], folder: Path) -> Figure:
    """Coronal, through the middle of the region, with the head up."""
    figure = Figure(figsize=(15, 8.5), layout="constrained")
    study = result["by_width"]
    panels = figure.subplots(len(study), 1 + max(map(len, study.values())), squeeze=False)
    for line, (series, rows) in zip(panels, study.items(), strict=True):
        titles = {f"{series}-{r['width']}": f"w = {r['width']}, N = {r['views']}" for r in rows}
        for axes, (name, title) in zip(line, {"still": "no motion", **titles}.items(), strict=True):
            (volume,) = read_as(folder / "images" / f"{name}.mha", Image).voxels
            cut = volume[:, volume.shape[1] // 2]
            axes.imshow(cut, cmap="gray", clim=WINDOW_HU, origin="lower")
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=9)
        line[0].set_ylabel(series)
    return figure


@click.command(help=__doc__)
@click.argument("what", type=click.Choice(["curves", "slices"]))
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.argument("output")
def main(what: str, folder: Path, output: str) -> None:
    result = json.loads((folder / "result.json").read_bytes())
    (curves(result) if what == "curves" else slices(result, folder)).savefig(output, dpi=100)


if __name__ == "__main__":
    main()
