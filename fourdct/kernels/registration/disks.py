"""One disk of a slice, matched to a volume (Xu et al. 2006, eq. 1 and 2).

A disk's points are (u, v) in radii from its centre, and w is in half thicknesses from its plane.
Its transform (axis, term) gives their displacements in mm, with the terms in the order
1, u, v, w, uu, uv, vv, uw, vw, ww.
"""

from typing import Any, NamedTuple

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import WIDTH, filled, load, store_where

F32 = np.float32
AFFINE, QUADRATIC = 4, 10
"""How many of the terms are fitted."""
SPREADS = (4.0, 1.5, 1.5, 0.1, 0.3, 0.3, 0.3, 0.03, 0.03, 0.03)
"""In mm: the standard deviation of each term's prior about its first guess. A slice hardly shows
the terms in w, and without a prior the fit would use them to blur noise away."""
SHARED_PIXELS = 8.0
"""Neighbouring residuals are correlated: so many count as one against the prior."""
MOST_STEPS, SETTLED_MM, LONGEST_STEP_MM = 12, 0.03, 2.5


class Volume(NamedTuple):
    values: np.ndarray
    per_mm: np.ndarray
    """(xyz): voxels in a mm."""
    planes: np.ndarray
    """The w at which a slice is sampled, to average across its thickness."""
    half_thickness: float


class Disk(NamedTuple):
    points: np.ndarray
    """(3, point): u, v and the slice's value."""
    centre: np.ndarray
    """(xyz): in mm from the volume's first voxel."""
    radius: float


@inline
def in_plane(transform: np.ndarray, axis: int, u: float, v: float) -> float:
    t = transform[axis]
    return t[0] + u * (t[1] + u * t[4] + v * t[5]) + v * (t[2] + v * t[6])


@inline
def _displaced(transform: np.ndarray, axis: int, u: float, v: float, w: float) -> float:
    t = transform[axis]
    return in_plane(transform, axis, u, v) + w * (t[3] + u * t[7] + v * t[8] + w * t[9])


@inline
def _split(place: float, count: int) -> tuple[np.uint32, Any]:
    inside: Any = min(max(place, F32(0)), F32(count - 1.001))
    whole = np.int32(inside)
    return np.uint32(whole), inside - F32(whole)


