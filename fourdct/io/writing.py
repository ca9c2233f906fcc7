"""Checks where output may go, and writes it in the format that its name asks for."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fourdct.data import Binning, Field, Image, ProjectionScan, Signal, SliceScan, Structure, Target
from fourdct.data.field import VOXEL_MAPS
from fourdct.errors import DataError, OptionError
from fourdct.io import atomic
from fourdct.io.npz.archive import KINDS, write_npz
from fourdct.io.npz.stored_values import Thing
from fourdct.io.volumes import images as volumes
from fourdct.io.volumes.vector_fields import field_annotation, write_field_metaimage
from fourdct.io.volumes.voxels import as_voxels, check_finite

if TYPE_CHECKING:
    from fourdct.io.dicom.study import Study

FOLDER, NPZ, CSV = "/", ".npz", ".csv"
OTHER_ENDINGS: dict[type, tuple[str, ...]] = {
    Image: (*volumes.WRITERS, FOLDER),
    SliceScan: (FOLDER,),
    ProjectionScan: (FOLDER,),
    Signal: (CSV,),
    Binning: (CSV,),
    Field: (".mha",),
}
"""What each kind can be written as, besides NPZ."""
OTHER_WAYS: dict[type, str] = {
    Structure: "use write_structures",
    Target: "write its mask, or give its structures to write_structures",
    np.ndarray: "put it in an Image, with its Grid",
}
"""How to save some things that are of no kind."""


def _ending(target: str | Path, kind: type | None) -> str:
    name = FOLDER if is_folder(target) else str(target).lower()
    others = OTHER_ENDINGS.values() if kind is None else [OTHER_ENDINGS.get(kind, ())]
    allowed = dict.fromkeys([NPZ, *(ending for endings in others for ending in endings)])
    for ending in allowed:
        if name.endswith(ending):
            return ending
    folder = "/ (an RTK or DICOM-CT-PD folder)" if kind is ProjectionScan else "/ (a DICOM folder)"
    choices = ", ".join(folder if ending == FOLDER else ending for ending in allowed)
    noun = "output" if kind is None else KINDS[kind].noun
    raise OptionError(f"{target}: {noun} cannot be written with this ending; use {choices}")


def _check_apart(target: str | Path, source: str | Path) -> None:
    path = Path(target).resolve()
    if source == "-":
        with suppress(OSError):
            if path.is_file() and os.path.samestat(path.stat(), os.fstat(0)):
                raise DataError(f"{target}: is also standard input; choose another name")
        return
    given = Path(source).resolve()
    if not given.exists():
        return
    if path.exists() and path.samefile(given):
        raise DataError(f"{target}: is also an input, which is never overwritten; name another")
    if given in path.parents or path in given.parents:
        relation = "lies inside" if given in path.parents else "holds"
        raise DataError(f"{target}: {relation} the input {source}; write somewhere else")


def check_target(
    target: str | Path | None, inputs: Iterable[str | Path | None] = (), kind: type | None = None
) -> None:
    """Refuses, before any work, an output that could not or must not be written.

    `kind` is the class of the result: `str` for text, `Path` for a folder of several files, and
    None if it is not known yet. Inputs that are None are skipped.
    """
    inputs = list(inputs)
    if inputs.count("-") > 1:
        raise OptionError("only one of the inputs can be standard input")
    if target is None or atomic.is_standard_output(target):
        if atomic.output_is_terminal() and kind is not str:
            raise OptionError("the result is binary, not for a terminal; give -o, or pipe it on")
        return
    path = Path(target)
    folder = kind is Path or (kind is not str and _ending(target, kind) == FOLDER)
    for source in inputs:
        if source is not None:
            _check_apart(target, source)
    if folder:
        atomic.check_replaceable(target)
    elif path.is_dir() or str(target).endswith(os.sep):
        raise DataError(f"{target}: is a folder; name a file")
    elif path.exists() and not path.is_file():
        return
    parent = path.resolve().parent
    if not parent.is_dir():
        raise DataError(f"{target}: there is no folder {parent}; make it first")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise DataError(f"{target}: no permission to write in {parent}")


def check_second_target(
    target: str, first: str | None, inputs: Iterable[str | Path | None], flag: str
) -> None:
    """As `check_target`, for text that a command writes beside its result."""
    places = (
        None if place is None or atomic.is_standard_output(place) else Path(place).resolve()
        for place in (target, first)
    )
    if len(set(places)) == 1:
        raise OptionError(f"{flag} and the result cannot go to the same place")
    check_target(target, inputs, str)


def is_folder(target: str | Path | None) -> bool:
    # A Path forgets its trailing slash.
    return str(target).endswith(os.sep) or (isinstance(target, Path) and not target.suffix)


def is_dicom_file(target: str | Path | None) -> bool:
    return str(target).lower().endswith(".dcm")


def numbered_name(prefix: str, number: int, title: str) -> str:
    """A plain name, without its ending, for one of a folder's files."""
    plain = re.sub(r"[^\w.=-]+", "_", title, flags=re.ASCII).strip("_.")[:40]
    return f"{prefix}{number:02d}-{plain}"


