"""Compiled kernels on disk, for jobs that start together and installs that cannot be written.

numba lists a function's compiled forms in an index, and numbers their files. Two jobs that compile
different forms at once, say for different processors, can take the same number, and later runs
then load the wrong code. numba also runs whatever a damaged file holds. Here each form has a file
that is named by what it holds, and starts with a digest of it.

That takes names which numba keeps private. So each kernel starts with numba's public cache, and is
left with it if one of those names is missing or fails.
"""

import copy
import functools
import hashlib
import logging
import os
import pickle
import re
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

KERNELS = Path(__file__).parent
_DIGEST_BYTES = hashlib.sha256().digest_size
_IMPORT = re.compile(r"^from fourdct\.kernels([\w.]*) import (.*)", re.MULTILINE)
_FALLING_BACK = "using numba's own cache of kernels, after %r"
log = logging.getLogger("fourdct")


def _imported_files(path: Path) -> Iterator[Path]:
    """Gives the kernels' files that this one imports."""
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        package = KERNELS.joinpath(*module.split("."))
        named = (package, *(package / name for name in names.split(", ")))
        yield from (file for each in named if (file := Path(f"{each}.py")).is_file())


@functools.cache
def _edition(path: Path) -> bytes:
    """Gives a digest of a kernel's file and of those that it imports, whose parts it inlines."""
    inlined = b"".join(map(_edition, _imported_files(path)))
    return hashlib.sha256(numba.__version__.encode() + inlined + path.read_bytes()).digest()


def _edition_of(function: Callable[..., Any]) -> bytes:
    return _edition(Path(function.__code__.co_filename))


class KernelFiles:
    """Stands in for numba's IndexDataCacheFile. A damaged or outdated file is compiled again."""

    def __init__(self, stem: Path, edition: bytes) -> None:
        self.stem, self.edition = stem, edition

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self.edition + content).digest()

    def _path(self, key: tuple[Any, ...]) -> Path:
        types_and_processor = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self.stem}.{types_and_processor}.nbc")

    def load(self, key: tuple[Any, ...]) -> Any:
        with suppress(OSError):
            whole = self._path(key).read_bytes()
            digest, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
            if digest == self._digest(content):
                saved_key, code = pickle.loads(content)
                return code if saved_key == key else None
        return None

    def save(self, key: tuple[Any, ...], code: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((key, code))
        temporary = Path(f"{self.stem}.{secrets.token_hex(6)}.tmp")
        with suppress(OSError):
            try:
                temporary.write_bytes(self._digest(content) + content)
                temporary.replace(self._path(key))
            finally:
                temporary.unlink(missing_ok=True)


class KernelCache:
    """Keeps a kernel in `KernelFiles`, or in numba's own cache where those fail."""

    def __init__(self, numbas: Any, function: Callable[..., Any]) -> None:
        name = f"{function.__module__}.{function.__name__}-{function.__code__.co_firstlineno}"
        stem = Path(numbas.cache_path, f"{name}.{sys.implementation.cache_tag}")
        self._numbas, self._checked, self._failed = numbas, copy.copy(numbas), False
        self._checked._cache_file = KernelFiles(stem, _edition_of(function))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)

    def load_overload(self, sig: Any, context: Any, *more: Any) -> Any:
        with self._falling_back():
            from numba.core.runtime import rtsys

            # The public method would first import all that numba needs to compile, in 0.4 s.
            rtsys.initialize(context)
            if (found := self._checked._load_overload(sig, context, *more)) is not None:
                return found
        # This holds nothing, unless some run has had to fall back.
        return self._numbas.load_overload(sig, context, *more)

    def save_overload(self, *args: Any) -> None:
        with self._falling_back():
            self._checked.save_overload(*args)
        if self._failed:
            with suppress(OSError):
                self._numbas.save_overload(*args)

    @contextmanager
    def _falling_back(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.debug(_FALLING_BACK, error)
            self._failed = True


def _private_folder() -> str:
    """Makes a folder that nobody else can write to, since loading a kernel runs its code."""
    if sys.platform == "win32":
        raise PermissionError("the folder's owner cannot be checked here")
    folder = Path(tempfile.gettempdir(), f"fourdct-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return str(folder)


def _with_numbas_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    compiled = numba.njit(cache=True, **options)
    # numba tries NUMBA_CACHE_DIR, the install and the home folder, and then gives up.
    with suppress(RuntimeError):
        return compiled(function)
    chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _private_folder()
    try:
        return compiled(function)
    finally:
        numba.config.CACHE_DIR = chosen


def cached_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Gives `numba.njit(**options)` of a function, cached if there is anywhere to write."""
    # numba watches only the kernel's own file. It names its files after the function, so with the
    # edition in that name they are outdated by a change to an inlined file too.
    name = function.__qualname__
    try:
        function.__qualname__ = f"{name}_{_edition_of(function).hex()[:12]}"
        kernel = _with_numbas_cache(function, options)
    except (AttributeError, OSError, RuntimeError):
        kernel = numba.njit(**options)(function)
    else:
        try:
            kernel._cache = KernelCache(kernel._cache, function)
        except Exception as error:
            log.debug(_FALLING_BACK, error)
    kernel.__qualname__ = function.__qualname__ = name
    return kernel
