"""The motion-free reference image of a set of slices (Huang 2024, section 2: MCIR).

The reference is the anatomy as blurred by the scanner's slice profile. Breathing carries tissue
through the slices, so it can be sampled more finely along z than the scan is. Where nothing
moves, a penalty on curvature fills in between the slices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid, Timeline
from fourdct.kernels.motion import warp
from fourdct.kernels.motion.columns import relax
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import MAIN
from fourdct.motion.warp import reach, sampling_grid

STEPS = (1.0, 1.15, 2.6)
"""The summed weights majorise the normal matrix, so its scaled spectrum lies in (0, 1]. The first
step gives the weighted mean; the others are Chebyshev's for the upper three quarters of it."""
FINEST_PLANE_MM = 1.0
BENDING = 0.015
TREND_DAMPING = 0.1
TREND_RANGE = 2.0
"""In standard deviations of the main surrogate. Few slices lie beyond, so it is not extrapolated."""
TISSUE = 500.0


@dataclass(frozen=True, eq=False)
class Reference:
    values: np.ndarray
    """(z, y, x) in HU + 1000, float32."""
    grid: Grid
    trend: np.ndarray | None = None
    """What a unit of the main surrogate adds to `values`: change that no smooth motion makes, such
    as lung that opens the recess between the ribs and the diaphragm."""


def slices_of(
    stack: Stack,
    timeline: Timeline,
    surrogates: np.ndarray,
    trust: np.ndarray,
    spans: np.ndarray | None = None,
) -> warp.Slices:
    nz, ny, nx = stack.grid.shape
    low, high, first, _ = timeline.slabs.T
    if spans is None:
        spans = np.tile(np.array([0, nx]), (nz, ny, 1))
    moments = np.repeat(first, high - low)
    return warp.Slices(
        stack.pixels, stack.table, moments, surrogates, trust.astype(np.float32), spans
    )


def reconstruct(
    slices: warp.Slices,
    scanned: Grid,
    timeline: Timeline,
    deformation: Deformation,
    fine: bool = True,
    with_trend: bool = False,
) -> Reference:
    """The least-squares reference; if `fine`, with planes between the slices too."""
    planes = 2 if fine and scanned.spacing[2] >= 2 * FINEST_PLANE_MM else 1
    reach_y, reach_z = (reach(deformation, timeline, scanned, axis) for axis in (1, 2))
    grid = _reference_grid(scanned, timeline, reach_z, planes)
    rays, tile_sets = (
        sampling_grid(deformation, scanned, grid),
        _tiles(scanned, grid, reach_y, reach_z),
    )
    usual_weight = len(slices.pixels) / scanned.size[2] / planes
    bands = _penalty_bands(grid.size[2]) * usual_weight
    values, weights, forces = (np.zeros(grid.shape, np.float32) for _ in range(3))

    def backproject(first: bool, factors: np.ndarray | float = 1.0, add: bool = False) -> None:
        if not add:
            forces[:] = 0
        weighted = slices._replace(trust=slices.trust * factors)
        for tiles in tile_sets:
            warp.backproject(weights if first else values, rays, weighted, tiles, first, forces)

    for done, step in enumerate(STEPS):
        backproject(not done)
        relax(weights, forces, bands, step, values)
    if not with_trend:
        return Reference(values, grid)
    drive, trend = _drive(slices.surrogates), np.zeros_like(values)
    weights[:] = TREND_DAMPING * usual_weight
    backproject(True, drive**2)
    backproject(False, drive)
    relax(weights, forces, bands, STEPS[0], trend)
    # The residual of values + drive * trend, from two residuals that the kernel can make.
    backproject(False, drive - drive**2)
    values += trend
    backproject(False, drive**2, add=True)
    values -= trend
    relax(weights, forces, bands, STEPS[1], trend)
    _suppress_noise(trend, values > TISSUE, weights, forces)
    return Reference(values, grid, trend)


def render(
    reference: Reference, deformation: Deformation, states: np.ndarray, grid: Grid
) -> np.ndarray:
    """(state, z, y, x) int16 HU: the reference as it is in each state (Huang 2024, eq. 2)."""
    voxels = np.empty((len(states), *grid.shape), np.int16)
    rays = sampling_grid(deformation, grid, reference.grid)
    states = np.ascontiguousarray(states, np.float32)
    if reference.trend is None:
        warp.render(reference.values, rays, states, voxels)
        return voxels
    values = np.empty_like(reference.values)
    for drive, state, volume in zip(_drive(states), states, voxels, strict=True):
        np.multiply(reference.trend, drive, out=values)
        values += reference.values
        warp.render(values, rays, state[None], volume[None])
    return voxels


def _drive(states: np.ndarray) -> np.ndarray:
    return states[:, MAIN].clip(-TREND_RANGE, TREND_RANGE)


def _suppress_noise(
    trend: np.ndarray, tissue: np.ndarray, squares: np.ndarray, power: np.ndarray
) -> None:
    """A local Wiener filter. Most tissue has no trend, so its median power is that of the noise."""
    ndimage.uniform_filter(np.square(trend, out=squares), 3, power)
    np.maximum(power, 0, out=power)
    noise = 2 * np.median(power[tissue]) if tissue.any() else 0
    trend *= power
    trend /= np.add(power, noise + 1e-9, out=power)


def _reference_grid(scanned: Grid, timeline: Timeline, reach_z: np.ndarray, planes: int) -> Grid:
    """The scan's grid, made long enough for the tissue that breathing carries into view."""
    z, step = scanned.centres(2), scanned.spacing[2] / planes
    ends = z[timeline.slabs[:, :2] - [0, 1]] + reach_z.clip(-100, 100)
    below = max(np.ceil((z[0] - ends.min()) / step), 0) + 1
    above = np.ceil((max(ends.max(), z[-1]) - z[0]) / step) + 2
    origin = (*scanned.origin[:2], z[0] - below * step)
    return Grid((*scanned.size[:2], below + above), (*scanned.spacing[:2], step), origin)


def _tiles(
    grid: Grid, reference: Grid, reach_y: np.ndarray, reach_z: np.ndarray
) -> list[np.ndarray]:
    """Four sets of tiles, such that no two in a set can write to the same reference voxel."""
    nz, ny, _ = grid.shape
    dz, dy = (
        int(
            np.ceil(
                (np.ptp([*bounds.ravel(), 0]) + 2.5 * reference.spacing[axis]) / grid.spacing[axis]
            )
        )
        for axis, bounds in ((2, reach_z), (1, reach_y))
    )
    sets = [
        [
            (z, min(z + dz, nz), y, min(y + dy, ny))
            for z in range(z0, nz, 2 * dz)
            for y in range(y0, ny, 2 * dy)
        ]
        for z0 in (0, dz)
        for y0 in (0, dy)
    ]
    return [np.array(tiles) for tiles in sets if tiles]


def _penalty_bands(count: int) -> np.ndarray:
    """(z, 5): mostly curvature, with enough slope to level off where there are no slices."""
    steps, bends = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    matrix = BENDING * (bends.T @ bends + 0.1 * steps.T @ steps) + 1e-10 * np.eye(count)
    padded = np.pad(matrix, ((0, 0), (2, 2)))
    return np.array([padded[z, z : z + 5] for z in range(count)])
