"""Displacement fields in image files, with three values a voxel.

A file of three axes is one field in LPS, as ITK and plastimatch apply it. A file of four is a
cycle, as RTK applies it: places and vectors are along IEC 61217's fixed axes, about the isocentre.
Only a NRRD header can say otherwise, as 3D Slicer's do.
"""

from dataclasses import replace
from typing import BinaryIO

import numpy as np

from fourdct.data import Field, Grid, Source
from fourdct.data.field import unstacked
from fourdct.data.source import ASSUMED
from fourdct.errors import DataError
from fourdct.io.linac.parameters import IEC_TO_LPS
from fourdct.io.linac.stored import LARGEST_MM
from fourdct.io.npz.stored_values import Fields, optional
from fourdct.io.volumes.metaimage import metaimage_header
from fourdct.io.volumes.orientation import Orientation
from fourdct.io.volumes.volume_file import VolumeFile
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


def holds_field(file: VolumeFile) -> bool:
    """Whether a file is read as a Field.

    One of three axes counts only if its header says what it is: it may be in RTK's axes.
    """
    return file.components == 3 and (
        bool(file.volume_axes) or file.vectors_to_lps is not None or "fixed" in file.annotation
    )


def _is_rtks(file: VolumeFile) -> bool:
    return bool(file.volume_axes) and file.vectors_to_lps is None


def field_grid(file: VolumeFile) -> tuple[Grid, Orientation]:
    placement, name = file.placement, file.name
    if file.vectors_to_lps is not None:
        return placement.straight(name, "resample the field along LPS first")
    if placement.orientation != Orientation():
        raise DataError(
            f"{name}: has a direction matrix, which RTK would ignore; resample the fields "
            "along the scanner's axes first"
            if _is_rtks(file)
            else f"{name}: has a direction matrix; resample the field along LPS first"
        )
    orientation = IEC if _is_rtks(file) else Orientation()
    origin = placement.origin @ orientation.directions
    return orientation.grid(placement.size, placement.spacing, origin), orientation


def read_field(file: VolumeFile, form: str, source: Source) -> Field:
    name, annotation = source.name, file.annotation
    if form == "NIfTI":
        raise DataError(f"{name}: vectors are not read from NIfTI; save them as MetaImage or NRRD")
    if _is_rtks(file) and "fixed" in annotation:
        raise DataError(
            f"{name}: has four axes, as RTK's fields in IEC axes do, but the header of a field "
            "between two states, which is in LPS; give the motion itself"
        )
    grid, orientation = field_grid(file)
    stack = np.stack([as_voxels(orientation.to_lps(each), name) for each in file.values()])
    stack = stack.astype(np.float32, copy=False)
    to_lps = IEC_TO_LPS if _is_rtks(file) else file.vectors_to_lps
    for vectors in stack if to_lps is not None else ():
        with np.errstate(all="ignore"):
            vectors[:] = np.einsum("ij,j...->i...", np.float32(to_lps), vectors)
    if not max(stack.max(), -stack.min()) <= LARGEST_MM:
        raise DataError(f"{name}: its vectors are longer than any patient; check their unit")
    fixed = moving = None
    if _is_rtks(file):
        notes = ["RTK's vector fields, turned from IEC axes to LPS"]
    elif len(stack) > 1:
        notes = [
            "vector fields along the patient's axes",
            f"{ASSUMED}the fields lead from one reference to evenly spaced phases, and the "
            "isocentre is at their origin unless --isocentre is given",
        ]
    else:
        fixed, moving = (optional(str, annotation.get(key)) for key in ("fixed", "moving"))
        notes = ["one field in LPS, without its Jacobian or where it is folded or known"]
        notes += [
            f"its header gives {key.replace('_', ' ')}: {annotation[key]}"
            for key in TOTALS
            if annotation.get(key) is not None
        ]
    return Field(unstacked(stack), grid, fixed, moving, source=replace(source, notes=(*notes,)))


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
