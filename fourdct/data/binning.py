"""Which views count for which breathing state."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.motion import ScanLink
from fourdct.data.source import Source


@dataclass(frozen=True, eq=False)
class ViewRecord:
    """What was known of each view when it was sorted."""

    angles: np.ndarray
    times: np.ndarray | None
    signal: np.ndarray | None
    phases: np.ndarray | None
    """Fractions of the breath since end-inhale."""


@dataclass(frozen=True, eq=False)
class Binning:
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
    """Each bin's widest arc without a view, in degrees."""
    record: ViewRecord | None = None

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
