"""MetaImage (.mha, .mhd)."""

import math
import os
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from fourdct.data import Grid, Image
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.annotation import annotation_lines
from fourdct.io.volumes.itk import ItkFile, room_in, text_header

START = re.compile(rb"(?:[^\n=]*=[^\n]*\n)*?\s*(?:ObjectType\s*=\s*Image|NDims\s*=)")
LAST_LINE = re.compile(rb"(?m)^[ \t]*ElementDataFile[ \t]*=(.*)\n?")


class MetaImageFile(ItkFile):
    def __init__(self, path: Path, name: str) -> None:
        header = text_header(path, name, LAST_LINE)
        # ITK aborts the whole process on a large NDims.
        counts = re.findall(rb"(?m)^[ \t]*NDims\b(.*)", header)
        if not counts or not all(re.fullmatch(rb"\s*=\s*\d\s*", count) for count in counts):
            raise DataError(f"{name}: its header is cut short or damaged; copy or export it again")
        super().__init__(path, "MetaImageIO", name, header)

    def room(self) -> float:
        last = LAST_LINE.search(self.header)
        place = os.fsdecode(last[1].strip()) if last else "LOCAL"
        if place.startswith("LIST") or "%" in place:
            return math.inf
        packed = bool(re.search(rb"CompressedData\s*=\s*[Tt1]", self.header))
        data = self.path if place.upper() == "LOCAL" else self.path.parent / place
        return room_in(data, self.name, packed)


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
