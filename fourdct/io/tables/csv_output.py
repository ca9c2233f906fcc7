"""Tables that are written."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from fourdct.io.text import visible

# Where a semicolon is the list separator, a spreadsheet starts a cell at each, even inside quotes.
FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-+=@])')


def format_csv(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""

    def inert(cell: str | float | None) -> str | float | None:
        return FORMULA_START.sub("'", visible(cell)) if isinstance(cell, str) else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in (header, *rows))
    return text.getvalue()
