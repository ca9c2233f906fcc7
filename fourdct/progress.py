"""Messages and progress bars. Both go to standard error."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

log = logging.getLogger("fourdct")
CONTROL_CODE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str, *, only_controls: bool = False) -> str:
    """Escapes whatever would not show, so text from a file cannot send codes to a terminal.

    With `only_controls`, line feeds and unusual spaces are kept, as messages and tables need.
    """
    if only_controls:
        return CONTROL_CODE.sub(lambda code: printable(code[0]), text)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@contextmanager
def quietly() -> Iterator[None]:
    """Hides the messages of work that the user did not ask for, which would mislead."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Yields `items` with a bar on a terminal, and none in a log file or under --quiet."""
    from tqdm import tqdm

    hidden = None if log.isEnabledFor(logging.INFO) else True
    return tqdm(items, desc=label, total=total, disable=hidden, leave=False, delay=0.5)
