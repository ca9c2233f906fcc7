"""What a registration leaves of one slice. Pixels are int16 HU, and parts are masks of them."""

import numpy as np

from fourdct.kernels.compile import serial


@serial
def mean_difference(a: np.ndarray, b: np.ndarray, part: np.ndarray) -> float:
    """Gives the mean absolute difference over a part that is not empty."""
    total, count = 0, 0
    for y in range(part.shape[0]):
        for x in range(part.shape[1]):
            total += abs(np.int32(a[y, x]) - np.int32(b[y, x])) * part[y, x]
            count += part[y, x]
    return total / count


@serial
def count_mixed_differences(pixels: np.ndarray, least: int, counts: np.ndarray) -> None:
    """Adds to the histogram `counts` the size of the mixed difference of each square of four
    pixels above `least`. The last bin takes all larger ones."""
    for y in range(pixels.shape[0] - 1):
        for x in range(pixels.shape[1] - 1):
            a, b = np.int64(pixels[y, x]), np.int64(pixels[y, x + 1])
            c, d = np.int64(pixels[y + 1, x]), np.int64(pixels[y + 1, x + 1])
            if min(min(a, b), min(c, d)) > least:
                counts[min(abs(int(a - b - c + d)), len(counts) - 1)] += 1


@serial
def detail_variances(
    data: np.ndarray, model: np.ndarray, part: np.ndarray, reach: int, sums: np.ndarray
) -> tuple[float, float]:
    """Gives the variance of the detail of `data`, and of its difference from `model`.

    Detail is what is left by the mean over the part's pixels within `reach` along each axis. `sums`
    is room for summed-area tables, (1 + y, 1 + x, 3), with zeros in its first row and column.
    """
    ny, nx = part.shape
    for y in range(ny):
        count, seen, left = 0, np.int64(0), np.int64(0)
        for x in range(nx):
            if part[y, x]:
                value = np.int64(data[y, x])
                count, seen, left = count + 1, seen + value, left + value - model[y, x]
            sums[y + 1, x + 1, 0] = sums[y, x + 1, 0] + count
            sums[y + 1, x + 1, 1] = sums[y, x + 1, 1] + seen
            sums[y + 1, x + 1, 2] = sums[y, x + 1, 2] + left
    of_data, of_residual = 0.0, 0.0
    for y in range(ny):
        top, bottom = max(y - reach, 0), min(y + reach + 1, ny)
        for x in range(nx):
            if part[y, x]:
                a, b = max(x - reach, 0), min(x + reach + 1, nx)
                count = sums[bottom, b, 0] - sums[bottom, a, 0] - sums[top, b, 0] + sums[top, a, 0]
                seen = sums[bottom, b, 1] - sums[bottom, a, 1] - sums[top, b, 1] + sums[top, a, 1]
                left = sums[bottom, b, 2] - sums[bottom, a, 2] - sums[top, b, 2] + sums[top, a, 2]
                of_data += (data[y, x] - seen / count) ** 2
                of_residual += (np.int64(data[y, x]) - model[y, x] - left / count) ** 2
    return of_data / sums[ny, nx, 0], of_residual / sums[ny, nx, 0]
