"""The files of a DICOM folder. They are plain strings, since there may be 100,000 of them."""

import filecmp
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from fourdct.errors import DataError

MOST_FILES, MOST_DEPTH = 2_000_000, 32
HEAD_BYTES = 1 << 14


def files_under(folder: Path) -> list[str]:
    """In name order. Links are followed, and each folder is entered once."""
    paths = list(islice(_walk(folder, set(), 0), MOST_FILES + 1))
    if len(paths) > MOST_FILES:
        raise DataError(f"{folder}: holds more than {MOST_FILES:,} files; give one scan's folder")
    return paths


def _walk(folder: Path, seen: set[Path], depth: int) -> Iterator[str]:
    if depth > MOST_DEPTH:
        raise DataError(f"{folder}: lies more than {MOST_DEPTH} folders deep in the scan")
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            yield from _walk(folder / entry.name, seen, depth + 1)
        elif entry.is_file():
            yield entry.path
        elif entry.is_symlink() and not os.path.exists(entry):
            raise DataError(f"{entry.path}: is a link to a file that is gone; restore or remove it")


def head_of(path: str | Path) -> bytes:
    """Enough of a file to tell its format by."""
    with open(path, "rb") as stream:
        return stream.read(HEAD_BYTES)


def same_file(a: str | Path, b: str | Path) -> bool:
    """Whether one is an identical copy of the other."""
    return filecmp.cmp(a, b, shallow=False)


def copies_note(count: int) -> list[str]:
    return [f"left out: {count} identical cop{'y' if count == 1 else 'ies'}"] if count else []
