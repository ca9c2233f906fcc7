"""From one DICOM file to its CT slices."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pydicom import FileDataset, uid
from pydicom.charset import convert_encodings
from pydicom.filereader import read_partial

from fourdct.errors import DataError
from fourdct.io.dicom.slices import Slice, Storage
from fourdct.io.dicom.tags import Tags, flattened

CT_CLASSES = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
)
PLAIN_SYNTAXES = (None, uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian)
META_CLASS = re.compile(rb"\x02\0\x02\0UI..([\d.]+)[\0 ]?\x02\0", re.DOTALL)
META_BYTES = 512
PIXEL_DATA = 0x7FE00010
GE_MID_SCAN_TIME = (0x0019, "GEMS_ACQU_01", 0x24)
ANNOTATION = (0x0099, "fourdct", 0x01)


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """One message for the many ways in which pydicom fails, and none of its warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise cut_short(path) from error


def cut_short(path: Path) -> DataError:
    return DataError(f"{path}: the DICOM file is truncated or damaged; copy or export it again")


def _declared_class(head: bytes) -> str:
    found = META_CLASS.search(head)
    return found[1].decode() if found else ""


def is_waveform(path: Path) -> bool:
    with path.open("rb") as stream:
        return "Waveform" in _class_name(_declared_class(stream.read(META_BYTES)))


