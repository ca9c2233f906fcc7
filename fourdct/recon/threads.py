"""Threads for work that mixes reading with kernels, which numba's own loops cannot."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

T = TypeVar("T")


def thread_count() -> int:
    return numba.get_num_threads()


def in_threads(work: Callable[[T], object], items: Iterable[T]) -> None:
    """Each item must write to its own place. The first item that fails stops the rest."""
    with ThreadPoolExecutor(thread_count()) as pool:
        for _ in pool.map(work, items):
            pass
