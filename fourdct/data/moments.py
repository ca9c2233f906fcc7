"""The moments of a scan at which volumes are wanted."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Moments:
    """Either times, or the slices of a sorted 4D CT that were taken at those moments."""

    times: np.ndarray | None = None
    """Seconds on the scan's clock."""
    phases: np.ndarray | None = None
    """Percent of the breath from end-inhale."""
    z: np.ndarray | None = None
    """The slice's position in mm."""
    name: str = "the list of moments"
    """What messages call it."""

    def __post_init__(self) -> None:
        if (self.phases is None) != (self.z is None) or (self.times is None) == (self.z is None):
            raise ValueError("moments need either times, or phases with z")
        if np.shape(self.phases) != np.shape(self.z):  # type: ignore[arg-type]
            raise ValueError("moments need one z for each phase")
