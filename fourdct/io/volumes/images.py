"""Images in MetaImage, NIfTI and NRRD files.

The writers are plain Python: a short write is then an error, which ITK's do not always report.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from fourdct.data import Field, Image, Source
from fourdct.io.npz.stored_values import checked_volume_fields, volume_fields
from fourdct.io.volumes import metaimage, nifti, nrrd
from fourdct.io.volumes.annotation import parse_annotation
from fourdct.io.volumes.itk import ItkFile
from fourdct.io.volumes.orientation import Orientation
from fourdct.io.volumes.vector_fields import holds_field, read_field
from fourdct.io.volumes.voxels import as_voxels

WRITERS = {
    ".mha": metaimage.write_metaimage,
    ".nii": nifti.write_nifti,
    ".nii.gz": nifti.write_nifti_gz,
    ".nrrd": nrrd.write_nrrd,
}
READERS: dict[str, Callable[[Path, str], ItkFile]] = {
    "MetaImage": metaimage.MetaImageFile,
    "NIfTI": nifti.NiftiFile,
    "NRRD": nrrd.NrrdFile,
}


def volume_format(head: bytes) -> str | None:
    if head.startswith(nrrd.MAGIC):
        return "NRRD"
    if metaimage.START.match(head):
        return "MetaImage"
    return "NIfTI" if nifti.is_nifti(head) else None


def read_volumes(path: Path, form: str, source: Source) -> Image | Field:
    file = READERS[form](path, source.name)
    if holds_field(file):
        return read_field(file, source)
    grid, orientation = file.geometry()
    stored = file.values()
    voxels = as_voxels(orientation.to_lps(stored.reshape(-1, *stored.shape[-3:])), source.name)
    turned = ("turned from the file's own axes to LPS",) if orientation != Orientation() else ()
    source = replace(source, notes=(form, *turned))
    image = Image(voxels, grid, source=source)
    fields = parse_annotation(file.header)
    # Other programs copy header fields along, also into files that they no longer describe.
    with suppress(KeyError, TypeError, ValueError):
        image = replace(image, source=replace(source, history=tuple(map(str, fields["history"]))))
        image = replace(image, **checked_volume_fields(fields))
    return image


def write_volumes(image: Image, ending: str, stream: BinaryIO) -> None:
    annotation = {**volume_fields(image), "history": image.source.history}
    WRITERS[ending](image, annotation, stream)
