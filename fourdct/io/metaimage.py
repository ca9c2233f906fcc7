"""MetaImage (.mha, .mhd)."""

import re
from typing import BinaryIO

import numpy as np

from fourdct.data import Image
from fourdct.io.annotation import annotation_lines
from fourdct.io.kinds import Fields

START = re.compile(rb"(?:[^\n=]*=[^\n]*\n)*?\s*(?:ObjectType\s*=\s*Image|NDims\s*=)")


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
