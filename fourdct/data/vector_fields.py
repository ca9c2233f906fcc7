"""Motion as RTK states it: a displacement field for each phase."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.source import Source


@dataclass(frozen=True, eq=False)
class VectorFields:
    """At phase k / N, the tissue that the reference has at x lies at x + vectors[k](x).

    That is the opposite direction to a `Deformation`'s. Between phases and between voxels the
    fields are linear, and outside the grid they are zero.
    """

    vectors: np.ndarray
    """(phase, axis, z, y, x): mm along L, P and S; float32."""
    grid: Grid
    source: Source = field(default_factory=Source)

    def __post_init__(self) -> None:
        if self.vectors.shape[1:] != (3, *self.grid.shape) or not len(self.vectors):
            raise ValueError(f"vectors of shape {self.vectors.shape} are no fields on {self.grid}")
