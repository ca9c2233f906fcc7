"""Every CT slice in a folder, and a count of everything else."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from fourdct.errors import DataError
from fourdct.io.dicom import PREAMBLE_BYTES, looks_like_dicom
from fourdct.io.dicom.header import META_BYTES, cut_short, read_slices
from fourdct.io.dicom.slices import Slice, grouped
from fourdct.progress import progress


def _files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """In name order. Links are followed, and each folder is entered once."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            yield from _files(folder / entry.name, seen)
        elif entry.is_file():
            yield folder / entry.name
        elif entry.is_symlink() and not os.path.exists(entry):
            raise DataError(f"{entry.path}: is a link to a file that is gone; restore or remove it")


def _ending(path: Path) -> str:
    """Empty for a file that is named by a UID."""
    return "" if path.suffix[1:].isdigit() else path.suffix.lower()


def survey(root: Path, name: str) -> tuple[list[Slice], list[str]]:
    """The slices under `root`, all of one patient, and notes on the files that hold none."""
    slices: list[Slice] = []
    others: Counter[str] = Counter()
    stumps: list[Path] = []
    for path in progress(list(_files(root, set())) if root.is_dir() else [root], "headers"):
        with path.open("rb") as stream:
            head = stream.read(META_BYTES)
            found = read_slices(path, stream, head) if looks_like_dicom(head) else "not DICOM"
        if isinstance(found, list):
            slices += found
            continue
        others[found] += 1
        if found == "not DICOM" and (bytes(PREAMBLE_BYTES) + b"DICM").startswith(head):
            stumps.append(path)
    # A file that ends inside the preamble shows what it was by its name alone.
    homes = {(one.path.parent, _ending(one.path)) for one in slices} if stumps else set()
    for path in stumps:
        if (path.parent, _ending(path)) in homes:
            raise cut_short(path)
    counts = ", ".join(f"{kind} ({count})" for kind, count in others.items())
    if not slices:
        found = f", only: {counts}" if others else ""
        raise DataError(f"{name}: holds no CT slices in DICOM{found}")
    _check_one_patient(slices, name)
    return slices, [f"left out files: {counts}"] if others else []


def _check_one_patient(slices: list[Slice], name: str) -> None:
    patients = sorted(grouped(slices, lambda one: one.patient).values(), key=len)
    if len(patients) > 1:
        raise DataError(
            f"{name}: holds {len(patients)} patients: the name or ID in {patients[0][0].path} is "
            f"not that in {patients[-1][0].path}; give each patient a folder"
        )
