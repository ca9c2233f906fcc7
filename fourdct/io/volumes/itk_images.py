"""Images to and from SimpleITK's, in memory."""

from typing import Any

import numpy as np

from fourdct.data import Image, Source
from fourdct.errors import DataError
from fourdct.io.volumes.orientation import Placement
from fourdct.io.volumes.voxels import as_voxels

NAME = "the SimpleITK image"


def is_sitk(thing: object) -> bool:
    return any(
        kind.__module__.startswith("SimpleITK") and kind.__name__ == "Image"
        for kind in type(thing).__mro__
    )


def to_sitk(image: Image) -> Any:
    """A SimpleITK image of three axes, or of four if there are several volumes."""
    import SimpleITK

    several = len(image.voxels) > 1
    made = SimpleITK.GetImageFromArray(image.voxels if several else image.voxels[0], isVector=False)
    made.SetSpacing((*image.grid.spacing, *[1.0] * several))
    made.SetOrigin((*image.grid.origin, *[0.0] * several))
    return made


def from_sitk(image: Any, units: str = "HU") -> Image:
    """A SimpleITK image of three or four axes, turned to LPS. Its values stay as they are."""
    import SimpleITK

    if not is_sitk(image):
        raise TypeError(f"from_sitk takes a SimpleITK.Image, not {type(image).__name__}")
    axes = image.GetDimension()
    if axes not in (3, 4) or image.GetNumberOfComponentsPerPixel() != 1:
        raise DataError(f"{NAME}: needs three or four axes, and one value a voxel")
    directions = np.reshape(image.GetDirection(), (axes, axes))[:3, :3].T
    steps = directions * np.array(image.GetSpacing()[:3])[:, None]
    placement = Placement(image.GetSize()[:3], steps, np.array(image.GetOrigin()[:3]))
    grid, orientation = placement.straight(NAME, "resample it along the patient's axes")
    stored = SimpleITK.GetArrayFromImage(image).reshape(-1, *placement.size[::-1])
    return Image(
        as_voxels(orientation.to_lps(stored), NAME), grid, units=units, source=Source(NAME)
    )
