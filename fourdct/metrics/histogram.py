"""Motion shading from a region's HU values: Kim et al. 2021, Sci Rep 11:3695."""

import numpy as np
from scipy import ndimage

PARZEN_HU = 10.0
"""The Gaussian window's standard deviation. It is fixed, so that regions can be compared."""
LARGEST_HU = 2**15


def entropy_and_positivity(values: np.ndarray) -> tuple[float, float]:
    """-sum P(h) ln P(h) over bins of 1 HU, and the mean of min(f - T, 0)^2, T being P's mode."""
    values = np.clip(values.astype(np.float32), -LARGEST_HU, LARGEST_HU)
    margin = int(5 * PARZEN_HU)
    lowest = np.floor(values.min()) - margin
    counts = np.pad(np.bincount(np.rint(values - lowest).astype(np.intp)), (0, margin))
    density = ndimage.gaussian_filter1d(counts / values.size, PARZEN_HU, mode="constant")
    # The mode lies between bins: in a lung, a whole HU changes the positivity by a tenth.
    peak = density.argmax()
    before, top, after = density[peak - 1 : peak + 2]
    mode = lowest + peak + (before - after) / (2 * (before - 2 * top + after) or 1)
    shortfall = np.minimum(values - np.float32(mode), 0)
    seen = density[density > 0]
    return float(-seen @ np.log(seen)), float(np.mean(shortfall**2, dtype=np.float64))
