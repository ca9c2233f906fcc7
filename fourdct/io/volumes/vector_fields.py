"""Displacement fields in image files, with three values a voxel.

A file of three axes is one field in LPS, as ITK and plastimatch apply it. A file of four is a
cycle, as RTK applies it: places and vectors are along IEC 61217's fixed axes, about the isocentre.
"""

from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from fourdct.data import Field, Grid, Source
from fourdct.data.field import unstacked
from fourdct.errors import DataError
from fourdct.io.linac.parameters import IEC_TO_LPS
from fourdct.io.npz.stored_values import Fields, optional
from fourdct.io.volumes.annotation import parse_annotation
from fourdct.io.volumes.itk import ItkFile
from fourdct.io.volumes.metaimage import metaimage_header
from fourdct.io.volumes.nifti import NiftiFile
from fourdct.io.volumes.orientation import Orientation
from fourdct.io.volumes.voxels import as_voxels

IEC = Orientation(axes=(0, 2, 1), signs=(1, 1, -1))
"""Its `directions` are the columns of IEC_TO_LPS."""
TOTALS = ("least_jacobian", "folded_voxels", "unknown_voxels")


def field_annotation(field: Field) -> Fields:
    """What a MetaImage or DICOM header keeps beside the vectors."""
    if field.is_cycle:
        return {"units": "mm", "axes": "IEC 61217", "history": field.source.history}
    return {
        "units": "mm",
        "fixed": field.fixed,
        "moving": field.moving,
        "least_jacobian": optional(lambda values: round(float(values.min()), 4), field.jacobian),
        "folded_voxels": field.folded_voxels,
        "unknown_voxels": field.unknown_voxels,
        "history": field.source.history,
    }


def holds_field(file: ItkFile) -> bool:
    """Whether a file is read as a Field.

    One of three axes counts only if fourdct wrote it: another program's may be in RTK's axes.
    """
    count = file.reader.GetDimension()
    return file.reader.GetNumberOfComponents() == 3 and (
        count == 4 or (count == 3 and "fixed" in parse_annotation(file.header))
    )


def read_field(file: ItkFile, source: Source) -> Field:
    reader, name, annotation = file.reader, source.name, parse_annotation(file.header)
    count = reader.GetDimension()
    if isinstance(file, NiftiFile):
        raise DataError(f"{name}: vectors are not read from NIfTI; save them as MetaImage or NRRD")
    if count == 4 and "fixed" in annotation:
        raise DataError(
            f"{name}: has four axes, as RTK's fields in IEC axes do, but the header of a field "
            "between two states, which is in LPS; give the motion itself"
        )
    if not np.allclose(np.reshape(reader.GetDirection(), (count, -1)), np.eye(count), atol=1e-4):
        raise DataError(
            f"{name}: has a direction matrix, which RTK would ignore; resample the fields "
            "along the scanner's axes first"
            if count == 4
            else f"{name}: has a direction matrix; resample the field along LPS first"
        )
    orientation = IEC if count == 4 else Orientation()
    parts = reader.GetSize(), reader.GetSpacing(), reader.GetOrigin()
    size, spacing, origin = (part[:3] for part in parts)
    try:
        grid = orientation.grid(size, spacing, tuple(origin @ orientation.directions))
    except ValueError as error:
        raise DataError(f"{name}: {error}") from error
    with suppress(KeyError, TypeError):
        source = replace(source, history=tuple(map(str, annotation["history"])))
    if count == 4:
        stored = [IEC.to_lps(as_voxels(axis, name)) for axis in file.values()]
        stack = np.einsum("ij,jk...->ki...", IEC_TO_LPS.astype(np.float32), stored, order="C")
        note = "RTK's vector fields, turned from IEC axes to LPS"
        return Field(unstacked(stack), grid, source=replace(source, notes=(note,)))
    vectors = as_voxels(file.values(), name).astype(np.float32, copy=False)
    fixed, moving = (optional(str, annotation.get(key)) for key in ("fixed", "moving"))
    totals = [
        f"its header gives {key.replace('_', ' ')}: {annotation[key]}"
        for key in TOTALS
        if annotation.get(key) is not None
    ]
    notes = "one field in LPS, without its Jacobian or where it is folded or known", *totals
    return Field(vectors, grid, fixed, moving, source=replace(source, notes=notes))


def write_field_metaimage(field: Field, stream: BinaryIO) -> None:
    grid = _in_iec_axes(field.grid) if field.is_cycle else field.grid
    annotation = field_annotation(field)
    stream.write(metaimage_header(grid, len(field.stack), np.float32, annotation, channels=3))
    for vectors in field.stack:
        if field.is_cycle:
            vectors = np.tensordot(IEC_TO_LPS.T.astype(np.float32), IEC.from_lps(vectors), 1)
        for plane in np.moveaxis(vectors, 0, -1):
            stream.write(plane.astype("<f4").tobytes())


def _in_iec_axes(grid: Grid) -> Grid:
    last = grid.origin + (np.array(grid.size) - 1) * grid.spacing
    first = np.minimum(IEC.directions @ grid.origin, IEC.directions @ last)
    size, spacing = (tuple(np.take(part, IEC.axes)) for part in (grid.size, grid.spacing))
    return Grid(size, spacing, first)
