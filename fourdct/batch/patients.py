"""The patients of batch.mk, under plain names that make can handle."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from fourdct.errors import DataError, OptionError

MAKEFILE = Path(__file__).with_name("batch.mk")
PLAIN = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,79}")
PLAIN_PATH = re.compile(r"(?!-)[\w./+@-]+")
FOR_SCAN = "FIT_OPTIONS", "RECON_OPTIONS", "TRACE", "TRACE_OPTIONS"
FOR_TARGET = "STRUCTURE", "ROI", "TARGET_OPTIONS"


def plain_name(name: str) -> str:
    """A plain name stays. Any other gets a checksum, so that no two come out alike."""
    if PLAIN.fullmatch(name):
        return name
    letters = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
    return f"{letters}+{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"


def patients_in(folder: Path) -> dict[str, Path]:
    """A link that leads nowhere counts, so that its patient is reported and not forgotten."""
    return {
        plain_name(path.name): path
        for path in sorted(folder.resolve().iterdir())
        if not path.name.startswith(".") and not os.path.isfile(path)
    }


def check(patients: str, results: str) -> None:
    if not patients:
        raise OptionError("give PATIENTS=FOLDER, which holds a folder for each patient")
    if not PLAIN_PATH.fullmatch(results):
        raise OptionError(
            f"RESULTS={results}: make needs a path of letters, digits and . / _ - alone; "
            "go to the folder above it, and give a plain name from there"
        )
    check_folders(patients, results)


def check_folders(patients: str, results: str) -> None:
    if not os.path.isdir(patients):
        raise DataError(f"{patients}: no such folder")
    given, written = Path(patients).resolve(), Path(results).resolve()
    if given.is_relative_to(written) or written.is_relative_to(given):
        raise DataError(f"{patients} and {results}: neither may lie inside the other")
    if written.exists() and not written.is_dir():
        raise DataError(f"{results}: is a file, not a folder; choose another name")
    if not patients_in(given):
        raise DataError(f"{patients}: holds no folders; give each patient one")


def options_text(variables: tuple[str, ...]) -> bytes:
    return repr([os.environ.get(name, "") for name in variables]).encode()


def source_text(folder: Path) -> bytes:
    """A line that changes with any file or option, and then the folder's path."""
    digest = hashlib.sha256(options_text(FOR_SCAN))
    seen = set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(
            name
            for name in folders
            if name[0] != "." and os.path.realpath(Path(parent, name)) not in seen
        )
        for name in sorted(name for name in files if name[0] != "."):
            with suppress(OSError):  # fourdct will say what is wrong with it.
                found = Path(parent, name).stat()
                digest.update(repr((parent, name, found.st_size, found.st_mtime_ns)).encode())
    # The slash keeps the shell from dropping a line break at the end of the name.
    return os.fsencode(f"{digest.hexdigest()}\n{folder}/")


def stamp(text: bytes, target: Path) -> None:
    """Leaves a file that is up to date alone, so that make redoes nothing."""
    if not target.exists() or target.read_bytes() != text:
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(text)
