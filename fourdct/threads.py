"""Threads for work that mixes reading with kernels, which numba's own loops cannot."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

T = TypeVar("T")


def thread_count() -> int:
    return numba.get_num_threads()


def in_threads(work: Callable[[T], object], items: Iterable[T]) -> None:
    """Calls `work` on each item in parallel. An item that fails, or a signal, stops the rest.

    Each item must write to its own place.
    """
    waiting = deque(items)

    # A future for each item would cost as much as the smaller items do.
    def take_turns() -> None:
        try:
            while True:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                work(item)
        finally:
            waiting.clear()

    count = min(thread_count(), len(waiting))
    with ThreadPoolExecutor(max(count - 1, 1)) as pool:
        others = [pool.submit(take_turns) for _ in range(count - 1)]
        take_turns()
        for other in others:
            other.result()
