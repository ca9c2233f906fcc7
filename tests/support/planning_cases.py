"""Small motions whose effect is known, and a patient to go with them."""

from dataclasses import replace

import numpy as np
from click.testing import CliRunner
from dicom_files import save, slice_dataset, tool
from motions import made_motion
from pydicom import Dataset, FileMetaDataset, uid

from fourdct import Grid, read
from fourdct.cli.main import fourdct
from fourdct.data import Registered, Timeline
from fourdct.motion.spline import control_grid_over
from fourdct.motion.stack import any_stack, link_to

GRID = Grid((44, 36, 28), (1.5, 1.75, 2.5), (-30.0, 10.0, -140.0))
CONTROL_GRID = control_grid_over(GRID, (12, 12, 15))
MIDDLE = GRID.box.mean(axis=1)
SLOPES = np.array([[0.02, 0.05, 0], [0, -0.06, 0.03], [0.04, 0, -0.08]])
SHIFTS = np.array([[1.0, 2.0, 7.0], [4.0, -1.0, 0.5]])
"""The shifts in mm of a surrogate for the breath's amplitude, and of one for its rate."""


def places_of(grid):
    return np.stack(np.meshgrid(*map(grid.centres, (2, 1, 0)), indexing="ij")[::-1], axis=-1)


def state_at(percent, amplitude=1.0):
    angle = 2 * np.pi * np.asarray(percent) / 100
    return np.stack([amplitude * np.cos(angle), np.sin(angle)], axis=-1)


def _affine(places, matrix, shift):
    """With the axes first, which is several times quicker on a whole grid."""
    moved = matrix @ np.reshape(places, (-1, 3)).T + shift[:, None]
    return moved.T.reshape(np.shape(places))


def to_reference(places, state):
    slopes = state[0] * SLOPES
    return _affine(places, np.eye(3) + slopes, state @ SHIFTS - slopes @ MIDDLE)


def from_reference(places, state):
    matrix = np.linalg.inv(np.eye(3) + state[0] * SLOPES)
    return _affine(places, matrix, MIDDLE - matrix @ (MIDDLE + state @ SHIFTS))


def affine_motion(surrogates=None, timeline=None):
    """Splines reproduce an affine field. Unless told, a sorted scan of two slabs."""
    if surrogates is None:
        surrogates = np.vstack([state_at([0, 50]), state_at([0, 50], 1.6)])
        timeline = Timeline(np.array([[0, 14, 0, 2], [14, 28, 2, 4]]), phases=np.tile([0.0, 50], 2))
    control_grid = places_of(CONTROL_GRID)
    fields = np.float32(
        [np.moveaxis(to_reference(control_grid, s) - control_grid, -1, 0) for s in np.eye(2)]
    )
    breath = state_at(np.arange(100))
    return made_motion(
        GRID, CONTROL_GRID, fields, surrogates, timeline, breath, deepest=1.6 * breath[0]
    )


def with_fields(motion, fields):
    return replace(motion, deformation=replace(motion.deformation, fields=np.float32(fields)))


def bent_motion(mm=2.5):
    motion = affine_motion()
    fields = motion.deformation.fields
    return with_fields(motion, fields + np.random.default_rng(0).normal(0, mm, fields.shape))


def as_registration(motion, reference, region):
    """Its second surrogate becomes a set-up shift, which is always 1."""
    surrogates, breath = motion.deformation.surrogates.copy(), motion.representative_breath.copy()
    surrogates[:, 1] = breath[:, 1] = 1
    one_slice = {"moments": [0], "z": [0.0], "before": [1.0], "after": [1.0]}
    one_slice |= {"in_lung": [True], "failed": [False]}
    link = link_to(reference, any_stack(reference))
    columns = {name: np.array(column) for name, column in one_slice.items()}
    return replace(
        motion,
        deformation=replace(motion.deformation, surrogates=surrogates),
        acquisition=Registered(motion.timeline, link, reference.grid, region, **columns),
        breaths=replace(motion.breaths, representative=breath, mid_position=breath.mean(axis=0)),
    )


