"""Sets the scores in a FOLDER of the gating study beside Rit et al. 2007."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np

from fourdct.data import Binning, Image
from fourdct.io import read_as
from fourdct.metrics.contrast import edge_width
from scripts.experiments.gated_cbct_truth import mean_amplitudes
from scripts.tables import markdown_table, write_result

Row = dict[str, Any]

DECIMALS = {"snr": 1, "cnr": 2, "blur": 3, "edge_mm": 2}
VIEWS, VIEW_S, PERIOD_S = 640, 0.18, 4.0
WIDTHS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
FIGURE_4 = {
    "regular-amplitude": (203, 248, 300, 345, 377, 408, 440, 472, 503, 548, 640),
    "regular-phase": (58, 116, 174, 232, 290, 348, 405, 462, 519, 588, 640),
    # For a width of 0.6 the figure has 579, but the bins of table 1 add up to 479.
    "irregular-amplitude": (32, 104, 247, 324, 378, 429, 479, 527, 586, 625, 640),
    "irregular-phase": (68, 89, 144, 212, 280, 346, 402, 470, 522, 590, 640),
}
TABLE_1 = {
    "regular-amplitude": (248, 52, 45, 32, 31, 32, 32, 31, 45, 92),
    "irregular-amplitude": (104, 143, 77, 54, 51, 50, 48, 59, 39, 15),
}
"""Both count the paper's views."""


def scores(folder: Path, name: str) -> list[Row]:
    volumes = json.loads((folder / "scores" / f"{name}.json").read_bytes())["volumes"]
    image = read_as(folder / "images" / f"{name}.mha", Image)
    masks = read_as(
        folder / "truth" / (name if name in FIGURE_4 else "exhale") / "tumour.mha", Image
    )
    # The voxels are 1 mm.
    for volume, voxels, mask in zip(volumes, image.voxels, masks.voxels, strict=True):
        volume["edge_mm"] = edge_width(voxels, mask > 0)
    return [{measure: volume[measure] for measure in DECIMALS} for volume in volumes]


def views_by_whole_samples(width: float) -> int:
    """Counts a regular phase window's views, if each breath's first is at 0% and its last at 100%.

    That puts two views at end-exhale in any window, and gives the paper's counts.
    """
    views = np.arange(VIEWS)
    starts = np.ceil(
        ((np.arange(-1, VIEWS * VIEW_S / PERIOD_S + 1) + 0.5) * PERIOD_S / VIEW_S).round(6)
    )
    breaths = np.searchsorted(starts, views, "right") - 1
    phases = (views - starts[breaths]) / (np.diff(starts)[breaths] - 1)
    return int(np.sum(np.minimum(phases, 1 - phases).round(6) <= width / 2))


def windows(folder: Path, name: str, paper: tuple[int, ...] | None) -> list[Row]:
    binning = read_as(folder / "bins" / f"{name}.npz", Binning)
    assert binning.gaps is not None
    amplitudes = mean_amplitudes(binning)
    return [
        {
            "window": binning.labels[n],
            "views": int(binning.weights[n].sum()),
            "paper_views": paper and paper[n],
            "largest_gap_degrees": round(binning.gaps[n], 2),
            "mean_amplitude": round(float(amplitudes[n]), 4),
            **figures,
        }
        for n, figures in enumerate(scores(folder, name))
    ]


def collect(folder: Path) -> Row:
    by_width = {
        series: [
            {"width": width, **windows(folder, f"{series}-{width}", (views,))[0]}
            for width, views in zip(WIDTHS, paper, strict=True)
        ]
        for series, paper in FIGURE_4.items()
    }
    by_position = {series: windows(folder, series, TABLE_1.get(series)) for series in FIGURE_4}
    return {"still": scores(folder, "still")[0], "by_width": by_width, "by_position": by_position}


def table(title: str, rows: list[Row], across: str) -> str:
    lines: list[list] = [["Views", *(row["views"] for row in rows)]]
    if rows[0]["paper_views"]:
        lines.append(["Paper's views", *(row["paper_views"] for row in rows)])
    lines.append(["Largest gap, °", *(f"{row['largest_gap_degrees']:.0f}" for row in rows)])
    lines += [[name, *(f"{row[name]:.{n}f}" for row in rows)] for name, n in DECIMALS.items()]
    return markdown_table([title, *(row[across] for row in rows)], lines)


def markdown(result: Row) -> str:
    still = ", ".join(f"{name} {result['still'][name]:.{n}f}" for name, n in DECIMALS.items())
    tables = [
        table(f"{series}, {key.replace('_', ' ')}", rows, across)
        for key, across in (("by_width", "width"), ("by_position", "window"))
        for series, rows in result[key].items()
    ]
    counts = ", ".join(str(views_by_whole_samples(width)) for width in WIDTHS)
    whole = f"With breaths of whole samples, the regular phase windows hold {counts} views.\n"
    return "\n".join([*tables, whole, f"Without motion, from all views: {still}.\n"])


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    write_result(collect(folder), markdown, folder)


if __name__ == "__main__":
    main()
