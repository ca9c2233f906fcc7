"""Scores as JSON or CSV."""

import json

from fourdct.data.scores import STATISTICS, Scores, VolumeScore
from fourdct.io.tables.csv_output import format_csv


def scores_json(scores: Scores) -> str:
    document = {
        "image": scores.source.name,
        "history": scores.source.history,
        "units": {measure.name: measure.unit for measure in scores.measures},
        "summary": {
            measure.name: {key: _short(value) for key, value in scores.summary(measure).items()}
            for measure in scores.measures
        },
        "volumes": [_volume(volume) for volume in scores.volumes],
    }
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def scores_csv(scores: Scores) -> str:
    """A row for each volume, then one for each statistic."""
    rows = [
        [
            volume.name,
            *map(_short, volume.values.values()),
            # With "z=" in front, a spreadsheet does not take a minus sign for a formula.
            " ".join(f"z={artifact.z:g}" for artifact in volume.artifacts),
        ]
        for volume in scores.volumes
    ]
    summaries = [scores.summary(measure) for measure in scores.measures]
    rows += [[key, *(_short(summary[key]) for summary in summaries), ""] for key in STATISTICS]
    return format_csv(["volume", *(m.name for m in scores.measures), "artifacts_mm"], rows)


def _volume(volume: VolumeScore) -> dict[str, object]:
    return {
        "volume": volume.name,
        **{measure.name: _short(value) for measure, value in volume.values.items()},
        "artifacts": [
            {"z_mm": _short(artifact.z), "slab_boundary": _short(artifact.slab_boundary)}
            for artifact in volume.artifacts
        ],
    }


def _short(value: float | None) -> float | None:
    return float(f"{value:.6g}") if isinstance(value, float) else value
