"""Smoothing along z, one voxel column at a time."""

from functools import partial

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.threads import in_parts

F32 = np.float32


@serial
def _step_sheets(
    weights: np.ndarray,
    target: np.ndarray,
    bands: np.ndarray,
    step: float,
    volume: np.ndarray,
    work: np.ndarray,
    start: int,
    stop: int,
) -> None:
    nz, _, nx = volume.shape
    # Banded L D L', with two rows of zeros at each end in place of boundary cases. It is in
    # double precision because columns with no data are nearly singular.
    pivot, one, two, x, old = work[0], work[1], work[2], work[3], work[4]
    for y in range(start, stop):
        for z in range(nz):
            for i in range(nx):
                old[z + 2, i] = volume[z, y, i]
        for z in range(nz):
            k, w, f = z + 2, weights[z, y], target[z, y]
            b0, b1, b2, b3, b4 = bands[z, 0], bands[z, 1], bands[z, 2], bands[z, 3], bands[z, 4]
            for i in range(nx):
                x[k, i] = f[i] - (
                    b0 * old[k - 2, i]
                    + b1 * old[k - 1, i]
                    + b2 * old[k, i]
                    + b3 * old[k + 1, i]
                    + b4 * old[k + 2, i]
                )
                f[i] = 0
            for i in range(nx):
                a, b = one[k - 1, i], two[k - 2, i]
                d = w[i] + b2 - a * a * pivot[k - 1, i] - b * b * pivot[k - 2, i]
                one[k, i] = (b3 - a * two[k - 1, i] * pivot[k - 1, i]) / d
                two[k, i] = b4 / d
                pivot[k, i] = d
                x[k, i] -= a * x[k - 1, i] + b * x[k - 2, i]
        for z in range(nz - 1, -1, -1):
            k, line = z + 2, volume[z, y]
            for i in range(nx):
                x[k, i] = x[k, i] / pivot[k, i] - one[k, i] * x[k + 1, i] - two[k, i] * x[k + 2, i]
                line[i] += F32(step * x[k, i])


def smoothed_step(
    weights: np.ndarray, target: np.ndarray, bands: np.ndarray, step: float, volume: np.ndarray
) -> None:
    """volume += step (weights + R)^-1 (target - R volume), for R along z with five `bands`.

    It leaves zeros in `target`.
    """
    nz, ny, nx = volume.shape
    sheets = partial(_step_sheets, weights, target, bands, float(step), volume)
    in_parts(lambda *part: sheets(np.zeros((5, nz + 4, nx)), *part), ny, 4 * volume.size)
