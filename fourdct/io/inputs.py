"""Opens a file, a folder, a pipe or a ZIP archive, and recognises its format by its content."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from fourdct.data import Source
from fourdct.errors import DataError, OptionError
from fourdct.io import ctpd, zipped
from fourdct.io.dicom import looks_like_dicom
from fourdct.io.dicom.listing import HEAD_BYTES, head_of
from fourdct.io.linac.folders import is_part_of_scan, scan_format
from fourdct.io.linac.pictures import TIFF_MARKS
from fourdct.io.tables.text import MAX_BYTES, looks_like_text
from fourdct.io.volumes.images import volume_format

MOST_PIPED_BYTES_IN_MEMORY = 16 << 20
Content = Path | bytes
"""Small NPZ data from a pipe stays as bytes."""
DETACHED_VOXELS = (".raw", ".zraw", ".img")
PICTURES = {b"\x89PNG": "PNG", b"GIF8": "GIF"}
OTHER_PACKINGS = {
    b"\x1f\x8b": "gzip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
}


def standard_input() -> BinaryIO:
    if sys.stdin is None or sys.stdin.isatty():
        raise OptionError("'-' reads standard input, but nothing is piped in")
    return sys.stdin.buffer


@contextmanager
def opened(given: str | Path) -> Iterator[tuple[Content, Source]]:
    """Gives the input, after copying a pipe to a file and unpacking an archive."""
    with _as_file(given) as (content, source):
        try:
            if (
                isinstance(content, Path)
                and content.is_file()
                and zipped.is_archive(head_of(content))
            ):
                source = replace(source, unpacked=zipped.Unpacked(content, source.name))
                content = source.unpacked.content
            yield content, source
        except MemoryError as error:
            raise DataError(
                f"{source.name}: is too large for the memory that is allowed here; allow the job "
                "more, or crop the input"
            ) from error
        except (DataError, OptionError) as error:
            if source.unpacked:
                error.args = (source.unpacked.as_given(str(error)),)
            raise


@contextmanager
def _as_file(given: str | Path) -> Iterator[tuple[Content, Source]]:
    name, path = "standard input" if given == "-" else str(given), Path(given)
    if given != "-":
        if not given or not path.exists():
            raise DataError(f"{name}: no such file or folder")
        if path.is_dir() or path.is_file():
            yield path, Source(name, path)
            return
    with nullcontext(standard_input()) if given == "-" else path.open("rb") as pipe:
        head = pipe.read(HEAD_BYTES)
        if not head:
            raise DataError(f"{name}: is empty; did the command before this one fail?")
        if head.startswith(zipped.MAGIC[: len(head)]) and not zipped.is_archive(head):
            head += pipe.read(MOST_PIPED_BYTES_IN_MEMORY)
            if len(head) < MOST_PIPED_BYTES_IN_MEMORY:
                yield head, Source(name)
                return
        # Anything that may be endless is refused, or read only as far as its limit.
        is_limited = _file_format(head[:HEAD_BYTES], name) in ("trace", "picture", "view")
        with tempfile.NamedTemporaryFile(prefix="fourdct-") as copy:
            copy.write(head)
            if is_limited:
                copy.write(pipe.read(MAX_BYTES))
            else:
                shutil.copyfileobj(pipe, copy)
            copy.flush()
            yield Path(copy.name), Source(name)


def format_of(content: Content, name: str) -> str:
    """Any text is a "trace". A "view" is one file of a cone-beam scan."""
    if isinstance(content, bytes):
        return "NPZ"
    if content.is_dir():
        if scan_format(content):
            return "projections"
        return ctpd.NAME if ctpd.holds_views(content) else "DICOM"
    if zipped.is_archive(head := head_of(content)):
        raise DataError(f"{name}: is an archive inside an archive; unpack the outer one")
    if content.suffix.lower() in DETACHED_VOXELS and not looks_like_dicom(head):
        for header in filter(Path.is_file, map(content.with_suffix, zipped.DETACHED_HEADERS)):
            raise DataError(f"{name}: holds only voxels; give their header, {header.name}")
    if (form := _file_format(head, name)) != "DICOM":
        return form
    from fourdct.io.dicom.header import is_waveform

    return "trace" if is_waveform(content) else form


def _file_format(head: bytes, name: str) -> str:
    if not head:
        raise DataError(f"{name}: is empty")
    if head.startswith((zipped.MAGIC, zipped.EMPTY)):
        return "NPZ"
    if form := volume_format(head):
        return form
    if is_part_of_scan(head):
        return "view"
    if ctpd.is_view(head):
        raise DataError(f"{name}: is one view of a {ctpd.NAME} scan; give the scan's folder")
    if looks_like_dicom(head):
        return "DICOM"
    if head.startswith(TIFF_MARKS):
        raise DataError(f"{name}: is a TIFF picture; give a folder of views, with one in each file")
    if head[:4] in PICTURES:
        return "picture"
    if packing := next((p for mark, p in OTHER_PACKINGS.items() if head.startswith(mark)), None):
        raise DataError(
            f"{name}: is packed by {packing}, and is cut short or holds no NIfTI image; unpack it"
        )
    if not looks_like_text(head):
        raise DataError(
            f"{name}: is cut short, or is none of DICOM, MetaImage, NIfTI, NRRD, NPZ, ZIP "
            "and a breathing trace"
        )
    return "trace"
