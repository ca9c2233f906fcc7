"""Which kind of cone-beam scan a folder holds."""

from pathlib import Path

import numpy as np

from fourdct.data import ProjectionScan, ScanSettings, Source
from fourdct.errors import DataError
from fourdct.io.dicom import looks_like_dicom
from fourdct.io.dicom.listing import files_under, head_of
from fourdct.io.linac import elekta, rtk, rtk_geometry, varian
from fourdct.io.linac.calibration import as_line_integrals
from fourdct.io.linac.frames import Frame, files_like
from fourdct.io.linac.metaimage import read_view_stack
from fourdct.io.linac.varian_frames import HND_MAGIC, XIM_LAYOUT, XIM_MAGIC, Hnd, Xim
from fourdct.io.volumes import metaimage

SIGNS = {
    "RTK": (rtk.STACK, rtk.GEOMETRY),
    "Elekta": (elekta.VIEWS, elekta.FRAMES),
    "Varian .xim": varian.XIM_VIEWS,
    "Varian .hnd": varian.HND_VIEWS,
}
FRAME_ENDINGS: dict[str, type[Frame]] = {".his": elekta.His, ".xim": Xim, ".hnd": Hnd}
FRAME_MARKS: dict[bytes, type[Frame]] = {elekta.MAGIC: elekta.His, XIM_MAGIC: Xim, HND_MAGIC: Hnd}


def scan_format(folder: Path) -> str | None:
    """Names a folder's format. A conversion to RTK's files counts before its original."""
    fitting = [form for form, patterns in SIGNS.items() if files_like(folder, *patterns)]
    if len(fitting) > 1 and not files_like(folder, rtk.STACK):
        fitting = [form for form in fitting if form != "RTK"]
    return fitting[0] if fitting and not _is_stray(fitting[0], folder) else None


def _is_stray(form: str, folder: Path) -> bool:
    """Whether the only sign of a scan is one view that lies among DICOM files."""
    is_lone = form != "RTK" and len(files_like(folder, *SIGNS[form])) == 1
    return is_lone and any(map(looks_like_dicom, map(head_of, files_under(folder))))


def is_varian(path: Path | None) -> bool:
    return path is not None and path.is_dir() and (scan_format(path) or "").startswith("Varian")


def frame_class(head: bytes) -> type[Frame] | None:
    marked = (kind for mark, kind in FRAME_MARKS.items() if head.startswith(mark))
    return next(marked, Xim if XIM_LAYOUT.match(head) else None)


def is_part_of_scan(head: bytes) -> bool:
    roots = f"<{rtk_geometry.ROOT}".encode(), b"<ProjectionSet"
    return frame_class(head) is not None or any(root in head for root in roots)


def read_projections(folder: Path, source: Source, settings: ScanSettings) -> ProjectionScan:
    match scan_format(folder):
        case "Elekta":
            raw = elekta.read_elekta(folder, source)
        case "Varian .xim":
            raw = varian.read_xim_scan(folder, source, needs_air=settings.air is None)
        case "Varian .hnd":
            raw = varian.read_hnd_scan(folder, source)
        case _:
            raw = rtk.read_rtk(folder, source)
    return as_line_integrals(raw, settings, _read_frame)


def _read_frame(path: Path) -> tuple[np.ndarray, float | None]:
    if not path.is_file():
        raise DataError(f"{path}: no such file")
    if kind := FRAME_ENDINGS.get(path.suffix.lower()):
        frame = kind(path)
        return frame.intensities().astype(np.float32), frame.output
    if not metaimage.is_metaimage(head_of(path)):
        raise DataError(f"{path}: an air or dark image must be MetaImage, .his, .xim or .hnd")
    stack = read_view_stack(path, str(path))
    stack.stored.check_no_surplus()
    views = stack.views
    total = sum(views.read(np.array([index]))[0].astype(float) for index in range(views.shape[0]))
    return np.asarray(total / views.shape[0], np.float32), None
