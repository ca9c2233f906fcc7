"""The hidden place beside an output in which it is written, and what a killed run leaves there."""

import hashlib
import os
import platform
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

NAME = re.compile(r"\.fourdct-[0-9a-f-]+\.tmp")


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """An empty folder, removed afterwards. So are those of killed runs for the same target."""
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
    """The system lets go of the lock when its process ends, however it ends."""
    if sys.platform == "win32":
        raise OSError("a folder cannot be locked here")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)
