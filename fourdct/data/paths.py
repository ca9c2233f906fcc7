"""Points of the patient, and their paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Points:
    places: np.ndarray
    """(point, xyz) in mm."""
    labels: tuple[str, ...]
    name: str = "the list of points"
    """For messages."""

    def __post_init__(self) -> None:
        if self.places.shape != (len(self.labels), 3) or not self.labels:
            raise ValueError("there must be one or more points, each with x, y, z and a label")

    @classmethod
    def numbered(cls, places: Sequence[Sequence[float]] | np.ndarray, name: str = name) -> "Points":
        rows = np.atleast_2d(np.asarray(places, float))
        return cls(rows, tuple(str(number + 1) for number in range(len(rows))), name)


@dataclass(frozen=True, eq=False)
class Paths:
    points: tuple[str, ...]
    moments: tuple[str, ...]
    """The labels of the points and of the moments."""
    times: np.ndarray | None
    """(moment): seconds on the scan's clock, if they have any."""
    places: np.ndarray
    """(point, moment, xyz) in mm."""
    doubtful: np.ndarray
    """(point, moment): where the motion does not explain the slices, is not known, or folds."""
    uncertainty: np.ndarray | None = None
    """(point, moment): the radius in mm that should hold the true place nine times in ten."""

    @property
    def travel(self) -> np.ndarray:
        """(point, xyz): the peak-to-peak amplitude along each axis, in mm."""
        return np.ptp(self.places, axis=1)
