"""Parts of the patient, as a planning system draws them."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.grid import Grid, Triple
from fourdct.data.image import Image
from fourdct.data.source import Source

REFERENCE = "reference"
"""The state of the image that slices were registered to, in that image's own coordinates."""
SCANNED = "scan:"
"""The prefix of a phase as the scanner sorted it, with each slab from another breath."""
MASK_UNITS, DOSE_UNITS = "mask", "Gy"
STRUCTURE_UNITS = "structure"
"""Of a mask whose labels are the names of structures, not of states."""


@dataclass(frozen=True, eq=False)
class Structure:
    """Closed axial contours. One that lies inside another is a hole."""

    name: str
    contours: tuple[np.ndarray, ...]
    """Each is (point, xyz) in mm, with one z."""
    state: str | None = None
    """The state of the breath that it shows, if that is known and there is only one."""
    exclusive: bool = False
    """Whether contours that overlap in part cancel there. Otherwise they add up."""
    description: str = ""
    source: Source = field(default_factory=Source)
    grid: Grid | None = None
    """The grid of the images that it was drawn on, if known. Their slices give its thickness."""
    interpreted_type: str = ""
    """DICOM's RTROIInterpretedType, such as GTV, if it is known."""
    colour: tuple[int, ...] = ()
    """Red, green and blue, from 0 to 255, if it is known."""


@dataclass(frozen=True, eq=False)
class Target:
    """Volumes of a mask, and the contours of each, which enclose the same voxel centres."""

    mask: Image
    structures: tuple[Structure, ...]
    amplitude: Triple | None = None
    """Of an ITV: how far the structure's centre moves along x, y and z within it, in mm."""


def mask_title(mask: Image) -> str:
    return mask.labels[0] if mask.units == STRUCTURE_UNITS and mask.labels else "mask"
