"""Lets a public function take a path or a SimpleITK image wherever it takes an object.

What an argument may be is read from its annotation, so the methods need not know of files.
"""

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from fourdct.data import Grid, Image, Moments, Motion, Points, Structure
from fourdct.errors import DataError
from fourdct.io.npz.archive import KINDS
from fourdct.io.reading import read_as, read_grid
from fourdct.io.volumes.itk_images import from_sitk, is_sitk

IN_FILES = (*KINDS, Grid, Moments, Points, Structure)
TARGETS = Sequence[Structure | Image]


class KindError(TypeError, DataError):
    """An argument of the wrong type. Release 0.1.0 raised DataError for some of them."""


def taking_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(function)
    wanted = {name: _members(each.annotation) for name, each in signature.parameters.items()}

    @functools.wraps(function)
    def public(*positional: Any, **named: Any) -> Any:
        try:
            bound = signature.bind(*positional, **named)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        for name, value in bound.arguments.items():
            label = f"{function.__name__}: `{name}`"
            bound.arguments[name] = _as_one_of(wanted[name], value, label, bound.arguments)
        return function(*bound.args, **bound.kwargs)

    public.__module__ = "fourdct"  # Where pickle finds it again.
    return public


def _members(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _as_one_of(members: tuple[Any, ...], value: Any, label: str, earlier: dict[str, Any]) -> Any:
    kinds = tuple(member for member in members if member in IN_FILES)
    others = [member for member in members if member not in (*kinds, NoneType, str, Path)]
    is_path = isinstance(value, str | os.PathLike)
    if isinstance(value, kinds) or (value is None and NoneType in members):
        return value
    if not kinds:
        if is_path and str not in members and others and all(map(_is_no_text, others)):
            listed = " or ".join(each.__name__ for each in others)
            raise KindError(f"{label} takes {listed}, not {type(value).__name__}")
        if others or isinstance(value, str) or (is_path and Path in members):
            return value
    elif is_path:
        if Path in members:
            return value
        if value != "-" and not Path(value).exists():
            raise DataError(f"{value}: no such file or folder; {label} takes a str for a path")
        return _read(value, kinds, earlier)
    elif Image in kinds and is_sitk(value):
        return from_sitk(value)
    elif Grid in kinds and (is_sitk(value) or isinstance(value, Image)):
        return (from_sitk(value) if is_sitk(value) else value).grid
    elif TARGETS in members and isinstance(value, list | tuple) and any(map(_is_unread, value)):
        return [_as_one_of((Structure, Image), one, label, earlier) for one in value]
    elif others and isinstance(value, Iterable) and not isinstance(value, Mapping):
        return value
    names = [kind.__name__ for kind in kinds] + ["numbers or a list"] * bool(others)
    takes = f"{' or '.join(names)}, or the path of one" if kinds else "a str"
    raise KindError(f"{label} takes {takes}, not {type(value).__name__}")


def _is_no_text(member: Any) -> bool:
    is_own = isinstance(member, type) and member.__module__.startswith("fourdct")
    return is_own or member in (int, float, Sequence[Structure])


def _is_unread(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or is_sitk(value)


def _study_for(arguments: dict[str, Any]) -> Any:
    """What a structure set must share its frame of reference with, and may tell its state by."""
    from fourdct.api.patient import Patient
    from fourdct.io.dicom.study import read_study

    shown, scan = arguments.get("what"), arguments.get("scan")
    motion = shown if isinstance(shown, Motion) else arguments.get("motion")
    if isinstance(motion, Motion):
        return Patient(motion, (), scan if isinstance(scan, str | Path) else None).study
    return read_study([], shown) if isinstance(shown, Image) else None


def _read(given: Any, kinds: tuple[type, ...], arguments: dict[str, Any]) -> Any:
    from fourdct.api.patient import study_if_dicom
    from fourdct.io.dicom.structure_set import read_structures
    from fourdct.io.linked import check_not_mirrored
    from fourdct.io.movable import PointTable, StructureSet, read_movable
    from fourdct.io.tables.moments import read_moments
    from fourdct.io.tables.paths import read_points

    if kinds == (Grid,):
        return read_grid(given)
    if kinds == (Moments,):
        return read_moments(Path(given))
    if kinds == (Structure,):
        grid = arguments.get("grid")
        study = study_if_dicom(grid) if isinstance(grid, str | Path) else None
        return read_structures(given, (), study)
    if kinds == (Points,):
        return read_points(Path(given), strict=True)
    if Structure not in kinds:
        stored: Any = [kind for kind in kinds if kind in KINDS]
        thing = read_as(given, *stored)
        if isinstance(thing, Motion):
            check_not_mirrored(thing)
        return thing
    found = read_movable(given)
    if isinstance(found, PointTable):
        return read_points(found.content, name=found.name, strict=True)
    if isinstance(found, StructureSet):
        return read_structures(given, [None], _study_for(arguments))[0]
    return found[0]