def _write_projections(scan: ProjectionScan, target: str | Path) -> None:
    if scan.fan_beam:
        from fourdct.io.ctpd.export import gantry_for, write_ctpd

        if gantry := gantry_for(scan):
            return write_ctpd(scan, gantry, target)
    from fourdct.io.linac.rtk import write_rtk

    return write_rtk(scan, target)


def no_format(thing: object, target: str | Path | None) -> str:
    """The message for a thing that is of no kind."""
    names = ", ".join(sorted(kind.__name__ for kind in KINDS))
    way = OTHER_WAYS.get(type(thing), f"it takes one of {names}")
    return f"{target or 'standard output'}: write has no format for {type(thing).__name__}; {way}"


def write(thing: Thing, target: str | Path | None) -> None:
    """Writes by the ending of `target`, whole or not at all. None is NPZ on standard output."""
    if type(thing) not in KINDS:
        raise DataError(no_format(thing, target))
    check_target(target, kind=type(thing))
    if isinstance(thing, Image):
        thing = replace(thing, voxels=as_voxels(thing.voxels, "the result"))
    elif isinstance(thing, SliceScan):
        thing = replace(thing, pixels=as_voxels(thing.pixels, "the result"))
    elif isinstance(thing, Field):
        for values in (thing.vectors, thing.jacobian):
            if values is not None:
                check_finite(values, "the result")
    if target is None or atomic.is_standard_output(target):
        with atomic.file(None) as stream:
            write_npz(thing, stream, None)
        return
    ending = _ending(target, type(thing))
    if ending == NPZ:
        with atomic.file(target) as stream:
            write_npz(thing, stream, Path(target).resolve().parent)
    elif isinstance(thing, Signal):
        from fourdct.io.traces.load import format_trace

        atomic.write_text(format_trace(thing), target)
    elif isinstance(thing, Binning):
        from fourdct.io.tables.gating import format_weights

        atomic.write_text(format_weights(thing), target)
    elif isinstance(thing, Field):
        with atomic.file(target) as stream:
            write_field_metaimage(thing, stream)
    elif isinstance(thing, ProjectionScan):
        _write_projections(thing, target)
    elif ending == FOLDER and isinstance(thing, Image | SliceScan):
        from fourdct.io.dicom.export import write_dicom

        write_dicom(thing, target)
    elif isinstance(thing, Image):
        with atomic.file(target) as stream:
            volumes.write_volumes(thing, ending, stream)


def check_field_target(target: str | Path | None, inputs: Iterable[str | Path | None] = ()) -> None:
    known = str(target).lower().endswith((NPZ, ".mha")) or is_dicom_file(target)
    if not (known or atomic.is_standard_output(target)):
        raise OptionError(
            f"{target}: a field cannot be written with this ending; use .mha, .dcm, .npz"
        )
    check_target(target, inputs, str if is_dicom_file(target) else Field)


def write_field(field: Field, target: str | Path | None, study: "Study | None" = None) -> None:
    """Writes a field as .mha, .npz or .dcm, which refers to the two states' series in `study`."""
    if not isinstance(field, Field):
        raise DataError(f"write_field takes a Field, not the {type(field).__name__} it was given")
    check_field_target(target)
    if is_dicom_file(target) != (study is not None):
        raise OptionError("a .dcm file, and no other, needs the study that it refers to")
    if target is None or study is None:
        return write(field, target)
    if any(getattr(field, name) is None for name in ("fixed", "moving", *VOXEL_MAPS)):
        raise DataError(
            f"{field.source.name}: a .dcm file needs the two states, the Jacobian, and where the "
            "field is folded and known; take it from displacement_field, or from its .npz"
        )
    from fourdct.io.dicom.registration import write_registration

    return write_registration(field, field_annotation(field), target, study)
