"""Messages and progress bars. Both go to standard error."""

import logging
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")

log = logging.getLogger("fourdct")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """`items`, with a bar on a terminal, and none in a log file or under --quiet."""
    from tqdm import tqdm

    hidden = None if log.isEnabledFor(logging.INFO) else True
    return tqdm(items, desc=label, total=total, disable=hidden, leave=False, delay=0.5)
