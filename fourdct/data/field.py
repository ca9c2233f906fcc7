"""Displacements on a grid: between two states, or from a reference to each phase of a breath."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.source import Source
from fourdct.errors import DataError

VOXEL_MAPS = ("jacobian", "folded", "known")


@dataclass(frozen=True, eq=False)
class Field:
    """The tissue that the fixed state has at x lies at x + vectors(x) in the moving state.

    Sampling the moving image there gives the fixed image, as in ITK, plastimatch and DICOM.

    A cycle, as RTK states motion, has N fields, each from one reference to phase k / N. That is
    the opposite direction to a `Deformation`'s. It is linear between phases and between voxels,
    and has no states' names and none of the `VOXEL_MAPS`. Whatever a file does not keep is None.
    """

    vectors: np.ndarray
    """(axis, z, y, x), or a cycle's (phase, axis, z, y, x): mm along L, P and S; float32.

    Zero where it is not `known`.
    """
    grid: Grid
    fixed: str | None = None
    moving: str | None = None
    """The names of the states."""
    jacobian: np.ndarray | None = None
    """(z, y, x): the volume in the moving state of a unit of volume in the fixed one."""
    folded: np.ndarray | None = None
    """(z, y, x): the Jacobian is at or below zero, or the tissue has several places to go."""
    known: np.ndarray | None = None
    """(z, y, x)"""
    source: Source = field(default_factory=Source)

    def __post_init__(self) -> None:
        shape = self.vectors.shape
        if (shape[1:] if self.is_cycle else shape) != (3, *self.grid.shape):
            raise ValueError(f"vectors of shape {shape} are no field on {self.grid}")
        if self.is_cycle and len(self.vectors) < 2:
            raise ValueError("a cycle needs two phases or more; one field is (axis, z, y, x)")
        for name in ("fixed", "moving", *VOXEL_MAPS):
            if (value := getattr(self, name)) is None:
                continue
            if self.is_cycle:
                raise ValueError(f"{name} is for a field between two states, not for a cycle")
            if name in VOXEL_MAPS and value.shape != self.grid.shape:
                raise ValueError(f"{name} of shape {value.shape} is not on {self.grid}")

    @property
    def is_cycle(self) -> bool:
        return self.vectors.ndim == 5

    @property
    def stack(self) -> np.ndarray:
        """The vectors as (field, axis, z, y, x), even if there is only one field."""
        return self.vectors if self.is_cycle else self.vectors[None]

    @property
    def folded_voxels(self) -> int | None:
        return None if self.folded is None else int(np.count_nonzero(self.folded))

    @property
    def unknown_voxels(self) -> int | None:
        return None if self.known is None else self.known.size - int(np.count_nonzero(self.known))

    def check_is_cycle(self) -> None:
        if not self.is_cycle:
            raise DataError(
                f"{self.source.name}: is one field between two states, not a breathing cycle; "
                "give the motion itself, or RTK's 4D vector field"
            )


def unstacked(stack: np.ndarray) -> np.ndarray:
    """The `vectors` of a Field with this `stack`. One field alone is never a cycle."""
    return stack[0] if len(stack) == 1 else stack
