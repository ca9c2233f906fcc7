"""Scores the images in a FOLDER of the one-minute study: result.json, result.md and slices.png."""

from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure

from fourdct import artifact_score
from fourdct.data import Binning, Image
from fourdct.io import read_as
from fourdct.io.linked import read_linked_scan
from scripts.tables import markdown_table, write_result

BREATHINGS = "regular", "irregular"
METHODS = {
    "static": "Static FDK",
    "gated": "Gated FDK",
    "mckinnon-bates": "McKinnon-Bates",
    "motion-model": "Motion model",
}
HEADINGS = {"rmse": "RMSE, HU", "tumour_error": "Tumour error, mm", "dice": "Dice"}
CAPTION = "Means over the moments. A moment is shown by the bin that holds its view."


def at_moments(folder: Path, times: np.ndarray) -> dict[str, Image]:
    """What each method shows for each moment of the truth."""
    binning = read_as(folder / "bins.npz", Binning)
    clock = read_linked_scan(binning).times
    assert clock is not None
    bins = binning.weights[:, np.abs(clock - times[:, None]).argmin(axis=1)].argmax(axis=0)
    chosen = {"static": 0 * bins, "motion-model": np.arange(len(times))}
    images = {method: read_as(folder / f"{method}.mha", Image) for method in METHODS}
    return {m: Image(i.voxels[chosen.get(m, bins)], i.grid) for m, i in images.items()}


def draw(row: np.ndarray, images: dict[str, Image], centres: np.ndarray, label: str) -> None:
    """Coronal slices through the tumour, at the moment when it is lowest."""
    moment = centres[:, 2].argmin()
    for axes, (title, image) in zip(row, images.items(), strict=True):
        grid = image.grid
        plane = image.voxels[moment, :, np.abs(grid.centres(1) - centres[moment, 1]).argmin()]
        box = tuple(grid.box[::2].ravel())
        axes.imshow(plane, cmap="gray", vmin=-1000, vmax=400, origin="lower", extent=box)
        axes.plot(*centres[moment, ::2], "+", color="tab:orange")
        axes.set(title=METHODS.get(title, title), xticks=[], yticks=[])
    row[0].set_ylabel(label)


def markdown(results: dict[str, Any]) -> str:
    rows = []
    for breathing, methods in results.items():
        for method, scores in methods.items():
            means = (f"{scores[k]['mean']:.{0 if k == 'rmse' else 2}f}" for k in HEADINGS)
            rows.append([breathing, METHODS[method], *means])
    return markdown_table(["Breathing", "Method", *HEADINGS.values()], rows) + f"\n{CAPTION}\n"


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    figure = Figure((17, 3.8), layout="constrained")
    results: dict[str, Any] = {}
    for breathing, row in zip(BREATHINGS, figure.subplots(2, len(METHODS) + 1), strict=True):
        phantom = folder / breathing / "phantom"
        tumour = np.loadtxt(phantom / "tumour.csv", delimiter=",", skiprows=1)
        truth = read_as(phantom / "truth.mha", Image)
        images = at_moments(folder / breathing, tumour[:, 0])
        near = tuple(tumour[:, 1:].mean(axis=0))
        results[breathing] = {}
        for method, image in images.items():
            scores = artifact_score(image, truth=truth, tumour=near)
            kept = (measure for measure in scores.measures if measure.name in HEADINGS)
            results[breathing][method] = {each.name: scores.summary(each) for each in kept}
        draw(row, images | {"Truth": truth}, tumour[:, 1:], breathing)
    figure.savefig(folder / "slices.png", dpi=110)
    write_result(results, markdown, folder)


if __name__ == "__main__":
    main()
