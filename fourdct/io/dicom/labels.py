"""Breathing states, as scanners name them."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np

from fourdct.io.dicom.slices import Slice, grouped
from fourdct.io.volumes.annotation import parse_annotation

# A comma is decimal in "12,5%", but not in "S300,50%" or "2.0,50%".
PERCENT = r"((?<![A-Za-z\d.])\d{1,2},\d{1,2}|\d+(?:\.\d+)?)\s*%"
GE_BIN = re.compile(rf"\bT\s*=\s*{PERCENT}")
DIRECTION = r"(In|Ex)(?:h|hale|halation|s?p|s?piration)?(?![a-z])"
DEPTH_FIRST = re.compile(rf"{PERCENT}[\s_]*{DIRECTION}", re.IGNORECASE)
DIRECTION_FIRST = re.compile(rf"(?<![a-z]){DIRECTION}[\s_:=.-]*{PERCENT}", re.IGNORECASE)
LOW_DOSE = re.compile(r"(?:low|high|full|std|standard|reduced)[\s_-]*dose", re.IGNORECASE)
"""Names a protocol, where "dose 50%" would give its level."""
NOT_A_PHASE = re.compile(
    r"(?:ASIR(?:-?V)?|dose)\W*\d+\s*%|\d+\s*%\s*(?:ASIR|dose)(?!\W*V?\W*\d+\s*%)"
    r"|(?:[\d.]+\s*%|(?<![\w.])0+)\s*(?:-|to)\s*[\d.]+\s*%",
    re.IGNORECASE,
)
FEWEST_PHASES = 4
DERIVED_SERIES = {
    "mid-position": "The mean state of a representative breath",
    "MIP": "Each voxel's greatest value over the phases",
    "MinIP": "Each voxel's least value over the phases",
    "average": "Each voxel's mean over the phases",
}
"""What fourdct's series with these labels are."""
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


def _value(digits: str) -> float:
    return float(digits.replace(",", "."))


def _amplitude(text: str) -> Label | None:
    """These are depths of breath. From full inhale, Ex falls to 0% and then In rises again."""
    after, before = DEPTH_FIRST.search(text), DIRECTION_FIRST.search(text)
    if before and (not after or before.start() < after.start()):
        states = [(_value(depth), way.title()) for way, depth in DIRECTION_FIRST.findall(text)]
        name = " - ".join(f"{way} {depth:g}%" for depth, way in states)
    elif after:
        states = [(_value(depth), way.title()) for depth, way in DEPTH_FIRST.findall(text)]
        name = " - ".join(f"{depth:g}% {way}" for depth, way in states)
    else:
        return None
    depth, way = states[0]
    return Label("amplitude", (100 + depth) % 200 if way == "In" else 100 - depth, name)


@lru_cache(maxsize=256)
def parse_label(text: str) -> Label | None:
    if found := GE_BIN.search(text):
        return _phase(_value(found[1]))
    percents = re.findall(PERCENT, NOT_A_PHASE.sub(" ", LOW_DOSE.sub(" ", text)))
    return _amplitude(text) or (_phase(_value(percents[-1])) if percents else None)


def without_percents(text: str) -> str:
    return re.sub(PERCENT, "%", text)


def _text_labels(texts: set[str]) -> dict[str, Label | None]:
    """Among texts that are otherwise alike, a percentage that steps through a breath is the phase.

    That overrules the words beside it: in "Dose 20% ASIR 40%", either might be.
    """
    labels = {text: parse_label(text) for text in texts}
    for alike in grouped(texts, without_percents).values():
        told_apart = len({labels[text] for text in alike} - {None})
        percents = ([*map(_value, re.findall(PERCENT, text))] for text in alike)
        for values in zip(*percents, strict=False):
            steps = sorted(set(values))
            even = np.linspace(0, 100, len(steps), endpoint=False)
            if len(steps) >= max(FEWEST_PHASES, told_apart + 1) and np.allclose(
                steps, even, atol=1
            ):
                labels |= zip(alike, map(_phase, values), strict=True)
                break
    return labels


@lru_cache(maxsize=256)
def _own_label(annotation: bytes) -> Label | None:
    fields = parse_annotation(annotation)
    with suppress(KeyError, TypeError, ValueError):
        phase = None if fields["phase"] is None else float(fields["phase"])
        return Label("fourdct", int(fields["volume"]), str(fields["label"] or ""), phase)
    return None


def label_series(series: list[list[Slice]]) -> list[list[Label] | None]:
    """Each slice's label, from whichever tag tells the most states apart: in its series, or else
    among all of them."""
    by_tag = [[[_phase(one.respiratory_percent) for one in stack] for stack in series]]
    for text_of in map(attrgetter, ("description", "comments", "gating")):
        labels = _text_labels({text_of(one) for stack in series for one in stack})
        by_tag.append([[labels[text_of(one)] for one in stack] for stack in series])
    counts = [len({label for stack in tag for label in stack} - {None}) for tag in by_tag]
    chosen: list[list[Label] | None] = []
    for index, stack in enumerate(series):
        own = [_own_label(one.annotation) for one in stack]
        choices = [
            (own, math.inf),
            *((tag[index], n) for tag, n in zip(by_tag, counts, strict=True)),
        ]
        complete = [([*filter(None, labels)], n) for labels, n in choices if all(labels)]
        best = max(complete, key=lambda pair: (len(set(pair[0])), pair[1]), default=None)
        chosen.append(best[0] if best else None)
    return chosen


def is_summary(one: Slice) -> bool:
    """Whether this is a MIP, MinIP or average of the phases."""
    return not one.annotation and bool(SUMMARY.search(f"{one.description} {one.image_type}"))


def is_derived(one: Slice) -> bool:
    """Whether this is a summary, or any that fourdct made to stand beside the phases."""
    own = _own_label(one.annotation)
    return is_summary(one) or (own is not None and derived_series(own.text or "") is not None)


def family_name(one: Slice) -> str:
    """What the descriptions of one 4D CT's series have in common."""
    text = DIRECTION_FIRST.sub("%", one.description)
    return re.sub(r"[\W\d_]", "", text.split("%")[0]).lower()


def derived_series(label: str) -> str | None:
    """What a series is, if its label is one of those. A gating window may follow the name."""
    return DERIVED_SERIES.get(label.partition(" ")[0])
