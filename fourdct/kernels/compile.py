"""How every kernel is compiled: once, cached, and free to vectorise.

Parallel loops give each thread whole output elements and never reduce across threads, so
results do not depend on the thread count.
"""

from collections.abc import Callable
from typing import Any

import numba

from fourdct.kernels.cache import cache_for

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_SHARED = {"fastmath": True, "error_model": "numpy", "nogil": True}


def _cached(**options: Any) -> Decorator:
    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        kernel = numba.njit(**_SHARED, **options)(function)
        kernel._cache = cache_for(function)
        return kernel

    return compiled


serial: Decorator = _cached()
parallel: Decorator = _cached(parallel=True)
inline: Decorator = numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_SHARED)
"""For the pieces of hot loops: they allocate nothing, and count no references to arrays."""
