"""A breathing trace."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.source import Source

DAY_S = 86400.0


@dataclass(frozen=True, eq=False)
class Signal:
    """Breathing against time, inhale upward. Samples that the device lost are left out."""

    times: np.ndarray
    """Seconds, strictly increasing."""
    values: np.ndarray
    units: str = ""
    beam_on: np.ndarray | None = None
    """(interval, 2): when the device saw the scanner's beam go on and off, on the same clock."""
    started: float | None = None
    """The time of day at time 0, in seconds since midnight."""
    source: Source = field(default_factory=Source)

    def __post_init__(self) -> None:
        if self.times.ndim != 1 or self.times.shape != self.values.shape or len(self.times) < 2:
            raise ValueError("a signal needs two or more samples, each with a time")
        if not (np.isfinite(self.values).all() and (np.diff(self.times) > 0).all()):
            raise ValueError("a signal needs finite values at increasing times")

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values)
