"""Views that lie one after another in a file."""

import math
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from fourdct.data import Geometry, ProjectionScan
from fourdct.data.projections import telling_rows
from fourdct.errors import DataError
from fourdct.progress import progress

LONGEST_SIDE = 8192
"""Pixels: twice what the largest flat panels have."""
MOST_VIEWS = 2_000_000
"""A low-pitch spiral of two minutes, at 4,000 views a second, has a quarter of this."""
FINEST_PITCH_MM, LARGEST_MM = 0.005, 1e5


def check_size(columns: int, rows: int, name: str, what: str = "views") -> None:
    if not (0 < columns <= LONGEST_SIDE and 0 < rows <= LONGEST_SIDE):
        raise DataError(
            f"{name}: claims {what} of {columns:.6g} x {rows:.6g} pixels; "
            f"a side has 1 to {LONGEST_SIDE}"
        )


def check_view_count(count: int, name: str) -> None:
    if count > MOST_VIEWS:
        raise DataError(f"{name}: claims {count:.6g} views; the limit is {MOST_VIEWS:,}")


def check_scale(geometry: Geometry, name: str) -> None:
    """Refuses lengths that no scanner has, since work and memory follow their ratios."""
    lengths = geometry.sources, geometry.origins, geometry.corners, geometry.pitch, geometry.radius
    largest = max(np.abs(values).max() for values in lengths)
    if min(geometry.pitch) < FINEST_PITCH_MM or largest > LARGEST_MM:
        raise DataError(
            f"{name}: pixels of {min(geometry.pitch):g} mm and distances of up to {largest:g} mm "
            "are not a scanner's; check their units"
        )


def check_view(view: np.ndarray, index: int, name: str) -> None:
    # The extremes show any NaN or infinity, without a mask.
    if not (math.isfinite(view.min()) and math.isfinite(view.max())):
        raise DataError(
            f"{name}: view {index} (from 0) has NaN or infinite pixels; mend or drop it"
        )


def checked_views(scan: ProjectionScan) -> Iterator[np.ndarray]:
    """Yields the views in order for writing, and refuses one that is not finite."""
    views = (view for batch in scan.batches() for view in batch)
    for index, view in enumerate(progress(views, "writing views", len(scan.geometry))):
        check_view(view, index, scan.source.name)
        yield view


def write_views(scan: ProjectionScan, stream: IO[bytes]) -> None:
    for view in checked_views(scan):
        stream.write(np.ascontiguousarray(view, "<f4").view(np.uint8).data)


class StoredViews:
    """Views in an open file. They are read, since mapped pages would count as memory in use."""

    def __init__(
        self, file: IO[bytes], start: int, shape: tuple[int, ...], dtype: np.dtype, name: str
    ) -> None:
        """Takes over `file`, whose pixels begin at the byte `start`."""
        weakref.finalize(self, file.close)
        count, rows, columns = shape
        self.file, self.start, self.shape, self.dtype, self.name = file, start, shape, dtype, name
        whole = (os.fstat(file.fileno()).st_size - start) // (rows * columns * dtype.itemsize)
        if whole < count:
            raise self._cut_short(max(whole, 0))

    @classmethod
    def spooled(
        cls, chunks: Iterable[bytes], shape: tuple[int, ...], dtype: np.dtype, name: str
    ) -> "StoredViews":
        """Keeps what can only be read in order in a nameless temporary file."""
        count, rows, columns = shape
        check_size(columns, rows, name)
        check_view_count(count, name)
        file = tempfile.TemporaryFile(prefix="fourdct-", buffering=0)  # noqa: SIM115
        try:
            for chunk in chunks:
                _spool(chunk, file, name)
        except BaseException:
            file.close()
            raise
        return cls(file, 0, shape, dtype, name)

    def read(self, indices: np.ndarray) -> np.ndarray:
        """(view, row, column): finite float32."""
        views = np.empty((len(indices), *self.shape[1:]), np.float32)
        stored = None if self.dtype == views.dtype else np.empty(self.shape[1:], self.dtype)
        for view, given in zip(views, indices, strict=True):
            index = range(self.shape[0])[given]
            self._fill(view if stored is None else stored, index, 0)
            if stored is not None:
                with np.errstate(over="ignore"):
                    view[:] = stored
            check_view(view, index, self.name)
        return views

    def excerpts(self) -> Iterator[bytes]:
        count, rows, columns = self.shape
        for index in range(count):
            span = telling_rows(index, count, rows)
            part = np.empty((span.stop - span.start, columns), self.dtype)
            self._fill(part, index, span.start)
            yield part.tobytes()

    def _fill(self, target: np.ndarray, view: int, row: int) -> None:
        at = self.start + (view * self.shape[1] + row) * self.shape[2] * self.dtype.itemsize
        if os.preadv(self.file.fileno(), [target.view(np.uint8).data], at) != target.nbytes:
            raise self._cut_short(view)

    def _cut_short(self, whole: int) -> DataError:
        return DataError(
            f"{self.name}: is cut short after {whole} of its {self.shape[0]} views; "
            "copy or export it again"
        )


def _spool(chunk: bytes, file: IO[bytes], name: str) -> None:
    try:
        while chunk:
            chunk = chunk[file.write(chunk) :]
    except OSError as error:
        raise DataError(
            f"{name}: cannot be unpacked into {tempfile.gettempdir()}: {error.strerror}; "
            "set TMPDIR to a folder with room for the scan"
        ) from error
