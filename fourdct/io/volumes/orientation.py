"""Turns voxels between a file's own axes and left, posterior, superior."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from fourdct.data import Grid
from fourdct.errors import DataError

STRAIGHT_COSINE = 2e-4
"""An axis this close to the patient's is off by 0.1 mm across a 500 mm field of view."""
FINEST_MM, FARTHEST_MM = 1e-9, 1e9
FLAT_AXES = 0.01
"""Unit vectors that span less volume than this are taken to lie in a plane."""
RAS_TO_LPS = np.array([-1, -1, 1])


@dataclass(frozen=True)
class Orientation:
    """For each axis of a file, fastest first: the patient axis it runs along, and which way."""

    axes: tuple[int, ...] = (0, 1, 2)
    signs: tuple[int, ...] = (1, 1, 1)

    @staticmethod
    def nearest(directions: np.ndarray) -> "Orientation | None":
        """Finds the orientation of axes given as one unit vector a row; None if oblique."""
        axes = abs(directions).argmax(axis=1)
        signs = np.where(directions[range(3), axes] < 0, -1, 1)
        found = Orientation(tuple(axes.tolist()), tuple(signs.tolist()))
        straight = (abs(directions - found.directions) <= STRAIGHT_COSINE).all()
        return found if straight and len(set(found.axes)) == 3 else None

    @property
    def directions(self) -> np.ndarray:
        return np.eye(3, dtype=int)[list(self.axes)] * np.array(self.signs)[:, None]

    def grid(self, size: Sequence[int], spacing: ArrayLike, first: ArrayLike) -> Grid:
        """The LPS grid of a file's voxels, from their counts, steps and first position."""
        last = first + ((np.array(size) - 1) * spacing) @ self.directions
        order = np.argsort(self.axes)
        return Grid(
            tuple(np.take(size, order)), tuple(np.take(spacing, order)), np.minimum(first, last)
        )

    def to_lps(self, stored: np.ndarray) -> np.ndarray:
        """A view of (volume, slowest, middle, fastest) as (volume, z, y, x)."""
        order = [3 - self.axes.index(axis) for axis in (2, 1, 0)]
        return self._flipped(stored).transpose(0, *order)

    def from_lps(self, voxels: np.ndarray) -> np.ndarray:
        """The inverse of `to_lps`."""
        return self._flipped(voxels.transpose(0, *(3 - axis for axis in reversed(self.axes))))

    def _flipped(self, stored: np.ndarray) -> np.ndarray:
        return stored[:, :: self.signs[2], :: self.signs[1], :: self.signs[0]]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a file's voxels lie, along any three axes."""

    size: tuple[int, ...]
    """Fastest first."""
    steps: np.ndarray
    """(axis, xyz): mm along L, P and S from a voxel to the next."""
    origin: np.ndarray

    def check(self, name: str) -> None:
        if not (abs(np.vstack([self.steps, self.origin])) < FARTHEST_MM).all():
            raise DataError(f"{name}: its spacing or its origin is not a length; check its header")
        if self.spacing.min() < FINEST_MM or abs(np.linalg.det(self.directions)) < FLAT_AXES:
            raise DataError(f"{name}: its axes have no length, or lie in a plane; check its header")

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.steps, axis=1)

    @property
    def directions(self) -> np.ndarray:
        return self.steps / self.spacing[:, None]

    @property
    def orientation(self) -> Orientation | None:
        return Orientation.nearest(self.directions)

    @property
    def corners(self) -> np.ndarray:
        """(corner, xyz): the centres of the eight outermost voxels."""
        return self.origin + [*product(*((0, count - 1) for count in self.size))] @ self.steps

    def straight(self, name: str, advice: str = "give --resample") -> tuple[Grid, Orientation]:
        """Its grid and orientation, if its axes lie along the patient's."""
        if (orientation := self.orientation) is None:
            degrees = degrees_off_axis(self.directions)
            raise DataError(f"{name}: its axes are oblique, by {degrees:.2g} degrees; {advice}")
        return orientation.grid(self.size, self.spacing, self.origin), orientation


def degrees_off_axis(directions: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        cosines = abs(directions).max(axis=1) / np.linalg.norm(directions, axis=1)
        return float(np.degrees(np.arccos(cosines.min())))
