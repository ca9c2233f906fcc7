"""Sets the scanner's scores in a FOLDER beside fourdct's, for `make benchmark-ct`."""

import json
from pathlib import Path
from typing import Any

import click

from scripts.tables import markdown_table, write_result

ROWS = {
    "cine/scanner": "Cine, as the scanner sorts it",
    "cine/phases": "Cine, cleaned from the sorted phases",
    "cine/slices": "Cine, cleaned from the slices and the trace",
    "helical-sorted/scanner": "Helical, as the scanner sorts it",
    "helical-sorted/phases": "Helical, cleaned from the sorted phases",
}
HEADINGS = "Image", "RMSE, HU", "Tumour error, mean / worst, mm", "Dice"


def markdown(results: dict[str, Any]) -> str:
    rows = (
        [
            ROWS[name],
            f"{figures['rmse']['mean']:.1f}",
            "{mean:.2f} / {worst:.2f}".format(**figures["tumour_error"]),
            f"{figures['dice']['mean']:.2f}",
        ]
        for name, figures in results.items()
    )
    return markdown_table(HEADINGS, rows)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    results = {name: json.loads((folder / f"{name}.json").read_bytes())["summary"] for name in ROWS}
    write_result(results, markdown, folder)


if __name__ == "__main__":
    main()
