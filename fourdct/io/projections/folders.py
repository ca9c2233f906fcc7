"""Which kind of cone-beam scan a folder holds."""

from pathlib import Path

import numpy as np

from fourdct.data import ProjectionScan, ScanSettings, Source
from fourdct.errors import DataError
from fourdct.io.projections.calibration import as_line_integrals
from fourdct.io.projections.metaimage import read_view_stack
from fourdct.io.projections.raw import files_by_name
from fourdct.io.projections.rtk import GEOMETRY, STACKS, read_rtk
from fourdct.io.projections.rtk_geometry import ROOT


def scan_format(folder: Path) -> str | None:
    return "RTK" if files_by_name(folder).keys() & {GEOMETRY, *STACKS} else None


def is_part_of_scan(head: bytes) -> bool:
    return f"<{ROOT}".encode() in head


def read_projections(folder: Path, source: Source, settings: ScanSettings) -> ProjectionScan:
    return as_line_integrals(read_rtk(folder, source), settings, _read_frame)


def _read_frame(path: Path) -> tuple[np.ndarray, float | None]:
    if not path.is_file():
        raise DataError(f"{path}: no such file")
    views = read_view_stack(path, str(path)).views
    total = sum(views.read(np.array([index]))[0].astype(float) for index in range(views.shape[0]))
    return np.asarray(total / views.shape[0], np.float32), None
