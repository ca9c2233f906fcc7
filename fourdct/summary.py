"""What a thing is, as plain values and as text. Nothing here names the patient."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from fourdct.breathing.pattern import Pattern, breathing_pattern
from fourdct.data import (
    Binning,
    Field,
    Grid,
    Image,
    Motion,
    ProjectionScan,
    Registered,
    ScanLink,
    Signal,
    SliceScan,
)
from fourdct.errors import DataError
from fourdct.motion.diagnostics import unexplained_parts
from fourdct.progress import printable
from fourdct.recon.cone_beam.orbit import classify_orbit
from fourdct.recon.fan_beam.helix import classify_helix

Facts = dict[str, Any]
"""A key that ends in _mm, _s, _degrees or _percent holds that unit. None is unknown."""


def _range(values: np.ndarray) -> list[float]:
    return [values.min().item(), values.max().item()]


def _image(image: Image) -> Facts:
    times = image.tags.times
    return {
        "kind": "image",
        "grid": asdict(image.grid),
        "volumes": len(image.voxels),
        "phases": image.phases,
        "labels": image.labels,
        "units": image.units,
        "type": image.voxels.dtype.name,
        "range": _range(image.voxels),
        "slice_thickness_mm": image.tags.thickness,
        "helical": image.tags.helical,
        "duration_s": None if times is None else float(np.ptp(times)),
    }


def _slices(scan: SliceScan) -> Facts:
    return {
        "kind": "slices",
        "grid": asdict(scan.grid),
        "slices": len(scan.levels),
        "slabs": None if scan.slab_starts is None else len(scan.slab_starts),
        "frames_range": _range(np.bincount(scan.levels)),
        "units": "HU",
        "type": scan.pixels.dtype.name,
        "range": _range(scan.pixels),
        "slice_thickness_mm": scan.thickness,
        "duration_s": None if scan.times is None else float(np.ptp(scan.times)),
    }


def _orbit(scan: ProjectionScan) -> str:
    geometry, fan_beam = scan.geometry, scan.fan_beam
    try:
        return str(classify_helix(geometry, "the scan") if fan_beam else classify_orbit(geometry))
    except DataError as error:
        return str(error).replace("the scan: ", f"not for {'FBP' if fan_beam else 'FDK'}: ", 1)


def _helix(scan: ProjectionScan) -> Facts:
    try:
        helix = classify_helix(scan.geometry, scan.source.name)
    except DataError:
        return {}
    run = helix.runs[0]
    interval = None if scan.times is None else np.ptp(scan.times[: run.length]) / (run.length - 1)
    return {
        "helical_pitch": helix.pitch,
        "table_feed_mm": helix.feed * helix.views_per_turn,
        "turn_time_s": interval and float(interval * helix.views_per_turn),
        "focal_spots": len(helix.spots),
        "z_range_mm": [float(z) for z in helix.z_range],
    }


def _projections(scan: ProjectionScan) -> Facts:
    geometry = scan.geometry
    depths = ((geometry.sources - geometry.origins) * geometry.normals).sum(axis=1)
    fan_beam = scan.fan_beam
    # A CT scanner's isocentre travels along the patient with its detector.
    offsets = geometry.corners + geometry.extent / 2 if fan_beam else geometry.offsets
    return {
        "kind": "projections",
        "views": len(geometry),
        "orbit": _orbit(scan),
        **(_helix(scan) if fan_beam else {}),
        "first_and_last_angle_degrees": geometry.angles[[0, -1]].round(6).tolist(),
        "detector": geometry.size,
        "pitch_mm": geometry.pitch,
        "detector_offset_mm": np.median(offsets, axis=0).round(6).tolist(),
        "detector_radius_mm": geometry.radius or None,
        "source_to_axis_mm": float(np.median(np.hypot(*geometry.sources.T[:2]))),
        "source_to_detector_mm": float(np.median(depths)),
        "units": "line integrals",
        "range": _range(np.array([_range(batch) for batch in scan.batches()])),
        "water_attenuation": scan.water,
        "duration_s": None if scan.times is None else float(np.ptp(scan.times)),
    }


def _place(link: ScanLink) -> str:
    return str(link.paths[0]) if link.paths else "held in this file"


def _binning(binning: Binning) -> Facts:
    return {
        "kind": "binning",
        "rule": binning.rule,
        "scan": _place(binning.scan),
        "scan_options": str(binning.scan.settings or "") or None,
        "views": binning.weights.shape[1],
        "bins": binning.labels,
        "views_in_bins": np.count_nonzero(binning.weights, axis=1).tolist(),
        "largest_gaps_degrees": binning.gaps and [round(gap, 1) for gap in binning.gaps],
        "reference_period_s": binning.cycle and round(binning.cycle.period, 2),
        "candidates": binning.candidates and binning.candidates.views.shape[1],
    }


def _signal(signal: Signal) -> Facts:
    return {
        "kind": "signal",
        "samples": len(signal.times),
        "duration_s": float(np.ptp(signal.times)),
        "interval_s": float(np.median(np.diff(signal.times))),
        "units": signal.units or None,
        "range": _range(signal.values),
        "beam_on_intervals": None if signal.beam_on is None else len(signal.beam_on),
    } | pattern_facts(breathing_pattern(signal))


def pattern_facts(pattern: Pattern | None) -> Facts:
    """Medians over the whole breaths. Irregularity is a standard deviation over the mean."""
    if pattern is None:
        return {"breaths": None}

    def short(value: float | None) -> float | None:
        return None if value is None else float(f"{value:.3g}")

    def irregularity(values: np.ndarray) -> float | None:
        return (
            round(float(100 * values.std(ddof=1) / values.mean()), 1) if values[1:].any() else None
        )

    return {
        "breaths": len(pattern.periods),
        "period_s": short(np.median(pattern.periods)),
        "period_range_s": [*map(short, _range(pattern.periods))],
        "period_irregularity_percent": irregularity(pattern.periods),
        "depth": short(np.median(pattern.depths)),
        "depth_range": [*map(short, _range(pattern.depths))],
        "depth_irregularity_percent": irregularity(pattern.depths),
        "drift_per_minute": short(pattern.drift),
        "pause_count": len(pattern.pauses),
        "pauses": [
            {"start_s": round(start, 1), "length_s": round(end - start, 1)}
            for start, end in pattern.pauses
        ],
    }


def _motion(motion: Motion) -> Facts:
    timeline = motion.timeline
    return {
        "kind": "motion",
        "acquisition": motion.acquisition.kind,
        "method": motion.method,
        "grid": asdict(motion.grid),
        "scan": _place(motion.scan),
        "scan_options": str(motion.scan.settings or motion.scan.options) or None,
        "couch_positions": motion.acquisition.couch_positions,
        "moments": timeline.count or None,
        "duration_s": None if timeline.times is None else float(np.ptp(timeline.times)),
        "time_courses": len(motion.deformation.fields),
        "knot_spacing_mm": motion.deformation.control_grid.spacing,
        "explained": motion.explained,
        "median_misfit_hu": float(np.median(motion.residuals)),
        "worst_misfit_hu": float(motion.residuals.max()),
        **(_registration(motion.registration) if motion.registration else {}),
        "unexplained": unexplained_parts(motion),
        "verdict": motion.check and motion.check.verdict,
        "findings": [str(finding) for finding in motion.check.findings] if motion.check else [],
    }


def _registration(found: Registered) -> Facts:
    before, after = found.mean_residuals
    return {
        "reference": _place(found.reference),
        **{
            f"known_{a}_range_mm": ends.tolist()
            for a, ends in zip("xyz", found.region, strict=True)
        },
        "slices": len(found.z),
        "failed_slices": int(found.failed.sum()),
        "lung_residual_before_hu": before,
        "lung_residual_after_hu": after,
    }


def _field(field: Field) -> Facts:
    return {
        "kind": "fields",
        "grid": asdict(field.grid),
        "fields": len(field.stack),
        "fixed": field.fixed,
        "moving": field.moving,
        "longest_vector_mm": max(np.linalg.norm(v, axis=0).max().item() for v in field.stack),
        "jacobian_range": None if field.jacobian is None else _range(field.jacobian),
        "folded_voxels": field.folded_voxels,
        "unknown_voxels": field.unknown_voxels,
    }


SUMMARIES: dict[type, Callable[[Any], Facts]] = {
    Image: _image,
    SliceScan: _slices,
    ProjectionScan: _projections,
    Signal: _signal,
    Binning: _binning,
    Motion: _motion,
    Field: _field,
}


def summarise(thing: Any) -> Facts:
    if type(thing) not in SUMMARIES:
        names = ", ".join(sorted(kind.__name__ for kind in SUMMARIES))
        raise DataError(f"there is no summary of {type(thing).__name__}; give one of {names}")
    source = thing.source
    return SUMMARIES[type(thing)](thing) | {"notes": source.notes, "history": source.history}


def _shown(key: str, value: Any) -> list[str]:
    if key in ("notes", "history", "unexplained"):
        return list(value)
    if key == "grid":
        return [str(Grid(**value))]
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        return ["; ".join(" ".join(row) for row in _rows(each)) for each in value]
    if isinstance(value, list | tuple):
        between = " to " if "range" in key.split("_") else ", "
        return [between.join(_shown("", each)[0] for each in value)]
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    return [f"{value:.6g}" if isinstance(value, float) else str(value)]


def _rows(facts: Facts) -> list[tuple[str, str]]:
    rows = []
    for key, value in facts.items():
        stem, _, unit = key.rpartition("_")
        title, unit = (stem, f" {unit}") if unit in ("mm", "s", "degrees", "percent") else (key, "")
        for index, line in enumerate([] if value is None else _shown(key, value)):
            rows.append(("" if index else title.replace("_", " "), printable(line) + unit))
    return rows


def format_summary(facts: Facts) -> str:
    """A line a fact. Text from a file cannot add lines, or send codes to the terminal."""
    rows = _rows(facts)
    width = max(len(title) for title, _ in rows)
    return "".join(f"{title:{width}}  {text}\n" for title, text in rows)
