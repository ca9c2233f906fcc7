"""A fan-beam scan as a DICOM-CT-PD folder."""

from datetime import datetime
from pathlib import Path

import numpy as np

from fourdct.data import Geometry, ProjectionScan
from fourdct.io import atomic, ctpd
from fourdct.io.ctpd import dictionary as tag
from fourdct.io.ctpd.gantry import Gantry, gantry_of, reversed_sides
from fourdct.io.dicom.encoding import Elements, Encoder, decimals
from fourdct.io.dicom.export import first_series_number, series_elements, study_elements
from fourdct.io.linac.stored import checked_views

# The format's other readers take private values as bytes, which they are only in implicit VR.
RAW_DATA = Encoder(ctpd.RAW_DATA_CLASS, implicit=True)
LEVELS = 65535
Values = dict[tag.Element, float | str | list[float]]


def gantry_for(scan: ProjectionScan) -> Gantry | None:
    """States the scan's geometry as the format does; None if the format cannot hold it."""
    position = scan.source.position or "HFS"
    return gantry_of(scan.geometry.flipped(*_backwards(scan.geometry)), position)


def _backwards(geometry: Geometry) -> tuple[bool, bool]:
    """Whether its columns, and its rows, run against those of `fan_geometry`."""
    turning = np.cross(geometry.sources[0], geometry.u_axes[0])[2]
    return bool(turning < 0), bool(geometry.v_axes[0, 2] < 0)


def write_ctpd(scan: ProjectionScan, gantry: Gantry, target: str | Path) -> None:
    flips = np.logical_xor(_backwards(scan.geometry), reversed_sides(gantry.position))
    across, along = np.where(flips, -1, 1).tolist()
    common = _scan_elements(scan, gantry)
    with atomic.folder(target) as folder:
        for index, view in enumerate(checked_views(scan)):
            low, high = float(view.min()), float(view.max())
            slope = (high - low) / LEVELS or 1.0
            pixels = np.rint((view[::along, ::across].T - low) / slope).astype("<u2")
            values = _view_values(scan, gantry, index) | {tag.INTERCEPT: low, tag.SLOPE: slope}
            content = RAW_DATA.file(common | _encoded(values), pixels.tobytes())
            (folder / f"{index + 1:06d}.dcm").write_bytes(content)


def _view_values(scan: ProjectionScan, gantry: Gantry, index: int) -> Values:
    values: Values = {
        tag.NUMBER: str(index + 1),
        tag.ANGLE: gantry.angles[index],
        tag.HEIGHT: gantry.heights[index],
        tag.CENTRE: gantry.centres[index].tolist(),
        **dict(zip(tag.SHIFTS, gantry.shifts[index].tolist(), strict=True)),
    }
    if scan.times is not None:
        values[tag.TIME] = 1000 * scan.times[index]
    return values


def _scan_elements(scan: ProjectionScan, gantry: Gantry) -> Elements:
    columns, rows = gantry.size
    turned, raised = gantry.shifts[:, 0].any(), gantry.shifts[:, 1].any()
    steps = np.abs(np.diff(np.unwrap(gantry.angles)))
    values: Values = {
        tag.STORED_ROWS: columns,
        tag.STORED_COLUMNS: rows,
        tag.SIGNED: 0,
        tag.COLUMN_PITCH: gantry.pitch[0],
        tag.ROW_PITCH: gantry.pitch[1],
        tag.SHAPE: "FLAT" if gantry.flat else "CYLINDRICAL",
        tag.ROWS: rows,
        tag.COLUMNS: columns,
        tag.RADIUS: gantry.radius,
        tag.DISTANCE: gantry.distance,
        tag.SPOT_MODE: "FFS" + ("XY" * int(turned) + "Z" * int(raised) or "NONE"),
        tag.POSITION: gantry.position if scan.source.position else "",
        tag.SPECTRA: 1,
        tag.SPECTRUM: 1,
        tag.SCAN_TYPE: "HELICAL"
        if 2 * len(np.unique(gantry.heights)) > len(steps) + 2
        else "AXIAL",
        tag.BEAM: "FANBEAM",
        tag.LOGGED: "YES",
    }
    if steps.size and (step := float(np.median(steps))) > 2 * np.pi / LEVELS:
        values[tag.VIEWS_A_TURN] = round(2 * np.pi / step)
    if scan.water is not None:
        values[tag.WATER] = scan.water
    elements = _encoded(values)
    for group in {number >> 16 for number in elements if number >> 16 & 1}:
        elements |= RAW_DATA.packed(group << 16 | 0x10, "LO", ctpd.NAME.encode())
    series = {
        "SeriesNumber": first_series_number([scan.geometry.sources.tobytes()]),
        "SeriesDescription": "fourdct research, views",
    }
    annotation = {"history": scan.source.history, "started": scan.started}
    study = study_elements(RAW_DATA, scan.source, datetime.now())
    return study | series_elements(RAW_DATA, series, annotation) | elements


def _encoded(values: Values) -> Elements:
    elements: Elements = {}
    for element, value in values.items():
        if isinstance(value, str):
            raw = value.encode()
        else:
            numbers = value if isinstance(value, list) else [value]
            code = tag.BINARY.get(element.vr)
            raw = np.array(numbers, code).tobytes() if code else decimals(*numbers).encode()
        elements |= RAW_DATA.packed(element.tag, element.vr, raw)
    return elements
