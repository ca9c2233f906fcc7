"""What a cone-beam scanner measured, view by view."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fourdct.data.source import Source


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the source and the detector were at each view, in LPS mm about the isocentre.

    The pixel in row j and column i has (u, v) = corners[view] + (i, j) * pitch. On a flat
    detector it lies at origins + u * u_axes + v * v_axes. A cylindrical one touches that plane
    along u = 0 and bends towards the source, and u is measured along its arc.
    """

    sources: np.ndarray
    """(view, 3)"""
    origins: np.ndarray
    """(view, 3): the detector's point (u, v) = (0, 0)."""
    u_axes: np.ndarray
    v_axes: np.ndarray
    """(view, 3): unit vectors at right angles, of either handedness."""
    corners: np.ndarray
    """(view, 2): (u, v) of the first pixel's centre."""
    size: tuple[int, int]
    """Columns, rows."""
    pitch: tuple[float, float]
    radius: float = 0.0
    """Of a cylindrical detector; 0 for a flat one."""

    def __post_init__(self) -> None:
        vectors = self.sources, self.origins, self.u_axes, self.v_axes
        if {v.shape for v in vectors} != {(len(self), 3)} or self.corners.shape != (len(self), 2):
            raise ValueError("a geometry needs one source and one detector for each view")
        numbers = (*vectors, self.corners, self.pitch, self.radius)
        if not all(np.isfinite(values).all() for values in numbers):
            raise ValueError("a geometry needs finite numbers")
        if min(len(self), *self.size) < 1 or min(self.pitch) <= 0 or self.radius < 0:
            raise ValueError("a geometry needs views, and pixels of a positive size")

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def normals(self) -> np.ndarray:
        """(view, 3): the detector's unit normal, on the side of the source."""
        normals = np.cross(self.u_axes, self.v_axes)
        return normals * np.sign(((self.sources - self.origins) * normals).sum(axis=1))[:, None]

    @property
    def angles(self) -> np.ndarray:
        """(view): the source's angle in degrees, unwrapped; 0 is in front and 90 on the left."""
        return np.degrees(np.unwrap(np.arctan2(self.sources[:, 0], -self.sources[:, 1])))

    def pixel_centres(self, view: int) -> np.ndarray:
        """(row, column, 3)"""
        u, v = (self.corners[view, a] + self.pitch[a] * np.arange(self.size[a]) for a in (0, 1))
        bulge = np.zeros_like(u)
        if self.radius:
            turn = u / self.radius
            u, bulge = self.radius * np.sin(turn), self.radius * (1 - np.cos(turn))
        row = self.origins[view] + np.outer(u, self.u_axes[view])
        row += np.outer(bulge, self.normals[view])
        return row + np.outer(v, self.v_axes[view])[:, None]


def circular_geometry(
    angles: np.ndarray,
    size: tuple[int, int],
    pitch: tuple[float, float],
    source_to_axis: float = 1000.0,
    source_to_detector: float = 1500.0,
    offset: float = 0.0,
) -> Geometry:
    """An ideal orbit about the S axis, with the detector moved along u by `offset`."""
    sin, cos = np.sin(np.radians(angles)), np.cos(np.radians(angles))
    outward = np.column_stack([sin, -cos, 0 * sin])
    corner = np.array([offset, 0]) - np.multiply(np.subtract(size, 1), pitch) / 2
    return Geometry(
        source_to_axis * outward,
        (source_to_axis - source_to_detector) * outward,
        np.column_stack([cos, sin, 0 * sin]),
        np.tile([0.0, 0.0, 1.0], (len(angles), 1)),
        np.tile(corner, (len(angles), 1)),
        size,
        pitch,
    )


@dataclass(frozen=True, eq=False)
class ProjectionScan:
    """Views that stay in their files until they are asked for."""

    geometry: Geometry
    views: Callable[[np.ndarray], np.ndarray] = field(repr=False)
    """From view indices to fresh, finite float32 line integrals (view, row, column).

    Several threads may call it at once. A damaged view raises DataError.
    """
    times: np.ndarray | None = None
    """(view): seconds since the first."""
    started: float | None = None
    """The time of day of the first view, in seconds since midnight."""
    water: float | None = None
    """Water's attenuation in 1/mm, if the scan states it."""
    source: Source = field(default_factory=Source)

    def __post_init__(self) -> None:
        if self.times is not None and self.times.shape != (len(self.geometry),):
            raise ValueError(f"{len(self.times)} times for {len(self.geometry)} views")
