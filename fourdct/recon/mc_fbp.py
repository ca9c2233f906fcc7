"""Motion-compensated FBP of an ungated scan (Kim et al., Sci Rep 11:3695, 2021)."""

import math
from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Grid, Image, Motion, ProjectionScan, SliceTags, Source
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.moving_rays import add_moving_views
from fourdct.motion.spline import displacement
from fourdct.recon.attenuation import in_units
from fourdct.recon.fbp import parallel_views
from fourdct.recon.lags import lags_of
from fourdct.recon.parallel import ParallelViews
from fourdct.recon.planes import PLANES, sweep

_DIRECTIONS = 8
_ROOM_TO_MOVE = 0.25
"""In half-heights of the detector."""


def mc_fbp(
    motion: Motion,
    scan: ProjectionScan,
    grid: Grid | None,
    filter: str | None = None,
    cutoff: float | None = None,
    thickness: float | None = None,
    truncation_correction: bool = True,
    water: float | None = None,
) -> Image:
    """Each slice as it was when the source passed it."""
    name = scan.source.name
    views, grid = parallel_views(
        scan, grid, filter, cutoff, thickness, truncation_correction, water
    )
    zs, inside = grid.centres(2), np.hypot(grid.centres(0), grid.centres(1)[:, None])
    inside = inside <= views.helix.radius
    needed = 4 * math.prod(grid.size[:2]) * (len(zs) + 10 * PLANES)
    steps = sweep(views, zs, needed, f"a volume of {grid}")
    voxels = np.zeros((1, *grid.shape), np.float32)
    for block, ring, held in steps:
        low, end = min(block), max(block) + 1
        slab = Grid((*grid.size[:2], end - low), grid.spacing, (*grid.origin[:2], zs[low]))
        sums = _backproject(views, ring, held, slab, motion.deformation, inside)
        voxels[0, block] = sums[np.subtract(block, low)] * inside
    return Image(
        in_units(voxels, "HU", views.water, name),
        grid,
        tags=SliceTags(views.thickness),
        source=Source(name, history=motion.source.history, dicom=scan.source.dicom),
    )


def _backproject(
    views: ParallelViews,
    ring: np.ndarray,
    held: np.ndarray,
    slab: Grid,
    deformation: Deformation,
    inside: np.ndarray,
) -> np.ndarray:
    helix, lags, (nx, ny, nz) = views.helix, lags_of(views), slab.size
    padded = replace(slab, size=(nx + -nx % WIDTH, ny, nz))
    fields = np.array([displacement(deformation, unit, padded) for unit in np.eye(2)])
    used = np.pad(inside, ((0, 0), (0, -nx % WIDTH))).reshape(ny, -1, WIDTH).any(axis=2)
    places = tuple(padded.centres(axis).astype(np.float32) for axis in range(3))
    facts = np.column_stack([views.sides, views.heights, lags.starts, lags.wraps])
    # The nearest view of a direction is never further than this, even at the rim.
    nearest = (helix.pitch / 2 if helix.feed else 1) / (1 - views.radius / helix.distance)
    table, sums = views.by_direction(held), aligned_zeros(padded.shape)
    for first in range(0, len(table), _DIRECTIONS):
        some, angles = table[first:][:_DIRECTIONS], views.angles[first:][:_DIRECTIONS]
        add_moving_views(
            ring,
            np.where(some < 0, -1, some % len(ring)),
            facts[some].astype(np.float32),
            np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32),
            views.beam,
            (lags.per_z, lags.per_fan),
            max(nearest + _ROOM_TO_MOVE, 1.05),
            places,
            fields,
            used,
            sums,
        )
    return sums[..., :nx]
