"""A zipped study, unpacked into a temporary folder for as long as something refers to it."""

import os
import shutil
import struct
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from fourdct.errors import DataError
from fourdct.io.dicom.listing import MOST_DEPTH, MOST_FILES
from fourdct.progress import progress

MAGIC = b"PK\x03\x04"
EMPTY = b"PK\x05\x06"
MOST_BYTES, MOST_RATIO, ANY_RATIO_BYTES = 64 << 30, 100, 1 << 30
"""CT shrinks to a half or a third. Only masks and phantoms shrink much further."""
NAME_LENGTH, NAME = 26, 30
"""Where these lie in the header of an archive's first member."""
SPREADSHEET_MEMBERS = {"[Content_Types].xml", "mimetype"}
DETACHED_HEADERS = (".mhd", ".nhdr", ".hdr")
ENCRYPTED = 1


def is_archive(head: bytes) -> bool:
    """Whether a file is ZIP, but not NPZ, which opens with an array."""
    if not head.startswith(MAGIC) or len(head) < NAME:
        return head.startswith(EMPTY)
    (length,) = struct.unpack_from("<H", head, NAME_LENGTH)
    return len(head) >= NAME + length and not head[NAME : NAME + length].endswith(b".npy")


class Unpacked:
    def __init__(self, path: Path, name: str) -> None:
        self.name, scratch = name, tempfile.mkdtemp(prefix="fourdct-")
        self.remove = weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        # Views are read later, and a message about one of them then still names the archive.
        self.root = Path(scratch, path.name)
        try:
            with zipfile.ZipFile(path) as archive:
                members = self._members(archive)
                self._check_room(list(members.values()), path.stat().st_size, scratch)
                for place, member in progress(members.items(), "unzipping"):
                    self._extract(archive, member, self.root / place)
        except DataError:
            self.remove()
            raise
        except (zipfile.BadZipFile, EOFError, zlib.error, ValueError, RuntimeError) as error:
            self.remove()
            raise DataError(
                f"{name}: the ZIP archive is cut short or damaged ({str(error)[:100]}); "
                "copy it again"
            ) from error
        except OSError as error:
            self.remove()
            raise DataError(
                f"{name}: cannot be unpacked into {tempfile.gettempdir()}: {error.strerror}"
            ) from error

    @property
    def content(self) -> Path:
        """What was zipped: a folder, or the one image among the files."""
        place = self.root
        while place.is_dir() and len(inside := list(place.iterdir())) == 1:
            place = inside[0]
        headers = [path for path in inside if path.suffix.lower() in DETACHED_HEADERS]
        return headers[0] if len(inside) == 2 and len(headers) == 1 else place

    def as_given(self, message: str) -> str:
        """Names files by the archive that they are in."""
        return message.replace(str(self.root), self.name)

    def _members(self, archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
        if SPREADSHEET_MEMBERS & set(archive.namelist()):
            raise DataError(f"{self.name}: is a spreadsheet or a document; save a table as CSV")
        if len(archive.infolist()) > MOST_FILES:
            raise DataError(f"{self.name}: holds more than {MOST_FILES:,} files; zip one scan")
        members: dict[PurePosixPath, zipfile.ZipInfo] = {}
        for member in archive.infolist():
            text = member.filename.replace("\\", "/")
            place = PurePosixPath(text.lstrip("/"))
            if ".." in place.parts or len(place.parts) > MOST_DEPTH:
                raise DataError(f"{self.name}: {text[:100]!r} lies outside it, or too deep in it")
            hidden = any(part.startswith(".") or part == "__MACOSX" for part in place.parts)
            if hidden or text.endswith("/") or not place.parts:
                continue
            if member.flag_bits & ENCRYPTED:
                raise DataError(f"{self.name}: needs a password; unpack it, and give the folder")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise DataError(f"{self.name}: is not deflated; unpack it, and give the folder")
            if members.setdefault(place, member).CRC != member.CRC:
                raise DataError(f"{self.name}: holds two different files called {text[:100]!r}")
        if not members:
            raise DataError(f"{self.name}: is a ZIP archive with no files in it")
        return members

    def _check_room(self, members: list[zipfile.ZipInfo], length: int, scratch: str) -> None:
        size = sum(member.file_size for member in members)
        if size > (limit := min(max(MOST_RATIO * length, ANY_RATIO_BYTES), MOST_BYTES)):
            raise DataError(
                f"{self.name}: would unpack to {size / 2**30:,.1f} GiB, and the limit for an "
                f"archive of its size is {limit / 2**30:,.1f} GiB; unpack it, and give the folder"
            )
        if size > shutil.disk_usage(scratch).free:
            raise DataError(
                f"{self.name}: {os.path.dirname(scratch)} has no room for its "
                f"{size / 2**30:,.1f} GiB; set TMPDIR to a folder that has"
            )

    @staticmethod
    def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with archive.open(member) as packed, target.open("xb") as plain:
            shutil.copyfileobj(packed, plain)
