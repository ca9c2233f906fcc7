"""The voxels that a header describes: where they lie, how they are packed, and whether they fit it.

ITK passes over a surplus, and makes up voxels for some files that are cut short or damaged. To
count them is to unpack them, so it would only do the same work again.
"""

import bz2
import math
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.errors import DataError
from fourdct.io.volumes.voxels import BEST_DEFLATE_RATIO
from fourdct.memory import check_input_fits

CHUNK_BYTES = 1 << 22
GZIP = b"\x1f\x8b"
BLANK, MOST_BLANK_BYTES = b"\0\t\n\r\x1a ", 4096
"""Editors and tape drives add such bytes to the end of a file."""
SEPARATORS = bytes.maketrans(b",\x1a", b"  ")
MOST_FILES = 100_000
NUMBERED = re.compile(r"([^%]*%0?\.?\d?[diu][^%]*?)((?:\s+-?\d{1,9}){0,4})")


@dataclass(frozen=True)
class StoredVoxels:
    name: str
    paths: Sequence[Path]
    """Each holds an equal share."""
    sizes: tuple[int, ...]
    """Fastest first."""
    dtype: np.dtype
    encoding: str = "raw"
    """Or gzip (which stands for zlib too), bzip2, text or hex."""
    start: int = 0
    """Bytes to pass over in each file."""
    skip: int = 0
    """Bytes to pass over once it is unpacked. -1 is all before the last voxels, and -n leaves
    n - 1 bytes after them."""
    lines: int = 0
    """Lines to pass over after `start`."""
    noun: str = "voxels"

    def __post_init__(self) -> None:
        if math.prod(self.sizes) % len(self.paths):
            raise DataError(f"{self.name}: its size cannot be shared among {len(self.paths)} files")

    @property
    def share(self) -> int:
        """The bytes that each file gives."""
        return math.prod(self.sizes) * self.dtype.itemsize // len(self.paths)

    @property
    def end(self) -> int:
        """Where a surplus would begin, from the first voxel."""
        return self.share + max(-self.skip - 1, 0)

    @property
    def is_packed(self) -> bool:
        return self.encoding in ("gzip", "bzip2")

    def first_byte(self, path: Path) -> int:
        length, start = path.stat().st_size, self.start
        if self.lines > 0:
            with path.open("rb") as stream:
                stream.seek(start)
                lines = stream.read(CHUNK_BYTES).splitlines(keepends=True)
            start += sum(map(len, lines[: self.lines])) if len(lines) > self.lines else length
        if self.encoding == "raw":
            start += self._skipped(length - start)
        elif not self.is_packed:
            start += max(self.skip, 0)
        return min(start, length)

    def _skipped(self, length: int) -> int:
        return self.skip if self.skip >= 0 else max(length - self.end, 0)

    def was_unpacked(self) -> bool:
        """Whether gzip data has been replaced by exactly the raw voxels."""
        with self.paths[0].open("rb") as stream:
            held = self.paths[0].stat().st_size - stream.seek(self.first_byte(self.paths[0]))
            return self.encoding == "gzip" and held == self.share and stream.read(2) != GZIP

    def read(self) -> np.ndarray:
        """Gives an array whose last axis is the fastest."""
        ratios = {"gzip": BEST_DEFLATE_RATIO, "bzip2": math.inf, "text": self.dtype.itemsize}
        for path in self.paths:
            held = path.stat().st_size - self.first_byte(path)
            if not held or held * ratios.get(self.encoding, 1) < self.share:
                raise self._cut_short()
        check_input_fits(self.share * len(self.paths), self.name)
        content, filled = np.empty(self.share * len(self.paths), np.uint8), 0
        for chunk in self.chunks():
            content[filled : filled + len(chunk)] = np.frombuffer(chunk, np.uint8)
            filled += len(chunk)
        if filled < len(content):
            raise self._cut_short()
        return content.view(self.dtype).reshape(self.sizes[::-1])

    def chunks(self) -> Iterator[bytes]:
        """Yields the voxels' bytes, which stop early if a file does."""
        for path in self.paths:
            skipped = self.skip if self.is_packed else 0
            if skipped < 0:
                skipped = self._skipped(sum(map(len, self._decoded(path))))
            at, surplus = -skipped, b""
            for chunk in self._decoded(path, skipped + self.end):
                yield chunk[max(-at, 0) : max(self.share - at, 0)]
                at, surplus = at + len(chunk), surplus + chunk[max(self.end - at, 0) :]
                self._check_blank(surplus, path)
            if at < self.share:
                return

    def check_no_surplus(self) -> None:
        """Does for raw files what `chunks` does, without reading the voxels."""
        for path in self.paths if self.encoding == "raw" else ():
            with path.open("rb") as stream:
                stream.seek(self.first_byte(path) + self.end)
                self._check_blank(stream.read(MOST_BLANK_BYTES + 1), path)

    def _check_blank(self, surplus: bytes, path: Path) -> None:
        plane = math.prod(self.sizes[:2]) * self.dtype.itemsize
        if surplus.strip(BLANK) or len(surplus) > min(max(plane - 1, 2), MOST_BLANK_BYTES):
            found = f" in each of {len(self.paths)} files" * (len(self.paths) > 1)
            if self.encoding == "raw":
                found += f", and there are {path.stat().st_size - self.first_byte(path):,}"
            raise DataError(
                f"{self.name}: holds more {self.noun} than its header says: "
                f"{' x '.join(map(str, self.sizes))} of {self.dtype.name} take {self.share:,} "
                f"bytes{found}; correct the size or the type in the header"
            )

    def _decoded(self, path: Path, wanted: float = math.inf) -> Iterator[bytes]:
        try:
            with path.open("rb") as stream:
                stream.seek(self.first_byte(path))
                if self.encoding == "gzip":
                    yield from inflated(stream, wanted)
                elif self.encoding == "text":
                    yield from map(self._parsed, _whole_words(stream))
                elif self.encoding == "hex":
                    yield bytes.fromhex("".join(stream.read(4 * self.share + 2).decode().split()))
                else:
                    plain = bz2.BZ2File(stream) if self.encoding == "bzip2" else stream
                    yield from iter(lambda: plain.read(CHUNK_BYTES), b"")
        except EOFError as error:
            raise self._cut_short() from error
        except (zlib.error, OSError, ValueError, ArithmeticError) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise DataError(
                f"{self.name}: its {self.noun} are damaged, or are not the {self.encoding} data "
                f"that its header says ({str(error)[:100]}); copy or export it again"
            ) from error

    def _parsed(self, words: list[bytes]) -> bytes:
        with np.errstate(all="raise", under="ignore"):
            values = np.array(words, object).astype(float)
            typed = values.astype(self.dtype)
        if self.dtype.kind != "f" and (typed != values).any():
            raise ValueError(f"{values[typed != values][0]:g} is no {self.dtype.name}")
        return typed.tobytes()

    def _cut_short(self) -> DataError:
        return DataError(
            f"{self.name}: its {self.noun} are cut short; copy or export it again, or correct the "
            f"size and the type in its header ({' x '.join(map(str, self.sizes))} of "
            f"{self.dtype.name})"
        )


