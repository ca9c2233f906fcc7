"""Scans that have a file for each view."""

import os
import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fourdct.data import Geometry, ProjectionScan, Source
from fourdct.errors import DataError
from fourdct.io.dicom.listing import copies_note, same_file
from fourdct.progress import log

EXCERPT_BYTES = 4096
COPY_MARK = re.compile(r"(?: - Copy| copy(?: \d+)?| ?\(\d+\))+$")
"""What a file manager adds to the name of a copy."""


class Frame(ABC):
    """A file whose header has been read, and whose length has been checked against it."""

    size: tuple[int, int]
    """Columns, rows."""
    pitch: tuple[float, float]
    output: float | None = None
    """What the tube's monitor chamber read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as stream:
            self.length = os.fstat(stream.fileno()).st_size
            self._read_header(stream)

    @abstractmethod
    def _read_header(self, stream: BinaryIO) -> None: ...

    @abstractmethod
    def intensities(self) -> np.ndarray:
        """(row, column)"""

    def damaged(self) -> DataError:
        return DataError(f"{self.path}: is cut short or damaged; copy or export it again")

    def _unpack(self, stream: BinaryIO, layout: str) -> tuple[Any, ...]:
        try:
            return struct.unpack(f"<{layout}", stream.read(struct.calcsize(f"<{layout}")))
        except struct.error as error:
            raise self.damaged() from error

    def _skip(self, stream: BinaryIO, count: int) -> slice:
        """Skips `count` bytes, and gives their place in the file."""
        start = stream.tell()
        if not 0 <= count <= self.length - start:
            raise self.damaged()
        return slice(start, stream.seek(count, os.SEEK_CUR))

    def _bytes(self, span: slice) -> np.ndarray:
        content = np.fromfile(self.path, np.uint8, span.stop - span.start, offset=span.start)
        if len(content) < span.stop - span.start:
            raise self.damaged()
        return content


def files_like(folder: Path, *patterns: str) -> list[Path]:
    """Lists the files of the first pattern that has any, in any case, without hidden ones."""
    for pattern in patterns:
        either = re.sub("[A-Za-z]", lambda c: f"[{c[0].lower()}{c[0].upper()}]", pattern)
        if found := sorted(p for p in folder.glob(either) if not p.name.startswith(".")):
            return found
    return []


def by_number(paths: Iterable[Path], pattern: str) -> dict[int, Path]:
    """Sorts files by the number that `pattern` finds in each name, without identical copies."""
    numbered: dict[int, Path] = {}
    paths = sorted(paths, key=lambda path: len(path.name))
    for path in paths:
        if not (match := re.search(pattern, COPY_MARK.sub("", path.stem))):
            raise DataError(f"{path}: has no view number in its name; move it out of the scan")
        first = numbered.setdefault(int(match[1]), path)
        if first != path and not same_file(first, path):
            raise DataError(f"{path}: has the same view number as {first}; keep one scan a folder")
    for note in copies_note(len(paths) - len(numbered)):
        log.info("%s: %s", paths[0].parent, note)
    return dict(sorted(numbered.items()))


def in_unbroken_order(paths: Iterable[Path], pattern: str = r"(\d+)$") -> list[Path]:
    numbered = by_number(paths, pattern)
    for before, after in pairwise(numbered):
        if after != before + 1:
            raise DataError(
                f"{numbered[before].parent}: view {before + 1} is missing, between "
                f"{numbered[before].name} and {numbered[after].name}; copy the scan again"
            )
    return list(numbered.values())


def scan_of(
    frames: Sequence[Frame],
    geometry: Geometry,
    times: np.ndarray | None,
    source: Source,
    *notes: str,
) -> ProjectionScan:
    """Makes a scan whose views are the frames' intensities, not yet line integrals."""
    for frame in frames:
        if (frame.size, frame.pitch) != (frames[0].size, frames[0].pitch):
            raise DataError(f"{frame.path}: differs from {frames[0].path.name} in size or pitch")

    def views(indices: np.ndarray) -> np.ndarray:
        pixels = np.empty((len(indices), *frames[0].size[::-1]), np.float32)
        for view, index in zip(pixels, indices, strict=True):
            view[:] = frames[index].intensities()
        return pixels

    def excerpts() -> Iterator[bytes]:
        for frame in frames:
            with frame.path.open("rb") as stream:
                stream.seek(max(frame.length - EXCERPT_BYTES, 0) // 2)
                yield b"%d " % frame.length + stream.read(EXCERPT_BYTES)

    source = replace(source, notes=notes)
    return ProjectionScan(geometry, views, times, source=source, excerpts=excerpts)
