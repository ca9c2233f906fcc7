"""Each kind of thing: its name, and its layout as a JSON header and plain arrays."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data import Grid, Image, Signal, SliceScan, SliceTags, Source
from fourdct.io.voxels import as_voxels

Thing = Image | SliceScan | Signal
Fields = dict[str, Any]
"""Arrays, which become members of the NPZ file, and plain values, which go into its header."""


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
        "phases": _optional(lambda phases: tuple(map(_number, phases)), fields.get("phases")),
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
        np.asarray(fields["levels"]).astype(np.int64, casting="same_kind"),
        _optional(finite, fields.get("times")),
        _optional(_number, fields.get("thickness")),
        _optional(_number, fields.get("started")),
        source,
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


KINDS: dict[type, Kind] = {
    Image: Kind("image", "an image", 1, _encode_image, _decode_image),
    SliceScan: Kind("slices", "a cine scan", 1, _encode_slices, _decode_slices),
    Signal: Kind("signal", "a breathing trace", 1, _encode_signal, _decode_signal),
}
