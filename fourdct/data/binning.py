"""Which views count for which breathing state."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.projections import ProjectionScan
from fourdct.data.scan_link import ScanLink
from fourdct.data.source import Source


@dataclass(frozen=True, eq=False)
class ViewRecord:
    """What was known of each view when it was sorted."""

    angles: np.ndarray
    times: np.ndarray | None
    signal: np.ndarray | None
    phases: np.ndarray | None
    """Fractions of the breath since end-inhale."""

    @classmethod
    def of(
        cls, scan: ProjectionScan, signal: np.ndarray | None, phases: np.ndarray | None
    ) -> "ViewRecord":
        return cls(scan.geometry.angles % 360, scan.times, signal, phases)


@dataclass(frozen=True, eq=False)
class ReferenceCycle:
    """A patient's typical breath."""

    amplitudes: np.ndarray
    """In the trace's units, at equal steps of time from end-inhale."""
    period: float

    def __post_init__(self) -> None:
        if self.amplitudes.ndim != 1 or not self.depth or self.period <= 0:
            raise ValueError("a reference cycle needs a depth and a period")

    @property
    def depth(self) -> float:
        return float(np.ptp(self.amplitudes))

    def at(self, phase: float) -> tuple[float, float]:
        """The amplitude, and its rate a second, at a fraction of the breath."""
        count = len(self.amplitudes)
        around = phase + np.array([-1, 0, 1]) / count
        before, at, after = np.interp(around, np.arange(count) / count, self.amplitudes, period=1)
        return float(at), float((after - before) * count / (2 * self.period))


@dataclass(frozen=True, eq=False)
class Candidates:
    """For each time that the breathing passed a bin's state, the moments that could show it.

    A moment is the view in the middle of half a turn, and so has a table position.
    """

    bins: np.ndarray
    """(pass): the bin whose state was passed. Passes are in order of bin, and then of time."""
    views: np.ndarray
    """(pass, candidate), ascending. The middle one is the moment that the bin's weights have."""

    def __post_init__(self) -> None:
        passes, count = self.views.shape
        if self.bins.shape != (passes,) or (np.diff(self.bins) < 0).any() or count % 2 == 0:
            raise ValueError("each pass needs a bin, in order, and an odd number of candidates")


@dataclass(frozen=True, eq=False)
class Binning:
    """A scan's views, sorted into bins by breathing state."""

    weights: np.ndarray
    """(bin, view), float32: how much each view counts, from 0 to 1, before angular weighting."""
    labels: tuple[str, ...]
    """Each bin's name."""
    phases: tuple[float, ...] | None
    """Each bin's percentage of the breath from end-inhale, ascending, if bins are phases."""
    rule: str
    """In words: how the views were chosen."""
    scan: ScanLink
    source: Source = field(default_factory=Source)
    gaps: tuple[float, ...] | None = None
    """In a cone-beam scan, each bin's widest arc without a view, in degrees."""
    record: ViewRecord | None = None
    cycle: ReferenceCycle | None = None
    candidates: Candidates | None = None
    """This and `cycle` are set only if the bins are the states of a reference cycle."""

    def __post_init__(self) -> None:
        bins, views = self.weights.shape
        described = self.labels, self.phases or self.labels, self.gaps or self.labels
        if not bins or set(map(len, described)) != {bins}:
            raise ValueError("a binning needs one row of weights, and one name, for each bin")
        known = vars(self.record).values() if self.record else ()
        if any(values is not None and values.shape != (views,) for values in known):
            raise ValueError("a binning's record needs one value for each view")
        if not ((self.weights >= 0) & (self.weights <= 1)).all():
            raise ValueError("a binning's weights must lie between 0 and 1")
        if (given := self.candidates) and (
            set(given.bins) != set(range(bins))
            or given.views.min() < 0
            or given.views.max() >= views
        ):
            raise ValueError("a binning needs candidates for each bin, among its own views")
