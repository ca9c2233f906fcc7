"""A DICOM-CT-PD folder as a scan whose views stay in their files."""

import os
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fourdct.data import ProjectionScan, Source
from fourdct.data.projections import BATCH_PIXELS
from fourdct.errors import DataError
from fourdct.io import ctpd
from fourdct.io.ctpd import dictionary as tag
from fourdct.io.ctpd.gantry import Gantry, reversed_sides
from fourdct.io.ctpd.headers import Header, lacking, read_headers
from fourdct.io.dicom.context import Context, read_context
from fourdct.io.dicom.header import ANNOTATION, check_pixel_length, cut_short
from fourdct.io.dicom.listing import copies_note, files_under, same_file
from fourdct.io.linac.raw import scan_clock
from fourdct.io.linac.stored import check_size
from fourdct.io.volumes.annotation import history_in, parse_annotation
from fourdct.io.volumes.orientation import Orientation
from fourdct.scan_settings import POSITIONS

LARGEST_RESCALE = 1e20
DAY_S = 86400.0
PAUSE_TICKS = 2.5
DENSEST_WATER = 0.07
"""In 1/mm, at 20 keV. A larger value is in 1/cm."""


class ViewFiles:
    """A scan's files, in the order of their view numbers."""

    def __init__(self, paths: list[str], first: Header, records: np.ndarray, position: str) -> None:
        self.paths, self.records = [paths[file] for file in records["file"]], records
        order = self.column(tag.NUMBER)[:, 0].argsort(kind="stable")
        repeats = np.flatnonzero(np.diff(self.column(tag.NUMBER)[order, 0]) == 0) + 1
        copies = [n for n in repeats if same_file(*(self.paths[i] for i in order[n - 1 : n + 1]))]
        order, self.notes = np.delete(order, np.array(copies, int)), copies_note(len(copies))
        self.paths, self.records = [self.paths[index] for index in order], records[order]

        self.size = int(first.positive(tag.COLUMNS)), int(first.positive(tag.ROWS))
        check_size(*self.size, str(first.path))
        self.stored = int(first.positive(tag.STORED_ROWS)), int(first.positive(tag.STORED_COLUMNS))
        if self.stored not in (self.size, self.size[::-1]) or first.number(tag.BITS) != 16:
            raise DataError(
                f"{first.path}: does not hold 16 bits for each of its detector's "
                f"{self.size[0]} x {self.size[1]} elements; export the scan again"
            )
        self.dtype = np.dtype("<i2" if first.number(tag.SIGNED) else "<u2")
        ends = self.records["start"] + 2 * self.size[0] * self.size[1]
        for index in np.flatnonzero(self.records["length"] < ends):
            raise cut_short(Path(self.paths[index]))
        check_pixel_length(
            first.path, first.content[-4:].tobytes(), 2 * self.size[0] * self.size[1]
        )
        self.slopes, self.intercepts = (
            self.column(element, LARGEST_RESCALE).astype(np.float32)[..., None]
            for element in (tag.SLOPE, tag.INTERCEPT)
        )
        self.position = position

    def column(self, element: tag.Element, limit: float = np.inf) -> np.ndarray:
        """(view, value), which every file must have."""
        values = self.records[str(element.tag)]
        for index in np.flatnonzero(~(np.abs(values) < limit).all(axis=1)):
            raise lacking(self.paths[index], element)
        return values

    def any_has(self, element: tag.Element) -> bool:
        return not np.isnan(self.records[str(element.tag)]).all()

    def read(self, indices: np.ndarray) -> np.ndarray:
        """(view, row, column)"""
        views = np.empty((len(indices), *self.size[::-1]), np.float32)
        across, along = np.where(reversed_sides(self.position), -1, 1).tolist()
        # Few enough to stay in the processor's cache while they are turned and scaled.
        step = max(BATCH_PIXELS // 8 // (self.size[0] * self.size[1]), 1)
        for first in range(0, len(indices), step):
            chosen, some = indices[first : first + step], views[first : first + step]
            stored = self._stored(chosen)
            upright = stored.swapaxes(1, 2) if self.stored == self.size else stored
            some[:] = upright[:, ::along, ::across]
            some *= self.slopes[chosen]
            some += self.intercepts[chosen]
        return views

    def excerpts(self) -> Iterator[bytes]:
        count = len(self.paths)
        whole = self._stored(np.array([0, count // 2, count - 1]))
        for part in (whole, self.records["checksum"], self.slopes, self.intercepts):
            yield part.tobytes()

    def _stored(self, indices: np.ndarray) -> np.ndarray:
        stored = np.empty((len(indices), *self.stored), self.dtype)
        starts = self.records["start"][indices].tolist()
        for view, index, start in zip(stored, indices, starts, strict=True):
            try:
                file = os.open(self.paths[index], os.O_RDONLY)
            except OSError as error:
                raise DataError(f"{error.filename}: cannot be read: {error.strerror}") from error
            try:
                if os.preadv(file, [view], start) != view.nbytes:
                    raise cut_short(Path(self.paths[index]))
            finally:
                os.close(file)
        return stored


def read_ctpd(folder: Path, source: Source, position: str | None) -> ProjectionScan:
    """`position` replaces the one that the files state."""
    paths = files_under(folder)
    headers = read_headers(paths)
    first = headers.first
    _check_supported(first)
    position = position or first.text(tag.POSITION) or None
    files = ViewFiles(paths, first, headers.records, position or "HFS")
    _check_numbers(files, source.name)
    gantry = _gantry(files, first)
    _check_steps(gantry, files, source.name)
    notes = ctpd.NAME + " of 2016" * _is_of_2016(first), *files.notes, *headers.notes
    source = replace(source, position=position)
    noted = parse_annotation(first.tags.raw(first.tags.private(*ANNOTATION)))
    history, started = history_in(noted), noted.get("started")
    return ProjectionScan(
        gantry.geometry(),
        files.read,
        _times(files, source.name),
        started if isinstance(started, float) else None,
        _water(first),
        replace(source, history=history, notes=notes, dicom=_context(first, files.position)),
        excerpts=files.excerpts,
    )


def _is_of_2016(first: Header) -> bool:
    """No tag names the edition, but each keeps water's attenuation in its own."""
    return bool(first.text(tag.WATER_2016)) and not first.text(tag.WATER)


def _water(first: Header) -> float | None:
    element = tag.WATER_2016 if _is_of_2016(first) else tag.WATER
    if not first.text(element):
        return None
    water = first.positive(element)
    return water / 10 if water > DENSEST_WATER else water


def _check_supported(first: Header) -> None:
    if not first.text(tag.SHAPE):
        raise lacking(first.path, tag.SHAPE)
    supported = {
        tag.SHAPE: ("CYLINDRICAL", "FLAT"),
        tag.BEAM: ("FANBEAM",),
        tag.LOGGED: ("YES",),
        tag.POSITION: POSITIONS,
    }
    for element, choices in supported.items():
        if (text := first.text(element)) and text not in choices:
            raise DataError(
                f"{first.path}: {element}, is {text!r}; fourdct reads only {', '.join(choices)}"
            )
    if (spectra := first.number(tag.SPECTRA) or 1) > 1:
        raise DataError(f"{first.path}: is of a scan with {spectra:g} spectra; fourdct reads one")


def _check_numbers(files: ViewFiles, name: str) -> None:
    numbers = files.column(tag.NUMBER)[:, 0]
    steps = np.diff(numbers)
    for at in np.flatnonzero(steps == 0):
        raise DataError(
            f"{files.paths[at + 1]}: repeats view {numbers[at]:.0f}, which is also in "
            f"{files.paths[at]}; keep one copy of one scan in a folder"
        )
    for at in np.flatnonzero(steps > 1):
        missing = numbers[-1] - numbers[0] + 1 - len(numbers)
        raise DataError(
            f"{name}: view {numbers[at] + 1:.0f} is missing ({missing:.0f} in all), between "
            f"{files.paths[at]} and {files.paths[at + 1]}; copy the scan again"
        )


def _check_steps(gantry: Gantry, files: ViewFiles, name: str) -> None:
    """Finds the gaps and repeats that renumbering has hidden."""
    if len(gantry.angles) < 3:
        return
    turns, moves = np.degrees(np.diff(np.unwrap(gantry.angles))), np.diff(gantry.heights)
    usual = np.median(turns)
    # Between the turns of an axial scan, the gantry goes on while the table moves.
    paused = (moves != 0) & (np.median(moves) == 0)
    for at in np.flatnonzero((np.abs(turns - usual) > abs(usual) / 2) & ~paused):
        raise DataError(
            f"{name}: views are missing or repeated: the gantry turns {turns[at]:.3g} degrees from "
            f"{files.paths[at]} to {files.paths[at + 1]}, and usually {usual:.3g}; "
            "export the scan again"
        )


def _gantry(files: ViewFiles, first: Header) -> Gantry:
    flying = first.text(tag.SPOT_MODE) not in ("", "FFSNONE")
    shifts = [
        files.column(element)
        if flying or files.any_has(element)
        else np.zeros((len(files.paths), 1))
        for element in (tag.SHIFTS_2016 if _is_of_2016(first) else tag.SHIFTS)
    ]
    radius, distance = first.positive(tag.RADIUS), first.positive(tag.DISTANCE)
    if distance <= radius:
        raise DataError(
            f"{first.path}: puts the detector {distance:g} mm from the source, short of the axis "
            f"at {radius:g} mm; export the scan again"
        )
    return Gantry(
        files.position,
        files.column(tag.ANGLE)[:, 0],
        files.column(tag.HEIGHT)[:, 0],
        np.hstack(shifts),
        files.column(tag.CENTRE),
        files.size,
        (first.positive(tag.COLUMN_PITCH), first.positive(tag.ROW_PITCH)),
        radius,
        distance,
        first.text(tag.SHAPE) == "FLAT",
    )


def _times(files: ViewFiles, name: str) -> np.ndarray | None:
    if not files.any_has(tag.TIME):
        return None
    times = np.unwrap(files.column(tag.TIME)[:, 0] / 1000, period=DAY_S)
    steps = np.diff(times)
    if np.count_nonzero(steps) < 2:
        return None
    return scan_clock(_between_ticks(times) if steps.min() == 0 else times, name)


def _between_ticks(times: np.ndarray) -> np.ndarray:
    """Estimates times from a clock that is coarser than the views, as float32 ms can be.

    Views come at a steady rate, except for the pauses of an axial scan.
    """
    views, steps = np.arange(len(times)), np.diff(times)
    pauses = np.flatnonzero(steps > PAUSE_TICKS * np.median(steps[steps > 0])) + 1
    steady = times - times[0]
    for run in np.split(views, pauses):
        if len(run) > 1:
            steady[run] = np.polyval(np.polyfit(run, steady[run], 1), run)
    return steady


def _context(first: Header, position: str) -> Context:
    """Gives images made from these views a frame of reference of their own, the same each time.

    The scanner's own images need not have the isocentre at their origin.
    """
    context = read_context(first.path, Orientation())
    frame = uuid.uuid5(uuid.NAMESPACE_OID, first.text(tag.SERIES) or str(uuid.uuid4()))
    own = {"FrameOfReferenceUID": f"2.25.{frame.int}", "PatientPosition": position}
    return replace(context, values=context.values | own)
