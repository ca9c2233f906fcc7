"""A 3D or 4D image."""

from dataclasses import dataclass, field, replace

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.source import Source

AIR_HU = -1000.0
USUAL_WATER = 0.02
"""Water's attenuation in 1/mm, where a scan does not state it."""


@dataclass(frozen=True, eq=False)
class SliceTags:
    """What a scanner's tags say about how each slice of a sorted 4D CT was taken."""

    thickness: float | None = None
    helical: bool | None = None
    times: np.ndarray | None = None
    """(volume, z) seconds since the earliest slice; only if the volumes' times differ."""
    started: float | None = None
    """The time of day of the earliest slice, in seconds since midnight."""
    acquisitions: np.ndarray | None = None
    """(volume, z) AcquisitionNumber."""


@dataclass(frozen=True, eq=False)
class Image:
    """One or more volumes on one grid."""

    voxels: np.ndarray
    """(volume, z, y, x); int16 or float32."""
    grid: Grid
    phases: tuple[float, ...] | None = None
    """Each volume's percentage of the breath from end-inhale, ascending, if it is a phase."""
    labels: tuple[str, ...] | None = None
    """Each volume's name where a phase does not say it: "40% In", "mid-position", "t=3.2 s"."""
    units: str = "HU"
    tags: SliceTags = field(default_factory=SliceTags)
    source: Source = field(default_factory=Source)

    def __post_init__(self) -> None:
        if self.voxels.ndim != 4 or self.voxels.shape[1:] != self.grid.shape:
            raise ValueError(f"voxels of shape {self.voxels.shape} are not volumes of {self.grid}")
        for names in (self.phases, self.labels):
            if names is not None and len(names) != len(self.voxels):
                raise ValueError(f"{len(names)} phases or labels for {len(self.voxels)} volumes")
        for table in (self.tags.times, self.tags.acquisitions):
            if table is not None and table.shape != self.voxels.shape[:2]:
                raise ValueError(f"tags of shape {table.shape} for {self.voxels.shape[:2]} slices")

    @property
    def names(self) -> tuple[str, ...]:
        """What to call each volume."""
        if self.labels:
            return self.labels
        if self.phases:
            return tuple(f"{phase:g}%" for phase in self.phases)
        return tuple(f"volume {index}" for index in range(len(self.voxels)))

    @property
    def thickness(self) -> float | None:
        return self.tags.thickness

    @property
    def started(self) -> float | None:
        return self.tags.started

    def volume(self, index: int) -> "Image":
        """One volume, with its name."""
        one = slice(index, index + 1)
        return replace(
            self,
            voxels=self.voxels[one],
            phases=self.phases and self.phases[one],
            labels=self.labels and self.labels[one],
            tags=SliceTags(self.tags.thickness, self.tags.helical),
        )
