"""RTK's 4D vector fields: an image of four axes, with three values a voxel."""

from dataclasses import replace

import numpy as np

from fourdct.data import Source, VectorFields
from fourdct.errors import DataError
from fourdct.io.itk import ItkFile
from fourdct.io.orientation import Orientation
from fourdct.io.projections.parameters import IEC_TO_LPS
from fourdct.io.voxels import as_voxels


def holds_vector_fields(file: ItkFile) -> bool:
    return (file.reader.GetDimension(), file.reader.GetNumberOfComponents()) == (4, 3)


def read_vector_fields(file: ItkFile, source: Source) -> VectorFields:
    """Places and vectors are along IEC 61217's fixed axes, about the isocentre."""
    reader = file.reader
    if not np.allclose(np.reshape(reader.GetDirection(), (4, 4)), np.eye(4), atol=1e-4):
        raise DataError(
            f"{source.name}: has a direction matrix, which RTK would ignore; resample the fields "
            "along the scanner's axes first"
        )
    orientation = Orientation.nearest(IEC_TO_LPS.T)
    assert orientation is not None
    parts = reader.GetSize(), reader.GetSpacing(), reader.GetOrigin()
    size, spacing, origin = (part[:3] for part in parts)
    try:
        grid = orientation.grid(size, spacing, tuple(IEC_TO_LPS @ origin))
    except ValueError as error:
        raise DataError(f"{source.name}: {error}") from error
    stored = [orientation.to_lps(as_voxels(axis, source.name)) for axis in file.values()]
    vectors = np.einsum("ij,jk...->ki...", IEC_TO_LPS.astype(np.float32), stored, order="C")
    notes = ("RTK's vector fields, turned from IEC axes to LPS",)
    return VectorFields(vectors, grid, replace(source, notes=notes))
