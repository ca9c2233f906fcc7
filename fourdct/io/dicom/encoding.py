"""DICOM files from pre-encoded elements: a series' common tags are encoded only once."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydicom import config, uid
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.dataelem import DataElement
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element

from fourdct import __version__
from fourdct.io.atomic import SIGNATURE
from fourdct.io.dicom import PREAMBLE_BYTES
from fourdct.io.dicom.header import PIXEL_DATA

Elements = dict[int, bytes]
LONGEST_DECIMAL = 16
ITEM = b"\xfe\xff\x00\xe0"
LONG_VRS = ("OF", "OW", "SQ")
META_LENGTH, META_INSTANCE, INSTANCE = 0x00020000, 0x00020003, 0x00080018


def decimals(*values: float) -> str:
    """A DS value: each number as exactly as 16 characters allow."""
    texts = ((f"{value + 0.0:.{digits}g}" for digits in range(12, 0, -1)) for value in values)
    return "\\".join(next(t for t in tries if len(t) <= LONGEST_DECIMAL) for tries in texts)


@dataclass(frozen=True)
class Encoder:
    """Encodes little-endian files of one SOP class."""

    sop_class: str
    implicit: bool = False

    def element(self, tag: int, vr: str, value: Any, character_set: Sequence[str] = ()) -> Elements:
        buffer = DicomBytesIO()
        buffer.is_little_endian, buffer.is_implicit_VR = True, self.implicit
        element = DataElement(tag, vr, value, validation_mode=config.IGNORE)
        write_data_element(buffer, element, list(character_set) or None)
        return {tag: buffer.getvalue()}

    def named(self, values: dict[str, Any], character_set: Sequence[str] = ()) -> Elements:
        """Encodes elements from values by keyword."""
        elements: Elements = {}
        for keyword, value in values.items():
            tag = keyword_dict[keyword]
            elements |= self.element(tag, dictionary_VR(tag), value, character_set)
        return elements

    def packed(self, tag: int, vr: str, value: bytes) -> Elements:
        """Encodes a value that is already bytes, which is many times quicker."""
        value += (b"\0" if vr == "UI" else b" ") * (len(value) % 2)
        layout = "<2H0sI" if self.implicit else "<2H2s2xI" if vr in LONG_VRS else "<2H2sH"
        return {tag: struct.pack(layout, tag >> 16, tag & 0xFFFF, vr.encode(), len(value)) + value}

    def sequence(self, keyword: str, items: Iterable[Elements]) -> Elements:
        bodies = map(_joined, items)
        value = b"".join(ITEM + struct.pack("<I", len(body)) + body for body in bodies)
        return self.packed(keyword_dict[keyword], "SQ", value)

    def file(self, elements: Elements, pixels: bytes | None = None) -> bytes:
        """A whole file with a fresh instance UID."""
        instance, explicit = uid.generate_uid(prefix=None).encode(), Encoder(self.sop_class)
        meta = _joined(self._meta | explicit.packed(META_INSTANCE, "UI", instance))
        length = _joined(explicit.packed(META_LENGTH, "UL", struct.pack("<I", len(meta))))
        body = elements | self._class | self.packed(INSTANCE, "UI", instance)
        if pixels is not None:
            body |= self.packed(PIXEL_DATA, "OW", pixels)
        return b"".join((bytes(PREAMBLE_BYTES), b"DICM", length, meta, _joined(body)))

    @cached_property
    def _class(self) -> Elements:
        return self.named({"SOPClassUID": self.sop_class})

    @cached_property
    def _meta(self) -> Elements:
        syntax = uid.ImplicitVRLittleEndian if self.implicit else uid.ExplicitVRLittleEndian
        return Encoder(self.sop_class).named(
            {
                "FileMetaInformationVersion": b"\0\1",
                "MediaStorageSOPClassUID": self.sop_class,
                "TransferSyntaxUID": syntax,
                "ImplementationClassUID": SIGNATURE,
                "ImplementationVersionName": f"fourdct {__version__}"[:16],
            }
        )


def _joined(elements: Elements) -> bytes:
    return b"".join(elements[tag] for tag in sorted(elements))
