"""What the header of one CT slice says."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


@dataclass(frozen=True, slots=True)
class Storage:
    """How stored values become HU, and where they are."""

    offset: int | None
    """Of plain little-endian 16-bit pixels in the file; None for any other encoding."""
    signed: bool
    bits: int
    slope: float
    intercept: float
    padding: tuple[int, int] | None
    """The lowest and highest stored value that mark pixels outside the field of view."""


@dataclass(frozen=True, slots=True, eq=False)
class Slice:
    path: Path
    frame: int
    frames: int
    """How many its file has."""
    uid: str
    patient: tuple[str, str]
    study: str
    frame_of_reference: str
    series: str
    series_number: float
    description: str
    comments: str
    gating: str
    """Philips's private text for the phase."""
    date: str
    """The study's."""
    kernel: str
    image_type: str
    position: tuple[float, ...]
    cosines: tuple[float, ...]
    size: tuple[int, int]
    """Columns, rows."""
    spacing: tuple[float, float]
    """Between columns, between rows."""
    thickness: float | None
    helical: bool | None
    storage: Storage
    instance: float
    acquisition: float | None
    temporal_position: float | None
    respiratory_percent: float | None
    cardiac_percent: float | None
    time_of_day: float | None
    mid_scan_time: float | None
    annotation: bytes
    """What fourdct wrote about its own output."""

    @property
    def z(self) -> float:
        return self.position[2]

    @property
    def order(self) -> tuple[float, int]:
        return self.instance, self.frame

    @property
    def z_key(self) -> int:
        """Its z, rounded so that repeats of one position compare equal."""
        return round(self.position[2] * 20 + 0.25)


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def describe(slices: list[Slice]) -> str:
    """A series or several, for messages."""
    first = slices[0]
    name = repr(first.description) if first.description else "a series with no description"
    return f"{name} ({len(slices)} slices, such as {first.path})"
