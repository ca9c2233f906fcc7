"""MetaImage (.mha, .mhd)."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from fourdct.data import Grid, Image
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.annotation import annotation_lines
from fourdct.io.volumes.orientation import Orientation, Placement
from fourdct.io.volumes.stored_voxels import StoredVoxels, data_files
from fourdct.io.volumes.text_header import TextHeader, header_bytes, lines_of
from fourdct.io.volumes.volume_file import VolumeFile, check_dimensions, unstated
from fourdct.progress import log

TELLING_FIELD = re.compile(r"ObjectType\s*[=:]\s*Image|(?:NDims|DimSize)\s*[=:]", re.IGNORECASE)
ATTACHED = re.compile(rb"ElementDataFile[ \t]*[=:][ \t]*LOCAL[ \t]*(?:\r*\n|\r)", re.IGNORECASE)
TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "long": "i4", "ulong": "u4", "long_long": "i8", "ulong_long": "u8", "float": "f4",
    "double": "f8", "ascii_char": "i1",
}  # fmt: skip
FLAGS = dict.fromkeys(("true", "t", "yes", "1"), True)
FLAGS |= dict.fromkeys(("false", "f", "no", "0"), False)
MOST_AXES = 10
ORIGIN = ("Offset", "Origin", "Position")
MATRIX = ("TransformMatrix", "Rotation", "Orientation")


def is_metaimage(head: bytes) -> bool:
    return any(map(TELLING_FIELD.match, lines_of(head)))


def _end_of_header(head: bytes) -> int | None:
    found = ATTACHED.search(head)
    if found and b"\n" not in head[: found.start()] and b"\r" in found[0]:
        return found.start() + found[0].index(b"\r") + 1  # Any line feed after it is a voxel's.
    return found.end() if found else None


class MetaImageHeader(TextHeader):
    """Of an image, or of a stack of views, in any number of dimensions."""

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(header_bytes(path, name, _end_of_header), name)
        self.path = path
        (count,) = self.whole_numbers(1, "NDims")
        if not 0 < count <= MOST_AXES:
            raise self.damaged(f"NDims is {count}")
        self.sizes = self.whole_numbers(count, "DimSize", spare="1")
        self.channels = int(self.number("ElementNumberOfChannels", 1))
        spacing = self.numbers(count, "ElementSpacing", spare="1")
        spacing = self.numbers(count, "ElementSize") if spacing is None else spacing
        origin, matrix = self.numbers(count, *ORIGIN, spare="0"), self.numbers(count**2, *MATRIX)
        self.notes = unstated(spacing=spacing, origin=origin, orientation=matrix)
        mm = self.millimetres(self.text("DistanceUnits"))
        self.spacing = mm * (np.ones(count) if spacing is None else spacing)
        self.origin = mm * (np.zeros(count) if origin is None else origin)
        self.directions = np.eye(count) if matrix is None else matrix.reshape(count, count)
        slope = self.number("ElementToIntensityFunctionSlope", 1)
        self.rescale = slope or 1, self.number("ElementToIntensityFunctionOffset", 0)

    def number(self, key: str, default: float) -> float:
        values = self.numbers(1, key)
        return default if values is None else values.item()

    def flag(self, *keys: str) -> bool | None:
        def parse(text: str) -> bool:
            if (word := re.split(r"\W", text.lower())[0]) not in FLAGS:
                raise self.damaged(f"it needs True or False for {keys[0]}, not {text[:40]!r}")
            return FLAGS[word]

        return self.value(parse, *keys)

    def stored(self, noun: str = "voxels") -> StoredVoxels:
        place = self.value(str, "ElementDataFile")
        if place is None or (place.upper() == "LOCAL" and self.length == self.path.stat().st_size):
            raise DataError(f"{self.name}: is cut short, or its header lacks ElementDataFile")
        kind = self.text("ElementType")
        if (code := TYPES.get(kind.removeprefix("met_").removesuffix("_array"))) is None:
            raise DataError(f"{self.name}: its {noun} are not of a known type ({kind[:40]!r})")
        order = ">" if self.flag("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
        encoding = "text" if self.flag("BinaryData") is False else "raw"
        encoding = "gzip" if self.flag("CompressedData") else encoding
        paths, start = [self.path], self.length
        if place.upper() != "LOCAL":
            below, start = self.lines_below("ElementDataFile"), 0
            paths = data_files(self.path, place, below, self.sizes[-1], self.name, noun)
        if (skipped := int(self.number("HeaderSize", 0))) > paths[0].stat().st_size:
            raise DataError(f"{self.name}: its HeaderSize is beyond the end of its {noun}")
        start, skip = (skipped, 0) if skipped > 0 else (start, max(skipped, -1))
        sizes = (self.channels,) * (self.channels > 1) + self.sizes
        dtype = np.dtype(order + code)
        return StoredVoxels(self.name, paths, sizes, dtype, encoding, start, skip, noun=noun)


def open_metaimage(path: Path, name: str) -> VolumeFile:
    header = MetaImageHeader(path, name)
    check_dimensions((header.channels, *header.sizes), len(header.sizes), name)
    directions = header.directions[:3, :3]
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    steps = directions / np.where(lengths, lengths, 1) * header.spacing[:3, None]
    placement = Placement(header.sizes[:3], steps, header.origin[:3])
    first = int(header.channels > 1)
    file = VolumeFile(
        header.stored(),
        placement,
        space_axes=(first, first + 1, first + 2),
        component_axis=0 if first else None,
        rescale=header.rescale,
        annotation=header.annotation,
        notes=header.notes,
    )
    _warn_of_other_letters(
        header.text("AnatomicalOrientation").upper(), placement.orientation, name
    )
    return file


def _warn_of_other_letters(stated: str, orientation: Orientation | None, name: str) -> None:
    """MetaImage's letters say where each axis starts, but people also type where it ends."""
    if orientation is None or not re.fullmatch("[RLAPSI]{3}", stated):
        return
    pairs = zip(orientation.axes, orientation.signs, strict=True)
    if (used := "".join(("RL", "AP", "IS")[axis][sign < 0] for axis, sign in pairs)) != stated:
        log.warning(
            "%s: its AnatomicalOrientation is %s, but it is read as ITK reads it, by its "
            "TransformMatrix alone, as %s; check left, front and head",
            *(name, stated, used),
        )


def write_metaimage(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    stream.write(metaimage_header(image.grid, len(image.voxels), image.voxels.dtype, annotation))
    stream.write(image.voxels.data)


def metaimage_header(
    grid: Grid, volumes: int, dtype: DTypeLike, annotation: Fields, channels: int = 1
) -> bytes:
    count = 3 if volumes == 1 else 4

    def row(*values: float) -> str:
        return " ".join(map(repr, values[:count]))

    lines = [
        "ObjectType = Image",
        f"NDims = {count}",
        "BinaryData = True",
        "BinaryDataByteOrderMSB = False",
        "CompressedData = False",
        f"TransformMatrix = {' '.join(map(str, np.eye(count, dtype=int).flat))}",
        f"Offset = {row(*grid.origin, 0)}",
        f"ElementSpacing = {row(*grid.spacing, 1)}",
        *annotation_lines(annotation),
        f"DimSize = {row(*grid.size, volumes)}",
        *([f"ElementNumberOfChannels = {channels}"] if channels > 1 else []),
        f"ElementType = {'MET_SHORT' if dtype == np.int16 else 'MET_FLOAT'}",
        "ElementDataFile = LOCAL\n",
    ]
    return "\n".join(lines).encode()
