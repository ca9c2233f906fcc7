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
XX, YY, ZZ, XY, XZ, YZ = range(6)
HESSIANS, SUMS = 18, 24
"""A cell's sums are w g g' as above, for two velocities, one of each, and two accelerations; and
then w g r along x, y and z, for the velocity and the acceleration."""
_RESIDUAL, _MEAN, _WEIGHT = range(3)


@serial
def warp_slice(
    images: tuple[np.ndarray, np.ndarray],
    shifts: tuple[int, int],
    terms: np.ndarray,
    fields: np.ndarray,
    k: int,
    spans: np.ndarray,
    out: np.ndarray,
) -> None:
    """Warps slice k of two images to the time at which the source passed it.

    `out` (3, y, x) gets their difference, their mean, and a weight for how well the detector saw
    each voxel in both. An image's own slice is k plus its shift. `terms` is (image, kind, 4), and
    `fields` (power and axis, z, y, x) in voxels. `spans` (y, 2) says which vectors are wanted.
    """
    moves, lanes = aligned_zeros((2, 3, WIDTH)), floats(lane_numbers())
    # A voxel's neighbours are needed for its gradient, even where they have no weight.
    furthest = F32(1) + F32(2) * terms[0, RISE, 1]
    for j in range(len(spans)):
        for i in range(spans[j, 0], spans[j, 1], WIDTH):
            x, weight, wanted = lanes + i, filled(1), filled(1)
            for image in range(2):
                t = linear(terms, image, LAG, k, j, x)
                for axis in range(3):
                    store(moves, (image, axis, 0), move(fields, axis, k, j, i, t))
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
    parts, lanes, scale = aligned_zeros((9, WIDTH)), floats(lane_numbers()), 1 / huber_threshold
    plain = aligned_zeros((2, nx))
    for row in range(len(sums)):
        low, high = max(row * cell, 1), min((row + 1) * cell, ny - 1)
        for i in range(0, nx, WIDTH):
            squares, weights = filled(0), filled(0)
            for j in range(low, high):
                weights += load(warped, (_WEIGHT, j, i)) * load(counted, (j, i))
            if total(weights) > 0:
                for n in range(9):
                    store(parts, n * WIDTH, 0)
                for j in range(low, high):
                    w = load(warped, (_WEIGHT, j, i)) * load(counted, (j, i))
                    r, at = load(warped, (_RESIDUAL, j, i)), (_MEAN * ny + j) * nx + i
                    x = F32(0.5) * (load(warped, at + 1) - load(warped, at - 1))
                    y = F32(0.5) * (load(warped, at + nx) - load(warped, at - nx))
                    z = F32(0.5) * (load(above, at) - load(below, at))
                    squares += w * r * r
                    w = w / sqrt(1 + (r * scale) * (r * scale))
                    u, v, s, n = w * x, w * y, w * z, 0
                    for term in (u * x, v * y, s * z, u * y, u * z, v * z, u * r, v * r, s * r):
                        store(parts, n, load(parts, n) + term)
                        n += WIDTH
                a = linear(terms, 0, LAG, k, (low + high - 1) // 2, lanes + i)
                b = linear(terms, 1, LAG, k, (low + high - 1) // 2, lanes + i)
                # The images move apart by the velocity times one, and the acceleration times two.
                one, two, n = b - a, b * b - a * a, 0
                for factor in (one * one, one * two, two * two, one, two):
                    for part in range(0, 6) if n < HESSIANS else range(6, 9):
                        to = row, n, i
                        store(sums, to, load(sums, to) + factor * load(parts, part * WIDTH))
                        n += 1
            store(plain, (0, i), squares)
            store(plain, (1, i), weights)
        for column in range(residuals.shape[2]):
            for i in range(column * cell, min((column + 1) * cell, nx)):
                residuals[0, row, column] += plain[0, i]
                residuals[1, row, column] += plain[1, i]
