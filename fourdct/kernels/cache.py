"""Compiled kernels on disk, for jobs that start together and installs that cannot be written.

numba lists a function's compiled forms in an index, and numbers their files. Two jobs that compile
different forms at once, say for different processors, can take the same number, and later runs
then load the wrong code. Here each form has a file that is named by, and says, what it holds.
"""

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
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps


@functools.cache
def _edition() -> bytes:
    """Kernels inline parts of other files, so a change to any file outdates them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.glob("[!.]*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


class KernelFiles:
    """In the place of numba's IndexDataCacheFile. A file that cannot be used is compiled again."""

    def __init__(self, stem: Path) -> None:
        self.stem = stem

    def _path(self, key: tuple[Any, ...]) -> Path:
        types_and_processor = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self.stem}.{types_and_processor}.nbc")

    def load(self, key: tuple[Any, ...]) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            edition, content = (whole := self._path(key).read_bytes())[:32], whole[32:]
            if edition == _edition():
                saved_key, code = pickle.loads(content)
                return code if saved_key == key else None
        return None

    def save(self, key: tuple[Any, ...], code: Any) -> None:
        temporary = Path(f"{self.stem}.{secrets.token_hex(6)}.tmp")
        with suppress(OSError):
            try:
                temporary.write_bytes(_edition() + dumps((key, code)))
                temporary.replace(self._path(key))
            finally:
                temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.stem.parent.glob(f"{self.stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first import all that it needs to compile, which takes 0.4 s."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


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


def _located(function: Callable[..., Any]) -> FunctionCache:
    # numba tries NUMBA_CACHE_DIR, the install and the home folder, and then gives up.
    with suppress(RuntimeError):
        return KernelCache(function)
    chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _private_folder()
    try:
        return KernelCache(function)
    finally:
        numba.config.CACHE_DIR = chosen


def cache_for(function: Callable[..., Any]) -> FunctionCache | NullCache:
    """With nowhere to write, every run compiles."""
    try:
        cache = _located(function)
    except (OSError, RuntimeError):
        return NullCache()
    cache._cache_file = KernelFiles(Path(cache.cache_path, cache._impl.filename_base))
    return cache
