"""How every kernel is compiled: once, cached, and free to vectorise.

Parallel loops give each thread whole output elements and never reduce across threads, so
results do not depend on the thread count.
"""

from collections.abc import Callable
from typing import Any

import numba

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_SHARED = {"fastmath": True, "error_model": "numpy", "nogil": True}

serial: Decorator = numba.njit(cache=True, **_SHARED)
parallel: Decorator = numba.njit(cache=True, parallel=True, **_SHARED)
inline: Decorator = numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_SHARED)
"""For the pieces of hot loops: they allocate nothing, and count no references to arrays."""
