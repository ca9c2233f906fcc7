"""Views in 16 bits, laid out so that one load gives all four neighbours of a bilinear sample.

A word holds a pixel in its upper half, and the step to the next row in its lower half.
"""

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    filled,
    floats,
    greatest,
    integers,
    listed_pairs,
    load,
    rounded,
    store,
)

F32 = np.float32
_HALF = 1 << 16
_LARGEST = 16000
"""So that the step between any two pixels fits too."""


@serial
def pack_rows(view: np.ndarray, words: np.ndarray) -> float:
    """Packs all of a view's rows but the last, and gives the unit of `packed_samples`."""
    peaks, lanes, channels = filled(F32(1e-20)), np.empty(WIDTH, F32), view.shape[1]
    for at in range(0, view.size, WIDTH):
        peaks = greatest(greatest(load(view, at), 0 - load(view, at)), peaks)
    store(lanes, 0, peaks)
    peak = F32(0)
    for value in lanes:
        peak = max(peak, value)
    scale = F32(_LARGEST) / peak
    for at in range(0, view.size - channels, WIDTH):
        pixel = rounded(load(view, at) * scale)
        step = rounded(load(view, at + channels) * scale) - pixel
        store(words, at, integers(pixel) * _HALF + integers(step))
    return 1 / (scale * _HALF)


@inline
def packed_samples(
    words: np.ndarray, start: int, offsets: np.ndarray, first: int, across: Lanes, down: Lanes
) -> Lanes:
    """Interpolates from words[start + offsets[first:]], by these shares of a channel and a row."""
    left, right = listed_pairs(words, start, offsets, first)
    # Read whole, a word is its pixel to within half a step of the rounding.
    a = floats(left) + down * floats(left * _HALF)
    return a + across * (floats(right) + down * floats(right * _HALF) - a)
