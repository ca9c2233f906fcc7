"""How far a motion can be trusted, as told by its own scan."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fourdct.data.grid import Grid, Triple

SEVERITIES = ("note", "review", "fail")
"""A note does not change the verdict."""
VERDICT_NOTE = "check: "
"""Opens the verdict in a history's comment, and in a DICOM description."""


@dataclass(frozen=True)
class Finding:
    kind: str
    severity: str
    centre: Triple
    size: Triple
    """Of a box, in mm."""
    message: str
    phases: tuple[float, ...] = ()
    times: tuple[float, ...] = ()
    """When it is seen, in percent or in s. With neither, it holds throughout."""

    def __post_init__(self) -> None:
        if self.severity not in SEVERITIES or {len(self.centre), len(self.size)} != {3}:
            raise ValueError("a finding needs a severity and a box")

    @classmethod
    def in_box(
        cls, kind: str, severity: str, box: np.ndarray, message: str, **when: tuple[float, ...]
    ) -> "Finding":
        centre, size = (tuple(v.round(1).tolist()) for v in (box.mean(axis=1), np.ptp(box, axis=1)))
        return cls(kind, severity, centre, size, message, **when)

    @property
    def box(self) -> np.ndarray:
        return np.array(self.centre)[:, None] + np.multiply.outer(self.size, [-0.5, 0.5])

    def __str__(self) -> str:
        centre, size = ([f"{round(v)}" for v in triple] for triple in (self.centre, self.size))
        named = ", ".join(f"{phase:g}%" for phase in self.phases)
        when = named if len(self.phases) <= 5 else f"{len(self.phases)} phases"
        if self.times:
            when = " to ".join(dict.fromkeys(f"{pick(self.times):.1f} s" for pick in (min, max)))
        where = f"({', '.join(centre)}), {' x '.join(size)} mm{when and ', '}{when}"
        return f"{self.kind} at {where}: {self.message}"


@dataclass(frozen=True)
class Accuracy:
    """RMS errors within the body, in predicting data from an image that was made without them."""

    model_hu: float
    interpolation_hu: float
    noise_hu: float
    pixel_mm: float
    refitted_hu: float | None = None
    """As `model_hu`, with fields that were made without those data too. A file does not keep it."""

    @classmethod
    def of_variances(cls, variances: Sequence[float], grid: Grid) -> "Accuracy":
        errors = np.sqrt(variances, dtype=float).round(1).tolist()
        return cls(errors[0], errors[1], errors[2], round(grid.spacing[0], 2))


@dataclass(frozen=True)
class TargetPhase:
    """The target in one phase. What was not found is None."""

    phase: float
    scan_centre: Triple | None
    scan_volume_ml: float | None
    scan_doubt: str
    scan_miss_mm: float | None
    """How far the model has it from there, at the moment when those slices were taken."""
    result_centre: Triple | None
    result_volume_ml: float | None
    result_doubt: str
    result_miss_mm: float | None
    model_centre: Triple


@dataclass(frozen=True, eq=False)
class Spread:
    """What `motion/uncertainty.py` needs to know of the scan."""

    unseen: np.ndarray
    """(moment): from 0, if its slices or its view show the breathing best, to 1, if not at all."""
    departures: np.ndarray
    """(moment, surrogate): its state, less the representative breath's at its phase."""
    misses: np.ndarray
    """(z, y, x): how far the model's images are from the slices, as an RMS shift in mm."""
    grid: Grid

    def __post_init__(self) -> None:
        if self.misses.shape != self.grid.shape or self.unseen.shape != self.departures.shape[:1]:
            raise ValueError("its uncertainty does not suit its grid")


@dataclass(frozen=True, eq=False)
class Check:
    findings: tuple[Finding, ...]
    """The worst first."""
    not_checked: tuple[str, ...]
    fingerprint: int
    """Of the deformation that was checked."""
    accuracy: Accuracy | None = None
    spread: Spread | None = None
    target: tuple[TargetPhase, ...] = ()

    @property
    def verdict(self) -> str:
        severities = {finding.severity for finding in self.findings}
        if "fail" in severities:
            return "fail"
        return "review" if "review" in severities or self.not_checked else "pass"

    @property
    def advice(self) -> str:
        if self.verdict == "fail":
            return "Do not use this result; keep the scanner's images."
        if self.verdict == "pass":
            return "The model agrees with its scan; look through the result before you use it."
        if any(finding.severity == "review" for finding in self.findings):
            return "Compare the result with the scanner's images at each finding before you use it."
        return "Not everything could be checked; judge the result by eye before you use it."


def verdict_in(history: Sequence[str]) -> str | None:
    """That of the last reconstruction in a history, if it has one."""
    pattern = re.compile(rf"(?:^|  )# (?:[\w.+]+, )?{VERDICT_NOTE}(pass|review|fail)\Z")
    for entry in reversed(history):
        if (found := pattern.search(entry)) or entry.startswith("fourdct mc-recon"):
            return found[1] if found else None
    return None
