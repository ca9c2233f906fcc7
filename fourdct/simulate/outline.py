"""The thorax's large surfaces at end-exhale, in mm. Distances are negative inside."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from fourdct.simulate.canvas import ellipsoid

APEX_Z = 136.0
RIGHT_DOME_Z = -42.0
LEFT_DOME_Z = -60.0
BACK_Y = 112.0
HEART_CENTRE = (24.0, -34.0, -26.0)
SQUARENESS = 2.5


@dataclass(frozen=True)
class Barrel:
    """A stack of rounded cross-sections."""

    profile: CubicSpline
    """z -> half-width, y of the front, y of the back."""

    def section(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Half-width, half-depth and the y of the middle."""
        heights = np.clip(z, self.profile.x[0], self.profile.x[-1])
        width, front, back = np.moveaxis(self.profile(heights).astype(z.dtype), -1, 0)
        return width, (back - front) / 2, (back + front) / 2

    def distance(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Measured within the axial plane, from the middle outwards."""
        width, depth, middle = self.section(z)
        level = np.abs(x / width) ** SQUARENESS + np.abs((y - middle) / depth) ** SQUARENESS
        radius = np.sqrt(x**2 + (y - middle) ** 2 + 1e-6)
        return radius - radius * (level + 1e-12) ** (-1 / SQUARENESS)

    def surface(self, angle: np.ndarray, z: np.ndarray, outside: float) -> np.ndarray:
        """Points `outside` mm beyond it; `angle` runs from the back, by the left, to the front."""
        width, depth, middle = self.section(z)
        u, v = np.sin(angle), np.cos(angle)
        scale = (np.abs(u) ** SQUARENESS + np.abs(v) ** SQUARENESS) ** (-1 / SQUARENESS)
        x, y = (width + outside) * u * scale, middle + (depth + outside) * v * scale
        return np.stack([x, y, z], axis=-1)


def _barrel(*rows: tuple[float, float, float, float]) -> Barrel:
    table = np.array(rows)
    return Barrel(CubicSpline(table[:, 0], table[:, 1:], bc_type="natural"))


SKIN = _barrel(
    (-180, 149, -104, 108),
    (-90, 155, -110, 111),
    (0, 159, -113, BACK_Y),
    (70, 165, -99, BACK_Y),
    (125, 169, -70, 106),
    (180, 150, -48, 92),
)
RIB_CAGE = _barrel(
    (-180, 121, -82, 74),
    (-100, 129, -88, 82),
    (-30, 128, -90, 86),
    (30, 121, -82, 85),
    (80, 107, -62, 78),
    (115, 91, -38, 68),
    (150, 68, -14, 54),
)


def spine_y(z: np.ndarray) -> np.ndarray:
    """The middle of the vertebral bodies, which curve back again below the waist."""
    return 54 - 0.0008 * (z + 5) ** 2 + 0.0034 * np.minimum(z + 200, 0) ** 2


def smooth_max(a: np.ndarray, b: np.ndarray, rounding: float) -> np.ndarray:
    overlap = np.maximum(rounding - np.abs(a - b), 0)
    return np.maximum(a, b) + overlap**2 / (4 * rounding)


def cavity(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The space within ribs and spine, in which the organs slide."""
    spine = np.sqrt(x**2 + np.minimum(y - spine_y(z), 0) ** 2) - 22
    roof = 0.8 * (z - APEX_Z + 0.013 * (np.abs(x) - 46) ** 2 + 0.009 * (y - 24) ** 2)
    return smooth_max(smooth_max(RIB_CAGE.distance(x, y, z), roof, 20), -spine, 14)


def abdomen(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Gives the distance to the diaphragm, which is negative below it."""

    def dome(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        front_to_back = ((y + 22) / 108) ** 2
        right = RIGHT_DOME_Z - 66 * (((x + 52) / 82) ** 2 + front_to_back) ** 1.4
        left = LEFT_DOME_Z - 58 * (((x - 56) / 80) ** 2 + front_to_back) ** 1.4
        return smooth_max(right, left, 30)

    height = dome(x, y)
    slope2 = (dome(x + 1, y) - height) ** 2 + (dome(x, y + 1) - height) ** 2
    return (z - height) / np.sqrt(1 + slope2)


def heart(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Gives the distance to the heart, whose apex points down, forward and to the left."""
    leftward = x - HEART_CENTRE[0]
    return ellipsoid(x, y + 0.28 * leftward, z + 0.22 * leftward, HEART_CENTRE, (62, 44, 50))


def mediastinum(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The heart in its fat, and the partition between the lungs."""
    half_width = 4 + 23 * np.exp(-(((y + 2) / 50) ** 2)) + 9 * np.exp(-(((y - 42) / 20) ** 2))
    partition = np.abs(x - 3 - 3 * np.cos((z - 70) / 28)) - half_width
    return -smooth_max(-partition, 3 - heart(x, y, z), 18)


def lungs(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Gives the distance to the lungs, which run on past the ribs so that sliding opens no gap.

    `cavity` cuts them to size.
    """
    return smooth_max(-abdomen(x, y, z), -mediastinum(x, y, z), 8)
