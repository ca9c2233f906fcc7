"""DICOM files from pre-encoded elements: a series' common tags are encoded only once."""

import struct
from collections.abc import Sequence
from typing import Any

from pydicom import config, uid
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.dataelem import DataElement
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element

from fourdct import __version__
from fourdct.io.atomic import SIGNATURE
from fourdct.io.dicom import PREAMBLE_BYTES

Elements = dict[int, bytes]
LONGEST_DECIMAL = 16


def decimals(*values: float) -> str:
    """A DS value: each number as exactly as 16 characters allow."""
    texts = ((f"{value + 0.0:.{digits}g}" for digits in range(12, 0, -1)) for value in values)
    return "\\".join(next(t for t in tries if len(t) <= LONGEST_DECIMAL) for tries in texts)


def encode_element(tag: int, vr: str, value: Any, character_set: Sequence[str] = ()) -> Elements:
    buffer = DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, False
    element = DataElement(tag, vr, value, validation_mode=config.IGNORE)
    write_data_element(buffer, element, list(character_set) or None)
    return {tag: buffer.getvalue()}


def encode(values: dict[str, Any], character_set: Sequence[str] = ()) -> Elements:
    """Explicit VR little-endian elements, from values by keyword."""
    elements: Elements = {}
    for keyword, value in values.items():
        tag = keyword_dict[keyword]
        elements |= encode_element(tag, dictionary_VR(tag), value, character_set)
    return elements


META = encode(
    {
        "FileMetaInformationVersion": b"\0\1",
        "MediaStorageSOPClassUID": uid.CTImageStorage,
        "TransferSyntaxUID": uid.ExplicitVRLittleEndian,
        "ImplementationClassUID": SIGNATURE,
        "ImplementationVersionName": f"fourdct {__version__}"[:16],
    }
)


def _joined(elements: Elements) -> bytes:
    return b"".join(elements[tag] for tag in sorted(elements))


def ct_file(elements: Elements, pixels: bytes) -> bytes:
    """A whole CT image file with a fresh instance UID."""
    instance = uid.generate_uid(prefix=None)
    meta = _joined(META | encode({"MediaStorageSOPInstanceUID": instance}))
    length = _joined(encode({"FileMetaInformationGroupLength": len(meta)}))
    body = elements | encode({"SOPClassUID": uid.CTImageStorage, "SOPInstanceUID": instance})
    pixel_header = struct.pack("<2H2s2xI", 0x7FE0, 0x0010, b"OW", len(pixels))
    parts = bytes(PREAMBLE_BYTES), b"DICM", length, meta, _joined(body), pixel_header, pixels
    return b"".join(parts)
