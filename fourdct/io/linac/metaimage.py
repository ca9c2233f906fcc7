"""A stack of views in a MetaImage file. ITK would read it whole, and is slow to import."""

import math
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.errors import DataError
from fourdct.io.linac.stored import CHUNK_BYTES, StoredViews, check_size, check_view_count
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.annotation import parse_annotation
from fourdct.io.volumes.itk import text_header
from fourdct.io.volumes.metaimage import LAST_LINE

TYPES = {
    "MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2",
    "MET_INT": "i4", "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8",
}  # fmt: skip


@dataclass(frozen=True)
class ViewStack:
    views: StoredViews
    corner: np.ndarray
    """(u, v) of the first pixel."""
    steps: np.ndarray
    """(u, v) from one column, and one row, to the next; negative if the file runs backwards."""
    annotation: Fields


class _Header:
    def __init__(self, path: Path, name: str) -> None:
        self.name, self.content = name, text_header(path, name, LAST_LINE)
        if not LAST_LINE.search(self.content):
            raise DataError(f"{name}: its header is cut short or damaged; copy or export it again")
        lines = self.content.decode("utf-8-sig", "surrogateescape").splitlines()
        self.values = {k.strip(): v.strip() for k, _, v in (line.partition("=") for line in lines)}

    def text(self, *keys: str) -> str:
        return next((self.values[key] for key in keys if key in self.values), "")

    def flag(self, *keys: str) -> bool:
        return self.text(*keys)[:1] in ("T", "t", "1")

    def numbers(self, count: int, *keys: str, default: np.ndarray | None = None) -> np.ndarray:
        words = self.text(*keys).split()
        if not words and default is not None:
            return default
        try:
            return np.asarray_chkfinite(words, float).reshape(count)
        except ValueError as error:
            raise DataError(
                f"{self.name}: its header needs {count} numbers for {keys[0]}"
            ) from error


def read_view_stack(path: Path, name: str) -> ViewStack:
    header = _Header(path, name)
    if header.text("NDims") not in ("2", "3") or header.text("ElementNumberOfChannels") not in "1":
        raise DataError(f"{name}: is not a stack of views with one value a pixel")
    axes = int(header.text("NDims"))
    columns, rows, count = (*map(int, header.numbers(axes, "DimSize")), 1)[:3]
    check_size(columns, rows, name)
    if count < 1:
        raise DataError(f"{name}: holds no views")
    check_view_count(count, name)
    spacing = header.numbers(axes, "ElementSpacing", "ElementSize", default=np.ones(axes))
    corner = header.numbers(axes, "Offset", "Origin", "Position", default=np.zeros(axes))
    turn = header.numbers(
        axes**2, "TransformMatrix", "Rotation", "Orientation", default=np.eye(axes)
    ).reshape(axes, axes)
    if not np.allclose(np.abs(turn), np.eye(axes), atol=1e-6) or not spacing[:2].all():
        raise DataError(
            f"{name}: its rows and columns must lie along the detector's axes, with a pitch; "
            "state a turned detector by InPlaneAngle in the geometry"
        )
    views = _pixels(header, path, (count, rows, columns))
    steps = (spacing * np.sign(turn.diagonal()))[:2]
    return ViewStack(views, corner[:2], steps, parse_annotation(header.content))


def _pixels(header: _Header, path: Path, shape: tuple[int, int, int]) -> StoredViews:
    name, kind, place = header.name, header.text("ElementType"), header.text("ElementDataFile")
    if kind not in TYPES or (header.text("BinaryData") and not header.flag("BinaryData")):
        raise DataError(
            f"{name}: its pixels are not binary numbers of a known type ({kind[:40]!r})"
        )
    big_endian = header.flag("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    dtype = np.dtype(TYPES[kind]).newbyteorder(">" if big_endian else "<")
    length, start = math.prod(shape) * dtype.itemsize, len(header.content)
    if place.upper() != "LOCAL":
        if place.startswith("LIST") or "%" in place:
            raise DataError(f"{name}: has a file for each view; save them as one .mha")
        path, start = path.parent / place, 0
        if not os.path.isfile(path):
            raise DataError(f"{name}: its pixels should be in {place[:100]!r}, which is missing")
    skipped = int(header.numbers(1, "HeaderSize", default=np.zeros(1))[0])
    start = max(path.stat().st_size - length, start) if skipped < 0 else skipped or start
    if start > path.stat().st_size:
        raise DataError(f"{name}: its HeaderSize is beyond the end of its pixels")
    if not header.flag("CompressedData"):
        return StoredViews(path.open("rb", buffering=0), start, shape, dtype, name)
    with path.open("rb") as stream:
        stream.seek(start)
        return StoredViews.spooled(_inflated(stream, length, name), shape, dtype, name)


def _inflated(stream: BinaryIO, length: int, name: str) -> Iterator[bytes]:
    inflater = zlib.decompressobj(wbits=zlib.MAX_WBITS + 32)
    try:
        while not inflater.eof and length >= 0:
            packed = inflater.unconsumed_tail or stream.read(CHUNK_BYTES)
            chunk = inflater.decompress(packed, CHUNK_BYTES)
            if not packed and not chunk:
                break
            length -= len(chunk)
            yield chunk
    except zlib.error as error:
        raise DataError(f"{name}: its compressed pixels are damaged; copy it again") from error
    if length < 0:
        raise DataError(f"{name}: holds more pixels than its header says; export it again")
