"""Varian RPM traces.

A .vxp has a [Header] of key=value lines, then [Data] rows. A .dat opens with its CRC and VERSION,
and its rows have no headings.
"""

import re

import numpy as np

from fourdct.data.source import ASSUMED
from fourdct.errors import DataError
from fourdct.io.tables import cells
from fourdct.io.tables.parsing import parse_table
from fourdct.io.traces.samples import Samples

TRACKING_LOST, IRREGULAR = -1, -2
SEPARATORS = " \t,;\"'"
MOST_HEADER_LINES = 100
DAT_LAYOUTS = {
    "1.4": "amplitude,phase,timestamp,validflag,video,ttlin,enabled",
    "1.7": "amplitude,second,third,phase,timestamp,validflag,video,ttlin,enabled",
}
"""As G. Sharp's readrpm.m has them. The amplitude is in cm."""


def is_rpm(lines: list[str]) -> bool:
    return _section(lines, "[header]") is not None or _dat_version(lines) is not None


def read_rpm(lines: list[str], name: str) -> Samples:
    """Reads millimetres against seconds since the first sample."""
    if _section(lines, "[header]") is None:
        return _read_dat(lines, name)
    data = _section(lines, "[data]")
    if data is None:
        raise DataError(f"{name}: an RPM trace without a [Data] section; export it again")
    header = _pairs(lines[:data])
    if not header.get("data_layout"):
        raise DataError(f"{name}: an RPM trace whose header has no Data_layout; export it again")
    return _samples(lines, data + 1, header, name)


def _pairs(lines: list[str]) -> dict[str, str]:
    pairs = (line.partition("=") for line in lines)
    return {key.strip(SEPARATORS).lower(): value.strip(SEPARATORS) for key, _, value in pairs}


def _dat_version(lines: list[str]) -> str | None:
    header = _pairs(lines[:MOST_HEADER_LINES])
    return header["version"].replace(",", ".") if {"crc", "version"} <= header.keys() else None


def _read_dat(lines: list[str], name: str) -> Samples:
    if (layout := DAT_LAYOUTS.get(version := _dat_version(lines) or "")) is None:
        raise DataError(
            f"{name}: is an RPM .dat file of version {version[:20]!r}, and only "
            f"{' and '.join(DAT_LAYOUTS)} are known; export the trace as .vxp"
        )
    for number, line in enumerate(lines[:MOST_HEADER_LINES]):
        delimiter = next((mark for mark in ";\t," if mark in line), " ")
        row = re.split(f"[{delimiter} ]+", line.strip(SEPARATORS))
        if "=" not in line and len(row) > layout.count(","):
            header = {"data_layout": layout.replace(",", delimiter), "scale_factor": "10"}
            samples = _samples(lines, number, header, name)
            samples.notes.append(f"{ASSUMED}a .dat is in cm, with the signs of a .vxp")
            return samples
    raise DataError(f"{name}: is an RPM .dat file with no rows of version {version}")


def _samples(lines: list[str], first_row: int, header: dict[str, str], name: str) -> Samples:
    # The layout stands in for the line above the rows, so that messages keep the line numbers.
    table = parse_table([*[""] * (first_row - 1), header["data_layout"], *lines[first_row:]], name)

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
