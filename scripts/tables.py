"""The two forms of an experiment's result."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from fourdct.io import write_text


def markdown_table(headings: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = headings, ["---"] * len(headings), *rows
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def write_result(result: Any, markdown: Callable[[Any], str], folder: Path) -> None:
    write_text(markdown(result), folder / "result.md")
    write_text(json.dumps(result, indent=2) + "\n", folder / "result.json")
