"""NRRD (.nrrd, .nhdr), and 3D Slicer's sequences (.seq.nrrd)."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote

import numpy as np

from fourdct.data import Grid, Image
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields, as_numbers
from fourdct.io.volumes.annotation import annotation_lines
from fourdct.io.volumes.nrrd_axes import Axes, read_axes
from fourdct.io.volumes.stored_voxels import StoredVoxels, data_files
from fourdct.io.volumes.text_header import TextHeader, header_bytes, lines_of
from fourdct.io.volumes.volume_file import VolumeFile, check_dimensions

BLANK_LINE = re.compile(rb"\n[ \t]*\r*\n|\r\r(?!\n)")
DATA_FILE = r"data\s*file\s*(?::(?!=)|=)"
MOST_AXES = 16
DISPLACEMENTS = "1006"
"""NIfTI's intent code, which ITK and 3D Slicer carry over."""
TYPE_NAMES = {
    "i1": "signed char, int8",
    "u1": "uchar, unsigned char, uint8",
    "i2": "short, short int, signed short, signed short int, int16",
    "u2": "ushort, unsigned short, unsigned short int, uint16",
    "i4": "int, signed int, int32",
    "u4": "uint, unsigned int, uint32",
    "i8": "longlong, long long, long long int, signed long long, signed long long int, int64",
    "u8": "ulonglong, unsigned long long, unsigned long long int, uint64",
    "f4": "float, float32",
    "f8": "double, float64",
}
TYPES = {name: code for code, names in TYPE_NAMES.items() for name in names.split(", ")}
ENCODINGS = {name: name for name in ("raw", "gzip", "bzip2", "text", "hex")}
ENCODINGS |= {"gz": "gzip", "bz2": "bzip2", "txt": "text", "ascii": "text"}


def is_nrrd(head: bytes) -> bool:
    return any(line.upper().startswith("NRRD000") for line in lines_of(head)[:1])


def _end_of_header(head: bytes) -> int | None:
    """A blank line ends the header only if the voxels are in the same file."""
    if any(re.match(DATA_FILE, line, re.IGNORECASE) for line in lines_of(head)):
        return None
    found = BLANK_LINE.search(head, len(head) - len(head.lstrip()))
    return found.end() if found else None


def open_nrrd(path: Path, name: str) -> VolumeFile:
    header = TextHeader(header_bytes(path, name, _end_of_header), name)
    (count,) = header.whole_numbers(1, "dimension")
    if not 0 < count <= MOST_AXES:
        raise header.damaged(f"its dimension is {count}")
    sizes = header.whole_numbers(count, "sizes")
    check_dimensions(sizes, count, name)
    stored = _stored(header, path, sizes)
    axes, annotation = read_axes(header, sizes), header.annotation
    # ITK calls any space of three axes LPS, also RTK's. It gives none of four axes a name.
    displacements = count == 5 or header.text("intent_code:=") == DISPLACEMENTS
    return VolumeFile(
        stored,
        axes.placement,
        axes.space,
        axes.component,
        annotation=annotation,
        notes=[] if annotation else axes.notes,
        vectors_to_lps=axes.vectors_to_lps if displacements else None,
        names=_sequence_names(header, axes, sizes),
    )


def _stored(header: TextHeader, path: Path, sizes: tuple[int, ...]) -> StoredVoxels:
    name, place = header.name, header.value(str, "data file")
    if place is None and header.length == path.stat().st_size:
        raise DataError(f"{name}: is cut short, or its header lacks a data file")
    kind, packing, endian = map(header.text, ("type", "encoding", "endian"))
    if (code := TYPES.get(kind.removesuffix("_t"))) is None:
        raise DataError(f"{name}: its voxels are not of a known type ({kind[:40]!r})")
    if (encoding := ENCODINGS.get(packing)) is None:
        raise header.damaged(f"its encoding, {packing[:40]!r}, is none of {', '.join(ENCODINGS)}")
    if endian not in ("little", "big") and (endian or (code[1] != "1" and encoding != "text")):
        raise header.damaged(f"it needs little or big for endian, not {endian[:40]!r}")
    paths, start = [path], header.length
    if place is not None:
        paths, start = data_files(path, place, header.lines_below(DATA_FILE), sizes[-1], name), 0
    lines, skip = (
        header.whole_numbers(1, key)[0] if header.text(key) else 0
        for key in ("line skip", "byte skip")
    )
    dtype = np.dtype(code).newbyteorder(">" if endian == "big" else "<")
    stored = StoredVoxels(name, paths, sizes, dtype, encoding, start, skip, lines)
    return replace(stored, encoding="raw") if stored.was_unpacked() else stored


