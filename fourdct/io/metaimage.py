"""MetaImage (.mha, .mhd)."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.data import Image
from fourdct.errors import DataError
from fourdct.io.annotation import annotation_lines
from fourdct.io.itk import ItkFile, text_header
from fourdct.io.kinds import Fields

START = re.compile(rb"(?:[^\n=]*=[^\n]*\n)*?\s*(?:ObjectType\s*=\s*Image|NDims\s*=)")


class MetaImageFile(ItkFile):
    def __init__(self, path: Path, name: str) -> None:
        header = text_header(path, rb"(?m)^ElementDataFile")
        # ITK aborts the whole process on a large NDims.
        if not re.search(rb"(?m)^\s*NDims\s*=\s*\d\s*$", header):
            raise DataError(f"{name}: its header is cut short or damaged; copy or export it again")
        super().__init__(path, "MetaImageIO", name, header)


def write_metaimage(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    count = 3 if len(image.voxels) == 1 else 4

    def row(*values: float) -> str:
        return " ".join(map(repr, values[:count]))

    lines = [
        "ObjectType = Image",
        f"NDims = {count}",
        "BinaryData = True",
        "BinaryDataByteOrderMSB = False",
        "CompressedData = False",
        f"TransformMatrix = {' '.join(map(str, np.eye(count, dtype=int).flat))}",
        f"Offset = {row(*image.grid.origin, 0)}",
        f"ElementSpacing = {row(*image.grid.spacing, 1)}",
        *annotation_lines(annotation),
        f"DimSize = {row(*image.grid.size, len(image.voxels))}",
        f"ElementType = {'MET_SHORT' if image.voxels.dtype == np.int16 else 'MET_FLOAT'}",
        "ElementDataFile = LOCAL\n",
    ]
    stream.write("\n".join(lines).encode())
    stream.write(image.voxels.data)
