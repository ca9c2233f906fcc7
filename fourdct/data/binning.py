"""Which views count for which breathing state."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.motion import ScanLink
from fourdct.data.source import Source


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

    def __post_init__(self) -> None:
        bins, _ = self.weights.shape
        if not bins or {len(self.labels), len(self.phases or self.labels)} != {bins}:
            raise ValueError("a binning needs one row of weights, and one name, for each bin")
        if not ((self.weights >= 0) & (self.weights <= 1)).all():
            raise ValueError("a binning's weights must lie between 0 and 1")
