"""What a file stores of a thing: plain values and arrays, which are checked as they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data import Binning, Field, Image, Motion, Scan, Signal, Source
from fourdct.scan_settings import POSITIONS

Thing = Scan | Signal | Binning | Motion | Field
Fields = dict[str, Any]
"""Arrays, which become members of the NPZ file, and plain values, which go into its header."""


@dataclass(frozen=True)
class Kind:
    """The NPZ layout of one class."""

    name: str
    noun: str
    """What messages call it."""
    version: int
    encode: Callable[[Any, Path | None], Fields]
    """Takes the thing, and the folder that the file goes into (None for a pipe)."""
    decode: Callable[[Fields, Source], Thing]
    """May raise KeyError, TypeError or ValueError: the reader reports a damaged file."""


def optional(convert: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else convert(value)


def finite(values: Any) -> np.ndarray:
    """`values` as float64, all finite."""
    return np.asarray_chkfinite(values, np.float64)


def as_number(value: Any) -> float:
    return finite(value).item()


def as_position(value: Any) -> str:
    if value not in POSITIONS:
        raise ValueError(f"{value!r:.40} is not a patient's position")
    return value


def as_numbers(values: Any) -> tuple[float, ...]:
    return tuple(map(as_number, values))


def volume_fields(image: Image) -> Fields:
    """What every image format keeps beside the voxels and the grid."""
    return {
        "units": image.units,
        "phases": optional(lambda phases: finite(phases).tolist(), image.phases),
        "labels": image.labels,
    }


def checked_volume_fields(fields: Fields) -> Fields:
    """The inverse of `volume_fields`, as arguments of `Image`."""
    return {
        "units": str(fields["units"]),
        "phases": optional(as_numbers, fields.get("phases")),
        "labels": optional(lambda labels: tuple(map(str, labels)), fields.get("labels")),
    }


def whole(values: Any) -> np.ndarray:
    return np.asarray(values).astype(np.int64, casting="same_kind")


def under(prefix: str, fields: Fields) -> Fields:
    return {name.removeprefix(prefix): v for name, v in fields.items() if name.startswith(prefix)}
