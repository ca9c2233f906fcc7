"""Warping between the moment of a view, and those at which the source passed each slice."""

import numpy as np

from fourdct.kernels.compile import inline, serial
from fourdct.kernels.fan_beam.backproject import row_weight
from fourdct.kernels.lanes import (
    WIDTH,
    Lanes,
    filled,
    floats,
    floor,
    gather_pairs,
    greatest,
    integers,
    lane_numbers,
    least,
    load,
    store,
)

F32 = np.float32
LAG, RISE, LENGTH = range(3)
"""The kinds of a view's `linear_terms`."""


@inline
def linear(terms: np.ndarray, view: int, kind: int, k: int, j: int, i: Lanes) -> Lanes:
    """Evaluates `terms` (view, kind, 4) along a line."""
    at = terms[view, kind, 0] + terms[view, kind, 1] * F32(k) + terms[view, kind, 2] * F32(j)
    return at + terms[view, kind, 3] * i


@inline
def sample(pixels: np.ndarray, z: Lanes, y: Lanes, x: Lanes) -> Lanes:
    """Trilinear interpolation, with the edges repeated."""
    nz, ny, nx = pixels.shape
    z, y = least(greatest(z, 0), nz - 1.001), least(greatest(y, 0), ny - 1.001)
    x = least(greatest(x, 0), nx - 1.001)
    k, j, i = floor(z), floor(y), floor(x)
    at, value, share = integers(k * ny + j) * nx + integers(i), filled(0), 1 - (z - k)
    for level in range(2):
        a, b = gather_pairs(pixels, level * ny * nx, at)
        c, d = gather_pairs(pixels, level * ny * nx + nx, at)
        near = a + (x - i) * (b - a)
        value += share * (near + (y - j) * (c + (x - i) * (d - c) - near))
        share = 1 - share
    return value


@inline
def move(fields: np.ndarray, axis: int, k: int, j: int, i: int, lag: Lanes) -> Lanes:
    """`fields` is (power and axis, z, y, x), in voxels."""
    return lag * (load(fields, (axis, k, j, i)) + lag * load(fields, (axis + 3, k, j, i)))


@serial
def warp_slab(
    slab: np.ndarray,
    low: int,
    terms: np.ndarray,
    fields: np.ndarray,
    sign: int,
    out: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Warps the slices from `low` on: from a view's moment if `sign` is 1, and to it if -1.

    The second inverts the first only to first order. `weights` gets the view's row weights.
    """
    lanes = floats(lane_numbers())
    for k in range(low, low + len(slab)):
        for j in range(slab.shape[1]):
            for i in range(0, slab.shape[2], WIDTH):
                x = lanes + i
                t = linear(terms, 0, LAG, k, j, x)
                dx, dy = sign * move(fields, 0, k, j, i, t), sign * move(fields, 1, k, j, i, t)
                dz = move(fields, 2, k, j, i, t)
                store(out, (k - low, j, i), sample(slab, sign * dz + (k - low), dy + j, dx + x))
                q = linear(terms, 0, RISE, k, j, x) + terms[0, RISE, 1] * dz
                q = q / linear(terms, 0, LENGTH, k, j, x)
                store(weights, (k - low, j, i), row_weight(q, F32(0), F32(1)))
