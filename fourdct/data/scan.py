"""A cine scan's slices, before they are sorted by breathing."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.source import Source

THICKEST_SLICE_MM = 7.5
"""Slices that lie further apart are taken to have gaps between them."""


@dataclass(frozen=True, eq=False)
class SliceScan:
    """Unsorted cine slices: every z position of the grid, imaged again and again.

    Slices are ordered by slice index, and then in the order in which they were taken.
    """

    pixels: np.ndarray
    """(slice, y, x) in HU; int16 or float32."""
    grid: Grid
    levels: np.ndarray
    """Each slice's index along the grid's z."""
    times: np.ndarray | None = None
    """Each slice's time since the earliest; None if the tags give only an order."""
    thickness: float | None = None
    started: float | None = None
    """The time of day of the earliest slice, in seconds since midnight."""
    source: Source = field(default_factory=Source)
    slab_starts: np.ndarray | None = None
    """The slice indices at which slabs begin, if the files' order shows them and no times do."""

    def __post_init__(self) -> None:
        if self.pixels.shape != (len(self.levels), *self.grid.shape[1:]):
            raise ValueError(f"pixels of shape {self.pixels.shape} are not slices of {self.grid}")
        if self.times is not None and self.times.shape != self.levels.shape:
            raise ValueError(f"{len(self.times)} times for {len(self.levels)} slices")
        complete = np.array_equal(np.unique(self.levels), np.arange(self.grid.size[2]))
        if not complete or (np.diff(self.levels) < 0).any():
            raise ValueError("slices must be ordered by z, and cover every z position of the grid")
        if (starts := self.slab_starts) is not None:
            rising = starts.ndim == 1 and (np.diff(starts, append=self.grid.size[2]) > 0).all()
            if not rising or starts[:1].tolist() != [0]:
                raise ValueError("slabs must begin at rising slice indices, from 0")
