"""A table of text cells, whose columns are found by name and read as numbers."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fourdct.errors import DataError
from fourdct.io.tables import cells

T = TypeVar("T")
Row = list[str]

MAX_HEADING_LENGTH = 200
SAMPLE_ROWS = 200
SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
MM_PER = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
UNITS = {*SECONDS_PER, *MM_PER, "%", "percent", "v", "mv", "l", "ml", "au", "a.u."}


@dataclass(frozen=True)
class Heading:
    name: str = ""
    """In lower case, with single spaces between words and without the unit."""
    unit: str = ""

    @classmethod
    def parse(cls, text: str) -> "Heading":
        """Parses "Time (s)", "time [s]", "time_s", "time / s" or "time in s"."""
        text = unicodedata.normalize("NFKC", text[:MAX_HEADING_LENGTH])
        match = re.fullmatch(r"(.*?)[(\[](.*)[)\]]", text)
        if not match:
            match = re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", text)
            match = match if match and match[2].lower() in UNITS else None
        name, unit = match.groups() if match else (text, "")
        return cls(re.sub(r"[\s_-]+", " ", name).strip(" :").lower(), plain_unit(unit))


@dataclass(frozen=True)
class Table:
    name: str
    headings: tuple[Heading, ...]
    """One for each column; all empty if the file has no header."""
    rows: list[Row]
    lines: list[int]
    """Each row's line in the file, from 1."""
    delimiter: str

    @property
    def has_header(self) -> bool:
        return any(heading.name for heading in self.headings)

    def label(self, column: int) -> str:
        name = self.headings[column].name
        return f"column '{name}'" if name else f"column {column + 1}"

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the header has."""
        for name in names:
            found = [i for i, heading in enumerate(self.headings) if heading.name == name]
            if len(found) > 1:
                raise DataError(f"{self.name}: {len(found)} columns are called '{name}'; keep one")
            if found:
                return found[0]
        return None

    def texts(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def value_columns(self) -> list[int]:
        return value_columns(self.rows)

    def is_clock(self, column: int) -> bool:
        return any(cells.clock(cell) is not None for cell in sample(self.texts(column)))

    def clocks(self, column: int) -> np.ndarray:
        """Reads a column as seconds since midnight; NaN where a cell is empty."""
        texts = self.texts(column)
        return self._checked(column, texts, [cells.clock(cell) for cell in texts], "a time")

    def numbers(self, column: int, unit: str = "") -> np.ndarray:
        """Reads a column, with NaN for empty cells. A cell may end in its unit, else `unit`."""
        texts, mark = self.texts(column), self._decimal_mark(column)
        with suppress(ValueError):  # Plain numbers, as nearly all are, convert ten times faster.
            plain = np.array([text.replace(mark, ".") for text in texts], dtype=float)
            if (np.abs(plain) < cells.LARGEST).all() and not re.search(
                f"[_{cells.OTHER_MARK[mark]}]", "".join(texts)
            ):
                return plain
        unit = self.headings[column].unit.lower() or unit
        values = [cells.number(cell, mark, unit) for cell in texts]
        return self._checked(column, texts, values, f"a number like 12{mark}5")

    def complete(self, column: int, unit: str = "") -> np.ndarray:
        """Reads a column as `numbers` does, and refuses an empty cell."""
        values = self.numbers(column, unit)
        if np.isnan(values).any():
            raise self.error(int(np.isnan(values).argmax()), f"{self.label(column)} has no value")
        return values

    def series(self, names: tuple[str, ...], per_unit: dict[str, float], unit: str) -> np.ndarray:
        """The column with one of these names, or else the only one: complete, and scaled."""
        column = self.find(*names)
        if column is None and len(self.headings) > 1:
            raise DataError(
                f"{self.name}: has {len(self.headings)} columns; it needs one {names[0]} a line, "
                f"like 0.25, or a column called '{names[0]}'"
            )
        return self.complete(column or 0, unit) * (self.scale(column or 0, per_unit) or 1)

    def scale(self, column: int, per_unit: dict[str, float]) -> float | None:
        """The factor for the heading's unit; None if it states none."""
        unit = self.headings[column].unit.lower()
        if unit and unit not in per_unit:
            known = ", ".join(name for name in per_unit if len(name) < 3 and name.isascii())
            raise DataError(f"{self.name}: {self.label(column)} is in '{unit}'; use one of {known}")
        return per_unit.get(unit)

    def error(self, row: int, cause: str) -> DataError:
        return DataError(f"{self.name}, line {self.lines[row]}: {cause}")

    def _checked(
        self, column: int, texts: list[str], values: list[float | None], wanted: str
    ) -> np.ndarray:
        array = np.array(values, dtype=float)
        for row in np.flatnonzero(np.isnan(array)):
            if not cells.is_missing(texts[row]):
                cause = f"{texts[row][:40]!r} in {self.label(column)} is not {wanted}"
                raise self.error(int(row), cause)
        return array

    def _decimal_mark(self, column: int) -> str:
        texts = self.texts(column)
        marked = [cell for cell in texts if "," in cell or "." in cell]
        proven = cells.decimal_marks(sample(marked)) or cells.decimal_marks(
            cell for row in sample(self.rows) for cell in row
        )
        comma = next((cell for cell in marked if "," in cell and cells.is_value(cell)), None)
        if len(proven) == 1:
            return proven.pop()
        if proven or comma is None:
            return "."
        if self.delimiter == ";":
            return ","
        cause = f"the comma in {comma!r} may mark decimals or thousands; write numbers like 1234.5"
        raise self.error(texts.index(comma), cause)


def plain_unit(text: str) -> str:
    unit = text.strip(" ()[]-")
    return unit.lower() if unit.lower() in MM_PER else unit


def sample(items: list[T]) -> list[T]:
    return items[:: len(items) // SAMPLE_ROWS + 1]


def value_columns(rows: list[Row]) -> list[int]:
    """The columns in which values outnumber text, below any title."""
    balance: Counter[int] = Counter()
    for row in sample(rows[len(rows) // 2 :]):
        for column, cell in enumerate(row):
            if not cells.is_missing(cell):
                balance[column] += 2 if cells.is_value(cell) else -1
    return sorted(column for column, votes in balance.items() if votes > 0)
