"""Recognises and reads the inputs that a motion can move, and a dose for each phase."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydicom import uid

from fourdct.data import Image, Source
from fourdct.errors import DataError, OptionError
from fourdct.io.dicom.dose import check_alike, read_dose
from fourdct.io.dicom.header import CT_CLASSES
from fourdct.io.dicom.listing import files_under, same_file
from fourdct.io.dicom.rt_objects import class_of
from fourdct.io.inputs import format_of, opened
from fourdct.io.npz.archive import KINDS
from fourdct.io.reading import read_opened
from fourdct.io.tables.text import read_bytes
from fourdct.io.volumes.images import READERS
from fourdct.io.volumes.orientation import Placement
from fourdct.progress import log
from fourdct.scan_settings import ImageOptions


@dataclass(frozen=True)
class StructureSet:
    """It is read later, once the study is known that tells its state."""

    place: str | Path


@dataclass(frozen=True)
class PointTable:
    content: bytes
    name: str


def read_movable(
    given: str | Path, options: ImageOptions | None = None
) -> list[Image] | StructureSet | PointTable:
    """An image, or the doses of a file or a folder. A folder with CT slices is that CT."""
    with opened(given) as (content, source):
        form = format_of(content, source.name)
        if isinstance(content, Path) and form == "trace":
            return PointTable(read_bytes(content, source.name), source.name)
        if isinstance(content, Path) and form == "DICOM":
            found = _rt_objects(content)
            if paths := found.get(uid.RTDoseStorage):
                return [read_dose(path, _source_of(path, content, source)) for path in paths]
            if uid.RTStructureSetStorage in found:
                if source.path is None:
                    raise DataError(f"{source.name}: is a pipe; give a structure set as a file")
                return StructureSet(given)
        thing = read_opened(content, source, options)
    if not isinstance(thing, Image):
        raise DataError(
            f"{source.name}: is {KINDS[type(thing)].noun}; this needs an image, a mask, an "
            "RTSTRUCT, an RTDOSE or a table of points"
        )
    return [thing]


def _rt_objects(root: Path) -> dict[str, list[Path]]:
    """The files of each class, without identical copies. Nothing if there are CT slices."""
    found: dict[str, list[Path]] = {}
    for path in map(Path, files_under(root)) if root.is_dir() else [root]:
        if (sop_class := class_of(path)) in (*CT_CLASSES, ""):
            return {}
        if sop_class and not any(same_file(path, other) for other in found.get(sop_class, ())):
            found.setdefault(sop_class, []).append(path)
    return found


def _source_of(path: Path, root: Path, source: Source) -> Source:
    if path == root:
        return replace(source, unpacked=None)
    return Source(str(Path(source.name, path.relative_to(root))), source.path)


def in_order_of_phase(
    doses: list[Image], phases: Sequence[float], listed: bool, one_order: bool = True
) -> list[Image]:
    """Pairs doses with `phases`: by the percentages that they state, by the numbers in their
    names, or else in the order in which they were `listed` one by one.

    Unless the phases have only `one_order` that a user could mean, it takes percentages alone.
    """
    name, wanted = " to ".join(d.source.name for d in (doses[0], doses[-1])), np.array(phases)
    check_alike(doses)
    if len(doses) != len(phases):
        raise DataError(
            f"{name}: these {len(doses)} doses do not match the {len(phases)} phases; give one for "
            "each, or name theirs by --from 0%,25%,..."
        )
    stated = [dose.phases[0] % 100 for dose in doses if dose.phases]
    names = [dose.source.name for dose in doses]
    numbers = _numbers_in(names)
    if len(stated) == len(doses) and len(set(stated)) > 1:
        if not np.allclose(sorted(stated), np.sort(wanted), atol=0.51):
            said = ", ".join(f"{phase:g}%" for phase in sorted(stated))
            raise DataError(
                f"{name}: say that they are of {said}, which are not the phases asked for"
            )
        order = np.argsort(stated)[np.argsort(np.argsort(wanted))]
    elif numbers is not None and np.allclose(np.sort(numbers % 100), np.sort(wanted), atol=0.7):
        order = np.argsort(numbers % 100)[np.argsort(np.argsort(wanted))]
    elif not one_order:
        raise DataError(
            f"{name}: do not say which of {', '.join(f'{phase:g}%' for phase in phases)} each is; "
            "name their phases in order by --from"
        )
    elif numbers is not None and numbers.min() <= 1 and (np.diff(np.sort(numbers)) == 1).all():
        order = np.argsort(numbers)
        # A shell lists 1, 10, 2. Any other order may be meant.
        if listed and names != sorted(names) and (np.diff(numbers) < 0).any():
            raise DataError(
                f"{name}: are listed in another order than their numbers; list them by number or "
                "give their folder, and name their phases in that order by --from"
            )
    elif listed:
        order = np.arange(len(doses))
    else:
        raise DataError(
            f"{name}: neither their descriptions nor their names tell their phases; list the files "
            "one by one, in the order of the phases"
        )
    for index, phase in zip(order, phases, strict=True):
        log.info("%s: is taken for %g%%", doses[index].source.name, phase)
    return [doses[index] for index in order]


def _numbers_in(names: list[str]) -> np.ndarray | None:
    """The one number in which names differ. It may be the percentage, or a count from 0 or 1."""
    found = [re.findall(r"\d{1,9}", name) for name in names]
    if len({len(numbers) for numbers in found}) > 1:
        return None
    varying = {
        column
        for column in zip(*(map(int, row) for row in found), strict=True)
        if len(set(column)) > 1
    }
    return np.array(varying.pop()) if len(varying) == 1 else None


def read_placement(given: str | Path) -> Placement:
    """Where a file's voxels lie, in the order in which it stores them."""
    with opened(given) as (content, source):
        form = format_of(content, source.name)
        if isinstance(content, bytes) or form not in READERS:
            raise OptionError(
                f"{source.name}: --indices needs the MetaImage, NIfTI or NRRD file whose voxels "
                "they count; other forms have no one order of slices"
            )
        return READERS[form](content, source.name).placement
