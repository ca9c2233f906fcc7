"""Shows whether a change alters any result: runs every command on small scans, bit for bit.

    python scripts/tools/compare_results.py inputs INPUTS
    PYTHONPATH=released python scripts/tools/compare_results.py run INPUTS BEFORE [GROUP ...]
    PYTHONPATH=. python scripts/tools/compare_results.py run INPUTS AFTER [GROUP ...]
    python scripts/tools/compare_results.py diff BEFORE AFTER

Both runs must share their INPUTS and their machine. The scans are far too coarse to judge by.
"""

import contextlib
import difflib
import json
import os
import shlex
import shutil
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pydicom
import SimpleITK as sitk
from click.testing import CliRunner

import fourdct
from fourdct.cli.main import fourdct as cli

CASES = Path(__file__).with_name("compare_results.txt")
MESSAGES = ".stderr"
UNCOMPARED_KEYS = ("history", "path", "fingerprint")
WRITING_TIMES = ("InstanceCreation", "Study", "Series", "Content", "StructureSet")
"""The DICOM dates and times that say when a file was written."""
MASK_CENTRE, MASK_RADII = (-85, 10, -30), {"gtv.mha": 16, "region.mha": 30}


def groups() -> dict[str, list[str]]:
    """The command lines under each [heading] of the cases."""
    found: dict[str, list[str]] = {}
    for line in CASES.read_text().splitlines():
        if line.startswith("["):
            lines = found[line.strip("[]")] = []
        elif line and not line.startswith("#"):
            lines.append(line)
    return found


def run_group(name: str, folder: Path) -> int:
    """Runs a group's commands in `folder`, keeps their messages, and counts those that failed."""
    failures, start = 0, time.process_time()
    os.chdir(folder)
    for line in groups()[name]:
        words = shlex.split(line)
        sys.argv[1:] = words  # A result's history quotes them.
        done = CliRunner().invoke(cli, words)
        Path(words[-1].rstrip("/") + MESSAGES).write_text(done.stderr)
        if done.exit_code:
            failures += 1
            print(f"FAILED: {line}\n{done.stderr or repr(done.exception)}", flush=True)
    print(f"{name}: {time.process_time() - start:.0f} s", flush=True)
    return failures


def write_other_inputs() -> None:
    """Writes the inputs that no command makes, beside the simulated ones."""
    cine, phases, hold = map(fourdct.read, ("cine/cine", "cine/sorted", "hold.mha"))
    assert isinstance(cine, fourdct.SliceScan) and cine.times is not None
    assert isinstance(phases, fourdct.Image) and isinstance(hold, fourdct.Image)
    fourdct.write(replace(cine, times=None, started=None), "no-clock.npz")
    slab = (cine.levels >= 4) & (cine.levels < 8)
    grid = cine.grid.part((slice(4, 8), slice(None), slice(None)))
    times = cine.times[slab] - cine.times[slab].min()
    position = fourdct.SliceScan(cine.pixels[slab], grid, cine.levels[slab] - 4, times)
    fourdct.write(position, "one-position.npz")
    plane_grid = grid.part((slice(1), slice(None), slice(None)))
    floats = position.pixels[:4].astype(np.float32)
    fourdct.write(fourdct.SliceScan(floats, plane_grid, position.levels[:4]), "four-frames.npz")

    count, *plane = cine.grid.shape
    frames, clock = cine.pixels.reshape(count, -1, *plane), cine.times.reshape(count, -1)
    taken = (phases.voxels[:, :, None] == frames).sum(axis=(3, 4)).argmax(axis=2)
    tags = replace(phases.tags, times=clock[np.arange(count), taken])
    fourdct.write(replace(phases, tags=tags), "sorted-with-times.npz")

    x, y, z = (hold.grid.centres(axis) - MASK_CENTRE[axis] for axis in range(3))
    for name, radius in MASK_RADII.items():
        ball = x**2 + y[:, None] ** 2 + z[:, None, None] ** 2 < radius**2
        fourdct.write(fourdct.Image(ball[None].astype(np.int16), hold.grid), name)

    swing = np.sin(np.linspace(0, 2 * np.pi, 4, endpoint=False))
    field = np.random.default_rng(0).normal((1, 6, 2), 1, (5, 5, 5, 3)).astype(np.float32)
    rtk = sitk.JoinSeries([sitk.GetImageFromArray(np.float32(s) * field, True) for s in swing])
    rtk.SetSpacing((100, 100, 100, 1))
    rtk.SetOrigin((-200, -200, -200, 0))
    sitk.WriteImage(rtk, "rtk-fields.mha")


