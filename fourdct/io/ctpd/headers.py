"""The headers of tens of thousands of files, of which only a few are parsed.

A parsed file shows where each element lies. Any other that has the same bytes outside the values
that may change from view to view has the same layout, so its values are cut out as arrays.
"""

import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom.dataelem import RawDataElement

from fourdct.errors import DataError
from fourdct.io import ctpd
from fourdct.io.ctpd.dictionary import BINARY, OF_A_VIEW, OF_THE_SCAN, Element
from fourdct.io.dicom.header import PLAIN_SYNTAXES, cut_short, parsing, read_header
from fourdct.io.dicom.listing import head_of
from fourdct.io.dicom.survey import LeftOut, contents
from fourdct.io.dicom.tags import Tags
from fourdct.progress import progress

FILES_AT_ONCE = 2048
SPARE_BYTES = 256
"""Headers differ in length with their UIDs and numbers."""
SAMPLE_BYTES = 1024
RECORD = np.dtype(
    [("file", int), ("start", int), ("length", int), ("checksum", "<u4")]
    + [(str(element.tag), float, (element.multiplicity,)) for element in OF_A_VIEW]
)
"""A view's file: where its pixels start, a checksum of its middle, and its values or NaN."""


def lacking(path: str | Path, element: Element) -> DataError:
    private = element.tag >> 16 & 1
    advice = "; was it anonymised without keeping private tags?" if private else ""
    return DataError(f"{path}: has no valid {'private ' * private}tag {element}{advice}")


class Header:
    """The parsed header of one view."""

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        with self.path.open("rb") as stream, parsing(self.path):
            dataset, tags, start = read_header(stream)
            if start is None:
                raise cut_short(self.path)
            if (syntax := dataset.file_meta.get("TransferSyntaxUID")) not in PLAIN_SYNTAXES:
                raise DataError(
                    f"{path}: is in {syntax.name}; convert the views to uncompressed little endian"
                )
            stream.seek(0)
            self.content = np.frombuffer(stream.read(start), np.uint8)
        self.tags: Tags = tags
        self.spans = {
            int(tag): slice(element.value_tell, element.value_tell + element.length)
            for tag, element in (*dataset.file_meta.items(), *dataset.items())
            if isinstance(element, RawDataElement) and element.length < start
        }

    def text(self, element: Element) -> str:
        return self.tags.text(element.tag).upper()

    def number(self, element: Element) -> float | None:
        value = self.values(element, self.content[None]).item()
        return value if np.isfinite(value) else None

    def positive(self, element: Element) -> float:
        if (value := self.number(element)) is None or value <= 0:
            raise lacking(self.path, element)
        return value

    def fits(self, heads: np.ndarray) -> np.ndarray:
        """(file): whether it has this layout, and says the same of the scan."""
        fixed = np.full(len(self.content), 0xFF, np.uint8)
        for tag in self.spans.keys() - {element.tag for element in OF_THE_SCAN}:
            fixed[self.spans[tag]] = 0
        if heads.shape[1] < len(fixed):
            return np.zeros(len(heads), bool)
        return ~((heads[:, : len(fixed)] ^ self.content) & fixed).any(axis=1)

    def values(self, element: Element, heads: np.ndarray) -> np.ndarray:
        """(file, value), from files that fit. NaN if absent or malformed."""
        raw = np.ascontiguousarray(heads[:, self.spans.get(element.tag, slice(0))])
        if element.vr in BINARY:
            if raw.shape[1] == np.dtype(BINARY[element.vr]).itemsize * element.multiplicity:
                return raw.view(BINARY[element.vr]).astype(float)
        elif raw.size:
            return np.array([[_decimal(text)] for text in raw.view(f"S{raw.shape[1]}").flat])
        return np.full((len(heads), element.multiplicity), np.nan)

    def check_same_scan(self, other: "Header") -> None:
        for element in OF_THE_SCAN:
            mine, theirs = (one.tags.raw(element.tag) for one in (self, other))
            if bool(mine) != bool(theirs):
                raise lacking((other if mine else self).path, element)
            if mine != theirs:
                raise DataError(
                    f"{other.path}: is of another scan than {self.path}: they differ in "
                    f"{element}; give each scan a folder"
                )


def _decimal(text: bytes) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


@dataclass(frozen=True)
class Headers:
    first: Header
    records: np.ndarray
    """(view) of RECORD, in the order of the files."""
    notes: list[str]


def read_headers(paths: list[str]) -> Headers:
    """Reads the headers of those files that are views, of which there must be one."""
    first = Header(next(path for path in paths if ctpd.is_view(head_of(path))))
    others, found = LeftOut(), []
    for start in progress(range(0, len(paths), FILES_AT_ONCE), "headers"):
        for records in _read_some(paths[start : start + FILES_AT_ONCE], first, others):
            records["file"] += start
            found.append(records)
    records = np.concatenate(found)
    others.check_stumps(Path(paths[file]) for file in records["file"])
    return Headers(first, records[records["file"].argsort()], others.notes)


def _read_some(paths: list[str], first: Header, others: LeftOut) -> Iterator[np.ndarray]:
    """Reads these files' headers into records, a layout at a time."""
    heads, records = _read_heads(paths, len(first.content) + SPARE_BYTES)
    waiting = np.arange(len(paths))
    while waiting.size:
        path, rest = paths[waiting[0]], waiting[1:]
        if not ctpd.is_view(head_of(path)):
            kind, head = contents(Path(path))
            others.add(Path(path), kind if isinstance(kind, str) else "CT image", head)
            waiting = rest
            continue
        header = Header(path)
        first.check_same_scan(header)
        fitting, start = header.fits(heads[rest]), len(header.content)
        alike = records[np.r_[waiting[0], rest[fitting]]]
        alike["start"] = start
        same = np.vstack([header.content, heads[rest[fitting], :start].reshape(-1, start)])
        for element in OF_A_VIEW:
            alike[str(element.tag)] = header.values(element, same)
        yield alike
        waiting = rest[~fitting]


def _read_heads(paths: list[str], count: int) -> tuple[np.ndarray, np.ndarray]:
    """(file, byte): the first `count`; and records with what needs no parsing."""
    heads, lengths, checksums = np.zeros((len(paths), count), np.uint8), [], []
    for head, path in zip(heads, paths, strict=True):
        file = os.open(path, os.O_RDONLY)
        try:
            os.readv(file, [head.data])
            lengths.append(os.lseek(file, 0, os.SEEK_END))
            checksums.append(zlib.crc32(os.pread(file, SAMPLE_BYTES, lengths[-1] // 2)))
        finally:
            os.close(file)
    records = np.zeros(len(paths), RECORD)
    records["file"], records["length"], records["checksum"] = range(len(paths)), lengths, checksums
    return heads, records
