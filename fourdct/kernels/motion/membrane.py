"""The smoothness penalty on spline coefficients, as far as it lies within planes of control points."""

import numpy as np
from numba import prange

from fourdct.kernels.compile import parallel, serial


@serial
def _spring(a: np.ndarray, b: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(link)):
        out[i] += link[i] * (a[i] - b[i])


@parallel
def membrane_forces(
    coefficients: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> np.ndarray:
    """Half the gradient of the squared steps between control points, each times its link.

    `coefficients` is (z, channel, y, x). The links are (z, y, x - 1) and (z, y - 1, x).
    """
    nz, channels, ny, nx = coefficients.shape
    out = np.empty_like(coefficients)
    for job in prange(nz * channels):
        z, channel = np.int64(job) // channels, np.int64(job) % channels
        plane, forces = coefficients[z, channel].reshape(-1), out[z, channel].reshape(-1)
        forces[:] = 0
        links = along_y[z].reshape(-1)
        _spring(plane, plane[nx:], links, forces)
        _spring(plane[nx:], plane, links, forces[nx:])
        for y in range(ny):
            here = y * nx
            _spring(plane[here:], plane[here + 1 :], along_x[z, y], forces[here:])
            _spring(plane[here + 1 :], plane[here:], along_x[z, y], forces[here + 1 :])
    return out