def contents(path: Path, root: Path) -> dict[str, Any]:
    """The parts of a result by name, without those that differ from one run to the next."""
    if path.suffix == ".npz":
        with np.load(path) as file:
            parts = dict(file)
        header = json.loads(str(parts.pop("header")))
        return parts | {
            f"header {key}": json.dumps(value)
            for key, value in header.items()
            if not key.endswith(UNCOMPARED_KEYS)
        }
    if path.name.endswith((".mha", ".nii.gz", ".nrrd")):
        image = sitk.ReadImage(path)
        grid = image.GetOrigin(), image.GetSpacing(), image.GetDirection()
        notes = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
        return {"voxels": sitk.GetArrayFromImage(image), "grid": repr(grid)} | {
            f"header {key}": note for key, note in notes.items() if "history" not in key.lower()
        }
    if path.suffix == ".dcm":
        tags: dict[str, Any] = {}
        for tag in pydicom.dcmread(path).iterall():
            written = tag.VR in ("DA", "TM") and tag.keyword.startswith(WRITING_TIMES)
            if tag.VR not in ("UI", "SQ") and not written:
                value = tag.value if isinstance(tag.value, bytes) else f"{tag.value}\n".encode()
                name = tag.keyword or str(tag.tag)
                tags[name] = tags.get(name, b"") + value
        return tags
    if path.suffix in (".png", ".gif"):
        return {"bytes": path.read_bytes()}
    return {"text": path.read_text().replace(str(root), "")}


def difference(old: Any, new: Any) -> str | None:
    if isinstance(old, np.ndarray):
        if (old.dtype, old.shape) != (new.dtype, new.shape):
            return f"was {old.dtype} {old.shape}, is {new.dtype} {new.shape}"
        if old.tobytes() == new.tobytes():
            return None
        gaps = np.abs(old.astype(float) - new)
        return f"{np.count_nonzero(gaps)} of {old.size} values differ, by up to {gaps.max():.3g}"
    if old == new:
        return None
    if isinstance(old, bytes):
        return "differs"
    changes = list(difflib.unified_diff(old.splitlines(), new.splitlines(), n=0))[2:]
    return "differs" + "".join(f"\n    {line[:200]}" for line in changes[:12] if line[0] != "@")


def differences(name: Path, before: Path, after: Path) -> Iterator[str]:
    if not (before / name).exists() or not (after / name).exists():
        yield f"{name}: only in {before if (before / name).exists() else after}"
        return
    old, new = (contents(root / name, root) for root in (before, after))
    for key in old | new:
        if key not in old or key not in new:
            yield f"{name}: {key}: only in {before if key in old else after}"
        elif found := difference(old[key], new[key]):
            yield f"{name}: {key}: {found}"


FOLDER = click.Path(file_okay=False, resolve_path=True, path_type=Path)


@click.group(help=__doc__.replace("\n\n ", "\n\n\b\n "))  # \b keeps the lines apart.
def main() -> None:
    os.environ["NUMBA_NUM_THREADS"] = "1"


@main.command()
@click.argument("folder", type=FOLDER)
def inputs(folder: Path) -> None:
    """Make the small scans in a new FOLDER."""
    folder.mkdir(parents=True)
    if run_group("inputs", folder):
        sys.exit(1)
    write_other_inputs()


@main.command()
@click.argument("scans", metavar="INPUTS", type=FOLDER)
@click.argument("out", type=FOLDER)
@click.argument("names", nargs=-1, type=click.Choice([n for n in groups() if n != "inputs"]))
def run(scans: Path, out: Path, names: tuple[str, ...]) -> None:
    """Run these groups of commands, or all of them, replacing OUT/GROUP."""
    print(f"running {Path(fourdct.__file__).parent}")
    failures = 0
    for name in names or [name for name in groups() if name != "inputs"]:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(out / name)
        (out / name).mkdir(parents=True)
        (out / name / "in").symlink_to(scans)
        failures += run_group(name, out / name)
        (out / name / "in").unlink()
    sys.exit(bool(failures))


@main.command()
@click.argument("before", type=FOLDER)
@click.argument("after", type=FOLDER)
def diff(before: Path, after: Path) -> None:
    """Compare the groups that AFTER holds. Exit 1 if a result differs; messages may."""
    ran = [name for name in groups() if (after / name).is_dir()]
    if not ran:
        raise click.ClickException(f"{after}: holds no results")
    names = {
        path.relative_to(root)
        for root in (before, after)
        for group in ran
        for path in (root / group).rglob("*")
        if path.is_file()
    }
    changed = set()
    for name in sorted(names, key=lambda name: (name.suffix != MESSAGES, name)):
        for found in differences(name, before, after):
            print(f"{'notice' if name.suffix == MESSAGES else 'CHANGED'}: {found}")
            changed.add(name)
    results = {name for name in names if name.suffix != MESSAGES}
    print(f"{', '.join(ran)}: {len(changed & results)} of {len(results)} files changed")
    sys.exit(bool(changed & results))


if __name__ == "__main__":
    main()
