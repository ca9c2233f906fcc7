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
import os
import pickle
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from fourdct.progress import log

KERNELS = Path(__file__).parent
_DIGEST_BYTES = hashlib.sha256().digest_size


@functools.cache
def _edition() -> bytes:
    """Kernels inline parts of other files, so a change to any file outdates them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(KERNELS.rglob("[!.]*.py")):
        digest.update(path.relative_to(KERNELS).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.digest()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(_edition() + content).digest()


class KernelFiles:
    """Stands in for numba's IndexDataCacheFile. A damaged or outdated file is compiled again."""

    def __init__(self, stem: Path) -> None:
        self.stem = stem

    def _path(self, key: tuple[Any, ...]) -> Path:
        types_and_processor = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self.stem}.{types_and_processor}.nbc")

    def load(self, key: tuple[Any, ...]) -> Any:
        with suppress(OSError):
            whole = self._path(key).read_bytes()
            digest, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
            if digest == _digest(content):
                saved_key, code = pickle.loads(content)
                return code if saved_key == key else None
        return None

    def save(self, key: tuple[Any, ...], code: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((key, code))
        temporary = Path(f"{self.stem}.{secrets.token_hex(6)}.tmp")
        with suppress(OSError):
            try:
                temporary.write_bytes(_digest(content) + content)
                temporary.replace(self._path(key))
            finally:
                temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.stem.parent.glob(f"{self.stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache:
    """Keeps a kernel in `KernelFiles`, and from their first failure on in numba's own cache."""

    def __init__(self, numbas: Any, function: Callable[..., Any]) -> None:
        name = f"{function.__module__}.{function.__name__}-{function.__code__.co_firstlineno}"
        stem = Path(numbas.cache_path, f"{name}.{sys.implementation.cache_tag}")
        self._numbas, self._checked, self._failed = numbas, copy.copy(numbas), False
        self._checked._cache_file = KernelFiles(stem)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)

    def load_overload(self, *args: Any, **named: Any) -> Any:
        if not self._failed:
            try:
                if (found := self._load_checked(*args, **named)) is not None:
                    return found
            except Exception as error:
                self._fall_back(error)
        # This holds nothing, unless some run has had to fall back.
        return self._numbas.load_overload(*args, **named)

    def _load_checked(self, sig: Any, target_context: Any) -> Any:
        """numba would first import all that it needs to compile, which takes 0.4 s."""
        from numba.core.runtime import rtsys

        rtsys.initialize(target_context)
        return self._checked._load_overload(sig, target_context)

    def save_overload(self, *args: Any, **named: Any) -> None:
        if not self._failed:
            try:
                self._checked.save_overload(*args, **named)
            except Exception as error:
                self._fall_back(error)
        if self._failed:
            with suppress(OSError):
                self._numbas.save_overload(*args, **named)

    def flush(self) -> None:
        self._numbas.flush()
        if not self._failed:
            self._checked.flush()

    def _fall_back(self, error: Exception) -> None:
        log.debug("using numba's own cache of kernels, after %r", error)
        self._failed = True


def _private_folder() -> str:
    """Loading a kernel runs its code, so nobody else may be able to write here."""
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
    function.__qualname__ = f"{name}_{_edition().hex()[:12]}"
    try:
        kernel = _with_numbas_cache(function, options)
    except (AttributeError, OSError, RuntimeError):
        kernel = numba.njit(**options)(function)
    else:
        try:
            kernel._cache = KernelCache(kernel._cache, function)
        except Exception as error:
            log.debug("using numba's own cache of kernels, after %r", error)
    kernel.__qualname__ = function.__qualname__ = name
    return kernel
