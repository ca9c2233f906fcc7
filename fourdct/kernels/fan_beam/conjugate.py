"""The difference between conjugate partial-angle images, after motion compensation."""

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.kernels.fan_beam.passing import LAG, LENGTH, RISE, linear, move, sample
from fourdct.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    filled,
    floats,
    greatest,
    lane_numbers,
    least,
    load,
    sqrt,
    store,
    total,
)

F32 = np.float32
_FULL_WEIGHT_WITHIN = 0.7
"""Of the detector's half-height. Some views of an image lie a sixth further out than its middle."""
HESSIANS, SUMS = 21, 27
"""With J the residual's derivatives by the velocity and the acceleration, a cell's sums are the
lower triangle of w J J', row by row, and then w J r."""
_RESIDUAL, _MEAN, _WEIGHT = range(3)


@serial
def warp_slice(
    images: tuple[np.ndarray, np.ndarray],
    shifts: tuple[int, int],
    terms: np.ndarray,
    skew: np.ndarray,
    fields: np.ndarray,
    k: int,
    spans: np.ndarray,
    out: np.ndarray,
) -> None:
    """Warps slice k of two images to the time at which the source passed it.

    `out` (3, y, x) gets their difference, their mean, and a weight for how well the detector saw
    each voxel in both. An image's own slice is k plus its shift. `terms` is (image, kind, 4), and
    `fields` (power and axis, z, y, x) in voxels. `spans` (y, 2) says which vectors are wanted.
    An image shows a voxel further on by `skew` (2, 2) times its speed in x and y.
    """
    moves, lanes = aligned_zeros((2, 3, WIDTH)), floats(lane_numbers())
    # A voxel's neighbours are needed for its gradient, even where they have no weight.
    furthest = F32(1) + F32(2) * terms[0, RISE, 1]
    for j in range(len(spans)):
        for i in range(spans[j, 0], spans[j, 1], WIDTH):
            x, weight, wanted = lanes + i, filled(1), filled(1)
            for image in range(2):
                t = linear(terms, image, LAG, k, j, x)
                vx = load(fields, (0, k, j, i)) + 2 * t * load(fields, (3, k, j, i))
                vy = load(fields, (1, k, j, i)) + 2 * t * load(fields, (4, k, j, i))
                for axis in range(2):
                    further = skew[axis, 0] * vx + skew[axis, 1] * vy
                    store(moves, (image, axis, 0), move(fields, axis, k, j, i, t) + further)
                store(moves, (image, 2, 0), move(fields, 2, k, j, i, t))
                q = linear(terms, image, RISE, k, j, x)
                q += terms[image, RISE, 1] * load(moves, (image, 2, 0))
                q = greatest(q, 0 - q) / linear(terms, image, LENGTH, k, j, x)
                weight = weight * least(greatest((1 - q) * (1 / (1 - _FULL_WEIGHT_WITHIN)), 0), 1)
                wanted = least(wanted, greatest(furthest - q, 0))
            store(out, (_WEIGHT, j, i), weight)
            if total(wanted) > 0:
                first, second = filled(0), filled(0)
                for image in range(2):
                    z = load(moves, (image, 2, 0)) + (k + shifts[image])
                    y, moved = load(moves, (image, 1, 0)) + j, load(moves, (image, 0, 0)) + x
                    first, second = second, sample(images[image], z, y, moved)
                store(out, (_RESIDUAL, j, i), second - first)
                store(out, (_MEAN, j, i), F32(0.5) * (first + second))


@serial
def add_slice_sums(
    below: np.ndarray,
    warped: np.ndarray,
    above: np.ndarray,
    terms: np.ndarray,
    skew: np.ndarray,
    k: int,
    counted: np.ndarray,
    cell: int,
    huber_threshold: float,
    sums: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """Adds the Gauss-Newton terms of a result of `warp_slice` to `sums` (row of cells, sum, x).

    With residual r, mean gradient g, and a weight w that includes `counted` (y, x), `residuals`
    (2, row, column) gets each cell's sums of w r r and of w. In `sums`, w has a Huber factor too.
    The edges of a slice must not be counted.
    """
    ny, nx = counted.shape
    lanes, scale, plain = floats(lane_numbers()), 1 / huber_threshold, aligned_zeros((2, nx))
    for row in range(len(sums)):
        for i in range(0, nx, WIDTH):
            squares, weights = filled(0), filled(0)
            for j in range(max(row * cell, 1), min((row + 1) * cell, ny - 1)):
                w = load(warped, (_WEIGHT, j, i)) * load(counted, (j, i))
                if total(w) == 0:
                    continue
                r, at = load(warped, (_RESIDUAL, j, i)), (_MEAN * ny + j) * nx + i
                x = F32(0.5) * (load(warped, at + 1) - load(warped, at - 1))
                y = F32(0.5) * (load(warped, at + nx) - load(warped, at - nx))
                z = F32(0.5) * (load(above, at) - load(below, at))
                squares, weights = squares + w * r * r, weights + w
                w = w / sqrt(1 + (r * scale) * (r * scale))
                a, b = (
                    linear(terms, 0, LAG, k, j, lanes + i),
                    linear(terms, 1, LAG, k, j, lanes + i),
                )
                # The images move apart by the velocity times one, and the acceleration times two.
                one, two = b - a, b * b - a * a
                ax = two * x + 2 * one * (skew[0, 0] * x + skew[1, 0] * y)
                ay = two * y + 2 * one * (skew[0, 1] * x + skew[1, 1] * y)
                slopes, to = (one * x, one * y, one * z, ax, ay, two * z), row * SUMS * nx + i
                for first in range(6):
                    weighted, last = w * slopes[first], (HESSIANS + first) * nx + to
                    store(sums, last, load(sums, last) + weighted * r)
                    for second in range(first + 1):
                        n = (first * (first + 1) // 2 + second) * nx + to
                        store(sums, n, load(sums, n) + weighted * slopes[second])
            store(plain, (0, i), squares)
            store(plain, (1, i), weights)
        for column in range(residuals.shape[2]):
            for i in range(column * cell, min((column + 1) * cell, nx)):
                residuals[0, row, column] += plain[0, i]
                residuals[1, row, column] += plain[1, i]
