"""The membrane regulariser of spline coefficients, within each plane of control points."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import parallel, serial


@serial
def _add_differences(a: np.ndarray, b: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(link)):
        out[i] += link[i] * (a[i] - b[i])


@parallel
def membrane_gradient(
    coefficients: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> np.ndarray:
    """Gives half the gradient of the weighted squared differences of neighbouring control points.

    `coefficients` is (z, channel, y, x). The weights `along_x` are (z, y, x - 1), and `along_y` (z,
    y - 1, x).
    """
    nz, channels, ny, nx = coefficients.shape
    out = np.empty_like(coefficients)
    for job in prange(nz * channels):
        z, channel = np.int64(job) // channels, np.int64(job) % channels
        plane, gradient = coefficients[z, channel].reshape(-1), out[z, channel].reshape(-1)
        gradient[:] = 0
        links = along_y[z].reshape(-1)
        _add_differences(plane, plane[nx:], links, gradient)
        _add_differences(plane[nx:], plane, links, gradient[nx:])
        for y in range(ny):
            here = y * nx
            _add_differences(plane[here:], plane[here + 1 :], along_x[z, y], gradient[here:])
            _add_differences(plane[here + 1 :], plane[here:], along_x[z, y], gradient[here + 1 :])
    return out
