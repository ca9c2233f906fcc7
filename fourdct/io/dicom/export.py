"""Images and cine scans as CT series that a planning system can import."""

import re
import warnings
import zlib
from collections.abc import Iterable
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.uid import CTImageStorage, generate_uid

from fourdct import __version__
from fourdct.data import Grid, Image, SliceScan, Source
from fourdct.data.check import VERDICT_NOTE, verdict_in
from fourdct.data.source import ASSUMED
from fourdct.errors import DataError
from fourdct.io import atomic
from fourdct.io.dicom.context import ALWAYS_PRESENT, Context
from fourdct.io.dicom.encoding import Elements, Encoder, decimals
from fourdct.io.dicom.header import ANNOTATION
from fourdct.io.dicom.labels import derived_series
from fourdct.io.volumes.annotation import annotation_lines
from fourdct.io.volumes.voxels import INT16, fits_int16
from fourdct.progress import log, progress

LONGEST_SIDE = 65535
NOON_S = 43200.0
"""Where times start when their time of day is not known."""
RESEARCH_ONLY = "For research only; not for diagnosis or treatment"
CT = Encoder(CTImageStorage)
EVERY_FILE = {
    "Modality": "CT",
    "ImageComments": RESEARCH_ONLY,
    "SoftwareVersions": f"fourdct {__version__}",
    "SamplesPerPixel": 1,
    "PhotometricInterpretation": "MONOCHROME2",
    "BitsAllocated": 16,
    "BitsStored": 16,
    "HighBit": 15,
}
EVERY_SLICE = {
    "ImageType": "DERIVED\\SECONDARY\\AXIAL",
    "DerivationDescription": f"Made by fourdct {__version__}. {RESEARCH_ONLY}.",
    "Laterality": "",
    "AcquisitionNumber": "",
    "PixelRepresentation": 1,
    "RescaleIntercept": "0",
    "RescaleSlope": "1",
    "RescaleType": "HU",
    "WindowCenter": "40",
    "WindowWidth": "400",
}
MAKER = re.compile(r"fourdct (mc-recon|recon-fbp|recon-fdk|simulate|warp)\b")
"""An entry of a history, for a command that makes new values."""
PendingSlice = tuple[int, np.ndarray, dict[str, Any]]
"""A slice's index along z, its pixels as (y, x), and its own tags."""


def first_series_number(contents: Iterable[Any]) -> int:
    """Follows from an output's bytes, since nothing tells which numbers the study has already."""
    checksum = 0
    for part in contents:
        checksum = zlib.crc32(part, checksum)
    return 100 * (1000 + checksum % 9000) + 1


def series_description(*parts: str) -> str:
    text = ", ".join(["fourdct research", *filter(None, parts)])
    return re.sub(r"[^ -~]|\\", "?", text)[:64]


def _maker(source: Source, is_combined: bool = False) -> str:
    """Tells the results of each command apart, and their MIP from that of the scanner's phases."""
    if made := [found[1] for found in map(MAKER.match, source.history) if found]:
        return made[-1]
    is_scanners = source.path and source.dicom and source.dicom.is_foreign
    return "as scanned" if is_combined and is_scanners else ""


def study_values(source: Source, now: datetime) -> dict[str, Any]:
    """The patient, study and scanner of `source`, or made-up ones."""
    context: Context = source.dicom or Context()
    day, clock = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    values: dict[str, Any] = dict.fromkeys(ALWAYS_PRESENT.split(), "")
    if source.dicom is None:
        # Importers refuse a patient with no name, ID or position.
        values |= {"PatientName": "fourdct^research", "PatientID": "fourdct", "StudyID": "1"}
        values |= {"PatientPosition": source.position or "HFS"}
        values |= {"StudyDate": day, "StudyTime": clock}
    elif "FrameOfReferenceUID" not in context.values:
        log.warning("%s has no valid frame of reference; the output gets a new one", source.name)
    for event in ("Series", "Content", "InstanceCreation"):
        values |= {f"{event}Date": day, f"{event}Time": clock}
    if context.character_set:
        values["SpecificCharacterSet"] = list(context.character_set)
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID"):
        values[keyword] = generate_uid(prefix=None)
    return values | context.values


