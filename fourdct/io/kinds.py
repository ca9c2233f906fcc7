"""Each kind of thing: its name, and its layout as a JSON header and plain arrays."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data import (
    Binning,
    Candidates,
    Deformation,
    Geometry,
    Grid,
    Image,
    Motion,
    ProjectionScan,
    ReferenceCycle,
    Registration,
    ScanLink,
    ScanSettings,
    Signal,
    SliceScan,
    SliceTags,
    Source,
    Timeline,
    VectorFields,
    ViewRecord,
)
from fourdct.io.projections.stored import LARGEST_MM, StoredViews, check_scale
from fourdct.io.voxels import as_voxels

Thing = Image | SliceScan | ProjectionScan | Signal | Binning | Motion | VectorFields
Fields = dict[str, Any]
"""Arrays, which become members of the NPZ file, and plain values, which go into its header."""
HELD = "held_"
"""Before the fields of a scan that travels inside a result."""
REFERENCE, SLICE = "reference_", "slice_"
"""Before the fields that name a registration's image, and those that it has for each slice."""
SLICE_FACTS = ("moments", "z", "before", "after", "in_lung", "failed")
VIEWS = "views"
"""The field that is too large for memory: a ProjectionScan going out, StoredViews coming in."""


@dataclass(frozen=True)
class Kind:
    name: str
    noun: str
    """For messages."""
    version: int
    encode: Callable[[Any, Path | None], Fields]
    """From the thing, and the folder that the file goes into (None for a pipe)."""
    decode: Callable[[Fields, Source], Thing]
    """May raise KeyError, TypeError or ValueError: the reader reports a damaged file."""


