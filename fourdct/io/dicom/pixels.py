"""From stored pixels to HU."""

import tempfile
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmread, uid

from fourdct.data.image import AIR_HU
from fourdct.errors import DataError
from fourdct.io.dicom.header import cut_short, parsing
from fourdct.io.dicom.slices import Slice, grouped
from fourdct.io.linac.stored import check_size
from fourdct.io.volumes.itk import ItkFile, silenced
from fourdct.io.volumes.orientation import Orientation
from fourdct.io.volumes.voxels import check_count, fits_int16
from fourdct.progress import progress

PADDING_HU = -2000
"""Scanners mark the corners outside the field of view with this or less."""
PIXEL_MODULE = (
    "SamplesPerPixel PhotometricInterpretation NumberOfFrames Rows Columns BitsAllocated "
    "BitsStored HighBit PixelRepresentation PixelData"
)


def _decode_with_itk(dataset: Dataset, path: Path) -> np.ndarray:
    """SimpleITK carries JPEG decoders that pydicom would need further packages for."""
    # With no rescale or geometry to act on, it returns the stored values in the stored order.
    bare = Dataset(
        {dataset[key].tag: dataset[key] for key in PIXEL_MODULE.split() if key in dataset}
    )
    bare.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = uid.generate_uid()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(Path(folder, "pixels.dcm"), enforce_file_format=True)
        try:
            return ItkFile(Path(folder, "pixels.dcm"), "GDCMImageIO", str(path)).values()
        except DataError as error:
            raise DataError(
                f"{path}: its pixels ({bare.file_meta.TransferSyntaxUID.name}) are damaged, or "
                "cannot be decoded here; export the series uncompressed"
            ) from error


def _decode(first: Slice) -> np.ndarray:
    """All the frames of a file that is compressed, or otherwise not plain."""
    with parsing(first.path):
        dataset = dcmread(first.path, force=True)
        if "PixelData" not in dataset:
            raise cut_short(first.path)
        dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian)
        try:
            with silenced():
                frames = dataset.pixel_array
        except RuntimeError:
            frames = _decode_with_itk(dataset, first.path)
        return frames.reshape(-1, *first.size[::-1])


def _read_plain(one: Slice) -> np.ndarray:
    stored = np.empty(one.size[::-1], "<i2" if one.storage.signed else "<u2")
    with one.path.open("rb") as stream:
        stream.seek(one.storage.offset or 0)
        if stream.readinto(stored.data) != stored.nbytes:
            raise cut_short(one.path)
    if 0 < (spare := 16 - one.storage.bits) < 16:
        # The spare high bits may hold anything; shifting back also extends the sign.
        stored <<= spare
        stored >>= spare
    return stored


def _to_hu(stored: np.ndarray, one: Slice) -> np.ndarray:
    storage = one.storage
    values = stored.astype(np.float32)
    if storage.slope != 1:
        values *= storage.slope
    values += storage.intercept
    if storage.padding:
        outside = (stored >= storage.padding[0]) & (stored <= storage.padding[1])
        # A padding value that no corner has is a stale tag, and may well be that of a tissue.
        if outside[[0, 0, -1, -1], [0, -1, 0, -1]].any():
            values[outside] = AIR_HU
    if not one.annotation and values.min() <= PADDING_HU:
        values[values <= PADDING_HU] = AIR_HU
    return values


def read_pixels(slices: list[Slice], orientation: Orientation) -> np.ndarray:
    """(slice, y, x) in HU: int16 if the rescale is whole and the values fit, else float32."""
    whole = not any(one.storage.slope % 1 or one.storage.intercept % 1 for one in slices)
    columns, rows = slices[0].size
    shape = (rows, columns) if orientation.axes[0] == 0 else (columns, rows)
    check_size(columns, rows, str(slices[0].path), "slices")
    check_count((columns, rows, len(slices)), str(slices[0].path.parent))
    pixels = np.empty((len(slices), *shape), np.int16 if whole else np.float32)
    files = grouped(enumerate(slices), lambda entry: entry[1].path)
    for entries in progress(files.values(), "pixels"):
        first = entries[0][1]
        frames = _decode(first) if first.storage.offset is None else None
        for index, one in entries:
            if frames is not None and one.frame >= len(frames):
                raise cut_short(one.path)
            values = _to_hu(_read_plain(one) if frames is None else frames[one.frame], one)
            if pixels.dtype == np.int16 and not fits_int16(values):
                pixels = pixels.astype(np.float32)
            pixels[index] = orientation.to_lps(values[None, None])[0, 0]
    return pixels
