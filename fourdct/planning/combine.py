"""The maximum, minimum or average intensity projection of a 4D image over its phases."""

from dataclasses import replace

import numpy as np

from fourdct.data import Image, SliceTags
from fourdct.errors import DataError, OptionError
from fourdct.motion.state_names import Window
from fourdct.progress import log

LABELS = {"mip": "MIP", "minip": "MinIP", "average": "average"}


def combine_phases(image: Image, how: str, window: str | None = None) -> Image:
    """Each voxel's greatest ("mip"), least ("minip") or mean ("average") value in the volumes.

    A `window` such as "40%:60%" keeps only those phases.
    """
    if how not in LABELS:
        raise OptionError(f"phases cannot be combined by {how!r}; choose from {', '.join(LABELS)}")
    if len(image.voxels) < 2:
        raise DataError(f"{image.source.name}: has one volume; give all the phases of a 4D image")
    label = LABELS[how]
    if window is not None:
        gate = Window.parse(window)
        image, label = _gated(image, gate), f"{label} {gate}"
    if how == "average":
        voxels = image.voxels.mean(axis=0, dtype=np.float32)
    else:
        voxels = image.voxels.max(axis=0) if how == "mip" else image.voxels.min(axis=0)
    return replace(image.volume(0), voxels=voxels[None], phases=None, labels=(label,))


def _gated(image: Image, window: Window) -> Image:
    name, has = image.source.name, ", ".join(image.names)
    if image.phases is None:
        raise DataError(f"{name}: has {has}, and --window needs phases")
    if not (kept := window.holds(np.array(image.phases))).any():
        raise DataError(f"{name}: has no phase in the window {window}; it has {has}")
    log.info("%s: the window holds %s", name, ", ".join(np.array(image.names)[kept]))
    return replace(
        image.volume(0),
        voxels=image.voxels[kept],
        phases=None,
        labels=None,
        tags=SliceTags(image.thickness, image.tags.helical),
    )
