"""Finding a solid tumour in lung, from the image alone."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.data import Grid
from fourdct.metrics.masks import SOLID_HU

REACH_MM = 50.0
SMALLEST_RADIUS_MM = 2.5
WIDER_THAN_VESSELS_MM = 7.0
USUAL_AMPLITUDE_MM = 20.0
"""A lump this far from the given point has half the merit."""
TRIMMED, LONGEST_CORE = 0.5, 2.0
"""The radius of the opening, and the longest reach of what it leaves, in inscribed radii."""


@dataclass(frozen=True, eq=False)
class Tumour:
    voxels: np.ndarray
    """Flat indices into the volume."""
    centre: np.ndarray
    """(x, y, z) in mm."""
    radius: float
    """The radius of the largest ball that fits inside, in mm."""


def find_tumour(
    volume: np.ndarray, grid: Grid, near: np.ndarray, radius: float = WIDER_THAN_VESSELS_MM
) -> Tumour | None:
    """The compact solid lump that is best for its size, up to `radius`, and nearness to a point.

    Each peak of the solid's distance transform is the centre of an inscribed ball. An opening at
    half its radius takes vessels off a lump, but leaves a vessel or an organ long.
    """
    spacing = np.array(grid.spacing[::-1])
    point = (near - grid.origin)[::-1] / spacing
    box, corner = _box(point, REACH_MM / spacing)
    solid = volume[box] > SOLID_HU
    if solid.all() or not solid.any():
        return None
    inward = ndimage.distance_transform_edt(solid, spacing)
    peaks = np.argwhere(
        (inward >= SMALLEST_RADIUS_MM) & (inward == ndimage.maximum_filter(inward, 3))
    )
    distances = np.linalg.norm((peaks + corner - point) * spacing, axis=1)
    sizes = np.minimum(inward[tuple(peaks.T)], radius)
    merit = sizes**2 / (1 + (distances / USUAL_AMPLITUDE_MM) ** 2)
    for peak in peaks[np.argsort(-merit, kind="stable")]:
        lump = _compact_lump(inward, peak, spacing)
        if lump is not None:
            lump += corner
            centre = grid.origin + (lump.mean(axis=0) * spacing)[::-1]
            return Tumour(np.ravel_multi_index(lump.T, grid.shape), centre, inward[tuple(peak)])
    return None


def dice(one: Tumour, other: Tumour) -> float:
    shared = np.intersect1d(one.voxels, other.voxels, assume_unique=True)
    return 2 * len(shared) / (len(one.voxels) + len(other.voxels))


def _box(centre: np.ndarray, reach: np.ndarray) -> tuple[tuple[slice, ...], np.ndarray]:
    low, high = (
        np.clip(np.ceil(end), 0, 2**30).astype(int) for end in (centre - reach, centre + reach)
    )
    return tuple(map(slice, low, high + 1)), low


def _compact_lump(inward: np.ndarray, peak: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """The indices of the opened solid about `peak`; None if it runs on, or out of the box."""
    radius = inward[tuple(peak)]
    box, corner = _box(peak, (LONGEST_CORE + TRIMMED) * radius / spacing + 1)
    labels = ndimage.label(inward[box] > TRIMMED * radius)[0]
    core = labels == labels[tuple(peak - corner)]
    inside = np.argwhere(core) + corner
    runs_on = np.linalg.norm((inside - peak) * spacing, axis=1).max() > LONGEST_CORE * radius
    if runs_on or inside.min() == 0 or (inside.max(axis=0) + 1 == inward.shape).any():
        return None
    from_core = ndimage.distance_transform_edt(~core, spacing)
    return (
        np.argwhere((inward[box] > 0) & (from_core <= TRIMMED * radius + spacing.max() / 2))
        + corner
    )
