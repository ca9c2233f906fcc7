"""Where a thing came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fourdct.scan_settings import ImageOptions

ASSUMED = "assumed: "
"""Opens a note on something that the input does not say."""


@dataclass(frozen=True)
class Source:
    """The file or folder that was read. NPZ stores `history`, and the `position` of views."""

    name: str = "the input"
    """What messages call it: the path as the user gave it, or "standard input"."""
    path: Path | None = None
    history: tuple[str, ...] = ()
    """The commands that made it, oldest first."""
    notes: tuple[str, ...] = ()
    """How it was read: the format, the grouping, and what was left out."""
    dicom: Any = field(default=None, repr=False)
    """The patient, study and scanner tags that DICOM output inherits; opaque outside `io`."""
    options: ImageOptions = field(default_factory=ImageOptions, repr=False)
    """What it takes to read the same image from `path` again."""
    unpacked: Any = field(default=None, repr=False)
    """Keeps the files of a ZIP archive on disk while they are needed; opaque outside `io`."""
    position: str | None = None
    """How the patient of a scan of views lay, such as "FFS"; None if "HFS" is only a guess."""

    @property
    def patient(self) -> tuple[str, str]:
        """The name and the ID, each empty unless it was read from DICOM."""
        tags = self.dicom.values if self.dicom else {}
        return tags.get("PatientName", ""), tags.get("PatientID", "")
