"""Tables of points, and of their paths."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fourdct.data import Paths, Points
from fourdct.errors import DataError
from fourdct.io.tables.csv_output import format_csv
from fourdct.io.tables.parsing import read_table
from fourdct.io.tables.table import MM_PER
from fourdct.io.volumes.orientation import Placement
from fourdct.progress import log


@dataclass(frozen=True)
class Indices:
    """Says that a table holds voxel indices, as DIR-Lab's landmarks do."""

    image: Placement
    first: int
    """The index of the first voxel."""

    def to_mm(self, indices: np.ndarray, name: str) -> np.ndarray:
        counted, size = indices - self.first, np.array(self.image.size)
        if (outside := ((counted < -0.5) | (counted > size - 0.5)).any(axis=1)).any():
            where, sides = (
                ", ".join(f"{v:g}" for v in indices[outside][0]),
                " x ".join(map(str, size)),
            )
            raise DataError(
                f"{name}: ({where}) is no index of {sides} voxels that count from {self.first}; "
                "check --indices and --first-index"
            )
        return self.image.origin + counted @ self.image.steps

    def from_mm(self, places: np.ndarray) -> np.ndarray:
        return (places - self.image.origin) @ np.linalg.inv(self.image.steps) + self.first


def read_points(
    path: Path | bytes,
    indices: Indices | None = None,
    name: str | None = None,
    strict: bool = False,
) -> Points:
    """Reads columns `x`, `y` and `z`, and perhaps `name`; with no header, only the three.

    Three bare columns of whole numbers may be mm or `indices`. If it is `strict`, they are refused.
    """
    name = name or ("standard input" if isinstance(path, bytes) else str(path))
    table = read_table(path, name)
    found = [table.find(axis) for axis in "ijk"] if indices else [None]
    found = [table.find(axis) for axis in "xyz"] if None in found else found
    columns = [column for column in found if column is not None]
    if not table.has_header and len(table.headings) == 3:
        columns = [0, 1, 2]
    if len(columns) < 3:
        has = ", ".join(heading.name or "unnamed" for heading in table.headings)
        raise DataError(
            f"{name}: needs columns 'x', 'y' and 'z'"
            + (", or 'i', 'j' and 'k'" if indices else " in mm, or else --indices")
            + f"; has {has}"
        )
    if indices:
        if units := {table.headings[c].unit.lower() for c in columns} & {*MM_PER}:
            raise DataError(f"{name}: is in {units.pop()}, so it holds no --indices")
        places = indices.to_mm(np.column_stack([table.complete(c) for c in columns]), name)
    else:
        places = np.column_stack(
            [table.complete(c, "mm") * (table.scale(c, MM_PER) or 1) for c in columns]
        )
        if not table.has_header and (places >= 0).all() and not (places % 1).any():
            doubt = (
                f"{name}: has only whole numbers and no header, as DIR-Lab's voxel indices do; "
                "give --indices IMAGE, or a first line x,y,z if they are mm"
            )
            if strict:
                raise DataError(doubt)
            log.warning("%s. They are read as mm", doubt)
    points = Points.numbered(places, name)
    if (column := table.find("name", "label", "point")) is None:
        return points
    texts = zip(table.texts(column), points.labels, strict=True)
    return Points(points.places, tuple(text or number for text, number in texts), name)


def points_csv(paths: Paths, indices: Indices | None, errors: np.ndarray | None) -> str:
    """Gives a row for each point in each state, which `read_points` reads again."""
    columns = dict(zip("xyz", np.moveaxis(paths.places, 2, 0), strict=True))
    if indices:
        columns |= zip("ijk", np.moveaxis(indices.from_mm(paths.places), 2, 0), strict=True)
    if errors is not None:
        columns["error_mm"] = errors[:, None]
    numbers = (np.stack([*columns.values()], axis=-1).round(3) + 0).tolist()
    rows = (
        [point, *numbers[i][j], state, int(paths.doubtful[i, j])]
        for j, state in enumerate(paths.moments)
        for i, point in enumerate(paths.points)
    )
    return format_csv(["name", *columns, "state", "doubtful"], rows)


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
