"""Output that appears whole or not at all."""

import hashlib
import json
import os
import platform
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fourdct.errors import DataError

SIGNATURE = "2.25.183094427516130358722941806513377240519"
"""The project's DICOM implementation UID: a file that opens with it was written by fourdct."""
SIGNATURE_WITHIN_BYTES = 512
MANIFEST = ".fourdct-files"
"""Lists a folder's other files, so that a later run knows that it may replace them."""
SCRATCH_NAME = re.compile(r"\.fourdct-[0-9a-f-]+\.tmp")


@contextmanager
def _explained(name: object) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError as error:
        raise DataError(f"{name}: the next command stopped reading before the end") from error
    except OSError as error:
        raise DataError(f"{name}: cannot be written: {error.strerror or error}") from error


def output_is_terminal() -> bool:
    if sys.stdout is None:
        raise DataError("standard output: is closed; give -o")
    return sys.stdout.isatty()


@contextmanager
def _standard_output() -> Iterator[BinaryIO]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError:
        # Python would flush the rest again at exit, and print a second error.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    """Gives a hidden folder to write in, and removes it and those of killed runs for `target`."""
    # A lock on a network disk may not be seen from another machine, so each clears its own.
    owner = hashlib.sha256(os.fsencode(f"{platform.node()}/{target.name}")).hexdigest()[:12]
    folder = target.with_name(f".fourdct-{owner}-{secrets.token_hex(6)}.tmp")
    for other in list(target.parent.glob(f".fourdct-{owner}-*.tmp")):
        # An empty one may be that of a run which is about to lock it.
        with suppress(OSError), _locked(other, wait=False):
            if any(other.iterdir()):
                shutil.rmtree(other)
    with ExitStack() as held:
        try:
            folder.mkdir()
            with suppress(OSError):
                held.enter_context(_locked(folder, wait=True))
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    """Locks a folder until the block or the process ends, however it ends."""
    if sys.platform == "win32":
        raise OSError("a folder cannot be locked here")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _renamed_into_place(path: Path) -> Iterator[BinaryIO]:
    with _scratch_beside(path) as hidden:
        temporary = hidden / "new"
        with temporary.open("xb") as stream:
            if path.exists():
                shutil.copymode(path, temporary)
            yield stream
        temporary.replace(path)


def is_standard_output(target: str | Path | None) -> bool:
    return target is None or target == "-"


@contextmanager
def file(target: str | Path | None) -> Iterator[BinaryIO]:
    """A stream whose bytes replace `target` if the block ends well. None is standard output."""
    if target is None or is_standard_output(target):
        with _explained("standard output"), _standard_output() as stream:
            yield stream
        return
    path = Path(target)
    with _explained(target):
        device_or_pipe = path.exists() and not path.is_file()
        with path.open("wb") if device_or_pipe else _renamed_into_place(path.resolve()) as stream:
            yield stream


def write_text(text: str, target: str | Path | None) -> None:
    with file(target) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def _unsigned_files(root: Path) -> Iterator[tuple[str, int]]:
    """The relative name and size of whatever under `root` does not carry the signature."""
    for path in root.rglob("*"):
        if any(map(SCRATCH_NAME.fullmatch, path.relative_to(root).parts)):
            continue
        if not path.is_symlink():
            if path.is_dir() and os.access(path, os.R_OK | os.X_OK):
                continue
            if path.is_file():
                with path.open("rb") as stream:
                    if SIGNATURE.encode() in stream.read(SIGNATURE_WITHIN_BYTES):
                        continue
        yield path.relative_to(root).as_posix(), path.lstat().st_size


def check_replaceable(target: str | Path) -> None:
    """Refuses a folder that holds anything that fourdct did not write."""
    root = Path(target)
    if not root.exists():
        return
    if not root.is_dir():
        raise DataError(f"{target}: is a file, not a folder; choose another name")
    if root.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise DataError(f"{target}: holds the working directory; name a new folder")
    listed: dict[str, int] = {}
    with suppress(OSError, ValueError, TypeError, RecursionError):
        listed = dict(json.loads((root / MANIFEST).read_bytes()))
    for name, size in _unsigned_files(root):
        if name != MANIFEST and listed.get(name) != size:
            raise DataError(
                f"{target}: holds {name}, which fourdct did not write; name a new or empty folder"
            )


@contextmanager
def folder(target: str | Path) -> Iterator[Path]:
    """An empty folder that takes the place of `target` if the block ends well."""
    path = Path(target).resolve()
    with _explained(target):
        check_replaceable(target)
    with _explained(target), _scratch_beside(path) as hidden:
        new, old = hidden / "new", hidden / "old"
        try:
            new.mkdir()
            if path.exists():
                shutil.copymode(path, new)
            yield new
            if unsigned := dict(_unsigned_files(new)):
                (new / MANIFEST).write_text(json.dumps(unsigned, indent=0, sort_keys=True))
            if path.exists():
                path.rename(old)
            new.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
