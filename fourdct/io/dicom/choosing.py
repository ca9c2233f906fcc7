"""Which of a folder's scans is read: the only 4D CT, or the one that --series names."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fourdct.errors import DataError, OptionError
from fourdct.io.dicom.grouping import Group, Stack, find_groups, of_whole_series, same_grid
from fourdct.io.dicom.labels import is_derived
from fourdct.io.dicom.slices import Slice, describe, grouped
from fourdct.progress import printable
from fourdct.scan_settings import ImageOptions

FOUR_D, LOOK_ALIKE, THREE_D, ONE_POSITION = 2, 1, 0, -1
MOST_LISTED = 20
NUMBERS = re.compile(r"(\d{1,12})(?:-(\d{1,12}))?")


def choose(slices: Stack, name: str, options: ImageOptions) -> Group:
    """The one scan among `slices`, with notes on the series that were left out."""
    series = list(grouped(slices, lambda one: one.series).values())
    axial = [kept for stack in series if (kept := list(filter(_is_axial, stack)))]
    if not axial:
        raise DataError(f"{name}: {describe(series[0])} is not axial; export the axial slices")
    measured = [kept for stack in axial if (kept := [s for s in stack if not is_derived(s)])]
    folder = _Folder(name, options, axial, find_groups(measured or axial))
    best = folder.only(bool(measured)) if options.series is None else folder.named(options.series)
    if best.problem:
        raise DataError(f"{name}: holds {best.problem}; give each a folder of its own")
    used = set(best.slices)
    unused = Counter(one.description for one in slices if one not in used)
    best.notes += [f"left out series: {text!r} ({count} slices)" for text, count in unused.items()]
    return best


def _is_axial(one: Slice) -> bool:
    return one.cosines[2] ** 2 + one.cosines[5] ** 2 < 0.49


def _strength(group: Group) -> int:
    if len({one.z_key for one in group.slices}) == 1:
        return ONE_POSITION
    if group.cine or (len(group.volumes) > 1 and (group.labels or group.one_series)):
        return FOUR_D
    return LOOK_ALIKE if len(group.volumes) > 1 else THREE_D


def _strongest(groups: list[Group]) -> list[Group]:
    ranked = grouped(groups, _strength)
    return ranked[max(ranked)] if ranked else []


def _tests(wanted: str) -> Iterator[Callable[[Slice], bool]]:
    """What a value of --series may mean. The first that any series passes is taken."""
    text = wanted.strip().casefold()
    if numbers := NUMBERS.fullmatch(text):
        low, high = int(numbers[1]), int(numbers[2] or numbers[1])
        yield lambda one: low <= one.series_number <= high
    yield lambda one: text in (one.series, one.study, one.date)
    yield lambda one: text in (one.description.casefold(), one.kernel.casefold())
    if not text.isdecimal():
        yield lambda one: text in one.description.casefold()


@dataclass(frozen=True, eq=False)
class _Folder:
    name: str
    options: ImageOptions
    series: list[Stack]
    groups: list[Group]

    def only(self, are_measured: bool) -> Group:
        best, *rivals = found = _strongest(self.groups)
        if not rivals:
            return best
        stacks, strength = [group.slices for group in found], _strength(best)
        if strength == THREE_D and are_measured and all(same_grid(stacks[0], s) for s in stacks):
            return of_whole_series(stacks)
        what = "several series, and no one 4D CT"
        if strength == FOUR_D:
            what = "two 4D CTs" if len(found) == 2 else "several 4D CTs"
        shown = " and ".join(map(describe, stacks[:3])) + " and more" * (len(stacks) > 3)
        raise DataError(f"{self.name}: holds {what}: {shown}; {self._listing(found)}")

    def named(self, wanted: str) -> Group:
        found = self._matching(wanted)
        if len(found) == 1:
            return found[0]
        listed = found or sorted(self.groups, key=_strength, reverse=True)
        raise OptionError(
            f"{self.name}: {len(found) or 'no'} scans fit {self.options.flag('series', wanted)}; "
            f"{self._listing(listed)}"
        )

    def _matching(self, wanted: str) -> list[Group]:
        """Any series of a 4D CT stands for all of it. Other series stand for themselves."""
        for test in _tests(wanted) if wanted.strip() else ():
            if series := {stack[0].series: stack for stack in self.series if test(stack[0])}:
                whole = [
                    group
                    for group in self.groups
                    if _strength(group) == FOUR_D
                    and not group.problem
                    and any(one.series in series for one in group.slices)
                ]
                return whole or _strongest(find_groups(list(series.values())))
        return []

    def _listing(self, groups: list[Group]) -> str:
        lines = ["choose one with --series:"]
        for group in groups[:MOST_LISTED]:
            first, slices = group.volumes[0][0], group.slices
            facts = [
                repr(first.description[:64]) if first.description else "no description",
                "cine"
                if group.cine
                else f"{len(group.volumes)} volume{'s' * (len(group.volumes) > 1)}",
                f"{len(slices)} slices",
                *([f"{first.thickness:g} mm"] if first.thickness else []),
                *(text[:16] for text in (first.kernel, first.date) if text),
            ]
            key = self._key(group)
            flag = self.options.flag("series", key) if key else "(needs a folder of its own)"
            lines.append(printable(f"  {flag}  {', '.join(facts)}"))
        return "\n".join(lines + ["  and more"] * (len(groups) > MOST_LISTED))

    def _key(self, group: Group) -> str | None:
        """The plainest value of --series that gives this group and no other."""
        first, numbers = group.volumes[0][0], [one.series_number for one in group.slices]
        keys = f"{min(numbers):.0f}", f"{min(numbers):.0f}-{max(numbers):.0f}", first.date
        for key in (*keys, first.kernel, first.description, first.series, first.study):
            found = self._matching(key)
            if len(found) == 1 and set(found[0].slices) == set(group.slices):
                return key
        return None