def study_elements(encoder: Encoder, source: Source, now: datetime) -> Elements:
    values = study_values(source, now)
    with warnings.catch_warnings(action="ignore"):
        return encoder.named(EVERY_FILE | values, values.get("SpecificCharacterSet", ()))


def series_elements(encoder: Encoder, tags: dict[str, Any], annotation: dict[str, Any]) -> Elements:
    group, creator, offset = ANNOTATION
    text = "\r\n".join(annotation_lines(annotation)) + "\r\n"
    return (
        encoder.named({"SeriesInstanceUID": generate_uid(prefix=None), **tags})
        | encoder.element(group << 16 | 0x10, "LO", creator)
        | encoder.element(group << 16 | 0x1000 | offset, "UT", text)
    )


class Study:
    """The tags that all the series of one output share."""

    def __init__(
        self, grid: Grid, source: Source, thickness: float | None, started: float | None
    ) -> None:
        context: Context = source.dicom or Context()
        self.grid, self.orientation, self.now = grid, context.orientation, datetime.now()
        self.annotation = {"history": source.history, "time_of_day": started is not None}
        self.started = NOON_S if started is None else started
        across, down = self.orientation.axes[:2]
        self.corner = [0.0, 0.0]
        for axis, sign in zip((across, down), self.orientation.signs, strict=False):
            self.corner[axis] = grid.centres(axis)[0 if sign > 0 else -1]
        plane = {
            "ImageOrientationPatient": decimals(*self.orientation.directions[:2].flat),
            "Columns": grid.size[across],
            "Rows": grid.size[down],
            "PixelSpacing": decimals(grid.spacing[down], grid.spacing[across]),
            "SliceThickness": decimals(thickness or grid.spacing[2]),
        }
        self.elements = study_elements(CT, source, self.now) | CT.named(EVERY_SLICE | plane)

    def acquired(self, seconds: float) -> dict[str, Any]:
        midnight = datetime.combine(self.now, time())
        moment = midnight + timedelta(seconds=float(self.started + seconds))
        return {"AcquisitionTime": f"{moment:%H%M%S.%f}"}

    def write_series(
        self,
        folder: Path,
        tags: dict[str, Any],
        annotation: dict[str, Any],
        slices: Iterable[PendingSlice],
    ) -> None:
        common = self.elements | series_elements(CT, tags, self.annotation | annotation)
        folder.mkdir(exist_ok=True)
        for number, (z_index, pixels, own_tags) in enumerate(slices, start=1):
            z = self.grid.origin[2] + z_index * self.grid.spacing[2]
            place = {
                "InstanceNumber": number,
                "ImagePositionPatient": decimals(*self.corner, z),
                "SliceLocation": decimals(z),
            }
            stored = self.orientation.from_lps(pixels[None, None])
            whole = np.rint(stored) if stored.dtype.kind == "f" else stored
            content = CT.file(common | CT.named(place | own_tags), whole.astype("<i2").tobytes())
            (folder / f"{number:05d}.dcm").write_bytes(content)


def _numbering(scan: SliceScan) -> np.ndarray:
    """The order of the files: in time, or else frame by frame within any slabs."""
    if scan.times is not None:
        return np.argsort(scan.times, kind="stable")
    order = np.arange(len(scan.levels))
    if scan.slab_starts is None:
        return order
    frames = order - np.searchsorted(scan.levels, scan.levels)
    return np.lexsort((frames, np.searchsorted(scan.slab_starts, scan.levels, side="right")))


