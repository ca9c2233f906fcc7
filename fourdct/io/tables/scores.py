"""Measures of a result's quality, as text: scores, checks and a registration's residuals."""

import json
from dataclasses import asdict

import numpy as np

from fourdct.data import Check, Motion, Source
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


def check_json(check: Check, motion: Source) -> str:
    document = {
        "motion": motion.name,
        "verdict": check.verdict,
        "advice": check.advice,
        "findings": [asdict(finding) for finding in check.findings],
        "not_checked": check.not_checked,
        "accuracy": check.accuracy and asdict(check.accuracy),
        "target": [asdict(row) for row in check.target] or None,
        "history": motion.history,
    }
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def scores_csv(scores: Scores) -> str:
    """Gives a row for each volume, then one for each statistic."""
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


def residuals_csv(motion: Motion) -> str:
    """Gives a registration's residuals, a slice a row, by position and then in order of time."""
    found, timeline = motion.registration, motion.timeline
    assert found is not None
    nothing = np.full(len(found.z), None)
    columns = {
        "z": found.z.round(3),
        "frame": found.moments - timeline.first_moments[timeline.position_of[found.moments]] + 1,
        "time": nothing if timeline.times is None else timeline.times[found.moments].round(3),
        "phase": nothing if timeline.phases is None else timeline.phases[found.moments],
        "over": np.where(found.in_lung, "lung", "body"),
        "before_hu": found.before.round(1),
        "after_hu": found.after.round(1),
        "failed": found.failed.astype(int),
    }
    order = np.lexsort((found.moments, found.z))
    return format_csv([*columns], zip(*(v[order].tolist() for v in columns.values()), strict=True))
