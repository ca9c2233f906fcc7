"""Tables of points, and of their paths."""

from pathlib import Path

import numpy as np

from fourdct.data import Paths, Points
from fourdct.errors import DataError
from fourdct.io.tables.csv_output import format_csv
from fourdct.io.tables.parsing import read_table
from fourdct.io.tables.table import MM_PER


def read_points(path: Path | bytes) -> Points:
    """Reads columns `x`, `y` and `z`, and perhaps `name`; with no header, only the three."""
    name = "standard input" if isinstance(path, bytes) else str(path)
    table = read_table(path, name)
    found = [table.find(axis) for axis in "xyz"]
    columns = [column for column in found if column is not None]
    if not table.has_header and len(table.headings) == 3:
        columns = [0, 1, 2]
    if len(columns) < 3:
        has = ", ".join(heading.name or "unnamed" for heading in table.headings)
        raise DataError(f"{name}: needs columns 'x', 'y' and 'z'; has {has}")
    places = [table.complete(c, "mm") * (table.scale(c, MM_PER) or 1) for c in columns]
    points = Points.numbered(np.column_stack(places), name)
    if (column := table.find("name", "label", "point")) is None:
        return points
    texts = zip(table.texts(column), points.labels, strict=True)
    return Points(points.places, tuple(text or number for text, number in texts), name)


def paths_csv(paths: Paths) -> str:
    """Gives a row for each point at each moment, with the point's peak-to-peak amplitude."""
    header = ["point", "moment", "time", *"xyz", *(f"travel_{axis}" for axis in "xyz"), "doubtful"]
    header.append("uncertainty_mm")
    unknown = np.full(paths.doubtful.shape, None)
    radii = (unknown if paths.uncertainty is None else paths.uncertainty.round(2)).tolist()
    times = [None] * len(paths.moments) if paths.times is None else paths.times.round(4).tolist()
    # Adding zero turns -0.0 into 0.0.
    places, travel = (paths.places.round(3) + 0).tolist(), paths.travel.round(3).tolist()
    rows = (
        [point, moment, times[j], *places[i][j], *travel[i], int(paths.doubtful[i, j]), radii[i][j]]
        for i, point in enumerate(paths.points)
        for j, moment in enumerate(paths.moments)
    )
    return format_csv(header, rows)
