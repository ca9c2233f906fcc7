"""Refusing work that memory cannot hold, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from fourdct.allowance import group_folders
from fourdct.data import Grid
from fourdct.errors import DataError
from fourdct.progress import log

_PROGRAM_BYTES = 200 << 20
_TRIFLE_BYTES = 16 << 20


def available_bytes() -> float:
    """The least of what the system has to spare and what this process may take."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(IndexError, OSError, ValueError):
        spare = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        limits.append(1024 * int(spare.split()[0]))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for folder in group_folders(controller):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(needed: float, name: str, work: str) -> None:
    """Refuses a job that needs too many bytes beyond the program's own, or else announces it."""
    log.info("making %s, in about %.2f GiB of memory", work, _checked(needed, name, work) / 2**30)


def check_grid_fits(grid: Grid, bytes_a_voxel: float, name: str) -> None:
    _checked(bytes_a_voxel * np.prod(grid.size, dtype=float), name, str(grid))


def check_input_fits(needed: float, name: str) -> None:
    """Refuses an input before it is read: past a cgroup's limit, the process would be killed."""
    if needed > _TRIFLE_BYTES and needed + _PROGRAM_BYTES > (available := available_bytes()):
        raise DataError(
            f"{name}: its values take {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB is free; allow the job more, or crop the input"
        )


def _checked(needed: float, name: str, work: str) -> float:
    needed, available = needed + _PROGRAM_BYTES, available_bytes()
    if needed > available:
        raise DataError(
            f"{name}: making {work} needs {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB is free; close other programs, or ask for fewer voxels "
            "where there is a --spacing or --size"
        )
    return needed
