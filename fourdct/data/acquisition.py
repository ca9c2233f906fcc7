"""The kinds of scan that a Motion can be fitted to. `motion/methods.py` has a row for each."""

from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.scan_link import ScanLink
from fourdct.data.timeline import Timeline


class Direction(Enum):
    """Which way a Motion's displacements lead. The values are as NPZ files state them."""

    TO_REFERENCE = "from each moment to the reference"
    FROM_REFERENCE = "from each slice as the source passed it, to so many turns later"


@dataclass(frozen=True, eq=False)
class Acquisition:
    """How a scan saw the patient."""

    kind: ClassVar[str]
    """Its name in NPZ files."""
    direction: ClassVar[Direction] = Direction.TO_REFERENCE
    has_moments: ClassVar[bool] = True
    shares_moments: ClassVar[bool] = False
    """Whether slices share moments as the couch moves on, which `Timeline.seen` then lists."""
    timeline: Timeline

    def __post_init__(self) -> None:
        if bool(self.timeline.count) != self.has_moments:
            raise ValueError("every scan but an ungated one has moments")
        if (self.timeline.seen is not None) != self.shares_moments:
            raise ValueError("slices share moments in a spiral scan, and in no other")

    @property
    def couch_positions(self) -> int | None:
        """How many, if the couch stood still at each."""
        return None


class Slabs(Acquisition):
    """A sorted 4D CT, or cine slices. In a sorted helical scan, each slice is a slab."""

    kind = "slabs"

    @property
    def couch_positions(self) -> int | None:
        return None if self.timeline.helical else len(self.timeline.positions)


@dataclass(frozen=True, eq=False)
class SortedHelical(Slabs):
    """A sorted helical 4D CT in which the seams between breaths were found.

    Each slice of each phase is a moment, but the slices of a run, which the beam covered at one
    time, share a state.
    """

    kind: ClassVar[str] = "sorted helical"
    runs: np.ndarray
    """(moment): its run. Runs are numbered in the order of time, one for each phase of a breath."""
    centres: np.ndarray
    """(run): the slice index on which the beam was centred. It changes in proportion to time."""
    window: np.ndarray
    """Up to the first of these distances from its centre, in slices, a run counts fully in a slice,
    and beyond the second not at all. Both are zero if every slice comes from one run alone."""

    def __post_init__(self) -> None:
        super().__post_init__()
        timeline, runs, window = self.timeline, self.runs, self.window
        if not timeline.helical or timeline.phases is None or runs.shape != (timeline.count,):
            raise ValueError("a sorted helical scan needs a phase and a run for each slice")
        in_step = not np.ptp(timeline.frame_counts) and self.centres.ndim == 1
        if not in_step or not np.array_equal(np.unique(runs), np.arange(len(self.centres))):
            raise ValueError("its runs are not those of its slices")
        if np.ptp((runs - np.arange(len(runs))) % timeline.frame_counts[0]):
            raise ValueError("its runs do not follow its phases")
        if window.shape != (2,) or (window.any() and not 0 <= window[0] < window[1]):
            raise ValueError("its window must be two distances, the lesser first")

    @property
    def moments_by_breath(self) -> list[np.ndarray]:
        """For each breath, one moment of each of its runs, in the order of time."""
        _, moments = np.unique(self.runs, return_index=True)
        phases = self.timeline.frame_counts[0]
        # Runs count from the first that was seen, so whole breaths begin where the phases do.
        return [
            part for part in np.split(moments, np.flatnonzero(moments % phases == 0)) if len(part)
        ]


class SpiralFrames(Acquisition):
    """Low-pitch spiral raw data. A moment is a half turn, with the slices that the beam covered."""

    kind = "spiral frames"
    shares_moments = True


class ConeBeamViews(Acquisition):
    """A cone-beam scan. A moment is a view, and the Motion's grid is the field of view."""

    kind = "cone-beam views"


class Ungated(Acquisition):
    """Fast helical or axial raw data, which saw each slice for a turn or two only.

    No moment shows the whole patient, so the timeline is empty. Each slice's reference is its state
    when the source passed it, and the two fields are a velocity and an acceleration.
    """

    kind = "ungated"
    direction = Direction.FROM_REFERENCE
    has_moments = False

    @staticmethod
    def states_around_passing() -> np.ndarray:
        """(state, 2): the turns since the source passed, from -1 to 1, and their squares."""
        turns = np.linspace(-1, 1, 9)
        return np.column_stack([turns, turns**2]).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Registered(Slabs):
    """Slices that were registered to an image of their own, such as a breath-hold scan.

    That image is the reference. The last surrogate is 1 throughout: its field leads from the
    mean state of the slices to the reference, and includes the set-up shift.
    """

    kind: ClassVar[str] = "registered"
    reference: ScanLink
    grid: Grid
    """The reference's."""
    region: np.ndarray
    """(axis, 2): the box, in the slices' mm, in which the motion is known."""
    moments: np.ndarray
    z: np.ndarray
    """(slice): when and where it was taken."""
    before: np.ndarray
    after: np.ndarray
    """(slice): its mean absolute difference in HU from the reference, unmoved and moved."""
    in_lung: np.ndarray
    """(slice): whether those are over its lungs. Without any, they are over the body."""
    failed: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        columns = self.moments, self.z, self.before, self.after, self.in_lung, self.failed
        if {column.shape for column in columns} != {(len(self.z),)} or not len(self.z):
            raise ValueError("a registration needs the same facts about each slice")
        if self.region.shape != (3, 2) or (np.diff(self.region) <= 0).any():
            raise ValueError("a registration's region must be a box")
        if not np.isin(self.moments, range(self.timeline.count)).all():
            raise ValueError("its slices were not taken at its moments")

    @property
    def mean_residuals(self) -> tuple[float, float]:
        """Before and after, of the slices with lung if there are any."""
        counted = self.in_lung | (not self.in_lung.any())
        return float(self.before[counted].mean()), float(self.after[counted].mean())

    @property
    def image_grid(self) -> Grid:
        """The reference's voxels within `region`, continued past its ends if need be."""
        grid = self.grid
        low, high = (self.region.T - grid.origin) / grid.spacing
        first, last = np.ceil(low - 1e-6), np.floor(high + 1e-6)
        size = np.maximum(last - first + 1, 1)
        return Grid(tuple(size), grid.spacing, tuple(grid.origin + first * grid.spacing))


ACQUISITIONS: dict[str, type[Acquisition]] = {
    each.kind: each
    for each in (Slabs, SortedHelical, SpiralFrames, ConeBeamViews, Ungated, Registered)
}
