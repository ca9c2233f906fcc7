"""RTK's folder: projections.mha, geometry.xml, and perhaps times.txt."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from fourdct.data import Grid, ProjectionScan, Source
from fourdct.errors import DataError
from fourdct.io import atomic
from fourdct.io.linac.frames import files_like
from fourdct.io.linac.metaimage import read_view_stack
from fourdct.io.linac.parameters import centred_corner, parameters_of
from fourdct.io.linac.raw import RawScan, scan_clock
from fourdct.io.linac.rtk_geometry import StackLayout, format_geometry, read_geometry
from fourdct.io.linac.stored import write_views
from fourdct.io.npz.stored_values import Fields, as_position, finite, optional
from fourdct.io.tables.parsing import read_table
from fourdct.io.tables.table import SECONDS_PER
from fourdct.io.volumes.annotation import history_in
from fourdct.io.volumes.metaimage import metaimage_header

STACK, GEOMETRY, TIMES = "projections.mh?", "geometry.xml", "times.txt"


def read_rtk(folder: Path, source: Source) -> RawScan:
    stacks, geometries = (files_like(folder, name) for name in (STACK, GEOMETRY))
    if len(stacks) != 1 or not geometries:
        raise DataError(f"{source.name}: needs {GEOMETRY} and one of projections.mha and .mhd")
    stack = read_view_stack(stacks[0], str(stacks[0]))
    layout = StackLayout(stack.views.name, stack.views.shape, stack.corner, stack.steps)
    geometry = read_geometry(geometries[0], str(geometries[0]), layout)
    stack.stored.check_no_surplus()
    times = read_times(folder, len(geometry))
    notes = f"RTK folder, {stack.views.dtype.name} pixels", *stack.notes
    source = replace(source, notes=notes)
    scan = ProjectionScan(
        geometry, stack.views.read, times, source=source, excerpts=stack.views.excerpts
    )
    # Other programs copy header fields along, and may mangle them.
    with suppress(KeyError, TypeError, ValueError):
        noted = stack.annotation
        started, water = (noted[key] and finite(noted[key]).item() for key in ("started", "water"))
        position = optional(as_position, noted.get("position"))
        source = replace(source, history=history_in(noted), position=position)
        scan = replace(scan, started=started, water=water, source=source)
    return RawScan(scan)


def read_times(folder: Path, count: int) -> np.ndarray | None:
    if (path := next(iter(files_like(folder, TIMES)), None)) is None:
        return None
    times = read_table(path, str(path)).series(("time", "times", "t"), SECONDS_PER, "s")
    if (found := len(times)) != count:
        raise DataError(f"{path}: needs one time for each of the {count} views, and has {found}")
    return scan_clock(times, str(path))


def write_rtk(scan: ProjectionScan, target: str | Path) -> None:
    scan = _right_handed(scan)
    geometry = scan.geometry
    parameters = parameters_of(geometry, scan.source.name)
    u, v = centred_corner(geometry.size, geometry.pitch).tolist()
    grid = Grid((*geometry.size, len(geometry)), (*geometry.pitch, 1.0), (u, v, 0.0))
    annotation: Fields = {"started": scan.started, "water": scan.water}
    annotation |= {"history": scan.source.history, "position": scan.source.position}
    with atomic.folder(target) as folder:
        (folder / GEOMETRY).write_text(format_geometry(parameters, geometry.radius))
        if scan.times is not None:
            (folder / TIMES).write_text("".join(f"{time:.6f}\n" for time in scan.times))
        with (folder / "projections.mha").open("wb") as stream:
            stream.write(metaimage_header(grid, 1, np.float32, annotation))
            write_views(scan, stream)


def _right_handed(scan: ProjectionScan) -> ProjectionScan:
    """The same scan, with rows or columns reversed if RTK's detector would be its mirror image."""
    geometry = scan.geometry
    if np.cross(geometry.u_axes[0], geometry.v_axes[0]) @ geometry.normals[0] > 0:
        return scan
    rows = bool(geometry.v_axes[0, 2] < 0)
    return replace(
        scan,
        geometry=geometry.flipped(columns=not rows, rows=rows),
        views=lambda indices: np.flip(scan.views(indices), 1 if rows else 2),
    )
