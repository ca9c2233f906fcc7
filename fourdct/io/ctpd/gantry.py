"""Between the format's frame, which is the scanner's, and the patient's.

Seen from the table, the format's angle runs anticlockwise from the top and its columns from left to
right when the source is at the top. Its z points into the gantry, and its rows run the other way.
"""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data import Geometry, fan_geometry

TOPS = {"S": 0.0, "P": 180.0, "DL": -90.0, "DR": 90.0}
"""The angle of the room's top about a patient who lies supine, prone, or on the left or right."""
POSITIONS = tuple(end + side for end in ("HF", "FF") for side in TOPS)


@dataclass(frozen=True)
class Gantry:
    """A scan's geometry as the format states it."""

    position: str
    angles: np.ndarray
    """(view) in radians."""
    heights: np.ndarray
    shifts: np.ndarray
    """(view, 3): of the focal spot, in angle, z and radius."""
    centres: np.ndarray
    """(view, 2): the column and row, from 1, that lie opposite the focal centre."""
    size: tuple[int, int]
    pitch: tuple[float, float]
    radius: float
    distance: float
    flat: bool

    def geometry(self) -> Geometry:
        """Of views that are turned by `reversed_axis`."""
        inward = _inward(self.position)
        geometry = fan_geometry(
            TOPS[self.position[2:]] - inward * np.degrees(self.angles),
            inward * self.heights,
            self.size,
            self.pitch,
            self.radius,
            self.distance,
            flat=self.flat,
            shifts=self.shifts * [-inward * np.degrees(1), inward, 1],
        )
        backwards = np.array([inward < 0, inward > 0])
        before = np.where(backwards, self.size - self.centres, self.centres - 1)
        return replace(geometry, corners=-before * self.pitch)


def _inward(position: str) -> int:
    """1 if the patient's head points into the gantry, else -1."""
    return 1 if position.startswith("HF") else -1


def reversed_axis(position: str) -> int:
    """The axis of (view, row, column) that runs one way in the files and the other in memory."""
    return 1 if _inward(position) > 0 else 2
