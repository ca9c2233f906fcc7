"""What each axis of a NRRD file is, and where its voxels lie in LPS mm."""

import re
from dataclasses import dataclass

import numpy as np

from fourdct.errors import DataError
from fourdct.io.volumes.orientation import RAS_TO_LPS, Placement
from fourdct.io.volumes.text_header import TextHeader
from fourdct.io.volumes.volume_file import unstated

SIGNS_TO_LPS = {
    **dict.fromkeys(("ras", "rightanteriorsuperior"), RAS_TO_LPS),
    **dict.fromkeys(("las", "leftanteriorsuperior"), np.array([1, -1, 1])),
    **dict.fromkeys(("lps", "leftposteriorsuperior"), np.array([1, 1, 1])),
}
NOT_OF_THE_PATIENT = ("", "scannerxyz", "3drighthanded")
UNKNOWN_KINDS = ("???", "none")
SPACE_KINDS = ("domain", "space", *UNKNOWN_KINDS)
VOLUME_KINDS = ("list", "time", *SPACE_KINDS)


@dataclass(frozen=True, eq=False)
class Axes:
    placement: Placement
    space: list[int]
    component: int | None
    vectors_to_lps: np.ndarray | None
    """None unless the file names a space of the patient's."""
    notes: list[str]


def read_axes(header: TextHeader, sizes: tuple[int, ...]) -> Axes:
    kinds = _for_each_axis(header, "kinds", len(sizes), "???")
    signs, dimensions = _space(header)
    vectors = _vectors(header, "space directions", len(sizes), dimensions)
    if vectors:
        space = [axis for axis, step in enumerate(vectors) if step and any(step[:3])]
    else:
        space = [axis for axis, kind in enumerate(kinds) if kind in SPACE_KINDS][:3]
    if len(space) != 3:
        raise DataError(f"{header.name}: has {len(space)} dimensions in space; an image needs 3")
    components = [
        axis
        for axis, kind in enumerate(kinds)
        if axis not in space
        and sizes[axis] > 1
        and (kind not in VOLUME_KINDS or (kind in UNKNOWN_KINDS and (axis, sizes[0]) == (0, 3)))
    ]
    if len(components) > 1:
        raise header.damaged("it has several axes of components")
    units = header.words("space units")[:3]
    mm = np.resize([header.millimetres(unit) for unit in units or [""]], 3)
    if len(units) == 2 or (len(set(mm)) > 1 and not vectors):
        raise header.damaged("it needs three space units, with space directions")
    corner = _vectors(header, "space origin", 1, dimensions)
    origin = mm * corner[0][:3] if corner and corner[0] else None
    if vectors:
        steps = mm * np.array([vectors[axis][:3] for axis in space])
        notes = unstated(origin=origin, orientation=signs)
    else:
        steps, origin, notes = _along_own_axes(header, sizes, space, mm, origin)
    to_lps = np.ones(3) if signs is None else signs
    origin = np.zeros(3) if origin is None else origin * to_lps + 0.0
    placement = Placement(tuple(sizes[axis] for axis in space), steps * to_lps, origin)
    frame = np.eye(3)
    if dimensions == 3 and all(basis := _vectors(header, "measurement frame", 3, 3)) and basis:
        frame = np.transpose(basis)
    vectors_to_lps = None if signs is None else (signs * mm)[:, None] * frame
    return Axes(placement, space, next(iter(components), None), vectors_to_lps, notes)


def _space(header: TextHeader) -> tuple[np.ndarray | None, int]:
    """The signs that turn its coordinates to LPS, if it says; and how many a point has."""
    stated = re.sub(r"[ _-]", "", header.text("space"))
    name = re.sub(r"time$|(?<=^[rl][ap]s)t$", "", stated)
    if name not in (*SIGNS_TO_LPS, *NOT_OF_THE_PATIENT):
        raise DataError(
            f"{header.name}: its space, {header.text('space')[:40]!r}, does not say which side is "
            "the patient's left; use LPS, RAS or LAS"
        )
    dimensions = 3 if name == stated else 4
    if not stated and header.text("space dimension"):
        (dimensions,) = header.whole_numbers(1, "space dimension")
    if dimensions < 3:
        raise DataError(f"{header.name}: has {dimensions} dimensions in space; an image needs 3")
    return SIGNS_TO_LPS.get(name), dimensions


def _for_each_axis(header: TextHeader, key: str, count: int, default: str) -> list[str]:
    words = header.words(key) or [default] * count
    if len(words) != count:
        raise header.damaged(f"it needs {count} {key}, and has {len(words)}")
    return words


def _vectors(header: TextHeader, key: str, count: int, length: int) -> list[list[float]]:
    """Each is empty where the header has "none". There are none if it lacks the field."""
    text = header.text(key)
    parts = re.findall(r"\([^()]*\)|none", text) or [text] * bool(text)
    if parts and len(parts) != count:
        raise header.damaged(f"it needs {count} vectors for {key}, and has {len(parts)}")
    unknown = re.compile(r"none|\((\s*nan\s*,?)+\)")
    return [[] if unknown.fullmatch(p) else header.parse_numbers(p, length, key) for p in parts]


def _along_own_axes(
    header: TextHeader,
    sizes: tuple[int, ...],
    space: list[int],
    mm: np.ndarray,
    origin: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """The steps, origin and notes of a file without space directions."""

    def of_space(key: str, default: str) -> list[str]:
        words = header.text(key).split()
        if len(words) != len(sizes):
            words = _for_each_axis(header, key, len(sizes), default)
        return [words[axis].strip('",') for axis in space]

    def lengths(key: str) -> np.ndarray | None:
        if set(words := of_space(key, "nan")) == {"nan"}:
            return None
        return mm * header.parse_numbers(" ".join(words), 3, key)

    if any(units := of_space("units", "")):
        mm = np.array([header.millimetres(unit) for unit in units])
    spacings, least, most = map(lengths, ("spacings", "axis mins", "axis maxs"))
    centring = of_space("centers" if header.text("centers") else "centerings", "cell")
    on_nodes = np.array(centring) == "node"
    if spacings is None and least is not None and most is not None:
        spacings = (most - least) / np.maximum(np.take(sizes, space) - on_nodes, 1)
    steps = np.ones(3) if spacings is None else spacings
    if origin is None and least is not None:
        origin = least + np.where(on_nodes, 0, steps / 2)
    return np.diag(steps), origin, unstated(spacing=spacings, origin=origin, orientation=None)
