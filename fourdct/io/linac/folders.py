"""Which kind of cone-beam scan a folder holds."""

from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data import ProjectionScan, ScanSettings, Signal, Source
from fourdct.errors import DataError
from fourdct.io.dicom import looks_like_dicom
from fourdct.io.dicom.listing import files_under, head_of
from fourdct.io.linac import elekta, pictures, rtk, rtk_geometry, varian
from fourdct.io.linac.calibration import as_line_integrals
from fourdct.io.linac.collimator import shaded_margins, without_shade
from fourdct.io.linac.frames import Frame, files_like
from fourdct.io.linac.metaimage import read_view_stack
from fourdct.io.linac.varian_frames import HND_MAGIC, XIM_LAYOUT, XIM_MAGIC, Hnd, Xim
from fourdct.io.scan_overrides import (
    calibrated,
    check_settings,
    overridden,
    positioned,
    with_panel_aligned,
)
from fourdct.io.volumes import metaimage

SIGNS = {
    "RTK": (rtk.STACK, rtk.GEOMETRY),
    "Elekta": (elekta.VIEWS, elekta.FRAMES),
    "Varian .xim": varian.XIM_VIEWS,
    "Varian .hnd": varian.HND_VIEWS,
}
STACK = "pictures"
FRAME_ENDINGS: dict[str, type[Frame]] = {".his": elekta.His, ".xim": Xim, ".hnd": Hnd}
FRAME_ENDINGS |= dict.fromkeys(pictures.ENDINGS, pictures.Picture)
FRAME_MARKS: dict[bytes, type[Frame]] = {elekta.MAGIC: elekta.His, XIM_MAGIC: Xim, HND_MAGIC: Hnd}


def scan_format(folder: Path) -> str | None:
    """Names a folder's format. A conversion to RTK's files counts before its original."""
    fitting = [form for form, patterns in SIGNS.items() if files_like(folder, *patterns)]
    if pictures.stack_files(folder)[0] and not _holds_dicom(folder):
        fitting.append(STACK)
    if len(fitting) > 1 and not files_like(folder, rtk.STACK):
        fitting = [form for form in fitting if form != "RTK"]
    return fitting[0] if fitting and not _is_stray(fitting[0], folder) else None


def _is_stray(form: str, folder: Path) -> bool:
    """Whether the only sign of a scan is one view that lies among DICOM files."""
    is_lone = form not in ("RTK", STACK) and len(files_like(folder, *SIGNS[form])) == 1
    return is_lone and _holds_dicom(folder)


def _holds_dicom(folder: Path) -> bool:
    return any(map(looks_like_dicom, map(head_of, files_under(folder))))


def is_varian(path: Path | None) -> bool:
    return path is not None and path.is_dir() and (scan_format(path) or "").startswith("Varian")


def frame_class(head: bytes) -> type[Frame] | None:
    marked = (kind for mark, kind in FRAME_MARKS.items() if head.startswith(mark))
    return next(marked, Xim if XIM_LAYOUT.match(head) else None)


def is_part_of_scan(head: bytes) -> bool:
    roots = f"<{rtk_geometry.ROOT}".encode(), b"<ProjectionSet"
    return frame_class(head) is not None or any(root in head for root in roots)


def read_projections(folder: Path, source: Source, settings: ScanSettings) -> ProjectionScan:
    form, needs_air = scan_format(folder), settings.air is None
    check_settings(settings, form == STACK, source.name)
    match form:
        case "Elekta":
            raw = elekta.read_elekta(folder, source, needs_air)
        case "Varian .xim":
            raw = varian.read_xim_scan(folder, source, needs_air)
        case "Varian .hnd":
            raw = varian.read_hnd_scan(folder, source)
        case "RTK":
            raw = rtk.read_rtk(folder, source)
        case _:
            raw = pictures.read_stack(folder, source, settings)

    def read_upright(path: Path) -> tuple[np.ndarray, float | None]:
        pixels, output = _read_frame(path)
        return pictures.upright(pixels, settings), output

    scan = overridden(as_line_integrals(raw, settings, read_upright), settings)
    if raw.air:
        scan = without_shade(scan, shaded_margins(raw))
    scan = calibrated(scan, None if settings.scatter == "none" else raw.calibration())
    return positioned(with_panel_aligned(scan), raw.position)


def read_recorded_breathing(content: Path | bytes, source: Source, **options: Any) -> Signal | None:
    """Gives the trace in a folder of .xim views, with the `options` of `read_trace`; else None."""
    if isinstance(content, bytes) or not content.is_dir() or scan_format(content) != "Varian .xim":
        return None
    from fourdct.io.traces.load import as_asked

    return as_asked(varian.read_xim_breathing(content, source), source, **options)


def _read_frame(path: Path) -> tuple[np.ndarray, float | None]:
    if not path.is_file():
        raise DataError(f"{path}: no such file")
    if kind := FRAME_ENDINGS.get(path.suffix.lower()):
        frame = kind(path)
        return frame.intensities().astype(np.float32), frame.output
    if not metaimage.is_metaimage(head_of(path)):
        raise DataError(
            f"{path}: an air or dark image must be MetaImage, TIFF, PNG, .his, .xim or .hnd"
        )
    stack = read_view_stack(path, str(path))
    stack.stored.check_no_surplus()
    views = stack.views
    total = sum(views.read(np.array([index]))[0].astype(float) for index in range(views.shape[0]))
    return np.asarray(total / views.shape[0], np.float32), None
