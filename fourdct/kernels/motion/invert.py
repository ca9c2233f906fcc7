"""The inverse of a displacement field."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import inline, parallel

_DAMPING = 0.7
"""The plain iteration (Chen et al., Med Phys 35:81, 2008) fails where tissue doubles in length."""
_MOST_STEPS, _CLOSE_CELLS = 50, 0.002


@inline
def _cell(place: float, count: int) -> tuple[int, float]:
    inside = min(max(place, 0.0), count - 1.0)
    whole = min(int(inside), count - 2)
    return whole, inside - whole


@inline
def _vector_at(field: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    _, nz, ny, nx = field.shape
    (i, u), (j, v), (k, w) = _cell(x, nx), _cell(y, ny), _cell(z, nz)
    dx = dy = dz = 0.0
    for c in range(2):
        for b in range(2):
            for a in range(2):
                share = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w)
                dx += share * field[0, k + c, j + b, i + a]
                dy += share * field[1, k + c, j + b, i + a]
                dz += share * field[2, k + c, j + b, i + a]
    return dx, dy, dz


@parallel
def invert_field(field: np.ndarray, out: np.ndarray) -> None:
    """Solves out(x) = -field(x + out(x)). Both are (axis, z, y, x), in cells of their lattice."""
    _, nz, ny, nx = field.shape
    for z in prange(nz):
        for y in range(ny):
            a = b = c = 0.0
            for x in range(nx):
                # The iteration starts from the neighbour's answer, which is nearly this one.
                for _ in range(_MOST_STEPS):
                    dx, dy, dz = _vector_at(field, x + a, y + b, z + c)
                    miss = max(abs(a + dx), abs(b + dy), abs(c + dz))
                    a, b = a - _DAMPING * (a + dx), b - _DAMPING * (b + dy)
                    c -= _DAMPING * (c + dz)
                    if miss < _CLOSE_CELLS:
                        break
                out[0, z, y, x], out[1, z, y, x], out[2, z, y, x] = a, b, c
