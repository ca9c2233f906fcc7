"""What the user says about a scan that its files do not.

It stands apart from `data` so that options can be parsed before NumPy starts its threads.
"""

import shlex
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

TOPS = {"S": 0.0, "P": 180.0, "DL": -90.0, "DR": 90.0}
"""The angle of the room's top about a patient who lies supine, prone, or on the left or right."""
POSITIONS = tuple(end + side for end in ("HF", "FF") for side in TOPS)
"""DICOM's names for how a patient lies: head or feet first, and which side is down."""
SCATTER_CHOICES = "folder", "auto", "none"
STACK_SETTINGS = (
    "source_to_axis", "source_to_detector", "pixel_size", "angle_step", "horizontal_axis"
)  # fmt: skip


def _as_flags(given: dict[str, Any]) -> str:
    flags = {f"--{name.replace('_', '-')}": value for name, value in given.items()}
    return " ".join(flag if v is True else f"{flag} {v}" for flag, v in flags.items())


@dataclass(frozen=True)
class ScanSettings:
    """How to read a scan's pixels, and corrections to its geometry."""

    air: Path | float | None = None
    """The detector's reading with nothing in the beam: an image, or one value for all pixels."""
    dark: Path | float | None = None
    """Its reading with the beam off."""
    line_integrals: bool = False
    """The pixels are line integrals, however they look."""
    reverse_rotation: bool = False
    negate_u_offset: bool = False
    negate_v_offset: bool = False
    flip_columns: bool = False
    flip_rows: bool = False
    angle_offset: float = 0.0
    """Degrees added to every angle, after any reversal."""
    position: str | None = None
    """How the patient lay, as one of POSITIONS, whatever the scan says."""
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    pixel_size: float | None = None
    """These three are in mm, for a stack of TIFF or PNG views."""
    angle_step: float | None = None
    """Degrees from each of its views to the next; by default they fill one turn."""
    horizontal_axis: bool = False
    """The axis of rotation runs from side to side in its views."""
    detector_offset: float = 0.0
    """Moves a flat panel across the axis by so many mm."""
    detector_turn: float = 0.0
    """Turns it about its centre by so many degrees, anticlockwise as the source sees it."""
    refine_geometry: bool = False
    """Finds those two from opposed rays. The scan's own settings then hold what was found."""
    scatter: str | None = None
    """One of SCATTER_CHOICES: by the folder's calibration, estimated when the scan is first
    reconstructed, or not at all. By default the first, if there is one."""

    def given(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}

    def among(self, *names: str) -> "ScanSettings":
        """These settings, with all others at their defaults."""
        return ScanSettings(**{name: getattr(self, name) for name in names})

    def __str__(self) -> str:
        return _as_flags(self.given())


@dataclass(frozen=True)
class ImageOptions:
    """How to read an image or a cine scan."""

    series: str | None = None
    """Which of a DICOM folder's scans: a series number, a UID, or part of a description."""
    hu_offset: float | None = None
    """Added to the values, to make them HU."""
    resample: bool = False
    """Interpolates tilted, oblique or unevenly spaced voxels onto a straight grid."""
    fill_gaps: bool = False
    """Interpolates only across missing or unevenly spaced DICOM slices."""
    as_first_released: bool = False
    """Leaves padding in image files and takes any values for HU, as older results' scans were."""
    role: str = field(default="", compare=False)
    """The option that named the input, unless it is a command's main one. It is for messages."""
    if_needed: tuple[str, ...] = field(default=(), compare=False)
    """The options that are dropped, not refused, if the input has no use for them."""

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = ((f, getattr(self, f.name)) for f in fields(self) if f.compare)
        return {f.name: value for f, value in values if value is not f.default}

    def __str__(self) -> str:
        return _as_flags(replace(self, as_first_released=False).given())

    def flag(self, option: str, value: str) -> str:
        """How the user gives this input an option."""
        return f"--{option} {shlex.quote(f'{self.role}={value}' if self.role else value)}"
