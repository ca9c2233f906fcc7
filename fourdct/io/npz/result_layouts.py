"""How NPZ stores the things that name a scan: binnings and motions."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data import (
    Acquisition,
    Binning,
    Candidates,
    Deformation,
    Grid,
    Motion,
    ReferenceCycle,
    Registered,
    Scan,
    ScanLink,
    ScanSettings,
    Source,
    Timeline,
    ViewRecord,
)
from fourdct.data.acquisition import ACQUISITIONS
from fourdct.data.correction import Correction, ScatterKernel
from fourdct.data.flat_motion import flattened, from_flat
from fourdct.io.npz.check_layout import decode_check, encode_check
from fourdct.io.npz.scan_layouts import STANDING_ALONE
from fourdct.io.npz.stored_values import (
    Fields,
    Kind,
    as_number,
    as_numbers,
    as_position,
    finite,
    optional,
    under,
    whole,
)
from fourdct.scan_settings import SCATTER_CHOICES, ImageOptions

HELD = "held_"
"""The prefix of the fields of a scan that travels inside a result."""
REFERENCE, SLICE = "reference_", "slice_"
"""The prefixes of the fields that name a registration's image, and of those for each slice."""
FIRST_RELEASED = ImageOptions(as_first_released=True)
"""How the scan of a file without `scan_options` was read."""
VIEW_FACTS = ("angles", "times", "signal", "phases")
SLICE_FACTS = ("moments", "z", "before", "after", "in_lung", "failed")
RUN_FACTS = ("runs", "centres", "window")
"""Of a sorted helical scan."""


def _encode_path(path: Path, folder: Path | None) -> Fields:
    relative = None if folder is None else os.path.relpath(path, folder)
    return {"path": str(path), "relative_path": relative}


def _decode_path(fields: Fields, source: Source, prefix: str = "") -> tuple[Path, ...]:
    paths, relative = [Path(fields[f"{prefix}path"])], fields[f"{prefix}relative_path"]
    if source.path and relative:
        # First, so that a folder copied with its scan does not depend on the original.
        paths.insert(0, (source.path.resolve().parent / relative).resolve())
    return tuple(dict.fromkeys(paths))


def _first_existing(paths: tuple[Path, ...]) -> Path:
    return next((path for path in paths if path.exists()), paths[0])


def _encode_link(link: ScanLink, folder: Path | None) -> Fields:
    fields: Fields = {"scan_fingerprint": link.fingerprint}
    if link.held is not None:
        kind = STANDING_ALONE[type(link.held)]
        inner = kind.encode(link.held, folder) | {"kind": kind.name, "version": kind.version}
        return fields | {HELD + name: value for name, value in inner.items()}
    if link.settings is not None:
        fields["scan_settings"] = {
            name: _encode_path(value.resolve(), folder) if isinstance(value, Path) else value
            for name, value in link.settings.given().items()
        }
        if link.correction:
            fields["scan_correction"] = asdict(link.correction)
    elif link.options != FIRST_RELEASED:
        fields["scan_options"] = link.options.given()
    place = _encode_path(_first_existing(link.paths), folder)
    return fields | {f"scan_{name}": value for name, value in place.items()}


def _decode_link(fields: Fields, source: Source) -> ScanLink:
    def setting(name: str, value: Any) -> Any:
        if name == "position":
            return as_position(value)
        if name == "scatter" and value in SCATTER_CHOICES:
            return value
        if isinstance(value, dict):
            return _first_existing(_decode_path(value, source))
        return value if isinstance(value, bool) else as_number(value)

    fingerprint = str(fields["scan_fingerprint"])
    if inner := under(HELD, fields):
        kinds = {kind.name: kind for kind in STANDING_ALONE.values()}
        held = kinds[inner["kind"]].decode(inner, replace(source, path=None))
        if not isinstance(held, Scan):
            raise ValueError("what it holds is no scan")
        return ScanLink(fingerprint, held=held)
    settings = optional(
        lambda given: ScanSettings(**{name: setting(name, v) for name, v in dict(given).items()}),
        fields.get("scan_settings"),
    )
    options = optional(_decode_options, fields.get("scan_options"))
    options = options or (ImageOptions() if settings else FIRST_RELEASED)
    correction = optional(_decode_correction, fields.get("scan_correction"))
    paths = _decode_path(fields, source, "scan_")
    return ScanLink(fingerprint, paths, None, settings, options, correction)


def _decode_correction(given: Any) -> Correction:
    def numbers(values: Fields) -> Fields:
        readers: Fields = {"mirrored": bool, "iterations": int}
        return {k: readers.get(k, as_number)(v) for k, v in values.items() if v is not None}

    rest = dict(given)
    kernels = tuple(ScatterKernel(**numbers(dict(kernel))) for kernel in rest.pop("kernels"))
    return Correction(kernels=kernels, **numbers(rest))


def _decode_options(given: Any) -> ImageOptions:
    readers: Fields = {"series": str, "hu_offset": as_number}
    return ImageOptions(**{name: readers.get(name, bool)(v) for name, v in dict(given).items()})


def _encode_binning(binning: Binning, folder: Path | None) -> Fields:
    kept = ("weights", "labels", "phases", "rule", "gaps")
    fields = {name: getattr(binning, name) for name in kept}
    if record := binning.record:
        fields |= {f"view_{name}": getattr(record, name) for name in VIEW_FACTS}
    if cycle := binning.cycle:
        fields |= {"cycle_amplitudes": cycle.amplitudes, "cycle_period": cycle.period}
    if candidates := binning.candidates:
        fields |= {"candidate_bins": candidates.bins, "candidate_views": candidates.views}
    return fields | _encode_link(binning.scan, folder)


