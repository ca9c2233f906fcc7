"""Numbers and times of day, as they are spelled in a table's cells."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(("", "-", "nan", "na", "n/a", "#n/a", "null", "none"))
LARGEST = 1e30
DATE = r"(?:\d{1,4}[-./]\d\d?[-./]|\d\d?[- ][^\W\d]{3,9}[- ]|[^\W\d]{3,9} \d\d?,? )\d{1,4}"
NUMBER = re.compile(r"([-+]?[.,]?\d(?:[\d.,]|[ '](?=\d{3}))*(?:e[-+]?\d+)?) ?(%|m?s|[cm]m)?", re.I)
CLOCK = re.compile(
    rf"(?:{DATE}[ T]+)?(?:(\d\d?):)?([0-5]?\d):([0-5]\d(?:[.,]\d+)?)"
    r" ?(?:([ap])m|z|[-+]\d\d:?\d\d)?",
    re.I,
)
OTHER_MARK = {".": ",", ",": "."}
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[ '{other}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_value(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in ".,") or clock(cell) is not None


def number(cell: str, decimal_mark: str, unit: str | None = None) -> float | None:
    """The cell's number, or None. If `unit` is given, no other may follow the digits."""
    match = NUMBER.fullmatch(cell)
    if not match or (unit is not None and match[2] and match[2].lower() != unit):
        return None
    digits = match[1]
    if GROUPED[decimal_mark].fullmatch(digits):
        digits = re.sub(f"[ '{OTHER_MARK[decimal_mark]}]", "", digits)
    if OTHER_MARK[decimal_mark] in digits:
        return None
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    return value if math.fabs(value) < LARGEST else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves to be decimal: "1,25" does, "1,250" does not."""
    proven: set[str] = set()
    for cell in cells:
        possible = [mark for mark in ".," if number(cell, mark) is not None]
        if len(possible) == 1:
            proven.update(possible)
    return proven


def clock(cell: str) -> float | None:
    """Seconds since midnight from [date] [hh:]mm:ss[.f] [am|pm], or None. A zone is ignored."""
    match = CLOCK.fullmatch(cell)
    if not match:
        return None
    hours = int(match[1] or 0)
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "p")
    return 3600 * hours + 60 * int(match[2]) + float(match[3].replace(",", "."))
