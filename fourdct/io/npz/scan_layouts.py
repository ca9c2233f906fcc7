"""How NPZ stores the things that stand alone: images, scans, traces and displacement fields."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from fourdct.data import (
    Field,
    Geometry,
    Grid,
    Image,
    ProjectionScan,
    Signal,
    SliceScan,
    SliceTags,
    Source,
)
from fourdct.data.field import VOXEL_MAPS, unstacked
from fourdct.io.linac.stored import LARGEST_MM, StoredViews, check_scale
from fourdct.io.npz.stored_values import (
    Fields,
    Kind,
    as_number,
    as_position,
    checked_volume_fields,
    finite,
    optional,
    volume_fields,
    whole,
)
from fourdct.io.volumes.voxels import as_voxels

VIEWS = "views"
"""The field that is too large for memory: a ProjectionScan going out, StoredViews coming in."""


def _named(thing: object, *keys: str) -> Fields:
    """The attributes whose names are these keys of a file. The keys can never change."""
    return {key: getattr(thing, key) for key in keys}


def _encode_image(image: Image, folder: Path | None) -> Fields:
    grid = asdict(image.grid)
    tags = _named(image.tags, "thickness", "helical", "times", "started", "acquisitions")
    return {"voxels": image.voxels, "grid": grid, **volume_fields(image), **tags}


def _decode_image(fields: Fields, source: Source) -> Image:
    voxels = as_voxels(fields["voxels"], source.name)
    tags = SliceTags(
        thickness=optional(as_number, fields.get("thickness")),
        helical=optional(bool, fields.get("helical")),
        times=optional(finite, fields.get("times")),
        started=optional(as_number, fields.get("started")),
        acquisitions=optional(lambda a: np.asarray(a, np.int64), fields.get("acquisitions")),
    )
    grid = Grid(**fields["grid"])
    return Image(voxels, grid, **checked_volume_fields(fields), tags=tags, source=source)


def _encode_slices(scan: SliceScan, folder: Path | None) -> Fields:
    kept = _named(scan, "pixels", "levels", "times", "thickness", "started")
    if scan.slab_starts is not None:
        kept["slab_starts"] = scan.slab_starts
    return {"grid": asdict(scan.grid), "units": "HU", **kept}


def _decode_slices(fields: Fields, source: Source) -> SliceScan:
    grid = Grid(**fields["grid"])
    if grid.size[2] > len(fields["levels"]):
        raise ValueError("its grid has more z positions than it has slices")
    return SliceScan(
        as_voxels(fields["pixels"], source.name),
        grid,
        whole(fields["levels"]),
        optional(finite, fields.get("times")),
        optional(as_number, fields.get("thickness")),
        optional(as_number, fields.get("started")),
        source,
        optional(whole, fields.get("slab_starts")),
    )


def _encode_projections(scan: ProjectionScan, folder: Path | None) -> Fields:
    by_view = _named(scan.geometry, "sources", "origins", "u_axes", "v_axes", "corners")
    detector = _named(scan.geometry, "size", "pitch", "radius")
    kept = _named(scan, "times", "started", "water")
    kept |= _named(scan.source, "position") if scan.source.position else {}
    return {"units": "line integrals", **by_view, **detector, **kept, VIEWS: scan}


def _decode_projections(fields: Fields, source: Source) -> ProjectionScan:
    stored: StoredViews = fields[VIEWS]
    count, rows, columns = stored.shape
    sources, origins, u_axes, v_axes, corners = (
        finite(fields[name]) for name in ("sources", "origins", "u_axes", "v_axes", "corners")
    )
    across, along = map(as_number, fields["pitch"])
    detector = (columns, rows), (across, along), as_number(fields["radius"])
    geometry = Geometry(sources, origins, u_axes, v_axes, corners, *detector)
    check_scale(geometry, source.name)
    if len(geometry) != count:
        raise ValueError(f"it has {count} views, and a geometry for {len(geometry)}")
    return ProjectionScan(
        geometry,
        stored.read,
        optional(finite, fields.get("times")),
        optional(as_number, fields.get("started")),
        optional(as_number, fields.get("water")),
        replace(source, position=optional(as_position, fields.get("position"))),
        excerpts=stored.excerpts,
    )


def _encode_signal(signal: Signal, folder: Path | None) -> Fields:
    return _named(signal, "times", "values", "units", "beam_on", "started")


def _decode_signal(fields: Fields, source: Source) -> Signal:
    return Signal(
        finite(fields["times"]),
        finite(fields["values"]),
        str(fields["units"]),
        optional(lambda edges: finite(edges).reshape(-1, 2), fields.get("beam_on")),
        optional(as_number, fields.get("started")),
        source,
    )


def _encode_field(field: Field, folder: Path | None) -> Fields:
    ends = "the reference to each phase" if field.is_cycle else "the fixed state to the moving one"
    return {
        "units": "mm",
        "direction": f"from {ends}",
        "vectors": field.stack,
        "grid": asdict(field.grid),
        **{name: getattr(field, name) for name in ("fixed", "moving", *VOXEL_MAPS)},
    }


def _decode_field(fields: Fields, source: Source) -> Field:
    if fields["version"] == 1:
        fields = fields | dict.fromkeys(("fixed", "moving", *VOXEL_MAPS))
    stack = np.asarray_chkfinite(fields["vectors"], np.float32)
    if stack.ndim != 5:
        raise ValueError(f"its vectors have the shape {stack.shape}")
    if max(stack.max(), -stack.min()) > LARGEST_MM:
        raise ValueError("its vectors are longer than any patient")
    return Field(
        unstacked(stack),
        Grid(**fields["grid"]),
        optional(str, fields["fixed"]),
        optional(str, fields["moving"]),
        optional(lambda values: np.asarray_chkfinite(values, np.float32), fields["jacobian"]),
        optional(lambda mask: np.asarray(mask, bool), fields["folded"]),
        optional(lambda mask: np.asarray(mask, bool), fields["known"]),
        source,
    )


STANDING_ALONE: dict[type, Kind] = {
    Image: Kind("image", "an image", 1, _encode_image, _decode_image),
    SliceScan: Kind("slices", "a cine scan", 1, _encode_slices, _decode_slices),
    ProjectionScan: Kind(
        "projections", "a projection scan", 1, _encode_projections, _decode_projections
    ),
    Signal: Kind("signal", "a breathing trace", 1, _encode_signal, _decode_signal),
    Field: Kind("fields", "a displacement field", 2, _encode_field, _decode_field),
}
