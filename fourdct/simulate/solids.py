"""Phantoms made of ellipsoids and elliptic cylinders, whose line integrals are exact."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from fourdct.data import Geometry, Grid, ProjectionScan
from fourdct.data.grid import Triple
from fourdct.kernels.simulate.chords import add_chords
from fourdct.simulate.views import computed_scan


@dataclass(frozen=True)
class Solid:
    """An ellipsoid, or a cylinder along z. Where solids overlap, their attenuations add."""

    centre: Triple
    radii: Triple
    """In mm; a cylinder's last is half its length."""
    attenuation: float
    """In 1/mm."""
    cylinder: bool = False
    turns: Triple = (0, 0, 0)
    """Degrees by which it is turned about x, then y, then z."""

    @cached_property
    def frame(self) -> np.ndarray:
        """(3, 3): takes an offset from the centre to where the radii are 1."""
        return (_rotation(*self.turns) / self.radii).T


@functools.lru_cache(maxsize=1024)
def _rotation(*degrees: float) -> np.ndarray:
    """Cached, since it takes longer than a small view's chords."""
    return Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()


def line_integrals(solids: Sequence[Solid], geometry: Geometry, view: int) -> np.ndarray:
    """(row, column), along the ray from the source to each pixel's centre."""
    source = geometry.sources[view]
    rays = np.ascontiguousarray((geometry.pixel_centres(view) - source).transpose(0, 2, 1))
    frames = np.array([solid.frame for solid in solids]).reshape(-1, 3, 3)
    offsets = source - np.reshape([solid.centre for solid in solids], (-1, 3))
    shares = np.zeros(geometry.size[::-1])
    add_chords(
        rays,
        np.einsum("nij,nj->ni", frames, offsets),
        frames,
        np.array([solid.cylinder for solid in solids], bool),
        np.array([solid.attenuation for solid in solids], float),
        shares,
    )
    return (shares * np.sqrt(np.einsum("jai,jai->ji", rays, rays))).astype(np.float32)


def scan_solids(
    solids: Sequence[Solid] | Callable[[int], Sequence[Solid]],
    geometry: Geometry,
    times: np.ndarray | None = None,
    water: float | None = None,
) -> ProjectionScan:
    """Views that are computed when asked for. Solids that move are a function of the view."""

    def view(index: int) -> np.ndarray:
        return line_integrals(solids(index) if callable(solids) else solids, geometry, index)

    return computed_scan(view, geometry, times, water)


def draw_solids(solids: Sequence[Solid], grid: Grid, samples: int = 2) -> np.ndarray:
    """(z, y, x) in 1/mm: the mean over `samples` points along each axis of a voxel."""
    volume = np.zeros(grid.shape, np.float32)
    steps = (np.arange(samples) + 0.5) / samples - 0.5
    for solid in solids:
        frame = solid.frame
        reach = np.abs(np.linalg.inv(frame)).sum(axis=1) + grid.spacing
        offsets = [grid.centres(axis) - solid.centre[axis] for axis in range(3)]
        near = [slice(*np.searchsorted(o, (-r, r))) for o, r in zip(offsets, reach, strict=True)]
        for shift in itertools.product(steps, repeat=3):
            x, y, z = (
                (offsets[axis][near[axis]] + shift[axis] * grid.spacing[axis]).astype(np.float32)
                for axis in range(3)
            )
            u, v, w = (
                (a * x + b * y[:, None] + c * z[:, None, None]) ** 2 for a, b, c in frame.tolist()
            )
            inside = (np.maximum(u + v, w) if solid.cylinder else u + v + w) < 1
            volume[near[2], near[1], near[0]] += inside * np.float32(solid.attenuation / samples**3)
    return volume
