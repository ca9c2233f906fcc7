"""The membrane regulariser of spline coefficients, within each plane of control points."""

from functools import partial

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.threads import in_parts


@inline
def _add_differences(a: np.ndarray, b: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(link)):
        out[i] += link[i] * (a[i] - b[i])


@serial
def _add_planes(
    planes: np.ndarray, links: np.ndarray, width: int, out: np.ndarray, start: int, stop: int
) -> None:
    for z in range(start, stop):
        for channel in range(planes.shape[1]):
            plane, gradient = planes[z, channel], out[z, channel]
            for axis in range(2):
                step = width if axis else 1
                link = links[axis, z, : len(plane) - step]
                _add_differences(plane, plane[step:], link, gradient)
                _add_differences(plane[step:], plane, link, gradient[step:])


def membrane_gradient(coefficients: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Gives half the gradient of the weighted squared differences of neighbouring control points.

    `coefficients` is (z, channel, y, x). `links` (2, z, y, x) weigh each point's difference from
    the next along x and along y. Those of a row's last point along x must be zero.
    """
    nz, channels, _, width = coefficients.shape
    out = np.zeros(coefficients.shape, np.float32)
    planes, gradients = coefficients.reshape(nz, channels, -1), out.reshape(nz, channels, -1)
    in_parts(partial(_add_planes, planes, links.reshape(2, nz, -1), width, gradients), nz, out.size)
    return out
