"""From one DICOM file to its CT slices."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pydicom import Dataset, FileDataset, uid
from pydicom.charset import convert_encodings
from pydicom.filereader import read_partial

from fourdct.errors import DataError
from fourdct.io.dicom.slices import Slice, Storage
from fourdct.io.dicom.tags import Tags, flattened
from fourdct.progress import log

CT_CLASSES = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
)
PLAIN_SYNTAXES = (None, uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian)
META_CLASS = re.compile(rb"\x02\0\x02\0UI..([\d.]+)[\0 ]?\x02\0", re.DOTALL)
META_BYTES = 512
MOST_FRAMES, SPARE_PIXEL_BYTES = 100_000, 16
PIXEL_DATA = 0x7FE00010
GE_MID_SCAN_TIME = (0x0019, "GEMS_ACQU_01", 0x24)
PHILIPS_GATING = (0x01F1, "ELSCINT1", 0x41)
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


def surplus_pixels(path: Path) -> DataError:
    return DataError(
        f"{path}: holds more pixels than its Rows, Columns and NumberOfFrames say; export it again"
    )


def check_pixel_length(path: Path, stated: bytes, needed: int) -> None:
    """Compares the four bytes before a file's pixels with what its tags add up to."""
    if (length := int.from_bytes(stated, "little")) < needed:
        raise cut_short(path)
    if length > needed + SPARE_PIXEL_BYTES:
        raise surplus_pixels(path)


def declared_class(head: bytes) -> str:
    found = META_CLASS.search(head)
    return found[1].decode() if found else ""


def is_waveform(path: Path) -> bool:
    with path.open("rb") as stream:
        return "Waveform" in _class_name(declared_class(stream.read(META_BYTES)))


def _class_name(sop_class: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        return uid.UID(sop_class).name.removesuffix(" Storage")


def tags_of(item: Dataset, file: Dataset | None = None) -> Tags:
    """Of a file, or of an item whose text is in the character set of its `file`."""
    character_set = (item if file is None else file).get("SpecificCharacterSet")
    return Tags(flattened(item), convert_encodings(character_set))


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
    return dataset, tags_of(dataset), pixel_header_bytes and stream.tell() + pixel_header_bytes


def read_slices(path: Path, stream: BinaryIO, head: bytes) -> list[Slice] | str:
    """The CT slices in a DICOM file, or else what kind of file it is."""
    declared = declared_class(head)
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
        columns, rows = tags.binary("Columns", "H"), tags.binary("Rows", "H")
        frame_bytes, frames = 2 * columns * rows, _frames(path, dataset, tags)
        end = offset + frame_bytes * len(frames)
        if not frame_bytes or (plain and end > os.fstat(stream.fileno()).st_size):
            raise cut_short(path)
        if plain:
            stream.seek(offset - 4)
            check_pixel_length(path, stream.read(4), frame_bytes * len(frames))
        if not tags.raw("ImageOrientationPatient") and not frames[0].raw("ImagePositionPatient"):
            return "picture with no position"
        slices = [
            _slice(path, n, len(frames), frame, offset + n * frame_bytes if plain else None)
            for n, frame in enumerate(frames)
        ]
        return _spread(slices, tags) if len(frames) > 1 and frames[0] is tags else slices


def _frames(path: Path, dataset: FileDataset, tags: Tags) -> list[Tags]:
    """Each frame's tags, which are the file's own if it has no functional groups."""
    stated, items = tags.number("NumberOfFrames"), dataset.get("PerFrameFunctionalGroupsSequence")
    if not 0 <= (stated or 0) <= MOST_FRAMES:
        raise DataError(f"{path}: claims {stated:g} frames; the limit is {MOST_FRAMES:,}")
    if not items:
        return [tags] * max(int(stated or 1), 1)
    if stated and stated != len(items):
        raise DataError(f"{path}: has {stated:g} frames, and places {len(items)}; export it again")
    shared = dict(tags.elements)
    for item in dataset.get("SharedFunctionalGroupsSequence") or ():
        shared |= flattened(item)
    return [Tags(shared | flattened(item), tags.encodings) for item in items]


def _spread(frames: list[Slice], tags: Tags) -> list[Slice]:
    """Places frames that share one position along their normal, as GDCM and ITK do."""
    first, step = frames[0], tags.number("SpacingBetweenSlices")
    offsets = np.array(tags.numbers("GridFrameOffsetVector"))
    if len(offsets) != len(frames):
        if not step or tags.raw("FrameTime") or tags.raw("FrameTimeVector"):
            raise DataError(
                f"{first.path}: has {len(frames)} frames, but does not say where each lies; "
                "export a file for each slice, or Enhanced CT"
            )
        offsets = step * np.arange(len(frames))
        log.warning(
            "%s: gives one position for %d frames; they are taken to follow one another along "
            "their normal, %g mm apart",
            *(first.path, len(frames), step),
        )
    normal = np.cross(first.cosines[:3], first.cosines[3:])
    places = first.position + np.outer(offsets - offsets[0], normal)
    return [replace(one, position=(*p,)) for one, p in zip(frames, places.tolist(), strict=True)]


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


def _slice(path: Path, frame: int, frames: int, tags: Tags, offset: int | None) -> Slice:
    between_rows, between_columns = _required(path, tags, "PixelSpacing", 2)
    return Slice(
        path=path,
        frame=frame,
        frames=frames,
        uid=tags.text("SOPInstanceUID"),
        patient=(tags.text("PatientID"), tags.text("PatientName").rstrip("^ ").upper()),
        study=tags.text("StudyInstanceUID"),
        frame_of_reference=tags.text("FrameOfReferenceUID"),
        series=tags.text("SeriesInstanceUID"),
        series_number=tags.number("SeriesNumber") or 0,
        description=tags.text("SeriesDescription"),
        comments=tags.text("FrameComments") or tags.text("ImageComments"),
        gating=tags.text(tags.private(*PHILIPS_GATING)),
        date=tags.text("StudyDate"),
        kernel=tags.text("ConvolutionKernel"),
        image_type=tags.text("ImageType"),
        position=_required(path, tags, "ImagePositionPatient", 3),
        cosines=_required(path, tags, "ImageOrientationPatient", 6),
        size=(tags.binary("Columns", "H"), tags.binary("Rows", "H")),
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
