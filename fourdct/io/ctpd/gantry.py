"""Converts between the format's frame, which is the scanner's, and the patient's.

Seen from the table, the format's angle runs anticlockwise from the top and its columns from left to
right when the source is at the top. Its z points into the gantry, and its rows run the other way.
"""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data import Geometry, fan_geometry
from fourdct.scan_settings import TOPS

FURTHEST_SPOT_MM = 20.0
"""From the focal centre. Beyond this, a detector is simply not centred on its source."""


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
        """Gives the geometry of views that are turned as `reversed_sides` says."""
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
        backwards = reversed_sides(self.position)
        before = np.where(backwards, self.size - self.centres, self.centres - 1)
        return replace(geometry, corners=-before * self.pitch)


def gantry_of(geometry: Geometry, position: str) -> Gantry | None:
    """The inverse of `Gantry.geometry`; None if no gantry has this geometry."""
    inward, origins = _inward(position), geometry.origins
    spot_radii = np.hypot(*geometry.sources.T[:2])
    behind = float(np.hypot(*origins[0, :2]))
    angles = np.arctan2(-origins[:, 0], origins[:, 1])
    turns = (np.radians(geometry.angles) - angles + np.pi) % (2 * np.pi) - np.pi
    distance = geometry.radius or behind + float(spot_radii[0])
    rises, reaches = geometry.sources[:, 2] - origins[:, 2], spot_radii - (distance - behind)
    shifts = np.column_stack([-inward * turns, inward * rises, reaches])
    before = -geometry.corners / geometry.pitch
    gantry = Gantry(
        position,
        inward * (np.radians(TOPS[position[2:]]) - angles) % (2 * np.pi),
        inward * origins[:, 2],
        shifts.round(9),
        np.where(reversed_sides(position), geometry.size - before, before + 1),
        geometry.size,
        geometry.pitch,
        distance - behind,
        distance,
        not geometry.radius,
    )
    again = gantry.geometry()
    parts = "sources", "origins", "u_axes", "v_axes"
    same = all(np.allclose(getattr(again, p), getattr(geometry, p), 0, 1e-5) for p in parts)
    return gantry if same and np.abs(reaches).max() < FURTHEST_SPOT_MM else None


def _inward(position: str) -> int:
    """1 if the patient's head points into the gantry, else -1."""
    return 1 if position.startswith("HF") else -1


def reversed_sides(position: str) -> tuple[bool, bool]:
    """Whether the columns, and the rows, run one way in the files and the other in memory."""
    return _inward(position) < 0, _inward(position) > 0
