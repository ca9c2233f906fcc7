"""NRRD (.nrrd, .nhdr)."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.data import Image
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.annotation import annotation_lines
from fourdct.io.volumes.itk import ItkFile, room_in, text_header

MAGIC = b"NRRD000"
BLANK_LINE = re.compile(rb"\n\r?\n")
LONGEST_FIELD, FREE_TEXT = 700, re.compile(rb"#|content: |[\w .-]{1,200}:=")


class NrrdFile(ItkFile):
    def __init__(self, path: Path, name: str) -> None:
        header = text_header(path, name, BLANK_LINE)
        # ITK quotes a field that it cannot parse into a buffer of fixed size, and crashes.
        lines = header.splitlines()
        if any(len(line) > LONGEST_FIELD and not FREE_TEXT.match(line) for line in lines):
            raise DataError(f"{name}: its header is cut short or damaged; copy or export it again")
        super().__init__(path, "NrrdImageIO", name, header)
        # ITK reads an axis that lists volumes as the components of each voxel.
        self.components_are_volumes = bool(re.search(rb"(?m)^kinds:.*\blist\b", self.header))

    def room(self) -> float:
        apart = re.search(rb"(?mi)^data ?file: (.*)", self.header)
        place = os.fsdecode(apart[1].strip()) if apart else self.path.name
        if apart and (place.startswith("LIST") or "%" in place):
            return math.inf
        packed = not re.search(rb"(?mi)^encoding: +raw", self.header)
        return room_in(self.path.parent / place, self.name, packed)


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