def inflated(stream: BinaryIO, wanted: float = math.inf) -> Iterator[bytes]:
    """Unpacks zlib or gzip data, up to any member after `wanted` bytes that opens with zeros.

    It stops early if the data does, and raises EOFError if only their checksum is missing.
    """
    inflater, packed = zlib.decompressobj(zlib.MAX_WBITS + 32), b""
    while True:
        is_spare = inflater.eof and wanted <= 0
        if inflater.eof:
            if not (packed := inflater.unused_data + stream.read(2)).startswith(GZIP):
                return
            inflater = zlib.decompressobj(zlib.MAX_WBITS + 32)
        packed = packed or stream.read(1 << 16)
        chunk = inflater.decompress(packed, CHUNK_BYTES)
        if not (packed or chunk or inflater.eof):
            if wanted > 0:
                return
            raise EOFError
        if is_spare and not chunk.strip(b"\0"):
            return
        packed, wanted = inflater.unconsumed_tail, wanted - len(chunk)
        yield chunk


def _whole_words(stream: BinaryIO) -> Iterator[list[bytes]]:
    rest = b""
    while chunk := stream.read(CHUNK_BYTES).translate(SEPARATORS):
        words = (rest + chunk).split()
        rest = b"" if chunk[-1:].isspace() else words.pop()
        if len(rest) > MOST_BLANK_BYTES:
            raise ValueError("a number is too long")
        yield words
    yield rest.split()


def data_files(
    header: Path, value: str, below: list[str], slowest: int, name: str, noun: str = "voxels"
) -> list[Path]:
    """The files that a MetaImage or NRRD header names: one, a LIST `below`, or a numbered run."""
    if found := _file_named(header.parent, value):
        return [found]
    names = [value]
    if re.fullmatch(r"LIST(\s+\dD?)?", value, re.IGNORECASE) and below:
        names = below
    elif numbered := NUMBERED.fullmatch(value):
        given = [int(word) for word in numbered[2].split()][:3]
        first = given[0] if given else 1
        _, last, step = given + [first, first + slowest - 1, 1][len(given) :]
        run = range(first, last + (1 if step > 0 else -1), step or 1)
        names = [numbered[1] % number for number in run[:MOST_FILES]] or names
    paths = []
    for each in names:
        if (found := _file_named(header.parent, each)) is None:
            raise DataError(f"{name}: its {noun} should be in {each[:100]!r}, which is missing")
        paths.append(found)
    return paths


def _file_named(folder: Path, text: str) -> Path | None:
    """Allows for a name that was typed on Windows: in quotes, in any case, with backslashes."""
    spellings = [text, text.strip("\"'").replace("\\", "/")]
    with suppress(UnicodeError):
        spellings.append(os.fsdecode(spellings[1].encode("cp1252")))
    for path in (folder / spelling for spelling in spellings):
        if os.path.isfile(path):
            return path
    with suppress(OSError, ValueError):
        wanted = folder / spellings[1]
        alike = [p for p in wanted.parent.iterdir() if p.name.lower() == wanted.name.lower()]
        if len(alike) == 1 and alike[0].is_file():
            return alike[0]
    return None
