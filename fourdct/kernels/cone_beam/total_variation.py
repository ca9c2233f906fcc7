"""Total-variation denoising, which removes streaks and keeps edges."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import parallel, serial

F32 = np.float32


@serial
def _dual_step(
    result: np.ndarray, a: int, gains: np.ndarray, step: float, limits: np.ndarray, dual: np.ndarray
) -> None:
    """Adds a step of the result's gradient to plane `a` of the dual, and clips it to `limits`."""
    count, rows, length = result.shape
    for b in range(rows):
        here, front, side = (
            result[a, b],
            result[min(a + 1, count - 1), b],
            result[a, min(b + 1, rows - 1)],
        )
        p, q, r = dual[0, a + 1, b + 1, 1:], dual[1, a + 1, b + 1, 1:], dual[2, a + 1, b + 1, 1:]
        first, second, third = F32(step) * gains[0], F32(step) * gains[1], F32(step) * gains[2]
        above, limit = here[1:], limits[a, b]
        for c in range(length - 1):
            r[c] += third * (above[c] - here[c])
        for c in range(length):
            u, v = p[c] + first * (front[c] - here[c]), q[c] + second * (side[c] - here[c])
            shrink = limit[c] / np.sqrt(max(u * u + v * v + r[c] * r[c], limit[c] * limit[c]))
            p[c], q[c], r[c] = u * shrink, v * shrink, r[c] * shrink


@serial
def _primal_from_dual(
    values: np.ndarray, a: int, gains: np.ndarray, dual: np.ndarray, result: np.ndarray
) -> None:
    """Sets plane `a` of the result to the values plus the divergence of the dual."""
    first, second, third = gains[0], gains[1], gains[2]
    for b in range(values.shape[1]):
        p, q, r = dual[0, a + 1, b + 1, 1:], dual[1, a + 1, b + 1, 1:], dual[2, a + 1, b + 1, 1:]
        p0, q0, r0 = dual[0, a, b + 1, 1:], dual[1, a + 1, b, 1:], dual[2, a + 1, b + 1]
        given, out = values[a, b], result[a, b]
        for c in range(len(out)):
            out[c] = (
                given[c] + first * (p[c] - p0[c]) + second * (q[c] - q0[c]) + third * (r[c] - r0[c])
            )


def zero_dual(shape: tuple[int, ...]) -> np.ndarray:
    """Gives the dual variable, at zero, with which `denoised` starts on a volume of this shape."""
    return np.zeros((3, *np.add(shape, 1)), F32)


@parallel
def denoised(
    values: np.ndarray, gains: np.ndarray, weights: np.ndarray, steps: int, dual: np.ndarray
) -> np.ndarray:
    """Approximately minimises sum((result - values)² / 2 + weights * |gradient of result|).

    It takes projected gradient steps on the dual (Chambolle, J Math Imaging Vis 20:89, 2004).
    `gains` scale the differences along each axis. `dual` may be left from a similar volume.
    """
    result, step = np.empty_like(values), 0.49 / (gains[0] ** 2 + gains[1] ** 2 + gains[2] ** 2)
    for done in range(steps + 1):
        for a in prange(len(values)):
            _primal_from_dual(values, np.int64(a), gains, dual, result)
        if done < steps:
            for a in prange(len(values)):
                _dual_step(result, np.int64(a), gains, step, weights, dual)
    return result
