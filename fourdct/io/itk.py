"""Reading through SimpleITK, which is slow to import and prints its own errors."""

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
from fourdct.io.orientation import Orientation, degrees_off_axis

LONGEST_HEADER_BYTES = 1 << 20


def text_header(path: Path, end: bytes) -> bytes:
    """The start of a file, up to the pattern that ends its header."""
    with path.open("rb") as stream:
        return re.split(end, stream.read(LONGEST_HEADER_BYTES), maxsplit=1)[0]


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

        self.name, self.header = name, header
        self.reader = SimpleITK.ImageFileReader()
        self.reader.SetImageIO(image_io)
        self.reader.SetFileName(str(path))
        self._run(self.reader.ReadImageInformation, "its header is cut short or damaged")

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

        image = self._run(self.reader.Execute, "its voxels are cut short, damaged or missing")
        values = SimpleITK.GetArrayFromImage(image)
        return np.moveaxis(values, -1, 0) if image.GetNumberOfComponentsPerPixel() > 1 else values
