"""A displacement field, as MetaImage, DICOM or NPZ."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from fourdct.data import Field
from fourdct.data.field import VOXEL_MAPS
from fourdct.errors import DataError, OptionError
from fourdct.io import atomic
from fourdct.io.volumes.vector_fields import field_annotation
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
    check_target(target, inputs, str if is_dicom_file(target) else Field)


def write_field(field: Field, target: str | Path | None, study: "Study | None" = None) -> None:
    """By the ending of `target`. A .dcm file refers to the two states' series in `study`."""
    if not isinstance(field, Field):
        raise DataError(f"write_field takes a Field, not the {type(field).__name__} it was given")
    check_field_target(target)
    if is_dicom_file(target) != (study is not None):
        raise OptionError("a .dcm file, and no other, needs the study that it refers to")
    if target is None or study is None:
        return write(field, target)
    if any(getattr(field, name) is None for name in ("fixed", "moving", *VOXEL_MAPS)):
        raise DataError(
            f"{field.source.name}: a .dcm file needs the two states, the Jacobian, and where the "
            "field is folded and known; take it from displacement_field, or from its .npz"
        )
    from fourdct.io.dicom.registration import write_registration

    return write_registration(field, field_annotation(field), target, study)
