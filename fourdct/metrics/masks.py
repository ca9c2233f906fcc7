"""The body and the lungs of one volume in HU, indexed (z, y, x)."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Image
from fourdct.data.grid import Triple
from fourdct.errors import DataError
from fourdct.progress import log

Box = tuple[tuple[float, float], ...]
"""Ranges of x, y and z in mm."""
Ball = tuple[float, float, float, float]
"""The centre's x, y and z, and the radius, in mm."""
Region = Box | Ball | Image
"""An image is a mask that is positive inside: one volume, or one for each that is scored."""

SOLID_HU = -400
"""The threshold between lung and soft tissue."""
COARSE_MM = 3.0
SMALLEST_LUNG_ML = 20.0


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


def grown(
    mask: np.ndarray, steps: int = 1, axes: tuple[int, ...] = (-2, -1), border: bool = False
) -> np.ndarray:
    """Adds the neighbours along these axes, `steps` times. `border` is what lies beyond the array.

    It is SciPy's `binary_dilation` by a cross, but ten times as fast.
    """
    for _ in range(steps):
        before, mask = mask, mask.copy()
        for axis in axes:
            old, new = before.swapaxes(0, axis), mask.swapaxes(0, axis)
            new[1:] |= old[:-1]
            new[:-1] |= old[1:]
            if border:
                new[0] = new[-1] = True
    return mask


def lung_mask(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """The lungs with their small vessels, to about 3 mm, stopping short of the pleura.

    Empty if the volume has no lungs that a chest wall encloses.
    """
    spacing = np.array(grid.spacing[::-1])
    strides = np.maximum(np.rint(COARSE_MM / spacing), 1).astype(int)
    coarse = volume[
        tuple(slice(min(s // 2, n - 1), None, s) for s, n in zip(strides, grid.shape, strict=True))
    ]
    air = grown(~grown(~body_mask(coarse) | (coarse > SOLID_HU), border=True))
    lungs = _lungs_among(air, coarse > SOLID_HU, float(np.prod(spacing * strides)) / 1000)
    lungs = ~grown(grown(~grown(lungs, 2), 2, border=True), axes=(0, 1, 2))
    for axis in (2, 1, 0):
        nearest = np.minimum(np.arange(grid.shape[axis]) // strides[axis], lungs.shape[axis] - 1)
        lungs = lungs.take(nearest, axis)
    return lungs


def box_mask(grid: Grid, box: Box) -> np.ndarray:
    """The voxels whose centres lie between two positions in mm along each of x, y and z."""
    mask = np.zeros(grid.shape, bool)
    mask[grid.within(np.sort(box, axis=1))] = True
    return mask


def ball_mask(grid: Grid, centre: Triple, radius: float) -> np.ndarray:
    x, y, z = (grid.centres(axis) - centre[axis] for axis in range(3))
    return np.hypot(z[:, None, None], np.hypot(y[:, None], x)) <= radius


def mixed_values(mask: Image) -> str:
    """Describes a mask's positive values for a message; empty unless they differ."""
    high = mask.voxels.max()
    low = mask.voxels.min(initial=high, where=mask.voxels > 0)
    return f"positive values from {low:g} to {high:g}" if low < high else ""


def warn_if_mixed(mask: Image) -> None:
    if values := mixed_values(mask):
        log.warning("%s: has %s, and they all count as inside the mask", mask.source.name, values)


def mask_places(mask: Image) -> np.ndarray:
    """The `positive_places` of a mask, with a warning if it may hold several labels."""
    found = positive_places(mask)
    warn_if_mixed(mask)
    return found


def positive_places(mask: Image) -> np.ndarray:
    """(voxel, xyz) in mm: where an image of one volume is positive."""
    name = mask.source.name
    if len(mask.voxels) > 1:
        raise DataError(f"{name}: has {len(mask.voxels)} volumes; give a mask of one")
    if not len(found := mask.grid.places(mask.voxels[0] > 0)):
        raise DataError(f"{name}: the mask is empty; it must be positive inside")
    return found


def spread_evenly(count: int, most: int) -> np.ndarray:
    """Indices for a sample of a mask's voxels. Golden-ratio steps do not line up with its rows."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(int))


def _lungs_among(air: np.ndarray, solid: np.ndarray, voxel_ml: float) -> np.ndarray:
    """The largest pockets with thick walls: a couch's foam has a thin shell, and gas is small."""
    labels = ndimage.label(air)[0]
    sizes = np.bincount(labels[air], minlength=1) * voxel_ml
    lungs, least = np.zeros_like(air), SMALLEST_LUNG_ML
    for label in np.argsort(-sizes):
        if sizes[label] < least:
            break
        pocket = labels == label
        near = grown(pocket, 2)
        wall = grown(near) & ~near
        if 3 * np.count_nonzero(solid & wall) >= 2 * np.count_nonzero(wall):
            lungs |= pocket
            least = max(least, sizes[label] / 4)
    return lungs