@inline
def _sample(values: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """Gives the trilinear value, and its slopes along x, y and z."""
    nz, ny, nx = values.shape
    (i, u), (j, v), (k, w), one = _split(x, nx), _split(y, ny), _split(z, nz), np.uint32(1)
    a, b = F32(values[k, j, i]), F32(values[k, j + one, i])
    c, d = F32(values[k + one, j, i]), F32(values[k + one, j + one, i])
    da, db = F32(values[k, j, i + one]) - a, F32(values[k, j + one, i + one]) - b
    dc, dd = F32(values[k + one, j, i + one]) - c, F32(values[k + one, j + one, i + one]) - d
    a, b, c, d = a + u * da, b + u * db, c + u * dc, d + u * dd
    low, high, slope = a + v * (b - a), c + v * (d - c), da + v * (db - da)
    along_x = slope + w * (dc + v * (dd - dc) - slope)
    return low + w * (high - low), along_x, b - a + w * (d - c - (b - a)), high - low


@serial
def _linearise(
    volume: Volume, disk: Disk, transform: np.ndarray, terms: int, rows: np.ndarray
) -> None:
    """Fills `rows` with the derivatives by term and axis, then the residual; all of zero mean."""
    count, share = disk.points.shape[1], F32(1 / len(volume.planes))
    us, vs, (sx, sy, sz), radius = disk.points[0], disk.points[1], volume.per_mm, F32(disk.radius)
    residual, places = rows[3 * terms], np.empty((3, count), F32)
    # The slopes, summed across the slice with the weights 1, w and w w.
    slopes, seen = np.zeros((3, 3, count), F32), np.empty((3, count), F32)
    for n in range(count):
        residual[n] = disk.points[2, n]
    for w in volume.planes:
        z = F32(disk.centre[2] + w * volume.half_thickness)
        x, y = F32(disk.centre[0]), F32(disk.centre[1])
        for n in range(count):
            u, v = us[n], vs[n]
            places[0, n] = (x + radius * u + _displaced(transform, 0, u, v, w)) * sx
            places[1, n] = (y + radius * v + _displaced(transform, 1, u, v, w)) * sy
            places[2, n] = (z + _displaced(transform, 2, u, v, w)) * sz
        for n in range(count):
            value, seen[0, n], seen[1, n], seen[2, n] = _sample(
                volume.values, places[0, n], places[1, n], places[2, n]
            )
            residual[n] -= share * value
        for axis in range(3):
            weight = share * volume.per_mm[axis]
            for power in range(3):
                for n in range(count):
                    slopes[axis, power, n] += weight * seen[axis, n]
                weight *= w
    for term in range(terms):
        power, of_u, of_v = _POWERS[term]
        for axis in range(3):
            row, slope = rows[3 * term + axis], slopes[axis, power]
            for n in range(count):
                row[n] = slope[n] * _raised(us[n], of_u) * _raised(vs[n], of_v)
    for index in range(3 * terms + 1):
        row, total = rows[index], F32(0)
        for n in range(count):
            total += row[n]
        for n in range(count):
            row[n] -= total / F32(count)


_POWERS = np.array([
    (0, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 0), (0, 2, 0),
    (0, 1, 1), (0, 0, 2), (1, 1, 0), (1, 0, 1), (2, 0, 0),
])  # fmt: skip
"""(term, 3): the powers of w, u and v."""


@inline
def _raised(value: float, power: int) -> Any:
    return (value if power else F32(1)) * (value if power > 1 else F32(1))


@inline
def _dot(a: np.ndarray, b: np.ndarray) -> Any:
    total = F32(0)
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@serial
def solve(system: np.ndarray) -> None:
    """Solves in place a positive definite matrix with right sides appended, by Gauss-Jordan."""
    size, width = system.shape
    for pivot in range(size):
        scale = 1 / system[pivot, pivot]
        for column in range(pivot, width):
            system[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor = system[row, pivot]
                for column in range(pivot, width):
                    system[row, column] -= factor * system[pivot, column]


@serial
def fit(volume: Volume, disk: Disk, transform: np.ndarray, terms: int) -> float:
    """Improves `transform` by Gauss-Newton steps, and returns the variance of the residual."""
    size, count, guess = 3 * terms, disk.points.shape[1], transform.copy()
    rows, system = np.empty((size + 1, count), F32), np.empty((size, size + 1))
    variance, step_size = np.inf, 1.0
    for _ in range(MOST_STEPS):
        _linearise(volume, disk, transform, terms, rows)
        before, variance = variance, _dot(rows[size], rows[size]) / count
        if variance > before:
            step_size /= 2
        for a in range(size):
            for b in range(a, size):
                system[a, b] = system[b, a] = _dot(rows[a], rows[b])
            term, axis = divmod(a, 3)
            prior_weight = SHARED_PIXELS * (variance + 1) / SPREADS[term] ** 2
            system[a, a] += prior_weight
            from_guess = transform[axis, term] - guess[axis, term]
            system[a, size] = _dot(rows[a], rows[size]) - prior_weight * from_guess
        solve(system)
        longest = 1e-9
        for a in range(size):
            longest = max(longest, abs(system[a, size]))
        scale = min(step_size, LONGEST_STEP_MM / longest)
        for a in range(size):
            transform[a % 3, a // 3] += scale * system[a, size]
        if scale * longest < SETTLED_MM * (QUADRATIC / terms) ** 2:
            break
    return variance


@serial
def residual_variances(
    values: np.ndarray, corners: np.ndarray, seen: np.ndarray, out: np.ndarray
) -> None:
    """Fills `out` with the variance of values[corner + shift] - seen, for each whole shift.

    `corners` is (point, xyz). The volume must be wide enough, with WIDTH columns to spare; along z,
    its end slices repeat.
    """
    nz, ny, nx = out.shape
    for k in range(nz):
        for j in range(ny):
            for i in range(0, nx, WIDTH):
                sums = squares = filled(0)
                for n in range(len(seen)):
                    z = min(max(corners[n, 2] + k, 0), len(values) - 1)
                    residual = load(values, (z, corners[n, 1] + j, corners[n, 0] + i)) - seen[n]
                    sums, squares = sums + residual, squares + residual * residual
                mean, live = sums * F32(1 / len(seen)), (1 << min(nx - i, WIDTH)) - 1
                store_where(out, (k, j, i), live, squares * F32(1 / len(seen)) - mean * mean)
