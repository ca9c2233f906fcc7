"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import TypeVar

import numpy as np

from fourdct.errors import DataError
from fourdct.io import cells
from fourdct.io.text import MAX_LINE_LENGTH, read_lines, visible

T = TypeVar("T")
Row = list[str]

MAX_COLUMNS, MAX_CELLS, MAX_HEADING_LENGTH = 256, 5_000_000, 200
MAX_LINES_A_CELL = 10
SAMPLE_ROWS = 200
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
COMMENT = re.compile(r"""["']?(#(?!N/A|[A-Z/0]+[!?])|%|//|```)+\s*""")
NO_NUMBER = re.compile(r"^#|^[-+]?inf(inity)?$", re.I)
SPOILT_NUMBER = re.compile(rf"\d[.,]\d|{NO_NUMBER.pattern}", re.I)
SUMS = {"total", "totals", "subtotal", "grand total", "sum", "summe", "gesamt", "somme", "totale"}
OPEN_CELL, CELL_END = re.compile(r'(?:^|[,;\t])"[^"]*$'), re.compile(r'[^"]*(?<![,;\t])"')
# Where a semicolon is the list separator, a spreadsheet starts a cell at each, even inside quotes.
FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@])')
SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
MM_PER = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
UNITS = {*SECONDS_PER, *MM_PER, "%", "percent", "v", "mv", "l", "ml", "au", "a.u."}
SPACED_CELL = re.compile(rf'"[^"]*"|{cells.DATE} \d+:\S+|\S+(?: [(\[][^)\]]{{0,40}}[)\]])?')


