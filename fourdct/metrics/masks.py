"""The body and the lungs of one volume in HU, indexed (z, y, x)."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.data.grid import Triple

SOLID_HU = -400
"""Between lung and soft tissue."""
COARSE_MM = 3.0
SMALLEST_LUNG_ML = 20.0
IN_PLANE = ndimage.generate_binary_structure(2, 1)[None]


def body_mask(volume: np.ndarray) -> np.ndarray:
    """Everything solid, and whatever it encloses within an axial slice. That includes a couch."""
    body = np.empty(volume.shape, bool)
    air = np.ones(np.add(volume.shape[1:], 2), bool)
    for pixels, inside in zip(volume, body, strict=True):
        # One labelling of the framed slice is many times faster than binary_fill_holes.
        air[1:-1, 1:-1] = pixels <= SOLID_HU
        labels = ndimage.label(air)[0]
        inside[:] = labels[1:-1, 1:-1] != labels[0, 0]
    return body


def lung_mask(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """The lungs with their small vessels, to about 3 mm, stopping short of the pleura.

    Empty if the volume has no lungs that a chest wall encloses.
    """
    spacing = np.array(grid.spacing[::-1])
    strides = np.maximum(np.rint(COARSE_MM / spacing), 1).astype(int)
    coarse = volume[
        tuple(slice(min(s // 2, n - 1), None, s) for s, n in zip(strides, grid.shape, strict=True))
    ]
    air = ndimage.binary_opening(body_mask(coarse) & (coarse <= SOLID_HU), IN_PLANE)
    lungs = _lungs_among(air, coarse > SOLID_HU, float(np.prod(spacing * strides)) / 1000)
    lungs = ndimage.binary_dilation(lungs, IN_PLANE, iterations=2)
    lungs = ndimage.binary_erosion(lungs, IN_PLANE, iterations=2)
    lungs = ndimage.binary_erosion(lungs, border_value=1)
    for axis in (2, 1, 0):
        nearest = np.minimum(np.arange(grid.shape[axis]) // strides[axis], lungs.shape[axis] - 1)
        lungs = lungs.take(nearest, axis)
    return lungs


def box_mask(grid: Grid, box: tuple[tuple[float, float], ...]) -> np.ndarray:
    """The voxels whose centres lie between two positions in mm along each of x, y and z."""
    x, y, z = (
        (grid.centres(axis) >= min(ends)) & (grid.centres(axis) <= max(ends))
        for axis, ends in enumerate(box)
    )
    return z[:, None, None] & y[:, None] & x


def ball_mask(grid: Grid, centre: Triple, radius: float) -> np.ndarray:
    x, y, z = (grid.centres(axis) - centre[axis] for axis in range(3))
    return np.hypot(z[:, None, None], np.hypot(y[:, None], x)) <= radius


def _lungs_among(air: np.ndarray, solid: np.ndarray, voxel_ml: float) -> np.ndarray:
    """The largest pockets with thick walls: a couch's foam has a thin shell, and gas is small."""
    labels = ndimage.label(air)[0]
    sizes = np.bincount(labels[air], minlength=1) * voxel_ml
    lungs, least = np.zeros_like(air), SMALLEST_LUNG_ML
    for label in np.argsort(-sizes):
        if sizes[label] < least:
            break
        pocket = labels == label
        near = ndimage.binary_dilation(pocket, IN_PLANE, iterations=2)
        wall = ndimage.binary_dilation(near, IN_PLANE) & ~near
        if 3 * np.count_nonzero(solid & wall) >= 2 * np.count_nonzero(wall):
            lungs |= pocket
            least = max(least, sizes[label] / 4)
    return lungs
