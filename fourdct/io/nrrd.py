"""NRRD (.nrrd, .nhdr)."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.data import Image
from fourdct.io.annotation import annotation_lines
from fourdct.io.itk import ItkFile, text_header
from fourdct.io.kinds import Fields

MAGIC = b"NRRD000"


class NrrdFile(ItkFile):
    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, "NrrdImageIO", name, text_header(path, rb"\n\r?\n"))
        # ITK reads an axis that lists volumes as the components of each voxel.
        self.components_are_volumes = bool(re.search(rb"(?m)^kinds:.*\blist\b", self.header))


def _vector(values: Iterable[float]) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"


def write_nrrd(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    count = 3 if len(image.voxels) == 1 else 4
    steps = np.diag([*image.grid.spacing, 1][:count])
    lines = [
        "NRRD0004",
        f"type: {'short' if image.voxels.dtype == np.int16 else 'float'}",
        f"dimension: {count}",
        # NRRD has no name for LPS with a fourth axis; ITK takes an unnamed space to be that.
        "space: left-posterior-superior" if count == 3 else "space dimension: 4",
        f"sizes: {' '.join(map(str, [*image.grid.size, len(image.voxels)][:count]))}",
        f"space directions: {' '.join(map(_vector, steps))}",
        f"kinds:{' domain' * count}",
        "endian: little",
        "encoding: raw",
        f"space origin: {_vector([*image.grid.origin, 0][:count])}",
        *annotation_lines(annotation, ":="),
        "\n",
    ]
    stream.write("\n".join(lines).encode())
    stream.write(image.voxels.data)
