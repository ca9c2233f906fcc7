"""Finds the table in a text, as people and spreadsheets save it."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise, zip_longest
from pathlib import Path

from fourdct.errors import DataError
from fourdct.io.tables import cells
from fourdct.io.tables.table import (
    UNITS,
    Heading,
    Row,
    Table,
    plain_unit,
    sample,
    value_columns,
)
from fourdct.io.tables.text import MAX_LINE_LENGTH, read_lines

MAX_COLUMNS, MAX_CELLS, MAX_LINES_A_CELL = 256, 5_000_000, 10
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
COMMENT = re.compile(r"""["']?(#(?!N/A|[A-Z/0]+[!?])|%|//|```)+\s*""")
NO_NUMBER = re.compile(r"^#|^[-+]?inf(inity)?$", re.I)
SPOILT_NUMBER = re.compile(rf"\d[.,]\d|{NO_NUMBER.pattern}", re.I)
SUMS = {"total", "totals", "subtotal", "grand total", "sum", "summe", "gesamt", "somme", "totale"}
OPEN_CELL, CELL_END = re.compile(r'(?:^|[,;\t])"[^"]*$'), re.compile(r'[^"]*(?<![,;\t])"')
SPACED_CELL = re.compile(rf'"[^"]*"|{cells.DATE} \d+:\S+|\S+(?: [(\[][^)\]]{{0,40}}[)\]])?')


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
    delimiter = _delimiter([line for line in sample(content) if re.search(r"\d", line)])
    rows = _rows(content, delimiter, name)
    columns = value_columns(rows)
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
    """Restores a lone column's empty cells, which are saved as "" and look like blank rows."""
    rows = dict(zip(table.lines, table.rows, strict=True))
    rows |= {n + 1: [] for n in range(above, table.lines[-1]) if lines[n].strip() == '""'}
    return replace(table, rows=[rows[number] for number in sorted(rows)], lines=sorted(rows))


def _delimiter(lines: list[str]) -> str:
    """Guesses the delimiter from the later lines, which lie below any title."""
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


def _first_data_row(rows: list[Row], columns: list[int]) -> int:
    """Finds where data starts. A spoilt row counts, so it is reported, not taken for a header."""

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
    """Finds a header in the last comment, where NumPy and gnuplot write it."""
    last = next((line.strip() for line in reversed(lines) if line.strip()), "")
    row = _split(COMMENT.sub("", last, count=1), delimiter)
    return [row] if len(row) == width and not any(map(cells.is_value, row)) else []


def _is_unit_row(row: Row) -> bool:
    known = [plain_unit(cell).lower() in UNITS or cell.startswith(("(", "[", "-")) for cell in row]
    return any(known) and (known[0] or not row[0])


def _headings(header: list[Row], columns: list[int]) -> list[Heading]:
    """Takes headings from the last row, or two if the lower has units. A title gives none."""
    if not header:
        return []
    units = [*map(plain_unit, header[-1])]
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
