"""Every CT slice in a folder, and a count of everything else."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from fourdct.errors import DataError
from fourdct.io.dicom import PREAMBLE_BYTES, looks_like_dicom
from fourdct.io.dicom.copies import without_copies
from fourdct.io.dicom.header import META_BYTES, cut_short, read_slices
from fourdct.io.dicom.listing import files_under
from fourdct.io.dicom.slices import Slice, grouped
from fourdct.io.zipped import is_archive
from fourdct.progress import progress

NOT_DICOM = "not DICOM"


def _ending(path: Path) -> str:
    """Gives a file's ending, which is empty if it is named by a UID."""
    return "" if path.suffix[1:].isdigit() else path.suffix.lower()


class LeftOut:
    """A count of the files that hold nothing that is wanted, by kind."""

    def __init__(self) -> None:
        self.kinds: Counter[str] = Counter()
        self.stumps: list[Path] = []

    def add(self, path: Path, kind: str, head: bytes) -> None:
        self.kinds[kind] += 1
        if kind == NOT_DICOM and (bytes(PREAMBLE_BYTES) + b"DICM").startswith(head):
            self.stumps.append(path)

    def check_stumps(self, wanted: Iterable[Path]) -> None:
        """Refuses a file that ends inside the preamble, if it is named like a wanted one."""
        homes = {(path.parent, _ending(path)) for path in wanted} if self.stumps else set()
        for path in self.stumps:
            if (path.parent, _ending(path)) in homes:
                raise cut_short(path)

    def __str__(self) -> str:
        return ", ".join(f"{kind} ({count})" for kind, count in self.kinds.items())

    @property
    def notes(self) -> list[str]:
        return [f"left out files: {self}"] if self.kinds else []


def contents(path: Path) -> tuple[list[Slice] | str, bytes]:
    """A file's CT slices, or else its kind; and its first bytes."""
    with path.open("rb") as stream:
        head = stream.read(META_BYTES)
        if looks_like_dicom(head):
            return read_slices(path, stream, head), head
    return "ZIP archive, which can be given itself" if is_archive(head) else NOT_DICOM, head


def survey(root: Path, name: str) -> tuple[list[Slice], list[str]]:
    """The slices under `root`, all of one patient, and notes on the files that hold none."""
    slices: list[Slice] = []
    others = LeftOut()
    paths = list(map(Path, files_under(root))) if root.is_dir() else [root]
    for path in progress(paths, "headers"):
        found, head = contents(path)
        if isinstance(found, list):
            slices += found
        else:
            others.add(path, found, head)
    others.check_stumps(one.path for one in slices)
    if not slices:
        found = f", only: {others}" if others.kinds else ""
        raise DataError(f"{name}: holds no CT slices in DICOM{found}")
    _check_one_patient(slices, name)
    slices, copies = without_copies(slices)
    return slices, copies + others.notes


def _check_one_patient(slices: list[Slice], name: str) -> None:
    patients = sorted(grouped(slices, lambda one: one.patient).values(), key=len)
    if len(patients) > 1:
        raise DataError(
            f"{name}: holds {len(patients)} patients: the name or ID in {patients[0][0].path} is "
            f"not that in {patients[-1][0].path}; give each patient a folder"
        )
