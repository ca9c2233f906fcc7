"""What the header of a MetaImage, NIfTI or NRRD file says, in terms common to all three."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fourdct.data.source import ASSUMED
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.orientation import Placement
from fourdct.io.volumes.stored_voxels import StoredVoxels
from fourdct.io.volumes.voxels import check_count

DEFAULTS = {
    "spacing": "voxels of 1 mm",
    "origin": "the first voxel at (0, 0, 0)",
    "orientation": "axes that run to the left, posterior and superior",
}


def unstated(**fields: object) -> list[str]:
    """A note on each of the `DEFAULTS` for which the header gave None."""
    missing = (key for key, value in fields.items() if value is None)
    return [f"{ASSUMED}{DEFAULTS[key]}, as the header gives no {key}" for key in missing]


def check_dimensions(sizes: Sequence[int], dimensions: int, name: str) -> None:
    if dimensions < 3:
        raise DataError(f"{name}: has {dimensions} dimensions; an image needs 3 or 4")
    if min(sizes) < 1:
        raise DataError(f"{name}: holds no voxels")
    check_count(sizes, name)


@dataclass(frozen=True, eq=False)
class VolumeFile:
    """Axes are counted as in `stored.sizes`. Any that is not named here lists the volumes."""

    stored: StoredVoxels
    placement: Placement
    space_axes: Sequence[int] = (0, 1, 2)
    component_axis: int | None = None
    rescale: tuple[float, float] = (1, 0)
    """The slope and the intercept."""
    annotation: Fields = field(default_factory=dict)
    """What fourdct wrote about its own output."""
    notes: list[str] = field(default_factory=list)
    vectors_to_lps: np.ndarray | None = None
    """(3, 3), if the header says that its vectors are displacements along the patient's axes."""
    names: Fields = field(default_factory=dict)
    """The `phases` or `labels` that another program gave the volumes."""

    def __post_init__(self) -> None:
        self.placement.check(self.name)
        if len(long := [n for a in self.volume_axes if (n := self.stored.sizes[a]) > 1]) > 1:
            raise DataError(
                f"{self.name}: has {3 + len(long)} dimensions, with {' x '.join(map(str, long))} "
                "volumes; an image needs 3 or 4"
            )

    @property
    def name(self) -> str:
        return self.stored.name

    @property
    def components(self) -> int:
        return 1 if self.component_axis is None else self.stored.sizes[self.component_axis]

    @property
    def volume_axes(self) -> list[int]:
        named = (*self.space_axes, self.component_axis)
        return [axis for axis in range(len(self.stored.sizes)) if axis not in named]

    def values(self) -> np.ndarray:
        """(volume, component, slowest, middle, fastest)"""
        values = self.stored.read()
        component = [] if self.component_axis is None else [self.component_axis]
        order = [*self.volume_axes, *component, *self.space_axes[::-1]]
        values = values.T.transpose(order).reshape(-1, self.components, *self.placement.size[::-1])
        if self.rescale != (1, 0):
            with np.errstate(all="ignore"):  # The caller refuses what is not finite.
                return values * np.float32(self.rescale[0]) + np.float32(self.rescale[1])
        return values
