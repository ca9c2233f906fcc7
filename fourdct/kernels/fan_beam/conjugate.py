"""The difference between conjugate partial-angle images, after motion compensation."""

from typing import Any

import numpy as np
from numba import prange

from fourdct.kernels.compile import inline, parallel

F32 = np.float32
_FULL_WEIGHT_WITHIN = 0.7
"""Of the detector's half-height. Some views of an image lie a sixth further out than its middle."""
VALUE, WEIGHT = range(2)
"""The parts of a warped image."""
XX, YY, ZZ, XY, XZ, YZ, XR, YR, ZR, SQUARES, WEIGHTS = SUMS = tuple(range(11))
"""The sums of a cell, for residual r, mean gradient g and weight w: w g g'; w g r; and, without
the Huber factor in w, w r r and w."""


@inline
def _sample(pixels: np.ndarray, z: Any, y: Any, x: Any) -> F32:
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
def warp_to_passing(
    pixels: np.ndarray,
    shift: int,
    fields: np.ndarray,
    first: int,
    spans: np.ndarray,
    lag: np.ndarray,
    rise: np.ndarray,
    length: np.ndarray,
    out: np.ndarray,
) -> None:
    """Warps a partial-angle image to the time at which the source passed each slice.

    out[VALUE] is that image, and out[WEIGHT] a weight for how well the detector saw each voxel.

    Slice k of `out` is slice `shift` + k of the image, and `first` + k of `fields`, which are
    (power, axis, z, y, x) in voxels. The lag, the rise above the source in half-heights of the
    detector, and the distance from the source over that of the axis, are each linear in
    (1, k, j, i). `spans` (y, 2) says which voxels are wanted.
    """
    _, nz, ny, _ = out.shape
    for job in prange(nz * ny):
        k, j = np.int64(job) // ny, np.int64(job) % ny
        for i in range(spans[j, 0], spans[j, 1]):
            t = lag[0] + lag[1] * F32(k) + lag[2] * F32(j) + lag[3] * F32(i)
            dx = t * (fields[0, 0, first + k, j, i] + t * fields[1, 0, first + k, j, i])
            dy = t * (fields[0, 1, first + k, j, i] + t * fields[1, 1, first + k, j, i])
            dz = t * (fields[0, 2, first + k, j, i] + t * fields[1, 2, first + k, j, i])
            out[VALUE, k, j, i] = _sample(pixels, F32(shift + k) + dz, F32(j) + dy, F32(i) + dx)
            q = rise[0] + rise[1] * (F32(k) + dz) + rise[2] * F32(j) + rise[3] * F32(i)
            q /= length[0] + length[2] * F32(j) + length[3] * F32(i)
            seen = (F32(1) - abs(q)) / F32(1 - _FULL_WEIGHT_WITHIN)
            out[WEIGHT, k, j, i] = min(max(seen, F32(0)), F32(1))


@parallel
def cell_sums(
    a: np.ndarray,
    b: np.ndarray,
    spans: np.ndarray,
    cell: int,
    huber_threshold: float,
    sums: np.ndarray,
) -> None:
    """Sums the Gauss-Newton terms of two results of `warp_to_passing`, in squares of `cell`.

    The last axis of `sums` holds the SUMS. The first and last slice only serve the gradient.
    """
    p, q = a[VALUE], b[VALUE]
    nz, ny, _ = p.shape
    for job in prange((nz - 2) * sums.shape[1]):
        k, row = np.int64(job) // sums.shape[1] + 1, np.int64(job) % sums.shape[1]
        for j in range(max(row * cell, 1), min((row + 1) * cell, ny - 1)):
            start = max(spans[j - 1, 0], spans[j, 0] + 1, spans[j + 1, 0])
            for i in range(start, min(spans[j - 1, 1], spans[j, 1] - 1, spans[j + 1, 1])):
                w = a[WEIGHT, k, j, i] * b[WEIGHT, k, j, i]
                if w == 0:
                    continue
                r, out = q[k, j, i] - p[k, j, i], sums[k - 1, row, i // cell]
                x = p[k, j, i + 1] - p[k, j, i - 1] + q[k, j, i + 1] - q[k, j, i - 1]
                y = p[k, j + 1, i] - p[k, j - 1, i] + q[k, j + 1, i] - q[k, j - 1, i]
                z = p[k + 1, j, i] - p[k - 1, j, i] + q[k + 1, j, i] - q[k - 1, j, i]
                x, y, z = x / F32(4), y / F32(4), z / F32(4)
                out[SQUARES] += w * r * r
                out[WEIGHTS] += w
                w /= np.sqrt(F32(1) + (r / F32(huber_threshold)) ** 2)
                out[XX] += w * x * x
                out[YY] += w * y * y
                out[ZZ] += w * z * z
                out[XY] += w * x * y
                out[XZ] += w * x * z
                out[YZ] += w * y * z
                out[XR] += w * x * r
                out[YR] += w * y * r
                out[ZR] += w * z * r
