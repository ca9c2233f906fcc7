"""The threads that share out work: kernels, which release the GIL, and most of numpy and scipy."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba

T = TypeVar("T")
R = TypeVar("R")
_SHORTEST_PART = 150_000
"""In numbers. Waking a thread takes as long as a simple loop over so many."""


def thread_count() -> int:
    return numba.get_num_threads()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each `process`, as threads do not survive a fork."""
    return ThreadPoolExecutor(max(numba.config.NUMBA_NUM_THREADS - 1, 1))


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Gives `work` of each item, done in parallel. An item that fails, or a signal, stops the rest.

    Each item must write to its own place. Its work may call this again, and gets any idle threads.
    """
    waiting = deque((index, work, item) for index, item in enumerate(items))
    threads, done = thread_count(), {}
    # With items enough for every thread, sharing out each one's work would only cost time.
    within = 1 if len(waiting) > 2 * threads else threads

    # A future for each item would cost as much as the smaller items do. One that is cancelled stays
    # in the pool's queue, so this must refer to nothing but what is emptied below.
    def take_turns() -> None:
        numba.set_num_threads(within)
        try:
            while True:
                try:
                    index, job, item = waiting.popleft()
                except IndexError:
                    return
                done[index] = job(item)
        finally:
            waiting.clear()
            numba.set_num_threads(threads)

    others = [_pool(os.getpid()).submit(take_turns) for _ in range(min(threads, len(waiting)) - 1)]
    try:
        take_turns()
    finally:
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()
    return [done.pop(index) for index in range(len(done))]


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """Gives the results of independent jobs, done in parallel."""
    return in_threads(lambda job: job(), jobs)


def in_parts(work: Callable[[int, int], object], count: int, size: int) -> None:
    """Calls `work(start, stop)` on parts of range(count), if its `size` in numbers is worth it."""
    parts = min(count, 4 * thread_count(), size // _SHORTEST_PART)
    if parts < 2 or thread_count() == 1:
        work(0, count)
    else:
        in_threads(lambda n: work(count * n // parts, count * (n + 1) // parts), range(parts))
