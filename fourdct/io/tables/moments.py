"""Lists of moments: a table with a column `time`, or with columns `phase` and `z`."""

from pathlib import Path

import numpy as np

from fourdct.data.moments import Moments
from fourdct.errors import DataError
from fourdct.io.atomic import write_text
from fourdct.io.tables.csv_output import format_csv
from fourdct.io.tables.parsing import read_table
from fourdct.io.tables.table import MM_PER, SECONDS_PER, Table
from fourdct.progress import log


def read_moments(path: Path | bytes, name: str | None = None) -> Moments:
    """Reads moments in their order. With no header, one column is `time` and two `phase,z`."""
    name = name or ("standard input" if isinstance(path, bytes) else str(path))
    table = read_table(path, name)
    time, phase, z = table.find("time", "times", "t"), table.find("phase"), table.find("z")
    if not table.has_header and len(table.headings) <= 2:
        time, phase, z = (0, None, None) if len(table.headings) == 1 else (None, 0, 1)
    if phase is not None and z is not None:
        if time is not None:
            raise DataError(f"{name}: has both 'time' and 'phase,z'; keep one or the other")
        positions = table.complete(z, "mm") * (table.scale(z, MM_PER) or 1)
        return Moments(phases=_phases(table, phase), z=positions, name=name)
    if time is None:
        found = ", ".join(heading.name or "unnamed" for heading in table.headings)
        raise DataError(f"{name}: needs a column 'time', or columns 'phase' and 'z'; has {found}")
    # Some spreadsheets save a lone column's empty cell as a blank line.
    if len(table.headings) == 1 and (gaps := np.flatnonzero(np.diff(table.lines) > 1)).size:
        log.warning("%s, line %d: has no time, and is skipped", name, table.lines[gaps[0]] + 1)
    return Moments(table.complete(time, "s") * (table.scale(time, SECONDS_PER) or 1), name=name)


def write_moments(moments: Moments, target: str | Path | None) -> None:
    columns = {"time": moments.times, "phase": moments.phases, "z": moments.z}
    given = {key: values.round(6).tolist() for key, values in columns.items() if values is not None}
    write_text(format_csv([*given], zip(*given.values(), strict=True)), target)


def _phases(table: Table, column: int) -> np.ndarray:
    table.scale(column, {"%": 1, "percent": 1})
    phases = table.complete(column, "%")
    outside = (phases < 0) | (phases > 100)
    if outside.any():
        row = int(outside.argmax())
        raise table.error(row, f"phase {phases[row]:g} is not a percentage from 0 to 100")
    return phases