def _write_scan(scan: SliceScan, root: Path) -> None:
    study, times = Study(scan.grid, scan.source, scan.thickness, scan.started), scan.times
    order = _numbering(scan)
    slices = (
        (scan.levels[n], scan.pixels[n], {} if times is None else study.acquired(times[n]))
        for n in progress(order, "DICOM")
    )
    tags = {
        "SeriesNumber": first_series_number([np.ascontiguousarray(scan.pixels)]),
        "SeriesDescription": series_description(_maker(scan.source), "Cine"),
        "ScanOptions": "CINE MODE",
    }
    study.write_series(root, tags, {"cine": True}, slices)


def _slice_tags(image: Image, study: Study, volume: int, z_index: int) -> dict[str, Any]:
    times, numbers = image.tags.times, image.tags.acquisitions
    tags = {} if times is None else study.acquired(times[volume, z_index])
    return tags if numbers is None else tags | {"AcquisitionNumber": int(numbers[volume, z_index])}


def _write_image(image: Image, root: Path) -> None:
    study = Study(image.grid, image.source, image.tags.thickness, image.tags.started)
    count = len(image.voxels)
    combination = derived_series(image.names[0]) if count == 1 else None
    is_combined = combination is not None
    maker = _maker(image.source, is_combined)
    names = ascii((maker, image.names, image.grid)).encode()
    first_number = first_series_number([names, np.ascontiguousarray(image.voxels)])
    verdict = verdict_in(image.source.history)
    warning = f"{VERDICT_NOTE}{verdict}" if verdict in ("review", "fail") else ""
    derivation = str(EVERY_SLICE["DerivationDescription"])
    derivation += f" Its {VERDICT_NOTE}{verdict}." if verdict else ""
    for index, name in enumerate(progress(image.names, "DICOM")):
        phase = image.phases[index] if image.phases else None
        label = image.labels[index] if image.labels else None
        title = f"Gated, {phase:.1f}%" if phase is not None and not label else name
        tags = {
            "SeriesNumber": first_number + index,
            "SeriesDescription": series_description(maker, warning, title),
            "DerivationDescription": derivation,
        }
        if is_combined:
            tags["DerivationDescription"] = f"{combination}. {derivation}"
        if image.tags.helical is not None:
            tags["ScanOptions"] = "HELICAL MODE" if image.tags.helical else "AXIAL MODE"
        slices = (
            (z_index, pixels, _slice_tags(image, study, index, z_index))
            for z_index, pixels in enumerate(image.voxels[index])
        )
        annotation = {"volume": index, "phase": phase and float(phase), "label": label}
        study.write_series(
            root / _subfolder(image, index) if count > 1 else root, tags, annotation, slices
        )


def _subfolder(image: Image, index: int) -> str:
    """The percentage for distinct whole phases, else the volume's number."""
    phases = image.phases or ()
    if len({phase for phase in phases if phase % 1 == 0}) == len(image.voxels):
        return f"{phases[index]:02.0f}"
    return f"volume-{index:0{len(str(len(image.voxels) - 1))}d}"


def write_dicom(thing: Image | SliceScan, target: str | Path) -> None:
    values = thing.voxels if isinstance(thing, Image) else thing.pixels
    extremes = np.rint([values.min(), values.max()])
    problem = None
    if isinstance(thing, Image) and thing.units != "HU":
        problem = f"CT in DICOM is in HU, and this image is in {thing.units!r}"
    elif not fits_int16(extremes):
        problem = f"values from {extremes[0]:g} to {extremes[1]:g} do not fit {INT16.bits} bits"
    elif max(thing.grid.size[:2]) > LONGEST_SIDE:
        problem = f"a DICOM slice has at most {LONGEST_SIDE} pixels a side"
    if problem:
        raise DataError(f"{target}: {problem}; write .npz instead")
    if thing.source.dicom is None and thing.source.position is None:
        log.info("%s: %sthe patient lay head first and supine", target, ASSUMED)
    with atomic.folder(target) as root:
        if isinstance(thing, Image):
            _write_image(thing, root)
        else:
            _write_scan(thing, root)
