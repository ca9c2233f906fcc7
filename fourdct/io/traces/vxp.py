"""Varian RPM traces (.vxp): a [Header] of key=value lines, then [Data] rows."""

import numpy as np

from fourdct.errors import DataError
from fourdct.io.tables import cells
from fourdct.io.tables.parsing import parse_table
from fourdct.io.traces.samples import Samples

TRACKING_LOST, IRREGULAR = -1, -2
SEPARATORS = " \t,;\"'"
MOST_HEADER_LINES = 100


def is_vxp(lines: list[str]) -> bool:
    return _section(lines, "[header]") is not None


def read_vxp(lines: list[str], name: str) -> Samples:
    """Reads millimetres against seconds since the first sample."""
    data = _section(lines, "[data]")
    if data is None:
        raise DataError(f"{name}: an RPM trace without a [Data] section; export it again")
    pairs = (line.partition("=") for line in lines[:data])
    header = {key.strip(SEPARATORS).lower(): value.strip(SEPARATORS) for key, _, value in pairs}
    if not header.get("data_layout"):
        raise DataError(f"{name}: an RPM trace whose header has no Data_layout; export it again")
    # The layout stands in for the [Data] line, so that messages keep the file's line numbers.
    table = parse_table([*[""] * data, header["data_layout"], *lines[data + 1 :]], name)

    def column(key: str) -> np.ndarray | None:
        index = table.find(key)
        return None if index is None else table.numbers(index)

    amplitude, stamps, valid, beam = map(column, ("amplitude", "timestamp", "validflag", "ttlin"))
    if amplitude is None or stamps is None or np.isnan(stamps).all():
        raise DataError(f"{name}: an RPM trace needs the columns amplitude and timestamp")
    times = (stamps - stamps[np.isfinite(stamps)][0]) / 1000
    scale = _positive(header, "scale_factor", name)
    notes = ["Varian RPM trace, turned over so that inhale is upward"]
    values = -amplitude * (scale or 1)
    if valid is not None:
        values[valid == TRACKING_LOST] = np.nan
        if irregular := np.count_nonzero(valid == IRREGULAR):
            notes.append(f"samples kept though the device called them irregular: {irregular}")
    stated = _positive(header, "total_study_time", name)
    if stated and stated > np.nanmax(times) + 1:
        notes.append(f"may be cut short: its header says {stated:g} s")
    units = "mm" if scale else ""
    return Samples(times, values, units, None if beam is None else beam == 0, notes=notes)


def _section(lines: list[str], title: str) -> int | None:
    titles = [line.strip(SEPARATORS).lower() for line in lines[:MOST_HEADER_LINES]]
    return titles.index(title) if title in titles else None


def _positive(header: dict[str, str], key: str, name: str) -> float | None:
    if not header.get(key):
        return None
    value = cells.number(header[key].replace(",", "."), ".")
    if value is None or value < 0:
        raise DataError(f"{name}: {key} is {header[key][:40]!r}, not a positive number")
    return value
