"""The files that hold one view of a Varian scan: .xim, and the older .hnd."""

import math
import re
from typing import BinaryIO

import numpy as np

from fourdct.errors import DataError
from fourdct.io.linac.frames import Frame
from fourdct.io.linac.stored import check_size

XIM_MAGIC, HND_MAGIC = b"VMS.XI", b"VARIAN_VA_INTERNAL_HND"
XIM_LAYOUT = re.compile(rb"(?s).{8}.\0{3}(?:..\0\0){2}[\x08\x10\x20]\0{3}[\1\2\4]\0{3}[\0\1]\0{3}")
"""Any identifier; then the version, the size, a pixel's bits and bytes, and a flag."""
MM_PER_CM = 10.0
HND_HEADER_BYTES, LONGEST_PROPERTY_NAME, MOST_PROPERTIES = 1024, 256, 10_000
NUMBER_LAYOUTS, COUNTED_TYPES = {0: "i", 1: "d"}, (2, 4, 5)
UNDEFINED = 3.4e38
"""The largest float32 marks a property that has no value."""


class _Compressed(Frame):
    codes: slice
    pixels: slice

    def _check_claim(self) -> None:
        columns, rows = self.size
        check_size(columns, rows, str(self.path))
        # The first row and one more pixel take four bytes each, and the others at least one.
        if rows < 2 or self.pixels.stop - self.pixels.start < columns * rows + 3 * (columns + 1):
            raise self.damaged()

    def _decompressed(self, spare_bytes: float) -> np.ndarray:
        from fourdct.kernels.varian import decompress

        columns, rows = self.size
        pixels = np.empty(columns * rows, np.int32)
        plain, packed = np.split(self._bytes(self.pixels), [4 * (columns + 1)])
        pixels[: columns + 1] = plain.view("<i4")
        used = decompress(self._bytes(self.codes), packed, columns, pixels)
        if used < 0 or len(packed) - used > spare_bytes:
            raise self.damaged()
        return pixels.reshape(rows, columns)


class Xim(_Compressed):
    def _read_header(self, stream: BinaryIO) -> None:
        columns, rows, self.pixel_bytes, self.compressed = self._unpack(stream, "12x2i4x2i")
        self.size, self.is_empty = (columns, rows), columns * rows == 0
        self.properties: dict[str, float] = {}
        """NaN where undefined."""
        if self.is_empty:
            return
        check_size(columns, rows, str(self.path))
        if self.compressed:
            self.codes, self.pixels = self._counted(stream), self._counted(stream)
            self._unpack(stream, "i")
            self._check_claim()
        else:
            self.pixels = self._counted(stream)
            length = self.pixels.stop - self.pixels.start
            if self.pixel_bytes not in (1, 2, 4) or length != columns * rows * self.pixel_bytes:
                raise self.damaged()
        self._counted(stream, item_bytes=4)  # The histogram.
        if (count := self._unpack(stream, "i")[0]) > MOST_PROPERTIES:
            raise self.damaged()
        for _ in range(count):
            self._read_property(stream)
        known = {name: value for name, value in self.properties.items() if math.isfinite(value)}
        across, along = (known.get(f"Pixel{side}", 0) for side in ("Width", "Height"))
        self.pitch = MM_PER_CM * across, MM_PER_CM * along
        self.output = known.get("KVNormChamber")

    def _counted(self, stream: BinaryIO, item_bytes: int = 1) -> slice:
        return self._skip(stream, item_bytes * self._unpack(stream, "i")[0])

    def _read_property(self, stream: BinaryIO) -> None:
        (length,) = self._unpack(stream, "i")
        if not 0 < length <= LONGEST_PROPERTY_NAME:
            raise self.damaged()
        name, kind = self._unpack(stream, f"{length}si")
        if kind in COUNTED_TYPES:
            self._counted(stream)
        elif kind not in NUMBER_LAYOUTS:
            raise self.damaged()
        else:
            (value,) = self._unpack(stream, NUMBER_LAYOUTS[kind])
            self.properties[name.decode("latin-1")] = value if abs(value) < UNDEFINED else math.nan

    def is_as_complete_as(self, other: "Xim") -> bool:
        placed = {"GantryRtn", "KVSourceRtn", "KVDetectorLat", "KVDetectorLng", "StartTime"}
        lacking = placed & other.properties.keys() - self.properties.keys()
        return self.is_empty or not (lacking or (other.output and not self.output))

    def intensities(self) -> np.ndarray:
        if self.is_empty:
            raise DataError(f"{self.path}: holds no pixels")
        if self.compressed:
            # The table's last byte may have up to three spare codes, with their bytes.
            return self._decompressed(spare_bytes=12)
        dtype = "<i4" if self.pixel_bytes == 4 else f"<u{self.pixel_bytes}"
        return self._bytes(self.pixels).view(dtype).reshape(self.size[::-1])


class Hnd(_Compressed):
    def _read_header(self, stream: BinaryIO) -> None:
        columns, rows, across, along, self.angle, output = self._unpack(stream, "120x2I224x2d64x2d")
        if not all(map(math.isfinite, (across, along, self.angle, output))):
            raise self.damaged()
        self.size, self.pitch, self.output = (columns, rows), (across, along), output
        if abs(output) >= UNDEFINED:
            self.output = None
        check_size(columns, rows, str(self.path))
        self._skip(stream, HND_HEADER_BYTES - stream.tell())
        self.codes = self._skip(stream, (rows - 1) * columns // 4)
        self.pixels = self._skip(stream, self.length - stream.tell())
        self._check_claim()

    def is_as_complete_as(self, other: "Hnd") -> bool:
        """The header has no length, so only unpacking shows damage, and raises it."""
        self.intensities()
        return bool(self.output or not other.output)

    def intensities(self) -> np.ndarray:
        return self._decompressed(spare_bytes=math.inf)