@dataclass(frozen=True)
class Heading:
    name: str = ""
    """In lower case, with single spaces between words and without the unit."""
    unit: str = ""

    @classmethod
    def parse(cls, text: str) -> "Heading":
        """From "Time (s)", "time [s]", "time_s", "time / s" or "time in s"."""
        text = unicodedata.normalize("NFKC", text[:MAX_HEADING_LENGTH])
        match = re.fullmatch(r"(.*?)[(\[](.*)[)\]]", text)
        if not match:
            match = re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", text)
            match = match if match and match[2].lower() in UNITS else None
        name, unit = match.groups() if match else (text, "")
        return cls(re.sub(r"[\s_-]+", " ", name).strip(" :").lower(), _unit(unit))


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
        return _value_columns(self.rows)

    def is_clock(self, column: int) -> bool:
        return any(cells.clock(cell) is not None for cell in _sample(self.texts(column)))

    def clocks(self, column: int) -> np.ndarray:
        """Seconds since midnight; NaN where a cell is empty."""
        texts = self.texts(column)
        return self._checked(column, texts, [cells.clock(cell) for cell in texts], "a time")

    def numbers(self, column: int, unit: str = "") -> np.ndarray:
        """NaN where a cell is empty. Cells may repeat the heading's unit, else `unit`."""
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
        """`numbers`, refusing an empty cell."""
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
        proven = cells.decimal_marks(_sample(marked)) or cells.decimal_marks(
            cell for row in _sample(self.rows) for cell in row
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


def read_table(path: Path | bytes, name: str) -> Table:
    return parse_table(read_lines(path, name), name)


def parse_table(lines: list[str], name: str) -> Table:
    """The rows from the first that holds numbers, under the headings just above it."""
    lines = _with_whole_cells(lines)
    numbers = [
        number
        for number, line in enumerate(lines, 1)
        if line.strip(" \t,;|\"'") and not COMMENT.match(line.lstrip())
    ]
    content = [lines[number - 1] for number in numbers]
    delimiter = _delimiter([line for line in _sample(content) if re.search(r"\d", line)])
    rows = _rows(content, delimiter, name)
    columns = _value_columns(rows)
    if not columns:
        raise DataError(f"{name}: holds no rows of numbers")
    first = _first_data_row(rows, columns)
    body, header = rows[first:], rows[:first][-2:]
    header = header or _commented_header(lines[: numbers[0] - 1], delimiter, len(body[0]))
    if delimiter == "," and _may_be_decimal_commas(content[first:]):
        if not header:
            raise DataError(
                f"{name}: lines like {content[-1].strip()!r} may hold one number or two; "
                "add a first line that names the columns"
            )
        if len(header[-1]) == 1 or (len(header) == 1 and header[0][-1].lower() in UNITS):
            body, header = [[",".join(row)] for row in body], [[" ".join(h)] for h in header]
            delimiter, columns = ";", [0]
    headings = _headings(header, columns)
    width = len(headings) or Counter(map(len, body)).most_common(1)[0][0]
    headings += [Heading()] * (max(width, columns[-1] + 1) - len(headings))
    table = Table(name, tuple(headings), body, numbers[first:], delimiter)
    _refuse_surplus_numbers(table, width)
    _refuse_sums(table)
    above = numbers[first - 1] if first else 0
    return _with_empty_cells(table, lines, above) if len(headings) == 1 else table


def format_csv(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""

    def inert(cell: str | float | None) -> str | float | None:
        return FORMULA_START.sub("'", visible(cell)) if isinstance(cell, str) else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in (header, *rows))
    return text.getvalue()


def _unit(text: str) -> str:
    unit = text.strip(" ()[]-")
    return unit.lower() if unit.lower() in MM_PER else unit


def _sample(items: list[T]) -> list[T]:
    return items[:: len(items) // SAMPLE_ROWS + 1]


def _with_whole_cells(lines: list[str]) -> list[str]:
    """A quoted cell that has line breaks is joined on its first line. Lines keep their numbers."""
    lines = list(lines)
    unpaired = (index for index, line in enumerate(lines) if line.count('"') % 2)
    for first, last in pairwise(unpaired):
        is_cell = OPEN_CELL.search(lines[first]) and CELL_END.match(lines[last])
        if is_cell and last - first < MAX_LINES_A_CELL:
            joined = " ".join(lines[first : last + 1])[:MAX_LINE_LENGTH]
            lines[first : last + 1] = [joined, *[""] * (last - first)]
    return lines


def _with_empty_cells(table: Table, lines: list[str], above: int) -> Table:
    """In a lone column, a line "" is an empty cell. Among several columns it is a blank row."""
    rows = dict(zip(table.lines, table.rows, strict=True))
    rows |= {n + 1: [] for n in range(above, table.lines[-1]) if lines[n].strip() == '""'}
    return replace(table, rows=[rows[number] for number in sorted(rows)], lines=sorted(rows))


def _delimiter(lines: list[str]) -> str:
    """Judged by the later lines, which lie below any title."""
    bare = [
        re.sub(r",\s|\s,", ",,", re.sub(r'"[^"]*"', "0", line.partition(" #")[0]))
        for line in lines[len(lines) // 2 :]
    ]

    def is_spaced(line: str) -> bool:
        parts = SPACED_CELL.findall(line)
        commas_in_numbers = all(cells.is_value(part) for part in parts if "," in part)
        return commas_in_numbers and sum(map(cells.is_value, parts)) > 1

    for delimiter in ";|\t":
        if sum(delimiter in line.strip() for line in bare) > len(bare) / 2:
            return delimiter
    return " " if sum(map(is_spaced, bare)) > len(bare) / 2 else ","


def _rows(lines: list[str], delimiter: str, name: str) -> list[Row]:
    # Counted before any is made, since a cell takes some twenty times its bytes.
    if sum(len(line.split(delimiter.strip() or None)) for line in lines) > MAX_CELLS:
        raise DataError(f"{name}: more than {MAX_CELLS:,} cells; keep only the columns needed")
    rows = [_split(line, delimiter) for line in lines]
    if max(map(len, rows), default=0) > MAX_COLUMNS:
        raise DataError(f"{name}: more than {MAX_COLUMNS} columns; put each sample on its own line")
    return rows


def _split(line: str, delimiter: str) -> Row:
    if '"' not in line:
        line = line.partition(" #")[0]
    if delimiter == " ":
        parts = SPACED_CELL.findall(line)
    elif '"' in line:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        parts = line.split(delimiter)
    row = [part.strip(" \t\"'") for part in parts]
    while row and not row[-1]:
        row.pop()
    return row


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns in which values outnumber text, below any title."""
    balance: Counter[int] = Counter()
    for row in _sample(rows[len(rows) // 2 :]):
        for column, cell in enumerate(row):
            if not cells.is_missing(cell):
                balance[column] += 2 if cells.is_value(cell) else -1
    return sorted(column for column, votes in balance.items() if votes > 0)


def _first_data_row(rows: list[Row], columns: list[int]) -> int:
    """A spoilt row under a header counts as data, so that it is reported and not taken for one."""

    def filled(row: Row) -> Row:
        return [row[column] for column in columns if column < len(row) and row[column]]

    def is_spoilt(row: Row) -> bool:
        texts = filled(row)
        no_words = all(cells.is_missing(text) or SPOILT_NUMBER.search(text) for text in texts)
        return any(map(cells.is_value, texts)) or (no_words and set(texts) != {"-"})

    starts = (i for i, row in enumerate(rows) if any(map(cells.is_value, filled(row)[:1])))
    first = top = next(starts, 0)
    while top > 0 and is_spoilt(rows[top - 1]):
        top -= 1
    if top == 0 and all(cells.is_missing(text) or NO_NUMBER.match(text) for text in rows[0]):
        return 0
    return top if top > 0 and len(rows[top - 1]) > columns[-1] else first


def _may_be_decimal_commas(lines: list[str]) -> bool:
    pattern = re.compile(r"\s*[-+]?\d+(,\d+(e[-+]?\d+)?)?\s*", re.I)
    return all(map(pattern.fullmatch, lines)) and any("," in line for line in lines)


def _commented_header(lines: list[str], delimiter: str, width: int) -> list[Row]:
    """NumPy and gnuplot write the header as the last comment."""
    last = next((line.strip() for line in reversed(lines) if line.strip()), "")
    row = _split(COMMENT.sub("", last, count=1), delimiter)
    return [row] if len(row) == width and not any(map(cells.is_value, row)) else []


def _is_unit_row(row: Row) -> bool:
    known = [_unit(cell).lower() in UNITS or cell.startswith(("(", "[", "-")) for cell in row]
    return any(known) and (known[0] or not row[0])


def _headings(header: list[Row], columns: list[int]) -> list[Heading]:
    """From the last row, or the last two if the lower holds units. A title gives none."""
    if not header:
        return []
    units = [*map(_unit, header[-1])]
    if len(header) == 2 and len(header[0]) >= len(units) and _is_unit_row(header[1]):
        named = zip_longest(map(Heading.parse, header[0]), units)
        return [Heading(heading.name, unit or heading.unit) for heading, unit in named]
    is_title = len(header[-1]) == 1 and columns[-1] > 0
    return [] if is_title else [Heading.parse(cell) for cell in header[-1]]


def _refuse_sums(table: Table) -> None:
    for index, row in enumerate(table.rows):
        if (label := next(filter(None, row), "")).lower().rstrip(" :") in SUMS:
            raise table.error(index, f"{label!r} looks like a row of sums; delete or rename it")


def _refuse_surplus_numbers(table: Table, width: int) -> None:
    for index, row in enumerate(table.rows):
        if len(row) > width and any(map(cells.is_value, row[width:])):
            hint = "; with decimal commas, separate by semicolons" if table.delimiter == "," else ""
            raise table.error(index, f"{len(row)} cells in a table of {width} columns{hint}")
