"""What the objects that refer to CT images have in common: structure sets and registrations."""

import warnings
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from fourdct import __version__
from fourdct.data import Source
from fourdct.data.structures import SCANNED
from fourdct.io.dicom.encoding import Elements, Encoder
from fourdct.io.dicom.export import study_values
from fourdct.io.dicom.header import parsing, read_header
from fourdct.io.dicom.slices import Slice
from fourdct.io.dicom.study import Volume
from fourdct.progress import log

UTF_8 = ["ISO_IR 192"]
ONLY_FOR_IMAGES = "KVP ConvolutionKernel PatientPosition StationName ContentDate ContentTime"
EQUIPMENT = {
    "Manufacturer": "fourdct",
    "ManufacturerModelName": "fourdct",
    "DeviceSerialNumber": "0",
    "SoftwareVersions": __version__,
}


def inherited(
    encoder: Encoder, source: Source, now: datetime, texts: Iterable[str] = ()
) -> tuple[Elements, list[str]]:
    """The source's patient, study and frame of reference; and a character set for `texts` too."""
    values: dict[str, Any] = study_values(source, now) | EQUIPMENT
    for keyword in ONLY_FOR_IMAGES.split():
        values.pop(keyword, None)
    if not all(text.isascii() for text in texts):
        values["SpecificCharacterSet"] = UTF_8
    character_set = values.get("SpecificCharacterSet", [])
    with warnings.catch_warnings(action="ignore"):
        return encoder.named(values, character_set), character_set


def image_references(encoder: Encoder, slices: list[Slice], frames: bool = True) -> list[Elements]:
    """Refers to each slice's image; with `frames`, also to its frame of a multi-frame file."""
    with slices[0].path.open("rb") as stream, parsing(slices[0].path):
        tags = read_header(stream)[1]
    common = encoder.named({"ReferencedSOPClassUID": tags.text("SOPClassUID")})
    many = frames and (tags.number("NumberOfFrames") or 1) > 1
    with warnings.catch_warnings(action="ignore"):
        return [
            common
            | encoder.named({"ReferencedSOPInstanceUID": one.uid})
            | encoder.named({"ReferencedFrameNumber": one.frame + 1} if many else {})
            for one in slices
        ]


def warn_if_scanned(volumes: Iterable[Volume], name: str) -> None:
    if any((volume.state or "").startswith(SCANNED) for volume in volumes):
        log.warning(
            "%s: has the scanner's phases, whose slabs come from different breaths; the result is "
            "for the representative breath, and fits mc-recon's phases better",
            name,
        )
