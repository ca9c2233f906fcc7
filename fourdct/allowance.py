"""How much of the machine a container or a batch system allows this process.

It imports nothing numerical, as threads must be counted before their pools start.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
BATCH_CORES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
"""Where Slurm, Grid Engine, Torque and LSF state a job's cores, which they may not enforce."""


def group_folders(controller: str) -> Iterator[Path]:
    """Those of this process's cgroup and of all above it: a batch system limits the job's.

    The `controller` is empty for version 2 of cgroups.
    """
    group = Path()
    with suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(place.lstrip("/"))
    return (GROUPS / controller / folder for folder in (group, *group.parents))


def allowed_cores() -> int:
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    limits = [len(own) or os.cpu_count() or 1]
    for name in BATCH_CORES:
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]))
    for controller, names in (("", ["max"]), ("cpu", ["cfs_quota_us", "cfs_period_us"])):
        for folder in group_folders(controller):
            # Without a limit, the quota is "max" or -1.
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / f"cpu.{n}").read_text() for n in names).split()
                limits.append(math.ceil(int(quota) / int(period)))
    return min(limit for limit in limits if limit > 0)
