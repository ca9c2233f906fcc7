"""Mixing the residuals of one slice's frames."""

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.kernels.lanes import WIDTH, filled, load_where, store_where


@serial
def mix_frames(
    frames: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = the sum of frames[indices] times (weights[0] + shares * weights[1]).

    `frames` (slice, y, x) are int16, and `shares` and `out` are (y, x).
    """
    for at in range(0, out.size, WIDTH):
        live = (1 << min(out.size - at, WIDTH)) - 1
        plain = shared = filled(0)
        for frame in range(len(indices)):
            value = load_where(frames, indices[frame] * out.size + at, live, 0.0)
            plain += weights[0, frame] * value
            shared += weights[1, frame] * value
        store_where(out, at, live, plain + shared * load_where(shares, at, live, 0.0))
