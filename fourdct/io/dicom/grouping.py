"""Which of a folder's slices make up the scan, and how they divide into volumes."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from fourdct.errors import DataError
from fourdct.io.dicom.geometry import same_plane
from fourdct.io.dicom.labels import Label, family_name, is_summary, series_labels
from fourdct.io.dicom.repeats import repeats, whole_volumes
from fourdct.io.dicom.slices import Slice, describe, grouped

Stack = list[Slice]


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

    @property
    def slices(self) -> Stack:
        return _joined(self.volumes)


def _joined(stacks: list[Stack]) -> Stack:
    return list(chain.from_iterable(stacks))


def _extent(stack: Stack) -> tuple[float, float]:
    return min(one.z for one in stack), max(one.z for one in stack)


def _overlap(a: Stack, b: Stack) -> float:
    """The share of their joint length that both cover."""
    (low_a, high_a), (low_b, high_b) = _extent(a), _extent(b)
    shared, joint = min(high_a, high_b) - max(low_a, low_b), max(high_a, high_b) - min(low_a, low_b)
    return max(shared, 0) / joint if joint else 1


def _same_grid(a: Stack, b: Stack) -> bool:
    return same_plane(a[0], b[0]) and _overlap(a, b) > 0.99 and len(a) == len(b)


def _is_axial(one: Slice) -> bool:
    return bool(np.hypot(one.cosines[2], one.cosines[5]) < 0.7)


def _several(name: str, what: str, stacks: list[Stack]) -> DataError:
    listed = " and ".join(map(describe, stacks[:3])) + (" and more" if len(stacks) > 3 else "")
    return DataError(f"{name}: holds {what}: {listed}; give each a folder of its own")


def _without_strays(states: list[tuple[Label, Stack]]) -> list[tuple[Label, Stack]]:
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
        if len(family) > 1 or (label not in taken and _same_grid(stack, main[0][1]))
    ]


def _labelled_group(states: list[tuple[Label, Stack]], name: str) -> Group:
    states = _without_strays(states)
    by_label = grouped(states, lambda state: state[0])
    parts = {label: [stack for _, stack in by_label[label]] for label in sorted(by_label)}
    twice = [label for label, (a, *rest) in parts.items() if any(_overlap(a, b) for b in rest)]
    if twice:
        what = "two 4D CTs" if len(twice) > 1 else f"{twice[0]} twice"
        raise _several(name, what, parts[twice[0]])
    # Some converters give every phase its own study; a study shared by a few is a second scan.
    studies = grouped((stack for _, stack in states), lambda stack: stack[0].study)
    if 1 < len(studies) < len(states):
        raise _several(name, "phases from different studies", [s[0] for s in studies.values()])
    notes = []
    zero, hundred = (Label("phase", percent, phase=percent) for percent in (0, 100))
    if hundred in parts and len(parts) > 1:
        last = parts.pop(hundred)
        notes.append("100% left out: it repeats 0%" if zero in parts else "100% taken as 0%")
        parts = {zero: last} | parts
    how = f"by their labels, from {len({stack[0].series for _, stack in states})} series"
    return Group([_joined(stacks) for stacks in parts.values()], how, list(parts), notes=notes)


def _repeated_group(slices: Stack) -> Group:
    if found := whole_volumes(slices):
        return Group(found[0], f"by {found[1]}", one_series=True)
    return Group([slices], f"from {len({one.series for one in slices})} series", cine=True)


def _unlabelled_groups(family: list[Stack]) -> list[Group]:
    """Series with like descriptions: whole scans, whole volumes, or pieces of either."""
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
            groups.append(Group(plain, "one series a volume, by series number"))
        elif repeats(pooled) > 1:
            groups.append(_repeated_group(pooled))
        elif all(len(stack) == 1 for stack in plain):
            groups.append(Group([pooled], "one series a slice"))
        else:
            groups += (Group([stack], "one series") for stack in plain)
    return groups


def _groups(series: list[Stack], name: str) -> list[Group]:
    labelled = [(stack, series_labels(stack)) for stack in series]
    distinct = {label for _, labels in labelled for label in labels or ()}
    states: list[tuple[Label, Stack]] = []
    unlabelled: list[Stack] = []
    for stack, labels in labelled:
        # A percentage that all the repeats of a position share is not their phase.
        if not labels or (len(set(labels)) == 1 and repeats(stack) > min(len(distinct), 2)):
            unlabelled.append(stack)
            continue
        for label, pairs in grouped(zip(labels, stack, strict=True), lambda p: p[0]).items():
            states.append((label, [one for _, one in pairs]))
    styles = grouped(states, lambda state: state[0].style).values()
    families = grouped(unlabelled, lambda stack: family_name(stack[0])).values()
    return [_labelled_group(style, name) for style in styles] + [
        group for family in families for group in _unlabelled_groups(family)
    ]


def _strength(group: Group) -> int:
    """Ranks a candidate: 2 for a 4D CT, 1 for look-alike series, 0 for 3D, -1 for one z."""
    if len({one.z_key for one in group.slices}) == 1:
        return -1
    if group.cine or (len(group.volumes) > 1 and (group.labels or group.one_series)):
        return 2
    return int(len(group.volumes) > 1)


def choose(slices: Stack, name: str) -> Group:
    """The one scan among `slices`, with notes on the series that were left out."""
    series = list(grouped(slices, lambda one: one.series).values())
    axial = [kept for stack in series if (kept := list(filter(_is_axial, stack)))]
    if not axial:
        raise DataError(f"{name}: {describe(series[0])} is not axial; export the axial slices")
    measured = [kept for stack in axial if (kept := [s for s in stack if not is_summary(s)])]
    groups = grouped(_groups(measured or axial, name), _strength)
    best, *rivals = groups[max(groups)]
    if rivals:
        stacks = [group.slices for group in (best, *rivals)]
        if max(groups) == 2:
            raise _several(name, "two 4D CTs" if len(rivals) == 1 else "several 4D CTs", stacks)
        if max(groups) or not measured or not all(_same_grid(stacks[0], s) for s in stacks):
            raise _several(name, "several series, and no one 4D CT", stacks)
        stacks.sort(key=lambda stack: stack[0].series_number)
        best = Group(stacks, "one series a volume, by series number")
    used = set(best.slices)
    unused = Counter(one.description for one in slices if one not in used)
    best.notes += [f"left out series: {text!r} ({count} slices)" for text, count in unused.items()]
    return best
