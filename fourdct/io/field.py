"""A displacement field, as MetaImage, DICOM or NPZ."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fourdct.data import Field, VectorFields
from fourdct.errors import OptionError
from fourdct.io import atomic
from fourdct.io.metaimage import metaimage_header
from fourdct.io.writing import NPZ, check_target, is_dicom_file, write

if TYPE_CHECKING:
    from fourdct.io.dicom.study import Study


def _is_npz(target: str | Path | None) -> bool:
    return atomic.is_standard_output(target) or str(target).lower().endswith(NPZ)


def check_field_target(target: str | Path | None, inputs: Iterable[str | Path | None] = ()) -> None:
    if not (_is_npz(target) or is_dicom_file(target) or str(target).lower().endswith(".mha")):
        raise OptionError(
            f"{target}: a field cannot be written with this ending; use .mha, .dcm, .npz"
        )
    check_target(target, inputs, VectorFields if _is_npz(target) else str)


def write_field(field: Field, target: str | Path | None, study: "Study | None" = None) -> None:
    """By the ending of `target`. A .dcm file refers to the two states' series in `study`."""
    check_field_target(target)
    if is_dicom_file(target) != (study is not None):
        raise OptionError("a .dcm file, and no other, needs the study that it refers to")
    if target is None or _is_npz(target):
        return write(VectorFields(field.vectors[None], field.grid, field.source), target)
    annotation = {
        "units": "mm",
        "fixed": field.fixed,
        "moving": field.moving,
        "least_jacobian": round(float(field.jacobian.min()), 4),
        "folded_voxels": int(np.count_nonzero(field.folded)),
        "unknown_voxels": int(np.count_nonzero(~field.known)),
        "history": field.source.history,
    }
    if study is not None:
        from fourdct.io.dicom.registration import write_registration

        return write_registration(field, annotation, target, study)
    header = metaimage_header(field.grid, 1, np.float32, annotation)
    before, key, after = header.rpartition(b"ElementType")
    with atomic.file(target) as stream:
        stream.write(before + b"ElementNumberOfChannels = 3\n" + key + after)
        for plane in np.moveaxis(field.vectors, 0, -1):
            stream.write(plane.astype("<f4").tobytes())