def _class_name(sop_class: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        return uid.UID(sop_class).name.removesuffix(" Storage")


def read_header(stream: BinaryIO) -> tuple[FileDataset, Tags, int | None]:
    """Everything before the pixels, and where those start if the file has any."""
    pixel_header_bytes = None

    def at_pixels(tag: int, vr: str | None, length: int) -> bool:
        nonlocal pixel_header_bytes
        if int(tag) != PIXEL_DATA:
            return False
        pixel_header_bytes = 12 if vr else 8
        return True

    stream.seek(0)
    dataset = read_partial(stream, at_pixels, force=True)
    tags = Tags(flattened(dataset), convert_encodings(dataset.get("SpecificCharacterSet")))
    return dataset, tags, pixel_header_bytes and stream.tell() + pixel_header_bytes


def read_slices(path: Path, stream: BinaryIO, head: bytes) -> list[Slice] | str:
    """The CT slices in a DICOM file, or else what kind of file it is."""
    declared = _declared_class(head)
    if declared and declared not in CT_CLASSES:
        return _class_name(declared)
    with parsing(path):
        dataset, tags, offset = read_header(stream)
        sop_class = declared or tags.text("SOPClassUID")
        # A file that ends inside its class UID may be a slice too.
        if not any(known.startswith(sop_class) for known in CT_CLASSES):
            return _class_name(sop_class)
        if not sop_class and tags.text("Modality") not in ("", "CT"):
            return tags.text("Modality")
        if offset is None:
            raise cut_short(path)
        if "LOCALIZER" in tags.text("ImageType"):
            return "scout"
        if tags.binary("SamplesPerPixel", "H") not in (None, 1):
            return "colour image"
        plain = dataset.file_meta.get("TransferSyntaxUID") in PLAIN_SYNTAXES
        plain = plain and tags.binary("BitsAllocated", "H") == 16
        frames = list(_frames(dataset, tags))
        columns, rows = tags.binary("Columns", "H"), tags.binary("Rows", "H")
        frame_bytes = 2 * columns * rows
        end = offset + frame_bytes * len(frames)
        if not frame_bytes or (plain and end > os.fstat(stream.fileno()).st_size):
            raise cut_short(path)
        if not tags.raw("ImageOrientationPatient") and not frames[0].raw("ImagePositionPatient"):
            return "picture with no position"
        return [
            _slice(path, n, frame, (columns, rows), offset + n * frame_bytes if plain else None)
            for n, frame in enumerate(frames)
        ]


def _frames(dataset: FileDataset, tags: Tags) -> Iterator[Tags]:
    if not tags.number("NumberOfFrames") or "PerFrameFunctionalGroupsSequence" not in dataset:
        yield tags
        return
    shared = dict(tags.elements)
    for item in dataset.get("SharedFunctionalGroupsSequence") or ():
        shared |= flattened(item)
    for item in dataset.PerFrameFunctionalGroupsSequence:
        yield Tags(shared | flattened(item), tags.encodings)


def _required(path: Path, tags: Tags, keyword: str, count: int) -> tuple[float, ...]:
    values = tags.numbers(keyword)
    if len(values) != count or (keyword == "PixelSpacing" and min(values) <= 0):
        raise DataError(f"{path}: has no valid {keyword}; export the series again")
    return values


def _storage(path: Path, tags: Tags, offset: int | None) -> Storage:
    signed = tags.binary("PixelRepresentation", "H") == 1
    code = "h" if signed else "H"
    value, limit = (tags.binary(f"PixelPadding{end}", code) for end in ("Value", "RangeLimit"))
    limit = value if limit is None else limit
    slope, intercept = (
        _required(path, tags, keyword, 1)[0] if tags.text(keyword) else default
        for keyword, default in (("RescaleSlope", 1.0), ("RescaleIntercept", 0.0))
    )
    if not 0 < abs(slope) < 1e20 or abs(intercept) > 1e20:
        raise DataError(f"{path}: has no valid rescale to HU; export the series again")
    padding = None if value is None else (min(value, limit), max(value, limit))
    return Storage(offset, signed, tags.binary("BitsStored", "H") or 16, slope, intercept, padding)


def _helical(tags: Tags) -> bool | None:
    mode = f"{tags.text('ScanOptions')} {tags.text('AcquisitionType')}".upper()
    if re.search("CINE|AXIAL|SEQUENCE|STATIONARY", mode):
        return False
    spiral = re.search("HELI|SPIRAL|CT_SOM. SPI", f"{mode} {tags.text('ImageType')}")
    return True if spiral or tags.number("SpiralPitchFactor") else None


def _percent(tags: Tags, keyword: str) -> float | None:
    value = tags.binary(keyword, "f")
    return round(value, 3) if value is not None and 0 <= value <= 100 else None


def _slice(path: Path, frame: int, tags: Tags, size: tuple[int, int], offset: int | None) -> Slice:
    between_rows, between_columns = _required(path, tags, "PixelSpacing", 2)
    return Slice(
        path=path,
        frame=frame,
        uid=tags.text("SOPInstanceUID"),
        patient=(tags.text("PatientID"), tags.text("PatientName").rstrip("^ ").upper()),
        study=tags.text("StudyInstanceUID"),
        frame_of_reference=tags.text("FrameOfReferenceUID"),
        series=tags.text("SeriesInstanceUID"),
        series_number=tags.number("SeriesNumber") or 0,
        description=tags.text("SeriesDescription"),
        comments=tags.text("FrameComments") or tags.text("ImageComments"),
        image_type=tags.text("ImageType"),
        position=_required(path, tags, "ImagePositionPatient", 3),
        cosines=_required(path, tags, "ImageOrientationPatient", 6),
        size=size,
        spacing=(between_columns, between_rows),
        thickness=tags.number("SliceThickness"),
        helical=_helical(tags),
        storage=_storage(path, tags, offset),
        instance=tags.number("InstanceNumber") or 0,
        acquisition=tags.binary("FrameAcquisitionNumber", "H") or tags.number("AcquisitionNumber"),
        temporal_position=tags.binary("TemporalPositionIndex", "I")
        or tags.number("TemporalPositionIdentifier"),
        respiratory_percent=_percent(tags, "NominalPercentageOfRespiratoryPhase"),
        cardiac_percent=_percent(tags, "NominalPercentageOfCardiacPhase"),
        time_of_day=tags.time_of_day(),
        mid_scan_time=tags.number(tags.private(*GE_MID_SCAN_TIME)),
        annotation=tags.raw(tags.private(*ANNOTATION)),
    )
