"""What a thing is, as plain values and as text. Nothing here names the patient."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from fourdct.data import Grid, Image, Motion, Signal, SliceScan
from fourdct.motion.quality import unexplained_slabs

Facts = dict[str, Any]
"""A key that ends in _mm or _s holds that unit. None is unknown."""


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
        "frames_range": _range(np.bincount(scan.levels)),
        "units": "HU",
        "type": scan.pixels.dtype.name,
        "range": _range(scan.pixels),
        "slice_thickness_mm": scan.thickness,
        "duration_s": None if scan.times is None else float(np.ptp(scan.times)),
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
    }


def _motion(motion: Motion) -> Facts:
    timeline = motion.timeline
    return {
        "kind": "motion",
        "method": motion.method,
        "grid": asdict(motion.grid),
        "scan": str(motion.scan.paths[0]) if motion.scan.paths else "held in this file",
        "couch_positions": None if timeline.helical else len(timeline.positions),
        "moments": timeline.count,
        "duration_s": None if timeline.times is None else float(np.ptp(timeline.times)),
        "time_courses": motion.breath.shape[1],
        "knot_spacing_mm": motion.deformation.knots.spacing,
        "explained": motion.explained,
        "median_misfit_hu": float(np.median(motion.misfit)),
        "worst_misfit_hu": float(motion.misfit.max()),
        "unexplained": unexplained_slabs(motion),
    }


SUMMARIES: dict[type, Callable[[Any], Facts]] = {
    Image: _image,
    SliceScan: _slices,
    Signal: _signal,
    Motion: _motion,
}


def summarise(thing: Any) -> Facts:
    source = thing.source
    return SUMMARIES[type(thing)](thing) | {"notes": source.notes, "history": source.history}


def _shown(key: str, value: Any) -> list[str]:
    if key in ("notes", "history", "unexplained"):
        return list(value)
    if key == "grid":
        return [str(Grid(**value))]
    if isinstance(value, list | tuple):
        between = " to " if key.endswith("range") else ", "
        return [between.join(_shown("", each)[0] for each in value)]
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    return [f"{value:.6g}" if isinstance(value, float) else str(value)]


def format_summary(facts: Facts) -> str:
    """A line a fact. Text from a file cannot add lines, or send codes to the terminal."""
    rows = []
    for key, value in facts.items():
        stem, _, unit = key.rpartition("_")
        title, unit = (stem, f" {unit}") if unit in ("mm", "s") else (key, "")
        for index, line in enumerate([] if value is None else _shown(key, value)):
            text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
            rows.append(("" if index else title.replace("_", " "), text + unit))
    width = max(len(title) for title, _ in rows)
    return "".join(f"{title:{width}}  {text}\n" for title, text in rows)
