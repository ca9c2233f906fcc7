"""Scores the binned images in each of PATIENTS, beside Werner et al. 2017.

The paper's observer is replaced by the artifact count of `artifact-score`. Since blur hides them
from that, each volume is also compared with the true volume that it is nearest to.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from fourdct import Image, artifact_score
from fourdct.data.scores import Measure, Scores
from fourdct.io import read_as
from fourdct.metrics.score import ARTIFACT_COUNT, RMSE
from scripts.tables import markdown_table, write_result

Row = dict[str, Any]

TABLE_1 = {"phase": 4.8, "local-amplitude": 4.6, "reference": None, "least-artifacts": 3.3}
"""Artifacts in a volume. The paper gives no count for the reference cycle alone."""
PAPER_REDUCTIONS = {"phase": 31.1, "local-amplitude": 27.4}


def score_patient(folder: Path) -> Row:
    truth = read_as(folder / "phantom" / "truth.mha", Image)
    heights = np.loadtxt(folder / "phantom" / "tumour.csv", delimiter=",", skiprows=1)[:, 3]
    true_voxels = truth.voxels.astype(np.float32)
    row: Row = {"truth": {"artifacts": by_volume(artifact_score(truth), ARTIFACT_COUNT)}}
    for method in TABLE_1:
        image = read_as(folder / f"{method}.mha", Image)
        nearest = [((true_voxels - v) ** 2).sum(axis=(1, 2, 3)).argmin() for v in image.voxels]
        matched = replace(truth, voxels=truth.voxels[nearest], labels=None)
        scores = artifact_score(image, truth=matched)
        row[method] = {
            "artifacts": by_volume(scores, ARTIFACT_COUNT),
            "rmse_hu": by_volume(scores, RMSE),
            "travel_mm": round(float(np.ptp(heights[nearest])), 2),
        }
    return row


def by_volume(scores: Scores, measure: Measure) -> list[float]:
    return [round(volume.values[measure] or 0, 2) for volume in scores.volumes]


def collect(folders: tuple[Path, ...]) -> Row:
    patients = {folder.name: score_patient(folder) for folder in folders}

    def mean(method: str, name: str) -> float:
        return round(float(np.mean([row[method][name] for row in patients.values()])), 3)

    methods: Row = {
        method: {name: mean(method, name) for name in ("artifacts", "rmse_hu", "travel_mm")}
        | {"paper_artifacts": paper}
        for method, paper in TABLE_1.items()
    }
    best = methods["least-artifacts"]["artifacts"]
    reductions = {
        baseline: {
            "percent": round(100 * (1 - best / methods[baseline]["artifacts"]), 1),
            "paper_percent": paper,
        }
        for baseline, paper in PAPER_REDUCTIONS.items()
    }
    return {
        "methods": methods,
        "fewer_artifacts_than": reductions,
        "artifacts_in_truth": mean("truth", "artifacts"),
        "patients": patients,
    }


def markdown(result: Row) -> str:
    rows = (
        [
            method,
            f"{row['artifacts']:.2f}",
            row["paper_artifacts"] or "",
            f"{row['rmse_hu']:.1f}",
            f"{row['travel_mm']:.1f}",
        ]
        for method, row in result["methods"].items()
    )
    headings = "Method", "Artifacts a volume", "Paper's", "RMSE, HU", "Peak to peak, mm"
    lines = [
        markdown_table(headings, rows),
        *(
            f"{row['percent']:.0f}% fewer than {name} (paper: {row['paper_percent']:.0f}%)."
            for name, row in result["fewer_artifacts_than"].items()
        ),
        f"The true volumes have {result['artifacts_in_truth']:.2f} each. "
        f"Means over {len(result['patients'])} traces and ten states.",
    ]
    return "\n".join(lines) + "\n"


@click.command(help=__doc__)
@click.argument("patients", nargs=-1, type=click.Path(exists=True, path_type=Path))
def main(patients: tuple[Path, ...]) -> None:
    write_result(collect(patients), markdown, patients[0].parent)


if __name__ == "__main__":
    main()
