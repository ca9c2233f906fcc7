"""Interpolating a view onto another detector, for the same source."""

import numpy as np

from fourdct.kernels.compile import inline, serial


@inline
def _cubic(t: float) -> tuple[float, float, float, float]:
    """Gives the cubic weights of Keys, IEEE Trans ASSP 29:1153 (1981); linear ones would blur."""
    s = 1 - t
    return -t * s * s / 2, s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -s * t * t / 2


@serial
def rebin_view(
    pixels: np.ndarray,
    corner: np.ndarray,
    pitch: tuple[float, float],
    radius: float,
    source: np.ndarray,
    rays: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[row, column] = `pixels` where rays[0] + column * rays[1] + row * rays[2] meets them.

    Vectors are along the detector's (u, v, normal). Beyond its edges it keeps their values.
    """
    rows, columns = pixels.shape
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            x = rays[0, 0] + column * rays[1, 0] + row * rays[2, 0]
            y = rays[0, 1] + column * rays[1, 1] + row * rays[2, 1]
            z = rays[0, 2] + column * rays[1, 2] + row * rays[2, 2]
            if radius:
                su, sn, length = source[0], source[2] - radius, x * x + z * z
                nearest = -(su * x + sn * z) / length
                spare = nearest * nearest - (su * su + sn * sn - radius * radius) / length
                t = nearest + np.sqrt(max(spare, 0.0))
                u = radius * np.arctan2(su + t * x, -(sn + t * z))
            else:
                t = -source[2] / z
                u = source[0] + t * x
            i = min(max((u - corner[0]) / pitch[0], 0.0), columns - 1.0)
            j = min(max((source[1] + t * y - corner[1]) / pitch[1], 0.0), rows - 1.0)
            across, down, value = _cubic(i - int(i)), _cubic(j - int(j)), 0.0
            for b in range(4):
                near = min(max(int(j) + b - 1, 0), rows - 1)
                for a in range(4):
                    pixel = pixels[near, min(max(int(i) + a - 1, 0), columns - 1)]
                    value += down[b] * across[a] * pixel
            out[row, column] = value
