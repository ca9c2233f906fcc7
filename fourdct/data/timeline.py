"""When a scan saw which slices of the patient."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Timeline:
    """A scan's moments, numbered couch position by couch position.

    A moment is an instant at which something was imaged: a frame of slices, or a view. Ranges of
    slice indices and of moments are half-open.
    """

    positions: np.ndarray
    """(couch position, 4): its range of slice indices, then its range of moments."""
    times: np.ndarray | None = None
    """(moment): seconds on the scan's clock, if it has one."""
    phases: np.ndarray | None = None
    """(moment): percent of the breath, if the scan is sorted."""
    helical: bool = False
    """A sorted scan without slabs: each slice is a position, and time runs smoothly along z."""
    seen: np.ndarray | None = None
    """(slice index, 2): its range of moments, if the couch moved on while they were taken. Slices
    then share moments, and the whole scan counts as one position."""

    def __post_init__(self) -> None:
        low, high, first, last = self.positions.T
        no_moments = self.moment_ranges.tolist() == [[0, 0]]
        for starts, stops in [(low, high)] if no_moments else [(low, high), (first, last)]:
            if not np.array_equal(starts, [0, *stops[:-1]]) or (stops <= starts).any():
                raise ValueError("couch positions must share out the slices and the moments")
        if any(v is not None and v.shape != (self.count,) for v in (self.times, self.phases)):
            raise ValueError("there must be one time, and one phase, for each moment")
        if self.seen is not None:
            if self.positions.shape != (1, 4) or self.seen.shape != (high[0], 2):
                raise ValueError("a spiral scan has one position, and moments for each slice")
            first, last = self.seen.T
            if not ((first >= 0) & (first < last) & (last <= self.count)).all():
                raise ValueError("each slice must be seen at some of the moments")

    @classmethod
    def at_one_position(
        cls,
        slices: int,
        moments: int,
        times: np.ndarray | None = None,
        seen: np.ndarray | None = None,
    ) -> "Timeline":
        return cls(np.array([[0, slices, 0, moments]]), times, seen=seen)

    @property
    def slice_ranges(self) -> np.ndarray:
        """(couch position, 2)"""
        return self.positions[:, :2]

    @property
    def moment_ranges(self) -> np.ndarray:
        """(couch position, 2)"""
        return self.positions[:, 2:]

    @property
    def slice_count(self) -> int:
        return int(self.slice_ranges.max())

    @property
    def count(self) -> int:
        """The number of moments."""
        return int(self.moment_ranges.max())

    @property
    def first_moments(self) -> np.ndarray:
        """(couch position)"""
        return self.moment_ranges[:, 0]

    @property
    def first_moments_by_slice(self) -> np.ndarray:
        """(slice index): that of its couch position."""
        return self.first_moments.repeat(np.diff(self.slice_ranges).ravel())

    @property
    def frame_counts(self) -> np.ndarray:
        """(couch position): how many moments it has."""
        return np.diff(self.moment_ranges).ravel()

    @property
    def moments_by_position(self) -> list[slice]:
        return [slice(first, last) for first, last in self.moment_ranges]

    @property
    def position_of(self) -> np.ndarray:
        """(moment): its couch position."""
        return np.repeat(np.arange(len(self.positions)), self.frame_counts)

    @property
    def frame_of(self) -> np.ndarray:
        """(moment): its place among those of its couch position."""
        return np.arange(self.count) - self.first_moments[self.position_of]

    @property
    def slabs(self) -> np.ndarray:
        """(slab, 4): as `positions`, for each run of slices that were always taken together."""
        if self.seen is None:
            return self.positions
        indices = np.arange(len(self.seen))
        return np.column_stack([indices, indices + 1, self.seen])
