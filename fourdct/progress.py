"""Messages and progress bars. Both go to standard error."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

log = logging.getLogger("fourdct")


@contextmanager
def quietly() -> Iterator[None]:
    """For work that the user did not ask for, whose messages would mislead."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """`items`, with a bar on a terminal, and none in a log file or under --quiet."""
    from tqdm import tqdm

    hidden = None if log.isEnabledFor(logging.INFO) else True
    return tqdm(items, desc=label, total=total, disable=hidden, leave=False, delay=0.5)
