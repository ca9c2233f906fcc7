"""Positions that repeat with no phase label: whole volumes, or cine frames?"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise
from statistics import median, median_low
from typing import Any

import numpy as np

from fourdct.io.dicom import timing
from fourdct.io.dicom.slices import Slice, grouped
from fourdct.io.volumes.annotation import parse_annotation

SPLITTERS: dict[str, Callable[[Slice], Any]] = {
    "temporal position": lambda one: one.temporal_position,
    "cardiac phase, which is not a breathing phase": lambda one: one.cardiac_percent,
    "acquisition number": lambda one: one.acquisition,
    "acquisition time": lambda one: one.time_of_day,
    "folder": lambda one: (len(str(one.path.parent)), one.path.parent),
}


def repeats(slices: list[Slice]) -> int:
    """How often the usual position was imaged."""
    return median_low(Counter(one.z_key for one in slices).values())


def _sweeps(slices: list[Slice]) -> list[list[Slice]]:
    """`slices`, cut wherever z turns back."""
    forward = np.sign(median(b.z - a.z for a, b in pairwise(slices)))
    sweeps = [[slices[0]]]
    for a, b in pairwise(slices):
        if (b.z - a.z) * forward < 0:
            sweeps.append([])
        sweeps[-1].append(b)
    return sweeps


def _splits(slices: list[Slice]) -> Iterator[tuple[list[list[Slice]], str]]:
    for name, key in SPLITTERS.items():
        groups = grouped(slices, key)
        if None not in groups:
            yield [groups[value] for value in sorted(groups)], name
    numbered = len({one.order for one in slices}) > 1
    ordered = sorted(slices, key=lambda one: one.order)
    yield _sweeps(ordered), "instance number" if numbered else "the files' names alone"


def _taken_as_cine(slices: list[Slice]) -> bool:
    """Whether each position's images follow one another in time. Sorting shuffles them."""
    ordered = sorted(slices, key=lambda one: one.order)
    found = timing.frame_times(ordered)
    if found is None or not timing.couch_moves(ordered, found[0]):
        return False
    return all((np.diff(times) >= 0).all() for times in timing.by_position(ordered, found[0]))


def whole_volumes(slices: list[Slice]) -> tuple[list[list[Slice]], str] | None:
    """The volumes and what told them apart; None for cine frames."""
    if parse_annotation(slices[0].annotation).get("cine") or _taken_as_cine(slices):
        return None
    positions = len({one.z_key for one in slices})
    for volumes, name in _splits(slices):
        covered = median(len({one.z_key for one in volume}) for volume in volumes)
        if covered > 0.75 * positions and all(repeats(volume) == 1 for volume in volumes):
            return volumes, name
    return None
