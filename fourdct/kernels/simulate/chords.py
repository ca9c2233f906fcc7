"""The lengths of rays inside ellipsoids and elliptic cylinders."""

import numpy as np

from fourdct.kernels.compile import inline, serial

TINY = 1e-30


@inline
def _between(a: float, b: float, c: float) -> tuple[float, float]:
    """Gives the interval where a t^2 + 2 b t + c is negative; an empty one if it never is."""
    # With TINY, a ray along a cylinder's axis is inside for ever or never.
    a += TINY
    root = np.sqrt(max(b * b - a * c, 0.0))
    scale = 1 / a
    return (-b - root) * scale, (-b + root) * scale


@serial
def add_chords(
    rays: np.ndarray,
    starts: np.ndarray,
    frames: np.ndarray,
    capped: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds to `out` (row, column) the weighted share of each ray that lies in each solid.

    `rays` is (row, xyz, column), from the source to the pixels. A solid's frame (3, 3) takes them
    to where it is the unit ball or, if `capped`, the unit cylinder about z from -1 to 1.
    `starts` (solid, 3) is the source there.
    """
    for j in range(len(rays)):
        dx, dy, dz, sums = rays[j, 0], rays[j, 1], rays[j, 2], out[j]
        for n in range(len(frames)):
            (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = frames[n, 0], frames[n, 1], frames[n, 2]
            x0, y0, z0 = starts[n]
            weight, flat_ends = weights[n], capped[n]
            for i in range(len(sums)):
                x = xx * dx[i] + xy * dy[i] + xz * dz[i]
                y = yx * dx[i] + yy * dy[i] + yz * dz[i]
                z = zx * dx[i] + zy * dy[i] + zz * dz[i]
                a, b, c = x * x + y * y, x * x0 + y * y0, x0 * x0 + y0 * y0 - 1
                if flat_ends:
                    enters, leaves = _between(a, b, c)
                    below, above = _between(z * z, z * z0, z0 * z0 - 1)
                    enters, leaves = max(enters, below), min(leaves, above)
                else:
                    enters, leaves = _between(a + z * z, b + z * z0, c + z0 * z0)
                sums[i] += weight * max(min(leaves, 1.0) - max(enters, 0.0), 0.0)
