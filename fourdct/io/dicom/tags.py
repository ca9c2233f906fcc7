"""Tag values straight from their bytes.

pydicom's own conversion costs more than reading the file, and raises for values that real
scanners write.
"""

import math
import re
import struct
from contextlib import suppress
from functools import cache
from typing import Any

from pydicom import Dataset
from pydicom.charset import decode_bytes
from pydicom.datadict import keyword_dict
from pydicom.valuerep import TEXT_VR_DELIMS

# The sequences in which multi-frame objects keep what a single slice has at its top level.
FUNCTIONAL_GROUPS = [
    keyword_dict[f"{name}Sequence"]
    for name in (
        "CardiacSynchronization",
        "CTAcquisitionType",
        "FrameContent",
        "PixelMeasures",
        "PixelValueTransformation",
        "PlaneOrientation",
        "PlanePosition",
        "RespiratorySynchronization",
    )
]
TIME = re.compile(r"(\d\d):?(\d\d):?(\d\d(?:\.\d*)?)")
Key = str | int


def flattened(dataset: Dataset) -> dict[int, Any]:
    """The raw elements of `dataset` and of the functional groups in it."""
    elements = {int(tag): element for tag, element in dataset.items()}
    for tag in FUNCTIONAL_GROUPS:
        if tag in elements and dataset[tag].value:
            elements |= flattened(dataset[tag].value[0])
    return elements


@cache
def _tag(key: Key) -> int:
    return keyword_dict[key] if isinstance(key, str) else key


class Tags:
    """Elements by keyword or number. One that is absent or malformed is empty, or None."""

    def __init__(self, elements: dict[int, Any], encodings: list[str]) -> None:
        self.elements, self.encodings = elements, encodings

    def raw(self, key: Key) -> bytes:
        value = getattr(self.elements.get(_tag(key)), "value", None)
        return value if isinstance(value, bytes) else b""

    def text(self, key: Key) -> str:
        raw = self.raw(key)
        plain = raw.isascii() and b"\x1b" not in raw
        text = raw.decode() if plain else decode_bytes(raw, self.encodings, TEXT_VR_DELIMS)
        return text.strip(" \0")

    def numbers(self, key: Key) -> tuple[float, ...]:
        with suppress(ValueError):
            values = tuple(map(float, self.raw(key).rstrip(b"\0").replace(b",", b".").split(b"\\")))
            if math.isfinite(sum(values)):
                return values
        return ()

    def number(self, key: Key) -> float | None:
        return next(iter(self.numbers(key)), None) if _tag(key) in self.elements else None

    def binary(self, key: Key, code: str) -> Any:
        """The value of a binary element, by its `struct` code."""
        raw = self.raw(key)
        if len(raw) != struct.calcsize(code):
            return None
        order = "<" if self.elements[_tag(key)].is_little_endian else ">"
        return struct.unpack(order + code, raw)[0]

    def time_of_day(self) -> float | None:
        """When the slice was acquired, in seconds since midnight."""
        found = (
            TIME.match(self.text("FrameAcquisitionDateTime"), 8)
            or TIME.match(self.text("AcquisitionTime"))
            or TIME.match(self.text("AcquisitionDateTime"), 8)
        )
        return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else None

    def private(self, group: int, creator: str, offset: int) -> int:
        """The tag of a private element in whichever block its creator holds; -1 if in none."""
        for block in range(0x10, 0x20):
            if group << 16 | block in self.elements and self.text(group << 16 | block) == creator:
                return group << 16 | block << 8 | offset
        return -1
