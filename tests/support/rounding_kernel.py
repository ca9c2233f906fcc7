"""A parallel loop that plain numba rounds one way when it compiles it, and another once cached."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import inline, parallel

F32 = np.float32


@inline
def _sample(pixels, z, y, x):
    nz, ny, nx = pixels.shape
    z, y = min(max(z, F32(0)), F32(nz - 1.001)), min(max(y, F32(0)), F32(ny - 1.001))
    x = min(max(x, F32(0)), F32(nx - 1.001))
    k, j, i = np.uint32(z), np.uint32(y), np.uint32(x)
    w, v, u = z - F32(k), y - F32(j), x - F32(i)
    one, value = np.uint32(1), F32(0)
    for level, share in ((k, F32(1) - w), (np.uint32(k + one), w)):
        a, b = pixels[level, j, i], pixels[level, j, i + one]
        c, d = pixels[level, j + one, i], pixels[level, j + one, i + one]
        near = a + u * (b - a)
        value += share * (near + v * (c + u * (d - c) - near))
    return value


@parallel
def warp(pixels, shift, fields, first, spans, lag, rise, length, out):
    _, nz, ny, _ = out.shape
    for job in prange(nz * ny):
        k, j = np.int64(job) // ny, np.int64(job) % ny
        for i in range(spans[j, 0], spans[j, 1]):
            t = lag[0] + lag[1] * F32(k) + lag[2] * F32(j) + lag[3] * F32(i)
            dx = t * (fields[0, 0, first + k, j, i] + t * fields[1, 0, first + k, j, i])
            dy = t * (fields[0, 1, first + k, j, i] + t * fields[1, 1, first + k, j, i])
            dz = t * (fields[0, 2, first + k, j, i] + t * fields[1, 2, first + k, j, i])
            out[0, k, j, i] = _sample(pixels, F32(shift + k) + dz, F32(j) + dy, F32(i) + dx)
            q = rise[0] + rise[1] * (F32(k) + dz) + rise[2] * F32(j) + rise[3] * F32(i)
            q /= length[0] + length[2] * F32(j) + length[3] * F32(i)
            seen = (F32(1) - abs(q)) / F32(1 - 0.7)
            out[1, k, j, i] = min(max(seen, F32(0)), F32(1))
