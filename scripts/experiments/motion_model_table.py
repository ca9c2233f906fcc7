"""Sets each method's scores in a FOLDER (METHOD.json) beside Huang et al. 2024, Table 1."""

import json
from pathlib import Path

import click

from scripts.tables import markdown_table, write_result

Figures = dict[str, dict[str, float]]

HEADINGS = {"rmse": "RMSE, HU", "tumour_error": "Tumour error, mm", "dice": "Dice"}
DECIMALS = {"rmse": 1, "tumour_error": 2, "dice": 2}
PAPER = {
    "sorted": ((108.6, 28.8), (3.94, 2.04), (0.37, 0.27)),
    "groupwise": ((107.1, 31.1), (3.04, 1.27), (0.46, 0.17)),
    "driven": ((40.6, 13.4), (1.17, 0.76), (0.70, 0.16)),
    "free": ((57.5, 14.8), (1.16, 0.70), (0.76, 0.11)),
    "optimised": ((40.6, 13.9), (0.91, 0.50), (0.79, 0.10)),
}
"""Mean and standard deviation, in the order of HEADINGS."""
CAPTION = (
    "Mean ± sd over the moments. The paper used another phantom (XCAT), other breathing and "
    "another tumour, so compare the order of the methods rather than the figures."
)


def beside_paper(scores: Path) -> dict[str, Figures]:
    summary = json.loads(scores.read_text(encoding="utf-8"))["summary"]
    paper = zip(HEADINGS, PAPER[scores.stem], strict=True)
    return {
        "fourdct": {measure: summary[measure] for measure in HEADINGS},
        "paper": {measure: {"mean": mean, "sd": sd} for measure, (mean, sd) in paper},
    }


def markdown(results: dict[str, dict[str, Figures]]) -> str:
    headings = ["Method", *(cell for heading in HEADINGS.values() for cell in (heading, "Paper"))]
    rows = []
    for method, sides in results.items():
        cells = (
            "{mean:.{n}f} ± {sd:.{n}f}".format(n=DECIMALS[measure], **figures[measure])
            for measure in HEADINGS
            for figures in sides.values()
        )
        rows.append([method, *cells])
    return markdown_table(headings, rows) + f"\n{CAPTION}\n"


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    results = {method: beside_paper(folder / f"{method}.json") for method in PAPER}
    write_result(results, markdown, folder)


if __name__ == "__main__":
    main()
