"""Draws a 4D CT's worst phase before and after, cut through the tumour of a simulation."""

import click
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fourdct.data import Image
from fourdct.io import read_as
from fourdct.metrics.score import SLAB_BOUNDARY, artifact_score

WINDOW_HU = (-1000, 550)
SIDES = (("R", "L"), ("A", "P"))
"""The patient's directions at the left and right of a coronal and of a sagittal cut."""


def worst_phase(image: Image) -> int:
    volumes = artifact_score(image).volumes
    return int(np.argmax([volume.values[SLAB_BOUNDARY] or 0 for volume in volumes]))


def draw_cut(axes: Axes, image: Image, phase: int, across: int, through: np.ndarray) -> None:
    """The vertical plane that holds the point `through` and the axis `across`, x (0) or y (1)."""
    grid, normal = image.grid, 1 - across
    index = np.abs(grid.centres(normal) - through[normal]).argmin()
    width, height = (grid.size[axis] * grid.spacing[axis] for axis in (across, 2))
    axes.imshow(
        image.voxels[phase].take(index, axis=2 - normal),
        cmap="gray",
        clim=WINDOW_HU,
        origin="lower",
        extent=(0, width, 0, height),
        interpolation="bilinear",
    )
    for x, side in zip((0.025, 0.975), SIDES[across], strict=True):
        axes.text(x, 0.5, side, color="gold", ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()


@click.command(help=__doc__)
@click.argument("before")
@click.argument("after")
@click.argument("tumour_csv", type=click.Path(exists=True))
@click.argument("output")
def main(before: str, after: str, tumour_csv: str, output: str) -> None:
    scanned, clean = read_as(before, Image), read_as(after, Image)
    tumour = np.loadtxt(tumour_csv, delimiter=",", skiprows=1, ndmin=2)[:, 1:].mean(axis=0)
    phase = worst_phase(scanned)
    widths = np.multiply(scanned.grid.size, scanned.grid.spacing)
    aspect = widths[2] / (2 * widths[:2].sum())

    figure = Figure(figsize=(14, 14 * aspect + 0.4), facecolor="black", layout="constrained")
    titles = ("Before: as the scanner sorted it", "After: fit-motion-model | mc-recon")
    halves = figure.subfigures(1, 2, squeeze=False)[0]
    for half, image, title in zip(halves, (scanned, clean), titles, strict=True):
        half.suptitle(f"{title} (phase {image.names[phase]})", color="white", fontsize=14)
        for across, axes in enumerate(half.subplots(1, 2, width_ratios=widths[:2])):
            draw_cut(axes, image, phase, across, tumour)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
