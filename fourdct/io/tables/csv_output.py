"""The one writer of CSV."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

from fourdct.progress import printable

# Where a semicolon is the list separator, a spreadsheet starts a cell at each, even inside quotes.
FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@])')


def format_csv(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Gives CSV in which no text can be taken for a formula by a spreadsheet."""

    def inert(cell: str | float | None) -> str | float | None:
        if not isinstance(cell, str):
            return cell
        return FORMULA_START.sub("'", printable(cell, only_controls=True))

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in (header, *rows))
    return text.getvalue()


def records_csv(records: Sequence[Mapping[str, str | float | None]]) -> str:
    """As `format_csv`, for one or more rows with the same keys."""
    return format_csv([*records[0]], ([*record.values()] for record in records))
