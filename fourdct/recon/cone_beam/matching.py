"""The shift at which a cone-beam image best matches a planning CT."""

import numpy as np
from scipy import fft


def best_shift(
    fixed: np.ndarray, moved: np.ndarray, mask: np.ndarray, least_overlap: float
) -> tuple[np.ndarray, float]:
    """Finds where the first voxel of `moved` lies in `fixed`, and their correlation within `mask`.

    It is the masked correlation of Padfield, IEEE Trans Image Process 21:2706 (2012).
    """
    shape = [
        fft.next_fast_len(a + b, real=True) for a, b in zip(fixed.shape, moved.shape, strict=True)
    ]
    fixed, moved = ((v - v.mean()).astype(np.float32) for v in (fixed, moved))
    one, a, aa = (fft.rfftn(fixed**power, shape) for power in range(3))
    within, b, bb = (fft.rfftn(mask * moved**power, shape).conj() for power in range(3))

    def sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fft.irfftn(first * second, shape)

    count, sum_a, sum_b = sums(one, within).clip(1), sums(a, within), sums(one, b)
    variances = (sums(aa, within) - sum_a**2 / count).clip(0) * (sums(one, bb) - sum_b**2 / count)
    # The floor keeps air against air from counting.
    match = (sums(a, b) - sum_a * sum_b / count) / np.sqrt(variances.clip((1e-3 * count) ** 2))
    allowed = np.where(count >= least_overlap * count.max(), match, -1)
    peak = np.array(np.unravel_index(allowed.argmax(), shape))
    below, above = (match[tuple(((peak + s * np.eye(3, dtype=int)) % shape).T)] for s in (-1, 1))
    curvature = np.minimum(below + above - 2 * allowed.max(), -1e-9)
    whole = np.where(peak < fixed.shape, peak, peak - shape)
    return whole + np.clip((below - above) / (2 * curvature), -0.5, 0.5), float(allowed.max())
