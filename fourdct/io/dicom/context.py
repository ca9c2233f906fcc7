"""What DICOM output inherits from DICOM input."""

import re
import unicodedata
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from pydicom.charset import python_encoding
from pydicom.datadict import dictionary_VM, dictionary_VR

from fourdct.io.dicom.header import ANNOTATION, parsing, read_header
from fourdct.io.volumes.orientation import Orientation

ALWAYS_PRESENT = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName PatientPosition PositionReferenceIndicator Manufacturer KVP"
)
"""Type 2: written empty when the input has no valid value."""
# Planning systems pick their HU-to-density table by the scanner's identity.
WHEN_KNOWN = (
    "StudyInstanceUID FrameOfReferenceUID StudyDescription IssuerOfPatientID InstitutionName "
    "ManufacturerModelName StationName DeviceSerialNumber ConvolutionKernel"
)
LONGEST = {"SH": 16, "LO": 64, "PN": 64, "UI": 64, "DS": 16}
VALID = {
    "PatientSex": "[MFO]",
    "PatientPosition": "[HFLRAP]F(S|P|DR|DL)",
    "UI": r"[0-2](\.(0|[1-9]\d*))+",
    "TM": r"([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d{1,6})?)?)?",
    "DS": r"0*[1-9]\d*(\.\d*)?",
}


@dataclass(frozen=True)
class Context:
    values: dict[str, str] = field(default_factory=dict)
    """By keyword, and valid for their value representation."""
    character_set: tuple[str, ...] = ()
    orientation: Orientation = field(default_factory=Orientation)
    is_foreign: bool = False
    """Whether another program wrote the input."""


def valid_text(keyword: str, text: str) -> str:
    """`text`, mended if that is harmless, or else empty."""
    vr = dictionary_VR(keyword)
    if vr in ("DA", "TM"):
        text = re.sub(r"[-./]" if vr == "DA" else ":", "", text)
    if vr == "DA":
        try:
            return text if f"{datetime.strptime(text, '%Y%m%d'):%Y%m%d}" == text else ""
        except ValueError:
            return ""
    if pattern := VALID.get(keyword) or VALID.get(vr):
        text = text.upper()
        return text if re.fullmatch(pattern, text) and len(text) <= LONGEST.get(vr, 16) else ""
    text = "".join(" " if unicodedata.category(c) == "Cc" else c for c in text)
    parts = text.split("\\") if dictionary_VM(keyword) != "1" else [text.replace("\\", " ")]
    if vr == "PN":
        groups = ["^".join(group.split("^")[:5]) for group in parts[0].split("=")[:3]]
        return "=".join(group[: LONGEST[vr]] for group in groups)
    return "\\".join(part[: LONGEST[vr]] for part in parts)


def read_context(path: Path, orientation: Orientation) -> Context:
    with path.open("rb") as stream, parsing(path):
        dataset, tags, _ = read_header(stream)
        keywords = f"{ALWAYS_PRESENT} {WHEN_KNOWN}".split()
        values = {key: text for key in keywords if (text := valid_text(key, tags.text(key)))}
        declared = dataset.get("SpecificCharacterSet") or ()
    names = (declared,) if isinstance(declared, str) else tuple(declared)
    if not any(names) or not all(name in python_encoding for name in names):
        # pydicom, like most programs, has then read the text as Latin-1.
        names = () if all(text.isascii() for text in values.values()) else ("ISO_IR 100",)
    return Context(values, names, orientation, not tags.raw(tags.private(*ANNOTATION)))
