"""Joseph's projection for a beam so thin that its rays climb little over many voxels.

All of a detector column's rays cross the same columns of voxels. So a stretch of those is summed
first, as whole vectors along z, and each row then samples the sum at its height in mid-stretch.
"""

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.kernels.lanes import WIDTH, aligned_zeros, filled, load, store

F32 = np.float32
MOST_CLIMB = 0.3
"""In slices, over a stretch."""


@serial
def add_thin_beam(
    volume: np.ndarray,
    source: np.ndarray,
    rays: np.ndarray,
    rises: np.ndarray,
    weight: float,
    out: np.ndarray,
) -> None:
    """out[row, column] += weight * the integral along source + t (*rays[column], rises[row]).

    Lengths are in voxels, which are cubes. `volume` is (y, x, z), has a border of zeros in x and y
    and whole vectors along z, and lies between the source and the detector.
    """
    ny, nx, nz = volume.shape
    counts, strides = (nx, ny), (nz, nx * nz)
    line, sums = aligned_zeros((nz,)), np.empty(len(rises), F32)
    places, fractions = np.empty(max(nx, ny), np.uint32), np.empty(max(nx, ny), F32)
    steepest, top = np.abs(rises).max(), F32(nz - 1.001)
    for column, ray in enumerate(rays):
        # Step through the sheets of voxels that the rays cross most squarely.
        along = int(abs(ray[1]) > abs(ray[0]))
        slope, stride = ray[1 - along] / ray[along], strides[1 - along]
        start, first, count = source[1 - along] - source[along] * slope, 0, 0
        for step in range(1, counts[along] - 1):
            across = start + step * slope
            if 0 < across < counts[1 - along] - 1:
                first = first if count else step
                places[count] = step * strides[along] + int(across) * stride
                fractions[count] = across - int(across)
                count += 1
        stretch = max(int(min(MOST_CLIMB * abs(ray[along]) / (steepest + 1e-9), count)), 1)
        sums[:] = 0
        for begin in range(0, count, stretch):
            end = min(begin + stretch, count)
            for z in range(0, nz, WIDTH):
                total = filled(F32(0))
                for n in range(begin, end):
                    at = np.int64(places[n]) + z
                    near = load(volume, at)
                    total += near + filled(fractions[n]) * (load(volume, at + stride) - near)
                store(line, z, total)
            t = F32((first + (begin + end - 1) / 2 - source[along]) / ray[along])
            height = F32(source[2])
            for row in range(len(rises)):
                level = min(max(height + t * rises[row], F32(0)), top)
                below = np.uint32(level)
                above = line[below + np.uint32(1)]
                sums[row] += line[below] + (level - F32(below)) * (above - line[below])
        for row in range(len(rises)):
            length = np.sqrt(ray[0] ** 2 + ray[1] ** 2 + rises[row] ** 2) / abs(ray[along])
            out[row, column] += weight * length * sums[row]
