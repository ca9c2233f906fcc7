"""The spelling of states and gating windows, such as "50%", "t=3.2" and "40%:60%"."""

import re
from dataclasses import dataclass

import numpy as np

from fourdct.errors import OptionError

NUMBER = r"(-?\d{1,9}(?:\.\d+)?(?:e-\d+)?)"
PHASE = re.compile(rf"{NUMBER} ?%?")
TIME = re.compile(rf"t={NUMBER}(?: ?s)?|{NUMBER} ?s")
SLICE = re.compile(rf"phase {NUMBER} at z={NUMBER}(?: ?mm)?")
EVERY_PHASE = ("phases", "all")
MOST_BINS = 100
"""A representative breath has no more steps."""


def phase_named(name: str) -> float | None:
    """The percentage in a phase's name. A bare "0.5" is refused: it may mean half a breath."""
    found, plain = PHASE.fullmatch(name), "%" in name or "." not in name
    return float(found[1]) % 100 if found and plain and 0 <= float(found[1]) <= 100 else None


def even_phases(bins: int) -> str:
    """The names of so many phases, as one list of states."""
    if not 2 <= bins <= MOST_BINS:
        raise OptionError(f"--bins must be from 2 to {MOST_BINS}, not {bins}")
    return ",".join(f"{100 * step / bins:g}%" for step in range(bins))


def with_bins(states: str | None, bins: int | None) -> str | None:
    """The `states`, or `bins` phases in place of the usual ten."""
    if bins is None:
        return states
    if states not in (None, *EVERY_PHASE):
        raise OptionError(f"--bins is for all the phases, not for {states}")
    return even_phases(bins)


@dataclass(frozen=True)
class Window:
    """A gating window in percent of the breath. It may run through end-inhale, as 80%:20% does."""

    start: float
    width: float

    @classmethod
    def parse(cls, text: str) -> "Window":
        parts = [part.strip() for part in text.split(":")]
        ends = [end for end in map(phase_named, parts) if end is not None]
        if len(parts) != 2 or len(ends) != 2:
            raise OptionError(f"--window {text}: give two phases from 0% to 100%, such as 40%:60%")
        is_whole = [float(part.rstrip("% ")) for part in parts] == [0, 100]
        if ends[0] == ends[1] and not is_whole:
            raise OptionError(f"--window {text} is empty; give two phases, such as 40%:60%")
        return cls(ends[0], (ends[1] - ends[0]) % 100 or 100)

    def holds(self, phases: np.ndarray) -> np.ndarray:
        """Both ends are inside."""
        return (np.asarray(phases) - self.start + 1e-4) % 100 <= self.width + 2e-4

    def phases(self, step: float) -> np.ndarray:
        """Its ends and the multiples of `step` between them, in the order of time."""
        end = self.start + self.width
        inner = step * np.arange(np.floor(self.start / step) + 1, np.ceil(end / step))
        return np.array([self.start, *inner, *[end][: self.width < 100]]) % 100

    def __str__(self) -> str:
        return f"{self.start:g}%:{(self.start + self.width) % 100 or 100:g}%"
