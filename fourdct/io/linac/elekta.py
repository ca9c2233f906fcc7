"""Elekta XVI 5: a .his file for each view, and _Frames.xml."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO
from xml.etree.ElementTree import Element

import numpy as np

from fourdct.data import Source
from fourdct.errors import DataError
from fourdct.io.linac.elekta_ini import Ini
from fourdct.io.linac.frames import Frame, by_number, files_like, scan_of
from fourdct.io.linac.markup import number, read_xml, stated_position
from fourdct.io.linac.parameters import Parameters
from fourdct.io.linac.raw import RawScan, scan_clock
from fourdct.io.linac.stored import check_size
from fourdct.progress import log

MAGIC, VIEWS, FRAMES = b"\x00\x70\x44\x00", "*.his", "_Frames.xml"
SOURCE_TO_ISOCENTRE, SOURCE_TO_DETECTOR, PANEL_MM = 1000.0, 1536.0, 409.6
FULL_SCALE, UNSIGNED_16_BITS = 65536, 4
BORDER = 4
"""Pixels at each edge of the panel that hold no image."""
XVI_TO_LPS = np.array([[0.0, 0, 1], [1, 0, 0], [0, -1, 0]])
"""The angle is the treatment head's, 90 degrees behind the tube, and rows run towards the feet."""


class His(Frame):
    def _read_header(self, stream: BinaryIO) -> None:
        magic, extra, left, top, right, bottom, count, kind = self._unpack(stream, "4s6x6H10xH34x")
        if magic != MAGIC:
            raise self.damaged()
        if (count, kind) != (1, UNSIGNED_16_BITS):
            raise DataError(f"{self.path}: is not one frame of 16-bit pixels, as XVI's views are")
        columns, rows = bottom - top + 1, right - left + 1
        self.size = columns - 2 * BORDER, rows - 2 * BORDER
        check_size(*self.size, str(self.path))
        self.pitch = PANEL_MM / columns, PANEL_MM / rows
        self._skip(stream, extra)
        self.pixels = self._skip(stream, 2 * columns * rows)
        if self.length - self.pixels.stop >= 2 * columns * rows:
            raise DataError(f"{self.path}: holds more pixels than its header says; export it again")

    def intensities(self) -> np.ndarray:
        stored = self._bytes(self.pixels).view("<u2").reshape(-1, self.size[0] + 2 * BORDER)
        stored = stored[BORDER:-BORDER, BORDER:-BORDER]
        # The highest value marks a pixel without a reading, which counts as air.
        return np.where(stored == FULL_SCALE - 1, FULL_SCALE, np.float32(FULL_SCALE) - stored)


def read_elekta(folder: Path, source: Source, needs_air: bool) -> RawScan:
    if not (found := files_like(folder, FRAMES)):
        raise DataError(f"{source.name}: has .his views but no {FRAMES}, which XVI 5 exports")
    name, files = str(found[0]), by_number(files_like(folder, VIEWS), r"^(\d+)")
    root = read_xml(found[0], name)
    entries = list(root.iter("Frame"))
    listed = {int(number(e, name, "Seq", default=n)): e for n, e in enumerate(entries, 1)}
    used = {
        n: entry
        for n, entry in sorted(listed.items())
        if not (_says(entry, "Inactive", "true") or _says(entry, "Exposed", "false"))
    }
    counts = f"it lists {len(entries)} views, and the folder holds {len(files)}"
    if missing := used.keys() - files.keys():
        raise DataError(f"{name}: the .his file of view {min(missing)} is missing ({counts})")
    if unlisted := files.keys() - listed.keys():
        raise DataError(f"{name}: does not list {files[min(unlisted)].name} ({counts})")
    if len(listed) < len(entries) or not used:
        raise DataError(f"{name}: lists a view twice, or no exposed view at all")

    def column(*tags: str) -> np.ndarray:
        return np.array([number(entry, name, *tags) for entry in used.values()])

    # The misspellings are what anonymisers have left of the tags.
    parameters = Parameters(
        column("GantryAngle", "antryAngle", "Gantryngle"),
        SOURCE_TO_ISOCENTRE,
        SOURCE_TO_DETECTOR,
        -column("UCentre", "Uentre"),
        -column("VCentre", "Ventre"),
    )
    timed = all(entry.find("DeltaMs") is not None for entry in used.values())
    times = scan_clock(column("DeltaMs") / 1000, name) if timed else None
    if any(_says(entry, "HasPixelFactor", "true") for entry in used.values()):
        log.warning("%s: has a PixelFactor, which is not applied, so HU may be off", name)
    notes = ["Elekta XVI"]
    if len(used) < len(listed):
        notes.append(f"left out: {len(listed) - len(used)} unexposed or inactive views")
    frames = [His(files[n]) for n in used]
    geometry = parameters.geometry(name, frames[0].size, frames[0].pitch, to_lps=XVI_TO_LPS)
    scan = scan_of(frames, geometry, times, source, *notes)
    raw = RawScan(
        scan,
        lambda view: FULL_SCALE,
        "taken as the panel's full scale",
        position=stated_position(root, name),
        calibration=lambda: Ini(folder).correction(),
    )
    if (air := Ini(folder).open_beam() if needs_air else None) is None:
        return raw

    def views(indices: np.ndarray) -> np.ndarray:
        # The open beam is often beyond the panel's range, so a saturated pixel counts as air.
        pixels = scan.views(indices)
        return np.where(pixels == FULL_SCALE, np.float32(air), pixels)

    origin = f"{air:.0f}, from the INI file"
    raw = replace(raw, air=lambda view: air, air_origin=origin, air_is_measured=True)
    return replace(raw, scan=replace(scan, views=views))


def _says(entry: Element, tag: str, value: str) -> bool:
    return entry.findtext(tag, "").strip().lower() == value
