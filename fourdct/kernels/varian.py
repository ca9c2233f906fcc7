"""The pixel compression of Varian's .xim and .hnd files."""

import numpy as np

from fourdct.kernels.compile import serial


@serial
def decompress(codes: np.ndarray, packed: np.ndarray, width: int, pixels: np.ndarray) -> int:
    """Fills the flat int32 `pixels` after their first width + 1; gives the bytes used, or -1.

    Each is a difference from left + above - above left, of 1, 2 or 4 bytes by its two-bit code.
    """
    if 4 * len(codes) < len(pixels) - width - 1:
        return -1
    at = 0
    for k in range(width + 1, len(pixels)):
        n = k - width - 1
        size = 1 << ((codes[n >> 2] >> 2 * (n & 3)) & 3)
        if size > 4 or at + size > len(packed):
            return -1
        difference = np.int64(np.int8(packed[at + size - 1]))
        for byte in range(size - 2, -1, -1):
            difference = 256 * difference + packed[at + byte]
        at += size
        pixels[k] = difference + pixels[k - 1] + pixels[k - width] - pixels[k - width - 1]
    return at
