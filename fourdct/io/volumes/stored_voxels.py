"""The voxels that a header describes: where they lie, how they are packed, and whether they fit it.

ITK would pass over a surplus, take some missing voxels for 0, and allocate before it looks.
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
BLANK, MOST_BLANK_BYTES = b"\0\t\n\r\x1a ", 4096
"""Editors and tape drives add such bytes to the end of a file."""
MOST_FILES = 100_000
NUMBERED = re.compile(r"([^%]*%0?\d?[di][^%]*?)((?:\s+-?\d{1,9}){0,4})")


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
    """Bytes to pass over once it is unpacked."""
    at_end: bool = False
    """Whether anything may come before raw voxels."""
    noun: str = "voxels"

    def __post_init__(self) -> None:
        if math.prod(self.sizes) % len(self.paths):
            raise DataError(f"{self.name}: its size cannot be shared among {len(self.paths)} files")

    @property
    def share(self) -> int:
        """The bytes that each file gives."""
        return math.prod(self.sizes) * self.dtype.itemsize // len(self.paths)

    def first_byte(self, path: Path) -> int:
        length = path.stat().st_size
        last = length - self.share if self.at_end and self.encoding == "raw" else 0
        return min(max(self.start, last), length)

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
            at, surplus = -self.skip, b""
            with path.open("rb") as stream:
                stream.seek(self.first_byte(path))
                for chunk in self._decoded(stream):
                    wanted = max(self.share - at, 0)
                    yield chunk[max(-at, 0) : wanted]
                    at, surplus = at + len(chunk), surplus + chunk[wanted:]
                    self._check_blank(surplus, path)
            if at < self.share:
                return

    def check_no_surplus(self) -> None:
        """Does for raw files what `chunks` does, without reading the voxels."""
        for path in self.paths if self.encoding == "raw" else ():
            with path.open("rb") as stream:
                stream.seek(self.first_byte(path) + self.share)
                self._check_blank(stream.read(MOST_BLANK_BYTES + 1), path)

    def _check_blank(self, surplus: bytes, path: Path) -> None:
        plane = math.prod(self.sizes[:2]) * self.dtype.itemsize
        if surplus.strip(BLANK) or len(surplus) > min(max(plane - 1, 2), MOST_BLANK_BYTES):
            found = ""
            if self.encoding == "raw":
                found = f", and there are {path.stat().st_size - self.first_byte(path):,}"
            raise DataError(
                f"{self.name}: holds more {self.noun} than its header says: "
                f"{' x '.join(map(str, self.sizes))} of {self.dtype.name} take {self.share:,} "
                f"bytes{found}; correct the size or the type in the header"
            )

    def _decoded(self, stream: BinaryIO) -> Iterator[bytes]:
        try:
            if self.encoding == "gzip":
                yield from inflated(stream, self.skip + self.share)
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
            return np.array(words, object).astype(self.dtype).tobytes()

    def _cut_short(self) -> DataError:
        return DataError(
            f"{self.name}: its {self.noun} are cut short; copy or export it again, or correct the "
            f"size and the type in its header ({' x '.join(map(str, self.sizes))} of "
            f"{self.dtype.name})"
        )


def inflated(stream: BinaryIO, wanted: int) -> Iterator[bytes]:
    """Unpacks zlib or gzip data, to the end of the member in which `wanted` bytes are reached."""
    inflater, packed = zlib.decompressobj(zlib.MAX_WBITS + 32), b""
    while wanted > 0 or not inflater.eof:
        if inflater.eof:
            packed, inflater = inflater.unused_data, zlib.decompressobj(zlib.MAX_WBITS + 32)
        packed = packed or stream.read(1 << 16)
        chunk = inflater.decompress(packed, CHUNK_BYTES)
        if not packed and not chunk and not inflater.eof:
            if wanted > 0:
                return
            raise EOFError("its checksum is missing")
        packed, wanted = inflater.unconsumed_tail, wanted - len(chunk)
        yield chunk


def _whole_words(stream: BinaryIO) -> Iterator[list[bytes]]:
    rest = b""
    while chunk := stream.read(CHUNK_BYTES):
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
