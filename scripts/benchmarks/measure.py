"""Time and memory of whole processes, for the benchmarks."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

FOURDCT = [sys.executable, "-m", "fourdct"]


def measured(
    *commands: Sequence[str | Path], env: Mapping[str, str] | None = None
) -> dict[str, float]:
    """Runs commands in turn, with `env` added. No two are at their peak together, even in a pipe.

    A small process starts them, since a child's peak memory counts from its parent's.
    """
    words = json.dumps([list(map(str, command)) for command in commands])
    launcher = [sys.executable, __file__, words]
    done = subprocess.run(launcher, stdout=subprocess.PIPE, env={**os.environ, **(env or {})})
    if done.returncode:
        sys.exit(done.returncode)
    return json.loads(done.stdout)


def _run(commands: list[list[str]]) -> dict[str, float]:
    os.sync()  # Or writing back earlier files would take a core.
    start, cpu, peak = time.perf_counter(), 0.0, 0
    for command in commands:
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(f"failed: {' '.join(command)}")
        cpu, peak = cpu + usage.ru_utime + usage.ru_stime, max(peak, usage.ru_maxrss)
    figures = {"seconds": time.perf_counter() - start, "cpu_seconds": cpu, "gib": peak / 2**20}
    return {name: round(value, 2) for name, value in figures.items()}


if __name__ == "__main__":
    print(json.dumps(_run(json.loads(sys.argv[1]))))
