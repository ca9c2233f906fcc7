"""Turns voxels between a file's own axes and left, posterior, superior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fourdct.data import Grid

STRAIGHT_COSINE = 2e-4
"""An axis this close to the patient's is off by 0.1 mm across a 500 mm field of view."""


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

    def grid(self, size: Sequence[int], spacing: Sequence[float], first: Sequence[float]) -> Grid:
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


def degrees_off_axis(directions: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        cosines = abs(directions).max(axis=1) / np.linalg.norm(directions, axis=1)
        return float(np.degrees(np.arccos(cosines.min())))
