"""Breathing states, as scanners name them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from fourdct.io.dicom.slices import Slice
from fourdct.io.volumes.annotation import parse_annotation

# A comma is decimal in "12,5%", but not in "S300,50%" or "2.0,50%".
PERCENT = r"((?<![A-Za-z\d.])\d{1,2},\d{1,2}|\d+(?:\.\d+)?)\s*%"
GE_BIN = re.compile(rf"\bT\s*=\s*{PERCENT}")
AMPLITUDE = re.compile(rf"{PERCENT}\s*(In|Ex)(?:hale|sp|p)?(?![a-z])", re.IGNORECASE)
NOT_A_PHASE = re.compile(
    r"(?:ASIR(?:-?V)?|dose)\W*\d+\s*%|\d+\s*%\s*(?:ASIR|dose)(?!\W*V?\W*\d+\s*%)"
    r"|(?:[\d.]+\s*%|(?<![\w.])0+)\s*(?:-|to)\s*[\d.]+\s*%",
    re.IGNORECASE,
)
SUMMARY = re.compile(
    r"(?<![a-z])(?:t?-?(?:mip|minip|maxip|aip|aveip|avgip)|ave|avg|average|mean"
    r"|m(?:ax|in)(?:imum)?[ _-]?(?:ip|intensity))(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True, order=True)
class Label:
    style: str
    """Labels of different styles never belong to one 4D CT."""
    rank: float
    """The place in the breath, or in fourdct's own output."""
    text: str = ""
    phase: float | None = None

    def __str__(self) -> str:
        if self.text or self.phase is None:
            return self.text or f"volume {self.rank:g}"
        return f"{self.phase:g}%"


def _phase(percent: float | None) -> Label | None:
    return None if percent is None or percent > 100 else Label("phase", percent, phase=percent)


def _value(found: re.Match[str]) -> float:
    return float(found[1].replace(",", "."))


@lru_cache(maxsize=256)
def parse_label(text: str) -> Label | None:
    if found := GE_BIN.search(text):
        return _phase(_value(found))
    if states := list(AMPLITUDE.finditer(text)):
        # These are depths of breath. From full inhale, Ex falls to 0% and then In rises again.
        depth, inhaling = _value(states[0]), states[0][2].title() == "In"
        rank = (100 + depth) % 200 if inhaling else 100 - depth
        name = " - ".join(f"{_value(state):g}% {state[2].title()}" for state in states)
        return Label("amplitude", rank, name)
    percents = list(re.finditer(PERCENT, NOT_A_PHASE.sub(" ", text)))
    return _phase(_value(percents[-1])) if percents else None


@lru_cache(maxsize=256)
def _own_label(annotation: bytes) -> Label | None:
    fields = parse_annotation(annotation)
    with suppress(KeyError, TypeError, ValueError):
        phase = None if fields["phase"] is None else float(fields["phase"])
        return Label("fourdct", int(fields["volume"]), str(fields["label"] or ""), phase)
    return None


def series_labels(series: list[Slice]) -> list[Label] | None:
    """Each slice's label, from whichever tag tells the most states apart."""
    by_tag = (
        [_own_label(one.annotation) for one in series],
        [_phase(one.respiratory_percent) for one in series],
        [parse_label(one.description) for one in series],
        [parse_label(one.comments) for one in series],
    )
    complete = [[label for label in labels if label] for labels in by_tag if all(labels)]
    return max(complete, key=lambda labels: len(set(labels)), default=None)


def is_summary(one: Slice) -> bool:
    """Whether this is a MIP, MinIP or average of the phases."""
    return not one.annotation and bool(SUMMARY.search(f"{one.description} {one.image_type}"))


def family_name(one: Slice) -> str:
    """What the descriptions of one 4D CT's series have in common."""
    return re.sub(r"[\W\d_]", "", one.description.split("%")[0]).lower()
