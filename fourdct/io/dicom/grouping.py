"""The scans that a folder's slices make up, and how each divides into volumes."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from fourdct.io.dicom.geometry import same_plane
from fourdct.io.dicom.labels import Label, family_name, label_series, without_percents
from fourdct.io.dicom.repeats import repeats, whole_volumes
from fourdct.io.dicom.slices import Slice, T, describe, grouped

Stack = list[Slice]
State = tuple[Label, Stack]
OF_ONE_SCAN: tuple[Callable[[Slice], Hashable], ...] = (
    lambda one: one.study,
    lambda one: one.frame_of_reference,
    lambda one: (one.kernel, one.thickness, one.size, one.spacing),
)
"""What the series of a scan have in common, and two days or two reconstructions may not."""


def _numbers_in(text: str) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall(r"\d{1,9}", text))


SERIES_ORDERS: dict[str, Callable[[Stack], Any]] = {
    "series number": lambda stack: stack[0].series_number,
    "the numbers in their descriptions": lambda stack: _numbers_in(stack[0].description),
    "temporal position": lambda stack: stack[0].temporal_position,
    "instance number": lambda stack: min(one.instance for one in stack),
    "acquisition number": lambda stack: stack[0].acquisition,
    "the numbers in their folders' names": lambda stack: _numbers_in(str(stack[0].path.parent)),
}


@dataclass
class Group:
    """Slices that could be the scan."""

    volumes: list[Stack]
    how: str
    labels: list[Label] | None = None
    cine: bool = False
    """Then `volumes` has one entry, with all the frames."""
    one_series: bool = False
    """Whether unlabelled volumes were cut from one run of slices."""
    notes: list[str] = field(default_factory=list)
    problem: str = ""
    """What it holds that one scan cannot. That matters only if it is chosen."""

    @property
    def slices(self) -> Stack:
        return _joined(self.volumes)


def _joined(stacks: list[Stack]) -> Stack:
    return list(chain.from_iterable(stacks))


def _parted(items: list[T], keys: list[Any]) -> list[list[T]]:
    parts = grouped(range(len(items)), keys.__getitem__).values()
    return [[items[index] for index in part] for part in parts]


def _extent(stack: Stack) -> tuple[float, float]:
    return min(one.z for one in stack), max(one.z for one in stack)


def _overlap(a: Stack, b: Stack) -> float:
    """The share of their joint length that both cover."""
    (low_a, high_a), (low_b, high_b) = _extent(a), _extent(b)
    shared, joint = min(high_a, high_b) - max(low_a, low_b), max(high_a, high_b) - min(low_a, low_b)
    return max(shared, 0) / joint if joint else 1


def same_grid(a: Stack, b: Stack) -> bool:
    return same_plane(a[0], b[0]) and _overlap(a, b) > 0.99 and len(a) == len(b)


def _without_strays(states: list[State]) -> list[State]:
    """Drops a series that has a percentage in its name, but is unlike the phases."""
    families = grouped(states, lambda state: family_name(state[1][0]))
    main = max(families.values(), key=len)
    if len(main) < 2:
        return states
    taken = {label for label, _ in main}
    return [
        (label, stack)
        for family in families.values()
        for label, stack in family
        if len(family) > 1 or (label not in taken and same_grid(stack, main[0][1]))
    ]


def _by_label(states: list[State]) -> dict[Label, list[Stack]]:
    by_label = grouped(states, lambda state: state[0])
    return {label: [stack for _, stack in by_label[label]] for label in sorted(by_label)}


def _given_twice(states: list[State]) -> list[Label]:
    parts = _by_label(states).items()
    return [label for label, (a, *rest) in parts if any(_overlap(a, b) for b in rest)]


def _ways_to_part(states: list[State]) -> Iterator[list[list[State]]]:
    keys = (
        *OF_ONE_SCAN,
        family_name,
        lambda one: without_percents(one.description),
        lambda one: one.series,
        lambda one: one.path.parent,
        lambda one: one.path.parent.parent,
    )
    for key in keys:
        yield _parted(states, [key(stack[0]) for _, stack in states])
    # A scanner numbers one reconstruction's series, and then the next one's.
    if len({stack[0].series_number for _, stack in states}) == len(states):
        runs: list[list[State]] = [[]]
        for state in sorted(states, key=lambda state: state[1][0].series_number):
            if any(label == state[0] for label, _ in runs[-1]):
                runs.append([])
            runs[-1].append(state)
        yield runs


def _scans_among(states: list[State]) -> list[list[State]]:
    """Parts the states, if their labels repeat, into scans of two states or more."""
    if len(_given_twice(states)) > 1:
        for parts in _ways_to_part(states):
            if len(parts) > 1 and all(len(_by_label(part)) > 1 for part in parts):
                return [scan for part in parts for scan in _scans_among(part)]
    return [states]


def _problem(states: list[State]) -> str:
    what, stacks = "", []
    # Some converters give every phase its own study; a study shared by a few is a second scan.
    studies = grouped((stack for _, stack in states), lambda stack: stack[0].study)
    if twice := _given_twice(states):
        what = "two 4D CTs that no tag tells apart" if len(twice) > 1 else f"{twice[0]} twice"
        stacks = _by_label(states)[twice[0]]
    elif 1 < len(studies) < len(states):
        what, stacks = "phases from different studies", [s[0] for s in studies.values()]
    return what and f"{what}: {' and '.join(map(describe, stacks[:3]))}"


def _labelled_group(states: list[State]) -> Group:
    parts, notes = _by_label(states), []
    zero, hundred = (Label("phase", percent, phase=percent) for percent in (0, 100))
    if hundred in parts and len(parts) > 1:
        last = parts.pop(hundred)
        notes.append("100% left out: it repeats 0%" if zero in parts else "100% taken as 0%")
        parts = {zero: last} | parts
    how = f"by their labels, from {len({stack[0].series for _, stack in states})} series"
    volumes = [_joined(stacks) for stacks in parts.values()]
    return Group(volumes, how, list(parts), notes=notes, problem=_problem(states))


def of_whole_series(series: list[Stack]) -> Group:
    """Makes each series a volume, in the order of the first tag that tells them all apart."""
    for name, key in SERIES_ORDERS.items():
        values = set(map(key, series))
        if None not in values and len(values) == len(series):
            return Group(sorted(series, key=key), f"one series a volume, by {name}")
    return Group(series, "one series a volume, in an arbitrary order, since no tag gives one")


def _repeated_group(slices: Stack) -> Group:
    if found := whole_volumes(slices):
        return Group(found[0], f"by {found[1]}", one_series=True)
    return Group([slices], f"from {len({one.series for one in slices})} series", cine=True)


def _unlabelled_groups(family: list[Stack]) -> list[Group]:
    """Series with like descriptions: whole scans, whole volumes, or pieces of either."""
    for key in OF_ONE_SCAN:
        parts = _parted(family, [key(stack[0]) for stack in family])
        if len(parts) > 1 and all(len(part) > 1 for part in parts):
            return [group for part in parts for group in _unlabelled_groups(part)]
    family = sorted(family, key=lambda stack: stack[0].series_number)
    repeating = [stack for stack in family if repeats(stack) > 1]
    plain = [stack for stack in family if repeats(stack) == 1]
    groups: list[Group] = []
    if any(_overlap(repeating[0], other) > 0.5 for other in repeating[1:]):
        groups += map(_repeated_group, repeating)
    elif repeating:
        groups.append(_repeated_group(_joined(repeating)))
    if plain:
        pooled = _joined(plain)
        if len(plain[0]) > 1 and all(_overlap(plain[0], other) > 0.4 for other in plain):
            groups.append(of_whole_series(plain))
        elif repeats(pooled) > 1:
            groups.append(_repeated_group(pooled))
        elif all(len(stack) == 1 for stack in plain):
            groups.append(Group([pooled], "one series a slice"))
        else:
            groups += (Group([stack], "one series") for stack in plain)
    return groups


def find_groups(series: list[Stack]) -> list[Group]:
    labelled = list(zip(series, label_series(series), strict=True))
    distinct = {label for _, labels in labelled for label in labels or ()}
    states: list[State] = []
    unlabelled: list[Stack] = []
    for stack, labels in labelled:
        # A percentage that all the repeats of a position share is not their phase.
        if not labels or (len(set(labels)) == 1 and repeats(stack) > min(len(distinct), 2)):
            unlabelled.append(stack)
            continue
        for label, pairs in grouped(zip(labels, stack, strict=True), lambda p: p[0]).items():
            states.append((label, [one for _, one in pairs]))
    styles = grouped(states, lambda state: state[0].style).values()
    scans = [scan for style in styles for scan in _scans_among(_without_strays(style))]
    families = grouped(unlabelled, lambda stack: family_name(stack[0])).values()
    return [*map(_labelled_group, scans), *chain.from_iterable(map(_unlabelled_groups, families))]
