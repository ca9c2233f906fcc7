"""Smoothing along z, one voxel column at a time."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import parallel, serial

F32 = np.float32


@serial
def _step_sheet(
    weights: np.ndarray,
    target: np.ndarray,
    bands: np.ndarray,
    step: float,
    y: int,
    volume: np.ndarray,
) -> None:
    nz, _, nx = volume.shape
    # Banded L D L', with two rows of zeros at each end in place of boundary cases. It is in
    # double precision because columns with no data are nearly singular.
    pivot, one, two = np.zeros((nz + 4, nx)), np.zeros((nz + 4, nx)), np.zeros((nz + 4, nx))
    x, old = np.zeros((nz + 4, nx)), np.zeros((nz + 4, nx))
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


@parallel
def smoothed_step(
    weights: np.ndarray, target: np.ndarray, bands: np.ndarray, step: float, volume: np.ndarray
) -> None:
    """volume += step (weights + R)^-1 (target - R volume), for R along z with five `bands`."""
    for y in prange(volume.shape[1]):
        _step_sheet(weights, target, bands, step, np.int64(y), volume)
