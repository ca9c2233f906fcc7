"""The options that say how views are sorted."""

from dataclasses import dataclass
from typing import Literal

from fourdct.errors import OptionError

Measure = Literal["phase", "amplitude", "local-amplitude"]
MEANINGS = {
    "phase": "phase, from 0% at end-inhale",
    "amplitude": "amplitude, from 0% at the scan's deepest exhale to 100% at its deepest inhale",
    "local-amplitude": "amplitude within each half breath, from 0% at exhale to 100% at inhale",
}
USUAL_BINS = 10


@dataclass(frozen=True)
class Rule:
    """The arguments of `sort_projections` that say how views are chosen."""

    by: Measure
    bins: int | None
    equal_count: bool
    split: bool
    centre: float | None
    width: float | None

    def __post_init__(self) -> None:
        if self.by not in MEANINGS:
            raise OptionError(f"--by must be one of {', '.join(MEANINGS)}, not {self.by!r}")
        if self.split and self.by == "phase":
            raise OptionError(
                "--split is for amplitudes; phases keep inhale and exhale apart anyway"
            )
        if self.centre is None and self.width is None:
            if self.count < 1 or (self.split and self.count % 2):
                raise OptionError("--bins must be at least 1, and even with --split")
        elif self.centre is None or self.width is None:
            raise OptionError("a window needs both --centre and --width")
        elif self.bins is not None or self.equal_count:
            raise OptionError("--centre and --width give one window, not --bins or --equal-count")
        elif not (0 <= self.centre <= 1 and 0 < self.width <= 1):
            raise OptionError("--centre must be from 0 to 100%, and --width above 0 and up to 100%")

    @property
    def count(self) -> int:
        return USUAL_BINS if self.bins is None else self.bins

    def __str__(self) -> str:
        if self.width is None:
            shape = f"{self.count} bins of equal {'count' if self.equal_count else 'width'}"
        else:
            shape = f"a window {percent(self.width)}% wide"
        return f"{shape} by {MEANINGS[self.by]}{'; inhale and exhale apart' * self.split}"


def percent(fraction: float) -> str:
    return f"{round(100 * fraction, 2) + 0.0:g}"
