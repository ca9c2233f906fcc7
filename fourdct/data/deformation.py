"""The two parts of a motion model: its displacements, and the breaths that it found."""

import zlib
from dataclasses import dataclass

import numpy as np

from fourdct.data.grid import Grid


@dataclass(frozen=True, eq=False)
class Deformation:
    """A linear correspondence model (Huang 2024, eq. 3). At moment t, the displacement of x is

    sum over k of surrogates[t, k] * spline(fields[k])(x).

    It leads to where the reference has that tissue, unless the Motion's `direction` says otherwise.
    """

    surrogates: np.ndarray
    """(moment, surrogate), float32. A row is a state; the state of all zeros is the reference."""
    fields: np.ndarray
    """(surrogate, axis, z, y, x): cubic B-spline coefficients in mm along L, P and S; float32."""
    density: np.ndarray
    """(surrogate, z): a spline along z for the relative change of lung density; float32."""
    control_grid: Grid

    def __post_init__(self) -> None:
        (_, count), points = self.surrogates.shape, self.control_grid
        shapes = (count, 3, *points.shape), (count, points.size[2])
        if (self.fields.shape, self.density.shape) != shapes or min(points.size) < 4:
            raise ValueError(f"the splines do not suit {count} surrogates on {points}")

    @property
    def fingerprint(self) -> int:
        """A checksum that survives a file."""
        points = self.control_grid
        parts = self.surrogates, self.fields, self.density, points.origin, points.spacing
        return zlib.crc32(b"".join(np.asarray(part, "<f4").tobytes() for part in parts))

    # The names of release 0.1.0, which NPZ files also use.
    courses = property(lambda self: self.surrogates)
    knots = property(lambda self: self.control_grid)


@dataclass(frozen=True, eq=False)
class Breaths:
    """The states that sum up how a patient breathed. A state has a value for each surrogate."""

    representative: np.ndarray | None
    """(step, surrogate): one usual breath from end-inhale, in equal steps of time. None if the
    scan is too short to show a breath."""
    mid_position: np.ndarray
    """The mean over time."""
    deepest: np.ndarray
    shallowest: np.ndarray
    """The ends of the deepest and of the shallowest inhalation."""

    def suit(self, surrogates: int) -> bool:
        states = [self.mid_position, self.deepest, self.shallowest]
        if self.representative is not None:
            if len(self.representative) < 2:
                return False
            states.append(self.representative[0])
        return all(state.shape == (surrogates,) for state in states)
