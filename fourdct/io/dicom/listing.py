"""The files of a DICOM folder. They are plain strings, since there may be 100,000 of them."""

import os
from collections.abc import Iterator
from pathlib import Path

from fourdct.errors import DataError


def files_under(folder: Path, seen: set[Path] | None = None) -> Iterator[str]:
    """In name order. Links are followed, and each folder is entered once."""
    seen = set() if seen is None else seen
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            yield from files_under(folder / entry.name, seen)
        elif entry.is_file():
            yield entry.path
        elif entry.is_symlink() and not os.path.exists(entry):
            raise DataError(f"{entry.path}: is a link to a file that is gone; restore or remove it")