def _optional(convert: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else convert(value)


def finite(values: Any) -> np.ndarray:
    """`values` as float64, all finite."""
    return np.asarray_chkfinite(values, np.float64)


def _number(value: Any) -> float:
    return finite(value).item()


def _numbers(values: Any) -> tuple[float, ...]:
    return tuple(map(_number, values))


def volume_fields(image: Image) -> Fields:
    """What every image format keeps beside the voxels and the grid."""
    return {
        "units": image.units,
        "phases": _optional(lambda phases: finite(phases).tolist(), image.phases),
        "labels": image.labels,
    }


def checked_volume_fields(fields: Fields) -> Fields:
    """The inverse of `volume_fields`, as arguments of `Image`."""
    return {
        "units": str(fields["units"]),
        "phases": _optional(_numbers, fields.get("phases")),
        "labels": _optional(lambda labels: tuple(map(str, labels)), fields.get("labels")),
    }


def _encode_image(image: Image, folder: Path | None) -> Fields:
    grid = asdict(image.grid)
    return {"voxels": image.voxels, "grid": grid, **volume_fields(image), **vars(image.tags)}


def _decode_image(fields: Fields, source: Source) -> Image:
    voxels = as_voxels(fields["voxels"], source.name)
    tags = SliceTags(
        thickness=_optional(_number, fields.get("thickness")),
        helical=_optional(bool, fields.get("helical")),
        times=_optional(finite, fields.get("times")),
        started=_optional(_number, fields.get("started")),
        acquisitions=_optional(lambda a: np.asarray(a, np.int64), fields.get("acquisitions")),
    )
    grid = Grid(**fields["grid"])
    return Image(voxels, grid, **checked_volume_fields(fields), tags=tags, source=source)


def _encode_slices(scan: SliceScan, folder: Path | None) -> Fields:
    kept = ("pixels", "levels", "times", "thickness", "started")
    return {"grid": asdict(scan.grid), "units": "HU"} | {name: getattr(scan, name) for name in kept}


def _decode_slices(fields: Fields, source: Source) -> SliceScan:
    grid = Grid(**fields["grid"])
    if grid.size[2] > len(fields["levels"]):
        raise ValueError("its grid has more levels than it has slices")
    return SliceScan(
        as_voxels(fields["pixels"], source.name),
        grid,
        _whole(fields["levels"]),
        _optional(finite, fields.get("times")),
        _optional(_number, fields.get("thickness")),
        _optional(_number, fields.get("started")),
        source,
    )


def _encode_projections(scan: ProjectionScan, folder: Path | None) -> Fields:
    kept = {name: getattr(scan, name) for name in ("times", "started", "water")}
    return {"units": "line integrals", **vars(scan.geometry), **kept, VIEWS: scan}


def _decode_projections(fields: Fields, source: Source) -> ProjectionScan:
    stored: StoredViews = fields[VIEWS]
    count, rows, columns = stored.shape
    sources, origins, u_axes, v_axes, corners = (
        finite(fields[name]) for name in ("sources", "origins", "u_axes", "v_axes", "corners")
    )
    across, along = map(_number, fields["pitch"])
    detector = (columns, rows), (across, along), _number(fields["radius"])
    geometry = Geometry(sources, origins, u_axes, v_axes, corners, *detector)
    check_scale(geometry, source.name)
    if len(geometry) != count:
        raise ValueError(f"it has {count} views, and a geometry for {len(geometry)}")
    return ProjectionScan(
        geometry,
        stored.read,
        _optional(finite, fields.get("times")),
        _optional(_number, fields.get("started")),
        _optional(_number, fields.get("water")),
        source,
        excerpts=stored.excerpts,
    )


def _encode_signal(signal: Signal, folder: Path | None) -> Fields:
    return {name: value for name, value in vars(signal).items() if name != "source"}


def _decode_signal(fields: Fields, source: Source) -> Signal:
    return Signal(
        finite(fields["times"]),
        finite(fields["values"]),
        str(fields["units"]),
        _optional(lambda edges: finite(edges).reshape(-1, 2), fields.get("beam_on")),
        _optional(_number, fields.get("started")),
        source,
    )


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
        kind = KINDS[type(link.held)]
        inner = kind.encode(link.held, folder) | {"kind": kind.name, "version": kind.version}
        return fields | {HELD + name: value for name, value in inner.items()}
    if link.settings is not None:
        fields["scan_settings"] = {
            name: _encode_path(value.resolve(), folder) if isinstance(value, Path) else value
            for name, value in link.settings.given().items()
        }
    place = _encode_path(_first_existing(link.paths), folder)
    return fields | {f"scan_{name}": value for name, value in place.items()}


def _decode_link(fields: Fields, source: Source) -> ScanLink:
    def setting(value: Any) -> Any:
        if isinstance(value, dict):
            return _first_existing(_decode_path(value, source))
        return value if isinstance(value, bool) else _number(value)

    fingerprint = str(fields["scan_fingerprint"])
    if inner := _under(HELD, fields):
        decoders: dict[str, Callable[[Fields, Source], Image | SliceScan | ProjectionScan]] = {
            KINDS[Image].name: _decode_image,
            KINDS[SliceScan].name: _decode_slices,
            KINDS[ProjectionScan].name: _decode_projections,
        }
        held = decoders[inner["kind"]](inner, replace(source, path=None))
        return ScanLink(fingerprint, held=held)
    settings = _optional(
        lambda given: ScanSettings(**{name: setting(v) for name, v in dict(given).items()}),
        fields.get("scan_settings"),
    )
    return ScanLink(fingerprint, _decode_path(fields, source, "scan_"), settings=settings)


def _encode_binning(binning: Binning, folder: Path | None) -> Fields:
    kept = ("weights", "labels", "phases", "rule", "gaps")
    parts = {"view": binning.record, "cycle": binning.cycle, "candidate": binning.candidates}
    return {
        **{name: getattr(binning, name) for name in kept},
        **{
            f"{prefix}_{name}": values
            for prefix, part in parts.items()
            for name, values in (vars(part) if part else {}).items()
        },
        **_encode_link(binning.scan, folder),
    }


def _decode_binning(fields: Fields, source: Source) -> Binning:
    angles, *others = (
        _optional(finite, fields.get(f"view_{name}")) for name in ViewRecord.__annotations__
    )
    cycle = candidates = None
    if "cycle_amplitudes" in fields:
        cycle = ReferenceCycle(finite(fields["cycle_amplitudes"]), _number(fields["cycle_period"]))
    if "candidate_views" in fields:
        candidates = Candidates(_whole(fields["candidate_bins"]), _whole(fields["candidate_views"]))
    return Binning(
        np.asarray_chkfinite(fields["weights"], np.float32),
        tuple(map(str, fields["labels"])),
        _optional(_numbers, fields["phases"]),
        str(fields["rule"]),
        _decode_link(fields, source),
        source,
        _optional(_numbers, fields.get("gaps")),
        None if angles is None else ViewRecord(angles, *others),
        cycle,
        candidates,
    )


def _whole(values: Any) -> np.ndarray:
    return np.asarray(values).astype(np.int64, casting="same_kind")


def _under(prefix: str, fields: Fields) -> Fields:
    return {name.removeprefix(prefix): v for name, v in fields.items() if name.startswith(prefix)}


def _encode_registration(registration: Registration, folder: Path | None) -> Fields:
    image = _encode_link(registration.reference, folder) | {"grid": asdict(registration.grid)}
    return {
        "region": registration.region,
        **{REFERENCE + name: value for name, value in image.items()},
        **{SLICE + name: getattr(registration, name) for name in SLICE_FACTS},
    }


def _decode_registration(fields: Fields, source: Source) -> Registration:
    image, (moments, *numbers) = _under(REFERENCE, fields), (fields[SLICE + n] for n in SLICE_FACTS)
    z, before, after, in_lung, failed = map(finite, numbers)
    link, grid, region = _decode_link(image, source), Grid(**image["grid"]), fields["region"]
    return Registration(
        link, grid, finite(region), _whole(moments), z, before, after, in_lung > 0, failed > 0
    )


def _encode_motion(motion: Motion, folder: Path | None) -> Fields:
    forward = "from each slice as the source passed it, to so many turns later"
    kept = ("breath", "deepest", "shallowest", "misfit", "explained", "method")
    return {
        "units": "mm",
        "direction": forward if motion.ungated else "from each moment to the reference",
        **vars(motion.deformation),
        "knots": asdict(motion.deformation.knots),
        **vars(motion.timeline),
        **{name: getattr(motion, name) for name in kept},
        "grid": asdict(motion.grid),
        **_encode_link(motion.scan, folder),
        **(_encode_registration(motion.registration, folder) if motion.registration else {}),
    }


def _decode_motion(fields: Fields, source: Source) -> Motion:
    def single(name: str) -> np.ndarray:
        return np.ascontiguousarray(np.asarray_chkfinite(fields[name], np.float32))

    return Motion(
        Deformation(
            single("courses"), single("fields"), single("density"), Grid(**fields["knots"])
        ),
        Timeline(
            _whole(fields["positions"]),
            _optional(finite, fields.get("times")),
            _optional(finite, fields.get("phases")),
            bool(fields["helical"]),
            _optional(_whole, fields.get("seen")),
        ),
        single("breath"),
        single("deepest"),
        single("shallowest"),
        finite(fields["misfit"]),
        _number(fields["explained"]),
        str(fields["method"]),
        Grid(**fields["grid"]),
        _decode_link(fields, source),
        source,
        _decode_registration(fields, source) if "region" in fields else None,
    )


def _encode_vectors(fields: VectorFields, folder: Path | None) -> Fields:
    meaning = {"units": "mm", "direction": "from the reference to each phase"}
    return meaning | {"vectors": fields.vectors, "grid": asdict(fields.grid)}


def _decode_vectors(fields: Fields, source: Source) -> VectorFields:
    vectors = np.asarray_chkfinite(fields["vectors"], np.float32)
    if max(vectors.max(), -vectors.min()) > LARGEST_MM:
        raise ValueError("its vectors are longer than any patient")
    return VectorFields(vectors, Grid(**fields["grid"]), source)


KINDS: dict[type, Kind] = {
    Image: Kind("image", "an image", 1, _encode_image, _decode_image),
    SliceScan: Kind("slices", "a cine scan", 1, _encode_slices, _decode_slices),
    ProjectionScan: Kind(
        "projections", "a projection scan", 1, _encode_projections, _decode_projections
    ),
    Binning: Kind("binning", "a binning", 2, _encode_binning, _decode_binning),
    Signal: Kind("signal", "a breathing trace", 1, _encode_signal, _decode_signal),
    Motion: Kind("motion", "a motion model", 3, _encode_motion, _decode_motion),
    VectorFields: Kind("fields", "a 4D vector field", 1, _encode_vectors, _decode_vectors),
}