def scan_in(folder, percents=(0, 50), **tags):
    """An ellipsoid in the lung, in DICOM that fourdct did not write."""
    slices = []
    for percent in percents:
        tissue = to_reference(places_of(GRID), state_at(percent)) - MIDDLE
        volume = np.where(np.linalg.norm(tissue / (12, 8, 10), axis=-1) < 1, 40, -800)
        for pixels, z in zip(volume, GRID.centres(2), strict=True):
            plane = {"ImagePositionPatient": [*GRID.origin[:2], z], "PixelSpacing": [1.75, 1.5]}
            name = f"{folder.name}, Gated, {percent}.0%" if len(percents) > 1 else folder.name
            slices.append(slice_dataset(pixels, z, name, **plane, **tags))
    save(folder, slices)
    return read(folder)


def linked(motion, scan):
    return replace(motion, scan=link_to(scan, any_stack(scan)))


def circle(centre, radius, z, count=48):
    angles = 2 * np.pi * np.arange(count) / count
    x, y = centre[0] + radius * np.cos(angles), centre[1] + radius * np.sin(angles)
    return np.column_stack([x, y, np.full(count, z)])


def ball_contours(centre, radius, planes=None):
    planes = GRID.centres(2) if planes is None else planes
    heights = planes[abs(planes - centre[2]) < radius]
    return tuple(circle(centre, np.sqrt(radius**2 - (z - centre[2]) ** 2), z) for z in heights)


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def save_structure_set(path, rois, series="1.2.3.9", frame="1.2.3.2", kind="CLOSED_PLANAR"):
    """`rois` has the contours of each name. Written with pydicom alone."""
    ds = item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=uid.generate_uid())
    ds.SpecificCharacterSet, ds.file_meta = "ISO_IR 192", FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
    ds.ReferencedFrameOfReferenceSequence = [item(RTReferencedStudySequence=[study])]
    ds.StructureSetROISequence, ds.ROIContourSequence = [], []
    for number, (name, contours) in enumerate(rois.items(), start=3):
        ds.StructureSetROISequence.append(
            item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        )
        items = [
            item(
                ContourGeometricType=kind,
                NumberOfContourPoints=len(points),
                ContourData=points.round(3).ravel().tolist(),
            )
            for points in contours
        ]
        ds.ROIContourSequence.insert(0, item(ReferencedROINumber=number, ContourSequence=items))
    ds.save_as(path, enforce_file_format=True)
    return path


def save_dose(path, gy, grid, frame="1.2.3.2", prone=False, **tags):
    """`gy` is (z, y, x). Written with pydicom alone, in 32 bits."""
    ds = item(SOPClassUID=uid.RTDoseStorage, SOPInstanceUID=uid.generate_uid(), Modality="RTDOSE")
    ds.file_meta = FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    way, last = (-1, -1) if prone else (1, 0)
    plan = item(ReferencedSOPClassUID=uid.RTPlanStorage, ReferencedSOPInstanceUID="1.2.3.44")
    usual = item(
        StudyInstanceUID="1.2.3.1",
        SeriesInstanceUID=uid.generate_uid(),
        FrameOfReferenceUID=frame,
        PatientID="P1",
        ImageOrientationPatient=[way, 0, 0, 0, way, 0],
        ImagePositionPatient=[grid.centres(0)[last], grid.centres(1)[last], grid.origin[2]],
        PixelSpacing=[grid.spacing[1], grid.spacing[0]],
        GridFrameOffsetVector=(grid.centres(2) - grid.origin[2]).tolist(),
        FrameIncrementPointer=0x3004000C,
        **dict(zip(("NumberOfFrames", "Rows", "Columns"), grid.shape, strict=True)),
        **{"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2"},
        **{"BitsAllocated": 32, "BitsStored": 32, "HighBit": 31, "PixelRepresentation": 0},
        **{"DoseUnits": "GY", "DoseType": "PHYSICAL", "DoseSummationType": "PLAN"},
        DoseGridScaling=1e-6,
        ReferencedRTPlanSequence=[plan],
        PixelData=np.rint(1e6 * gy[:, ::way, ::way]).astype("<u4").tobytes(),
    )
    ds.update(usual)
    ds.update(tags)
    ds.save_as(path, enforce_file_format=True)
    return path


def run(*arguments, code=0):
    """The command in this process; returns its messages."""
    result = CliRunner().invoke(fourdct, list(map(str, arguments)))
    assert result.exit_code == code, result.stderr
    assert "unexpected" not in result.stderr
    return result.stderr


def assert_valid(path, kind):
    report = tool("dciodvfy", path, check=False).stderr
    assert kind in report
    assert "Error" not in report, report
