"""Images in MetaImage, NIfTI and NRRD files.

The writers are plain Python: a short write is then an error, which ITK's do not always report.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from fourdct.data import Field, Grid, Image, Source
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import checked_volume_fields, volume_fields
from fourdct.io.volumes import metaimage, nifti, nrrd
from fourdct.io.volumes.annotation import history_in
from fourdct.io.volumes.ct_numbers import in_hu
from fourdct.io.volumes.orientation import Orientation
from fourdct.io.volumes.straightening import straight_grid, straightened
from fourdct.io.volumes.vector_fields import field_grid, holds_field, read_field
from fourdct.io.volumes.volume_file import VolumeFile
from fourdct.io.volumes.voxels import as_voxels

WRITERS = {
    ".mha": metaimage.write_metaimage,
    ".nii": nifti.write_nifti,
    ".nii.gz": nifti.write_nifti_gz,
    ".seq.nrrd": nrrd.write_sequence,
    ".nrrd": nrrd.write_nrrd,
}
READERS = {
    "MetaImage": metaimage.open_metaimage,
    "NIfTI": nifti.open_nifti,
    "NRRD": nrrd.open_nrrd,
}


def volume_format(head: bytes) -> str | None:
    if nrrd.is_nrrd(head):
        return "NRRD"
    if metaimage.is_metaimage(head):
        return "MetaImage"
    return "NIfTI" if nifti.is_nifti(head) else None


def _grid(file: VolumeFile, resample: bool) -> tuple[Grid, Orientation | None]:
    """The orientation is None if the voxels must be interpolated."""
    if file.components > 1:
        raise DataError(
            f"{file.name}: has {file.components} values a voxel; an image needs one, with its "
            "volumes along a fourth axis, and a field's header must say which axes it is in"
        )
    if resample and file.placement.orientation is None:
        return straight_grid(file.placement, file.name), None
    return file.placement.straight(file.name)


def read_volume_grid(path: Path, form: str, source: Source) -> Grid:
    file = READERS[form](path, source.name)
    return field_grid(file)[0] if holds_field(file) else _grid(file, source.options.resample)[0]


def read_volumes(path: Path, form: str, source: Source) -> Image | Field:
    file, name = READERS[form](path, source.name), source.name
    source = replace(source, history=history_in(file.annotation))
    if holds_field(file):
        return read_field(file, form, source)
    (grid, orientation), stored = _grid(file, source.options.resample), file.values()[:, 0]
    voxels = as_voxels(orientation.to_lps(stored) if orientation else stored, name)
    names, own_units = file.names, None
    # Other programs copy header fields along, also into files that they no longer describe.
    with suppress(KeyError, TypeError, ValueError):
        own = checked_volume_fields(file.annotation)
        if all(own[key] is None or len(own[key]) == len(voxels) for key in ("phases", "labels")):
            own_units, names = own.pop("units"), own
    voxels, units, notes = in_hu(voxels, name, source.options, own_units)
    if orientation is None:
        voxels, grid, note = straightened(voxels, file.placement, name)
        notes.append(note)
    elif orientation != Orientation():
        notes.append("turned from the file's own axes to LPS")
    source = replace(source, notes=(form, *file.notes, *notes))
    return Image(voxels, grid, **names, units=units, source=source)


def write_volumes(image: Image, ending: str, stream: BinaryIO) -> None:
    annotation = {**volume_fields(image), "history": image.source.history}
    WRITERS[ending](image, annotation, stream)