def _sequence_names(header: TextHeader, axes: Axes, sizes: tuple[int, ...]) -> Fields:
    """The index of a 3D Slicer sequence, if it is in words or is a phase in percent."""
    for axis in sorted(set(range(len(sizes))) - {*axes.space, axes.component}):
        values = (header.value(str, f"axis {axis} index values:=") or "").split()
        if len(values) != sizes[axis]:
            continue
        if header.text(f"axis {axis} index type:=") == "text":
            return {"labels": tuple(map(unquote, values))}
        title = [word for key in ("labels", "units") for word in header.words(key)[axis : axis + 1]]
        with suppress(ValueError):
            phases = as_numbers(values)
            if title == ["phase", "%"] and (np.diff([-1e-9, *phases, 100]) > 0).all():
                return {"phases": phases}
    return {}


def _vector(values: Iterable[float]) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"


def _space_lines(grid: Grid, dimensions: int, more_directions: str = "") -> list[str]:
    steps = np.diag([*grid.spacing, 1][:dimensions])
    return [
        # NRRD has no name for LPS with a fourth axis; ITK takes an unnamed space to be that.
        "space: left-posterior-superior" if dimensions == 3 else "space dimension: 4",
        f"space directions: {' '.join(map(_vector, steps))}{more_directions}",
        f"space origin: {_vector([*grid.origin, 0][:dimensions])}",
    ]


def _write(image: Image, count: int, axes: list[str], annotation: Fields, stream: BinaryIO) -> None:
    lines = [
        "NRRD0004",
        f"type: {'short' if image.voxels.dtype == np.int16 else 'float'}",
        f"dimension: {count}",
        f"sizes: {' '.join(map(str, [*image.grid.size, len(image.voxels)][:count]))}",
        "endian: little",
        "encoding: raw",
        *axes,
        *annotation_lines(annotation, ":="),
        "\n",
    ]
    stream.write("\n".join(lines).encode())
    stream.write(image.voxels.data)


def write_nrrd(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    count = 3 if len(image.voxels) == 1 else 4
    axes = [*_space_lines(image.grid, count), f"kinds:{' domain' * count}"]
    _write(image, count, axes, annotation, stream)


def write_sequence(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    """Writes a volume sequence, as the Sequences page of 3D Slicer's developer guide specifies."""
    title, unit, kind = "frame", "", "numeric"
    values = [str(index) for index in range(len(image.voxels))]
    # Slicer finds a volume by its index value, so no two may share one.
    if len(set(image.names)) == len(values) and all(image.names):
        if image.labels:
            title, kind = "state", "text"
            values = [quote(label, "", errors="replace") for label in image.labels]
        elif image.phases:
            title, unit, values = "phase", "%", [f"{phase:g}" for phase in image.phases]
    node = "LabelMapVolume" if image.units == "mask" else "ScalarVolume"
    axes = [
        *_space_lines(image.grid, 3, " none"),
        "kinds: domain domain domain list",
        f'labels: "" "" "" "{title}"',
        f'units: "" "" "" "{unit}"',
        f"DataNodeClassName:=vtkMRML{node}Node",
        f"axis 3 index type:={kind}",
        f"axis 3 index values:={' '.join(values)}",
    ]
    _write(image, 4, axes, annotation, stream)
