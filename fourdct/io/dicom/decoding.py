"""Pixels that are compressed, or otherwise not plain 16-bit words."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmread, uid

from fourdct.errors import DataError
from fourdct.io.dicom.header import cut_short, parsing

PIXEL_MODULE = (
    "SamplesPerPixel PhotometricInterpretation NumberOfFrames Rows Columns BitsAllocated "
    "BitsStored HighBit PixelRepresentation PixelData"
)


@contextmanager
def _silenced() -> Iterator[None]:
    """Drops what C libraries print to standard error."""
    with open(os.devnull, "wb") as nowhere:
        saved = os.dup(2)
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def _decode_with_itk(dataset: Dataset, path: Path) -> np.ndarray:
    """SimpleITK carries JPEG decoders that pydicom would need further packages for."""
    import SimpleITK

    # With no rescale or geometry to act on, it returns the stored values in the stored order.
    bare = Dataset(
        {dataset[key].tag: dataset[key] for key in PIXEL_MODULE.split() if key in dataset}
    )
    bare.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = uid.generate_uid()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(copy := Path(folder, "pixels.dcm"), enforce_file_format=True)
        if str(copy).encode(errors="ignore").decode() != str(copy):  # ITK would abort.
            raise DataError(f"{path}: cannot be decoded, as the name of TMPDIR is not in UTF-8")
        try:
            return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(copy, imageIO="GDCMImageIO"))
        except RuntimeError as error:
            raise DataError(
                f"{path}: its pixels ({bare.file_meta.TransferSyntaxUID.name}) are damaged, or "
                "cannot be decoded here; export the series uncompressed"
            ) from error


def decoded_frames(path: Path) -> np.ndarray:
    """(frame, row, column): a file's stored values."""
    with parsing(path):
        dataset = dcmread(path, force=True)
        if "PixelData" not in dataset:
            raise cut_short(path)
        dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian)
        with _silenced():
            try:
                frames = dataset.pixel_array
            except RuntimeError:
                frames = _decode_with_itk(dataset, path)
        return frames.reshape(-1, dataset.Rows, dataset.Columns)