def _decode_binning(fields: Fields, source: Source) -> Binning:
    angles, *others = (optional(finite, fields.get(f"view_{name}")) for name in VIEW_FACTS)
    cycle = candidates = None
    if "cycle_amplitudes" in fields:
        cycle = ReferenceCycle(
            finite(fields["cycle_amplitudes"]), as_number(fields["cycle_period"])
        )
    if "candidate_views" in fields:
        candidates = Candidates(whole(fields["candidate_bins"]), whole(fields["candidate_views"]))
    return Binning(
        np.asarray_chkfinite(fields["weights"], np.float32),
        tuple(map(str, fields["labels"])),
        optional(as_numbers, fields["phases"]),
        str(fields["rule"]),
        _decode_link(fields, source),
        source,
        optional(as_numbers, fields.get("gaps")),
        None if angles is None else ViewRecord(angles, *others),
        cycle,
        candidates,
    )


def _encode_registration(registration: Registered, folder: Path | None) -> Fields:
    image = _encode_link(registration.reference, folder) | {"grid": asdict(registration.grid)}
    return {
        "region": registration.region,
        **{REFERENCE + name: value for name, value in image.items()},
        **{SLICE + name: getattr(registration, name) for name in SLICE_FACTS},
    }


def _decode_registration(fields: Fields, timeline: Timeline, source: Source) -> Registered:
    image, (moments, *numbers) = under(REFERENCE, fields), (fields[SLICE + n] for n in SLICE_FACTS)
    z, before, after, in_lung, failed = map(finite, numbers)
    link, grid, region = _decode_link(image, source), Grid(**image["grid"]), fields["region"]
    slices = whole(moments), z, before, after, in_lung > 0, failed > 0
    return Registered(timeline, link, grid, finite(region), *slices)


def _encode_motion(motion: Motion, folder: Path | None) -> Fields:
    flat = flattened(motion)
    deformation, timeline = flat["deformation"], flat["timeline"]
    kept = "breath", "deepest", "shallowest", "misfit", "explained", "method"
    return {
        "units": "mm",
        "acquisition": motion.acquisition.kind,
        "direction": motion.direction.value,
        "courses": deformation.surrogates,
        "fields": deformation.fields,
        "density": deformation.density,
        "knots": asdict(deformation.control_grid),
        "positions": timeline.positions,
        "times": timeline.times,
        "phases": timeline.phases,
        "helical": timeline.helical,
        "seen": timeline.seen,
        **{name: flat["details"][name] for name in RUN_FACTS if name in flat["details"]},
        **{name: flat[name] for name in kept},
        "settings": dict(motion.settings),
        "grid": asdict(motion.grid),
        **_encode_link(motion.scan, folder),
        **encode_check(motion.check),
        **(_encode_registration(motion.registration, folder) if motion.registration else {}),
    }


def _decode_acquisition(fields: Fields) -> type[Acquisition]:
    name = fields["acquisition"]
    if not isinstance(name, str) or name not in ACQUISITIONS:
        raise ValueError(f"its acquisition, {name!r:.40}, is none of: {', '.join(ACQUISITIONS)}")
    kind = ACQUISITIONS[name]
    if fields["direction"] != kind.direction.value or ("region" in fields) != (kind is Registered):
        raise ValueError(f"its acquisition, {name!r}, does not fit the motion that it holds")
    return kind


def _decode_settings(settings: Any) -> Fields:
    """Checks only the form. The estimator checks the values that it uses."""
    with suppress(TypeError, ValueError):
        if isinstance(settings, dict):
            return json.loads(json.dumps(settings, allow_nan=False))
    raise ValueError("its settings are not a table of names and finite values")


def _decode_runs(fields: Fields, timeline: Timeline) -> Fields:
    runs = whole(fields["runs"])
    if fields["version"] > 4:
        return {"runs": runs} | {name: finite(fields[name]) for name in RUN_FACTS[1:]}
    # Version 4 took each slice for its own run alone.
    _, order, counts = np.unique(runs, return_inverse=True, return_counts=True)
    centres = np.bincount(order, timeline.position_of) / counts
    return {"runs": runs, "centres": centres, "window": np.zeros(2)}


def _decode_motion(fields: Fields, source: Source) -> Motion:
    def single(name: str) -> np.ndarray:
        return np.ascontiguousarray(np.asarray_chkfinite(fields[name], np.float32))

    timeline = Timeline(
        whole(fields["positions"]),
        optional(finite, fields.get("times")),
        optional(finite, fields.get("phases")),
        bool(fields["helical"]),
        optional(whole, fields.get("seen")),
    )
    # Before version 4, a file says neither what kind of scan it is of nor how it was fitted.
    stated, registered = fields["version"] >= 4, "region" in fields
    arguments = from_flat(
        Deformation(
            single("courses"), single("fields"), single("density"), Grid(**fields["knots"])
        ),
        timeline,
        single("breath"),
        single("deepest"),
        single("shallowest"),
        finite(fields["misfit"]),
        as_number(fields["explained"]),
        str(fields["method"]),
        Grid(**fields["grid"]),
        _decode_link(fields, source),
        source,
        _decode_registration(fields, timeline, source) if registered else None,
        settings=_decode_settings(fields["settings"]) if stated else {},
        kind=_decode_acquisition(fields) if stated else None,
        details=_decode_runs(fields, timeline) if "runs" in fields else {},
    )
    return Motion(**arguments, check=decode_check(fields))


NAMING_A_SCAN: dict[type, Kind] = {
    Binning: Kind("binning", "a binning", 2, _encode_binning, _decode_binning),
    Motion: Kind("motion", "a motion model", 5, _encode_motion, _decode_motion),
}
