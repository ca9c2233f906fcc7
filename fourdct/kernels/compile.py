"""How every kernel is compiled: once, cached, and free to vectorise.

Parallel loops give each thread whole output elements and never reduce across threads, so
results do not depend on the thread count.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from fourdct.kernels.cache import cached_kernel

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_SHARED: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "nogil": True}


def _without_reference_counts() -> dict[str, bool]:
    """Gives numba's private option for that, if it still has it. It only saves time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


serial: Decorator = partial(cached_kernel, **_SHARED)
parallel: Decorator = partial(cached_kernel, parallel=True, **_SHARED)
inline: Decorator = numba.njit(
    forceinline=True, no_cpython_wrapper=True, **_without_reference_counts(), **_SHARED
)
"""For the pieces of hot loops: they allocate nothing, and count no references to arrays."""
