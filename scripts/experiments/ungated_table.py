"""Scores the images in each of CASES, beside Kim et al. 2021.

Each moving scan is set against the FBP of its still twin. Entropy and positivity are taken over
that image's lungs, and the RMSE over its body.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from fourdct.data import Image
from fourdct.io import read_as
from fourdct.metrics.histogram import entropy_and_positivity
from fourdct.metrics.masks import body_mask, lung_mask
from scripts.tables import markdown_table, write_result

IMAGES = {
    "still-fbp": "Still, FBP",
    "still-corrected": "Still, corrected",
    "scan-fbp": "Moving, FBP",
    "scan-corrected": "Moving, corrected",
}
PAPER = {
    "5 rpm": {"scan-fbp": (200.1, 6.019), "scan-corrected": (172.9, 5.878)},
    "10 rpm": {"scan-fbp": (281.6, 6.117), "scan-corrected": (167.3, 5.859)},
    "15 rpm": {"scan-fbp": (366.4, 6.437), "scan-corrected": (169.9, 5.863)},
}
PAPER_STILL = {"still-fbp": (170.2, 5.866), "still-corrected": (169.2, 5.866)}
"""Normalised positivity and entropy of its phantom, from its results and table 2."""


def compared(measures: dict[str, tuple[float, float]]) -> dict[str, dict[str, float]]:
    still = measures["still-fbp"]
    return {
        image: {
            "normalised_positivity": positivity,
            "positivity_error_percent": 100 * (positivity / still[0] - 1),
            "entropy": entropy,
            "entropy_error_percent": 100 * (entropy / still[1] - 1),
        }
        for image, (positivity, entropy) in measures.items()
    }


def scored(folder: Path) -> dict[str, dict[str, float]]:
    images = {name: read_as(folder / f"{name}.mha", Image) for name in IMAGES}
    volumes = {name: image.voxels[0] for name, image in images.items()}
    still = volumes["still-fbp"]
    body, lungs = body_mask(still), lung_mask(still, images["still-fbp"].grid)
    rows = compared({name: entropy_and_positivity(v[lungs])[::-1] for name, v in volumes.items()})
    for name, volume in volumes.items():
        rows[name]["rmse_hu"] = float(np.sqrt(np.mean((volume - still)[body] ** 2)))
    return rows


def markdown(result: dict[str, Any]) -> str:
    forms, lines = ("{:.1f}", "{:+.1f}%", "{:.3f}", "{:+.1f}%", "{:.1f}"), []
    for case, rows in {**result["phantom"], **result["paper"]}.items():
        for image, row in rows.items():
            cells = [form.format(value) for form, value in zip(forms, row.values(), strict=False)]
            lines.append([case, IMAGES[image], *cells, *[""] * (len(forms) - len(cells))])
    headings = "Positivity", "From still", "Entropy", "From still", "RMSE from still, HU"
    return markdown_table(["Case", "Image", *headings], lines)


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Path(exists=True, path_type=Path))
def main(cases: tuple[Path, ...]) -> None:
    result = {
        "phantom": {"seed {}, depth {}".format(*c.name.split("-")): scored(c) for c in cases},
        "paper": {f"paper, {name}": compared(PAPER_STILL | rows) for name, rows in PAPER.items()},
    }
    write_result(result, markdown, cases[0].parent)


if __name__ == "__main__":
    main()
