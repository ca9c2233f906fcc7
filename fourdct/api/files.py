"""`write`, also for the files that only planning knows, and `summarise`, also of a path."""

from pathlib import Path
from typing import Any

from fourdct import summary
from fourdct.api.arguments import KindError
from fourdct.data import Image
from fourdct.data.structures import DOSE_UNITS
from fourdct.errors import DataError
from fourdct.io import check_target, read
from fourdct.io import write as write_stored
from fourdct.io.npz.archive import KINDS
from fourdct.io.volumes.itk_images import from_sitk, is_sitk
from fourdct.io.writing import is_dicom_file, is_folder, no_format


def write(thing: Any, target: str | Path | None) -> None:
    """Writes by the ending of `target`, whole or not at all. None is NPZ on standard output.

    A dose that was made from an RTDOSE may be a .dcm file, or a folder with one for each volume.
    """
    thing = from_sitk(thing) if is_sitk(thing) else thing
    if type(thing) not in KINDS:
        raise KindError(no_format(thing, target))
    is_dose = isinstance(thing, Image) and thing.units == DOSE_UNITS
    if target is not None and is_dose and (is_dicom_file(target) or is_folder(target)):
        from fourdct.io.dicom.dose import write_dose

        check_target(target, kind=Path if is_folder(target) else str)
        return write_dose(thing, target)
    return write_stored(thing, target)


def summarise(thing: Any) -> dict[str, Any]:
    """The facts that `info` prints."""
    if isinstance(thing, str | Path):
        if not Path(thing).exists():
            raise DataError(f"{thing}: no such file or folder, and there is no summary of str")
        thing = read(thing)
    return summary.summarise(from_sitk(thing) if is_sitk(thing) else thing)
