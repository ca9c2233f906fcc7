"""Small DICOM folders, written with pydicom alone, and tools that check them."""

import shutil
import subprocess
from itertools import count

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import Dataset, FileMetaDataset, dcmread, uid

from fourdct.data import Grid

GRID = Grid((7, 5, 6), (1.5, 2.0, 2.5), (-10.0, 20.0, -30.0))
Z = GRID.centres(2)
# Every voxel has its own value, so any flip, swap or shuffle shows.
VOLUMES = (np.arange(10 * 6 * 5 * 7).reshape(10, *GRID.shape) - 900).astype(np.int16)
PHASES = (0, 25, 50, 75)
NUMBERS = count()


def slice_dataset(pixels, z, series="CT", **tags):
    ds = Dataset()
    ds.file_meta = FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    ds.SOPClassUID, ds.SOPInstanceUID = uid.CTImageStorage, uid.generate_uid()
    ds.StudyInstanceUID, ds.FrameOfReferenceUID = "1.2.3.1", "1.2.3.2"
    ds.SeriesInstanceUID, ds.SeriesDescription = uid.generate_uid(entropy_srcs=[series]), series
    ds.Modality, ds.PatientPosition, ds.ImageType = "CT", "HFS", ["ORIGINAL", "PRIMARY", "AXIAL"]
    ds.PatientName, ds.PatientID = "PHANTOM^RAMP", "ID4711"
    ds.ImagePositionPatient = [*GRID.origin[:2], z]
    ds.ImageOrientationPatient, ds.PixelSpacing = [1, 0, 0, 0, 1, 0], [2.0, 1.5]
    ds.SliceThickness, ds.RescaleSlope, ds.RescaleIntercept = 2.5, 1, -1024
    ds.set_pixel_data((pixels + 1024).astype(np.uint16), "MONOCHROME2", 12)
    ds.update(tags)
    return ds


def volume(index, series="CT", first_instance=1, **tags):
    return [
        slice_dataset(pixels, z, series, InstanceNumber=first_instance + level, **tags)
        for level, (pixels, z) in enumerate(zip(VOLUMES[index], Z, strict=True))
    ]


def phases(template="Thorax, Gated, {}.0%", names=PHASES, **tags):
    return [ds for n, name in enumerate(names) for ds in volume(n, template.format(name), **tags)]


def clock(seconds):
    seconds %= 86400
    return f"{seconds // 3600:02.0f}{seconds // 60 % 60:02.0f}{seconds % 60:06.3f}"


def cine(frames=(4, 4), stamp=lambda ds, position, seconds: None):
    """Two couch positions of three slices, head first, with frames 0.5 s apart."""
    slices = []
    for position, levels in enumerate(((3, 4, 5), (0, 1, 2))):
        for frame in range(frames[position]):
            for level in levels:
                ds = slice_dataset(VOLUMES[frame, level], Z[level], InstanceNumber=len(slices) + 1)
                stamp(ds, position, 10 * position + frame / 2)
                slices.append(ds)
    return slices


def timed(ds, position, seconds):
    ds.AcquisitionTime = clock(36000 + seconds)


def save(folder, slices):
    """Under names that say nothing about their order; the paths are in the order given."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"I{next(NUMBERS) * 7919 % 100003}" for _ in slices]
    for path, ds in zip(paths, slices, strict=True):
        ds.save_as(path, enforce_file_format=True)
    return paths


def turned(slices, across, down, position):
    """The same anatomy, stored along other row and column directions."""
    for ds in slices:
        pixels = ds.pixel_array[:: across[1] + down[1], :: across[0] + down[0]]
        corner = [GRID.centres(axis)[0 if across[axis] + down[axis] > 0 else -1] for axis in (0, 1)]
        if across[1]:
            pixels, ds.PixelSpacing = pixels.T, [1.5, 2.0]
        ds.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 12)
        ds.ImagePositionPatient = [*corner, ds.ImagePositionPatient[2]]
        ds.ImageOrientationPatient, ds.PatientPosition = [*across, 0, *down, 0], position
    return slices


POSITIONS = [
    ((1, 0), (0, 1), "HFS"),
    ((-1, 0), (0, -1), "HFP"),
    ((-1, 0), (0, 1), "FFS"),
    ((1, 0), (0, -1), "FFP"),
    ((0, -1), (1, 0), "HFDL"),
    ((0, 1), (-1, 0), "HFDR"),
    ((0, 1), (1, 0), "FFDL"),
]


def itk_series(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


def headers(folder):
    return [dcmread(path) for path in sorted(folder.rglob("*")) if path.is_file()]


def tool(name, *arguments, check=True):
    if not shutil.which(name):
        pytest.skip(f"needs {name}")
    command = [name, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=check)


def assert_same_image(got, want):
    for part in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        np.testing.assert_allclose(getattr(got, part)(), getattr(want, part)(), atol=1e-4)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(got), sitk.GetArrayFromImage(want))
