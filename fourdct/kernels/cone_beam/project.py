"""Ray-driven cone-beam projection (Joseph, IEEE Trans Med Imaging 1:192, 1982)."""

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.kernels.cone_beam.lines import SPARE_ROWS, add_line
from fourdct.kernels.lanes import WIDTH, aligned_zeros

F32 = np.float32


@serial
def project_view(
    volume: np.ndarray,
    slices: int,
    spacing: np.ndarray,
    source: np.ndarray,
    rays: np.ndarray,
    rise: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[column, row] = the integral along source + t (rays[column] + row * rise), for t > 0.

    Places and directions are (x, y, z) in voxels, and `rise` lies near z. `volume` is (y, x, z),
    has a border of zeros in x and y, and keeps the values of its first and last `slices` beyond
    them. It and `out` have room for whole vectors along their last axis.
    """
    ny, nx, room = volume.shape
    line, end = aligned_zeros((room + SPARE_ROWS,)), out.shape[1] & -WIDTH
    counts, strides = (nx, ny), (room, nx * room)
    for column in range(len(rays)):
        ray, sums = rays[column], out[column]
        sums[:] = 0
        # Step through the sheets of voxels that the rays cross most squarely.
        along = int(abs(ray[1]) > abs(ray[0]))
        across = 1 - along
        lean, tilt = ray[along] ** -1, rise[along] / ray[along]
        outermost = (ray[across] + end * rise[across]) / (ray[along] + end * rise[along])
        for step in range(1, counts[along] - 1):
            t = (step - source[along]) * lean
            first = source[across] + t * ray[across]
            last = source[across] + (step - source[along]) * outermost
            if t <= 0 or max(first, last) <= 0 or min(first, last) >= counts[across] - 1:
                continue
            add_line(
                volume, (step * strides[along], strides[across], counts[across], slices),
                (F32(first), F32(source[across] * tilt + t * rise[across])),
                (F32(source[2] + t * ray[2]), F32(source[2] * tilt + t * rise[2])),
                (F32(1), F32(tilt)), F32(1), False, line, sums, 0, 0, end,
            )  # fmt: skip
        for row in range(end):
            x = (ray[0] + row * rise[0]) * spacing[0]
            y = (ray[1] + row * rise[1]) * spacing[1]
            z = (ray[2] + row * rise[2]) * spacing[2]
            sums[row] *= np.sqrt(x * x + y * y + z * z) / abs(ray[along] + row * rise[along])
