"""Reading through SimpleITK, which is slow to import and prints its own errors."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data import Grid
from fourdct.errors import DataError
from fourdct.io.volumes.orientation import Orientation, degrees_off_axis
from fourdct.io.volumes.voxels import BEST_DEFLATE_RATIO, check_count

LONGEST_HEADER_BYTES = 1 << 20


def text_header(path: Path, name: str, end: re.Pattern[bytes]) -> bytes:
    """The start of a file, through the pattern that ends its header."""
    with path.open("rb") as stream:
        head = stream.read(LONGEST_HEADER_BYTES + 1)
    last = end.search(head)
    if len(header := head[: last.end()] if last else head) > LONGEST_HEADER_BYTES:
        raise DataError(f"{name}: its header is damaged, or longer than the limit of 1 MiB")
    return header


def room_in(path: Path, name: str, packed: bool) -> int:
    """The most values that a file of voxels could hold. ITK allocates before it looks."""
    if not os.path.isfile(path):
        raise DataError(f"{name}: its voxels should be in {path.name[:100]!r}, which is missing")
    return path.stat().st_size * (BEST_DEFLATE_RATIO if packed else 1)


@contextmanager
def silenced() -> Iterator[None]:
    """Drops what C libraries print to standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


class ItkFile:
    """A file whose header has been read by the named ITK ImageIO, whatever its ending."""

    components_are_volumes = False

    def __init__(self, path: Path, image_io: str, name: str, header: bytes = b"") -> None:
        import SimpleITK

        self.path, self.name, self.header = path, name, header
        self.reader = SimpleITK.ImageFileReader()
        self.reader.SetImageIO(image_io)
        self.reader.SetFileName(str(path))
        self._run(self.reader.ReadImageInformation, "its header is cut short or damaged")
        check_count(self.reader.GetSize(), name)
        if not all(self.reader.GetSize()):
            raise DataError(f"{name}: holds no voxels")

    def room(self) -> float:
        """The most values that there can be, if the format tells."""
        return math.inf

    def _run(self, step: Any, failure: str) -> Any:
        try:
            with silenced():
                return step()
        except RuntimeError as error:
            raise DataError(f"{self.name}: {failure}; copy or export it again") from error

    def geometry(self) -> tuple[Grid, Orientation]:
        reader = self.reader
        count, components = reader.GetDimension(), reader.GetNumberOfComponents()
        if count not in (3, 4):
            raise DataError(f"{self.name}: has {count} dimensions; an image needs 3 or 4")
        if components > 1 and not (self.components_are_volumes and count == 3):
            raise DataError(
                f"{self.name}: has {components} values a voxel; an image needs one, "
                "with its volumes along a fourth axis"
            )
        directions = np.reshape(reader.GetDirection(), (count, count))[:3, :3].T
        orientation = Orientation.nearest(directions)
        if orientation is None:
            raise DataError(
                f"{self.name}: its axes are oblique, by {degrees_off_axis(directions):.2g} degrees;"
                " resample it along the patient's axes first"
            )
        try:
            parts = reader.GetSize(), reader.GetSpacing(), reader.GetOrigin()
            return orientation.grid(*(part[:3] for part in parts)), orientation
        except ValueError as error:
            raise DataError(f"{self.name}: {error}") from error

    def values(self) -> np.ndarray:
        import SimpleITK

        sizes = *self.reader.GetSize(), self.reader.GetNumberOfComponents()
        check_count(sizes, self.name)
        if math.prod(sizes) > self.room():
            raise DataError(f"{self.name}: its voxels are cut short; copy or export it again")
        image = self._run(self.reader.Execute, "its voxels are cut short, damaged or missing")
        values = SimpleITK.GetArrayFromImage(image)
        return np.moveaxis(values, -1, 0) if image.GetNumberOfComponentsPerPixel() > 1 else values
