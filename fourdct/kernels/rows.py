"""Weighting, extending and filtering a view's rows before backprojection, sixteen rows at a time.

A `sheet` is a view as (column, row), with room for a whole number of `BAND`s in each column.
"""

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    filled,
    floats,
    gather,
    gather_pairs,
    greatest,
    integers,
    lane_numbers,
    least,
    load,
    sqrt,
    store,
)

F32 = np.float32
BAND = 2 * WIDTH
"""Rows that are convolved together, as the real and imaginary parts of one transform."""


@serial
def transpose_view(
    pixels: np.ndarray, taps: np.ndarray, step: int, first: int, sheet: np.ndarray
) -> None:
    """sheet[first + i, j] = the mean by `taps` of pixels[:, i] about row j * step."""
    rows, columns = pixels.shape
    # An odd number of cache lines a row, so that a column's pixels do not evict each other.
    band = aligned_zeros((WIDTH, (columns // WIDTH + 1 | 1) * WIDTH))
    down = lane_numbers() * band.shape[1]
    for start in range(0, sheet.shape[1] & -BAND, WIDTH):
        for lane in range(WIDTH):
            mean = band[lane]
            for k in range(len(taps)):
                at = (start + lane) * step + k - len(taps) // 2
                tap, row = taps[k], pixels[min(max(at, 0), rows - 1)]
                for i in range(columns):
                    mean[i] = tap * row[i] + (mean[i] if k else F32(0))
        for i in range(columns):
            store(sheet, (first + i, start), gather(band, i, down))


@serial
def extend_rows(
    sheet: np.ndarray, edge: int, outward: int, count: int, inset: int, water: float
) -> None:
    """Continues each row for `count` columns beyond `edge` as the projection of a water cylinder.

    Hsieh et al., Med Phys 31:2385 (2004). The cylinder meets the row at the edge and `inset`
    columns inside it. `water` is the attenuation over one column's width at the axis.
    """
    diameter = F32(2 * water)
    for at in range(0, sheet.shape[1] & -BAND, WIDTH):
        # The square of half the chord falls as height - 2 centre t - t^2, t columns out.
        outer = greatest(load(sheet, (edge, at)), 0) / diameter
        inner = greatest(load(sheet, (edge - outward * inset, at)), 0) / diameter
        height = outer * outer
        centre = (inner * inner - height + inset * inset) / (2 * inset)
        centre = greatest(greatest(centre, 0), (height - count * count) / (2 * count))
        for t in range(1, count + 1):
            chord = sqrt(greatest(height - (2 * centre + t) * t, 0))
            store(sheet, (edge + outward * t, at), diameter * chord)


@serial
def weigh_rays(sheet: np.ndarray, rays: np.ndarray, redundancy: np.ndarray, widest: float) -> None:
    """Applies Feldkamp's cosine weight and each ray's redundancy.

    The ray to (column, row) is rays[0] + column * rays[1] + row * rays[2], as (towards the axis,
    across, along the axis). `redundancy` is a table over across / towards, from -`widest` to
    `widest` and one step more. The cosine is divided by the pixel's width times its row's
    distance, both as seen from above, which is exact for a long cylinder at any tilt.
    """
    middle = F32(len(redundancy) - 2) / F32(2)
    varies, scale = False, middle / F32(widest)
    # With min and max, numba would import SciPy to load this kernel, which takes 0.2 s.
    for value in redundancy:
        varies |= value != redundancy[0]
    for column in range(len(sheet)):
        a = rays[0, 0] + F32(column) * rays[1, 0]
        b = rays[0, 1] + F32(column) * rays[1, 1]
        c = rays[0, 2] + F32(column) * rays[1, 2]
        rows, share = floats(lane_numbers()), filled(redundancy[0])
        for at in range(0, sheet.shape[1] & -BAND, WIDTH):
            x, y, z = a + rays[2, 0] * rows, b + rays[2, 1] * rows, c + rays[2, 2] * rows
            if varies and (at == 0 or rays[2, 0] != 0 or rays[2, 1] != 0):
                place = least(greatest(middle + scale * y / x, 0), 2 * middle)
                whole = integers(place)
                below, above = gather_pairs(redundancy, 0, whole)
                share = below + (place - floats(whole)) * (above - below)
            width = x * rays[1, 1] - y * rays[1, 0]
            weight = share * x / sqrt((x * x + y * y + z * z) * width * width)
            store(sheet, (column, at), weight * load(sheet, (column, at)))
            rows += WIDTH


Complex = tuple[Lanes, Lanes]


@inline
def _get(work: np.ndarray, index: int) -> Complex:
    return load(work, index * BAND), load(work, index * BAND + WIDTH)


@inline
def _put(work: np.ndarray, index: int, value: Complex) -> None:
    store(work, index * BAND, value[0])
    store(work, index * BAND + WIDTH, value[1])


@inline
def _butterfly(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _turned(a: Complex, turns: np.ndarray, index: int, sign: float) -> Complex:
    cos, sin = turns[index, 0], sign * turns[index, 1]
    return a[0] * cos - a[1] * sin, a[0] * sin + a[1] * cos


@inline
def _split(work: np.ndarray, start: int, size: int, turns: np.ndarray) -> None:
    """Does two stages of a forward FFT, by decimation in frequency."""
    q, step = size // 4, len(turns) // size
    for k in range(q):
        at = start + k
        s, d = _butterfly(_get(work, at), _get(work, at + 2 * q))
        t, e = _butterfly(_get(work, at + q), _get(work, at + 3 * q))
        first, second = _butterfly(s, t)
        _put(work, at, first)
        _put(work, at + q, _turned(second, turns, 2 * k * step, F32(-1)))
        _put(work, at + 2 * q, _turned((d[0] + e[1], d[1] - e[0]), turns, k * step, F32(-1)))
        _put(work, at + 3 * q, _turned((d[0] - e[1], d[1] + e[0]), turns, 3 * k * step, F32(-1)))


@inline
def _join(work: np.ndarray, start: int, size: int, turns: np.ndarray) -> None:
    """Undoes `_split`, but for a factor of four."""
    q, step = size // 4, len(turns) // size
    for k in range(q):
        at = start + k
        s, t = _butterfly(_get(work, at), _turned(_get(work, at + q), turns, 2 * k * step, F32(1)))
        d, e = _butterfly(
            _turned(_get(work, at + 2 * q), turns, k * step, F32(1)),
            _turned(_get(work, at + 3 * q), turns, 3 * k * step, F32(1)),
        )
        first, third = _butterfly(s, d)
        _put(work, at, first)
        _put(work, at + q, (t[0] - e[1], t[1] + e[0]))
        _put(work, at + 2 * q, third)
        _put(work, at + 3 * q, (t[0] + e[1], t[1] - e[0]))


@inline
def _multiply(work: np.ndarray, size: int, gains: np.ndarray) -> None:
    """Multiplies the spectrum by `gains`, with the last radix-2 stage about that if `size` is 2."""
    for at in range(0, len(gains), 2):
        a, b = _get(work, at), _get(work, at + 1)
        if size == 2:
            a, b = _butterfly(a, b)
        a, b = (a[0] * gains[at], a[1] * gains[at]), (b[0] * gains[at + 1], b[1] * gains[at + 1])
        if size == 2:
            a, b = _butterfly(a, b)
        _put(work, at, a)
        _put(work, at + 1, b)


@serial
def convolve_rows(
    sheet: np.ndarray, turns: np.ndarray, gains: np.ndarray, first: int, out: np.ndarray
) -> None:
    """out[i] = the sheet's column `first` + i, after circular convolution along its rows.

    The period n is a power of two. `turns` is (n, 2): the cosine and sine of 2 pi k / n. `gains`
    is the kernel's real spectrum over n, in bit-reversed order, so nothing is ever reordered.
    """
    period, zero = len(gains), (filled(0), filled(0))
    work = aligned_zeros((period, BAND))
    for row in range(0, sheet.shape[1] & -BAND, BAND):
        for i in range(len(sheet)):
            _put(work, i, (load(sheet, (i, row)), load(sheet, (i, row + WIDTH))))
        for i in range(len(sheet), period):
            _put(work, i, zero)
        size = period
        while size >= 4:
            for start in range(0, period, size):
                _split(work, start, size, turns)
            size //= 4
        _multiply(work, size, gains)
        while size < period:
            size *= 4
            for start in range(0, period, size):
                _join(work, start, size, turns)
        for i in range(len(out)):
            real, imaginary = _get(work, (first + i) & (period - 1))
            store(out, (i, row), real)
            store(out, (i, row + WIDTH), imaginary)
