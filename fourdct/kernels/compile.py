"""How every kernel is compiled: once, cached, and free to vectorise.

Parallel loops give each thread whole output elements and never reduce across threads, so
results do not depend on the thread count.
"""

import numba

serial = numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True)
parallel = numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True, parallel=True)
inline = numba.njit(fastmath=True, error_model="numpy", inline="always")
