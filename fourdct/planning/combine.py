"""The maximum, minimum or average intensity projection of a 4D image over its phases."""

from dataclasses import replace

import numpy as np

from fourdct.data import Image
from fourdct.errors import DataError, OptionError

LABELS = {"mip": "MIP", "minip": "MinIP", "average": "average"}


def combine_phases(image: Image, how: str) -> Image:
    """Each voxel's greatest ("mip"), least ("minip") or mean ("average") value in the volumes."""
    if how not in LABELS:
        raise OptionError(f"phases cannot be combined by {how!r}; choose from {', '.join(LABELS)}")
    if len(image.voxels) < 2:
        raise DataError(f"{image.source.name}: has one volume; give all the phases of a 4D image")
    if how == "average":
        voxels = image.voxels.mean(axis=0, dtype=np.float32)
    else:
        voxels = image.voxels.max(axis=0) if how == "mip" else image.voxels.min(axis=0)
    return replace(image.volume(0), voxels=voxels[None], phases=None, labels=(LABELS[how],))
