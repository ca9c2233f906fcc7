"""Time and memory of each motion job, from file to file, beside release 0.1.0 in the same run.

FOLDER keeps that release and the scans. A scan that it lacks is simulated; put a folder of the same
name and layout there to time another. It runs the jobs that are named, or else all.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import click

from scripts.benchmarks.full_size import FULL_SIZE
from scripts.benchmarks.measure import measured

RELEASE = "2eceb1e"
CHECKOUT = Path(__file__).parents[2]
FOURDCT = (sys.executable, "-P", "-m", "fourdct")
"""With -P, the package is that of PYTHONPATH and not of the present folder."""
CLINIC = "--size 355,280,96 --spacing 1,1,3"
SCANS = {
    "cine": CLINIC,
    "helical": f"helical-sorted {CLINIC}",
    "full-size": " ".join(FULL_SIZE),
    "cbct": "cbct",
    "spiral": "spiral",
    "ungated": "ungated",
}


TINY = {
    "cbct": "cbct --spacing 8 --detector 48,32 --views 100",
    "spiral": "spiral --size 45,34,8 --spacing 8 --detector 64,8 --turn-views 64",
    "ungated": "ungated --size 45,34,8 --spacing 8 --detector 64,16 --turn-views 96",
}
"""Scans on which a job compiles its kernels. Those of slices are coarse ones of their kind."""
SCANS |= {f"tiny-{name}": TINY.get(name, "--spacing 8") for name in SCANS}


class Job(NamedTuple):
    scan: str
    fit: str
    """The first command, in which {} is the scan's folder."""
    reconstructs: bool = True


JOBS = {
    "cine": Job("cine", "fit-motion-model {}/cine --signal {}/trace.csv"),
    "helical": Job("helical", "fit-motion-model {}/sorted"),
    "full-size": Job("full-size", "fit-motion-model {}/sorted"),
    "cbct": Job("cbct", "fit-motion-model {}/scan"),
    "spiral": Job("spiral", "fit-motion-model {}/scan --signal {}/trace.csv"),
    "ungated": Job("ungated", "fit-motion-model {}/scan"),
    "registration": Job("cine", "register-2d3d {}/cine --reference {}/breath-hold.mha", False),
}


def released(folder: Path) -> Path:
    if not (place := folder / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "fourdct"], cwd=CHECKOUT)
        place.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=place, check=True)
    return place


def scan_in(folder: Path, name: str) -> Path:
    if not (scan := folder / name).exists():
        options = SCANS[name].split() + ["--moments=1"] * ("ungated" not in name)
        measured([*FOURDCT, "simulate", *options, "-qo", f"{scan}/"])
        measured([*FOURDCT, "convert", scan / "truth.mha", "-qo", scan / "breath-hold.mha"])
    return scan


def run(job: Job, folder: Path, source: Path, **env: str) -> dict[str, float]:
    scan = scan_in(folder, job.scan)
    with tempfile.TemporaryDirectory(dir=folder) as work:
        motion = f"{work}/motion.npz"
        commands = [
            [*(word.format(scan) for word in job.fit.split()), "-o", motion],
            ["mc-recon", motion, "-o", f"{work}/clean/"],
        ]
        whole = ([*FOURDCT, *command, "-q"] for command in commands[: 1 + job.reconstructs])
        return measured(*whole, env={"PYTHONPATH": str(source), **env})


def tiny(job: Job) -> Job:
    return job._replace(scan=f"tiny-{job.scan}")


def compiled_run(job: Job, folder: Path, source: Path) -> dict[str, float]:
    """After a tiny scan; and again if it still had to compile any kernel."""
    cache = folder / "kernels"
    run(tiny(job), folder, source, NUMBA_CACHE_DIR=str(cache))
    while True:
        before = {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
        figures = run(job, folder, source, NUMBA_CACHE_DIR=str(cache))
        if before == {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}:
            return figures


def first_run(folder: Path, source: Path) -> dict[str, float]:
    """What compiling adds to the first main job."""
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            run(tiny(JOBS["helical"]), folder, source, NUMBA_CACHE_DIR=cache) for _ in range(2)
        )
    return {"seconds": round(cold["seconds"] - warm["seconds"], 2)}


def two_at_once(folder: Path) -> dict[str, float]:
    alone = compiled_run(job := JOBS["helical"], folder, CHECKOUT)
    start, cache = time.perf_counter(), str(folder / "kernels")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: run(job, folder, CHECKOUT, NUMBA_CACHE_DIR=cache), range(2)))
    return {"times_as_long_as_one": round((time.perf_counter() - start) / alone["seconds"], 2)}


def rows(folder: Path, names: tuple[str, ...]) -> Iterator[dict[str, object]]:
    sources = released(folder), CHECKOUT
    for name in names:
        if name == "two-at-once":
            yield {"job": name, **two_at_once(folder)}
            continue
        old, new = (
            compiled_run(JOBS[name], folder, each) if name in JOBS else first_run(folder, each)
            for each in sources
        )
        ratio = round(old["seconds"] / new["seconds"], 2)
        yield {"job": name, "times_as_fast": ratio, "now": new, "release": old}


NAMES = (*JOBS, "first-run", "two-at-once")


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("jobs", type=click.Choice(NAMES), nargs=-1)
def main(folder: Path, jobs: tuple[str, ...]) -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for row in rows(folder.resolve(), jobs or NAMES):
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
