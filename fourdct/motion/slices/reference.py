"""The motion-free reference image of a set of slices (Huang 2024, section 2).

The paper calls this motion-compensated image reconstruction. The reference is the anatomy as
blurred by the scanner's slice profile. Breathing carries tissue through the slices, so it can be
sampled more finely along z than the scan is. Where nothing moves, a penalty on curvature fills in
between the slices.
"""

from functools import partial

import numpy as np

from fourdct.data import Deformation, Grid, Timeline
from fourdct.kernels.motion import warp
from fourdct.kernels.motion.columns import smoothed_step
from fourdct.motion.slices.settings import ReferenceSettings
from fourdct.motion.spline import taps
from fourdct.motion.stack import TISSUE_HU, Stack
from fourdct.motion.warp import Reference, Trend, sampling_grid
from fourdct.smoothing import box_mean
from fourdct.threads import in_parts, in_threads

Tile = tuple[int, int, int, int]
_NOTHING = np.zeros((0, 0, 0), np.float32)


def slices_of(
    stack: Stack,
    timeline: Timeline,
    surrogates: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray | None = None,
) -> warp.Slices:
    """The slices with each one's state and frame weight, for the kernels."""
    nz, ny, nx = stack.grid.shape
    low, high, first, _ = timeline.slabs.T
    if spans is None:
        spans = np.tile(np.array([0, nx]), (nz, ny, 1))
    moments, weights = np.repeat(first, high - low), weights.astype(np.float32)
    shares, period = np.ones(stack.table.shape, np.float32), stack.table.shape[1]
    if stack.shares is not None:
        shares, period = stack.shares, len(stack.pixels) // nz
    return warp.Slices(
        stack.pixels, stack.table, moments, surrogates, weights, spans, shares, period
    )


def rebuild_reference(
    slices: warp.Slices,
    scanned: Grid,
    timeline: Timeline,
    deformation: Deformation,
    settings: ReferenceSettings,
    fine: bool = True,
    with_trend: bool = False,
    smooth_mm: float = 0.0,
    start: Reference | None = None,
    solid: np.ndarray | None = None,
) -> Reference:
    """The least-squares reference for this motion; if `fine`, with planes between the slices.

    From a `start`, which is that of nearly this motion, it takes a single step. Outside the
    spans that are `solid`, it is only a weighted mean.
    """
    planes = 2 if fine and scanned.spacing[2] >= 2 * settings.finest_plane_mm else 1
    reach_y, reach_z = (_reach(deformation, timeline, scanned, axis) for axis in (1, 2))
    grid = _reference_grid(scanned, timeline, reach_z, planes)
    sampling = sampling_grid(deformation, scanned, grid)
    tile_sets = _tiles(scanned, grid, reach_y, reach_z)
    usual_weight = len(slices.pixels) / scanned.size[2] / planes
    curvature = max(settings.curvature_weight, (smooth_mm / grid.spacing[2]) ** 4)
    bands = _penalty_bands(grid.size[2], curvature) * usual_weight
    weights, descent = (np.zeros(grid.shape, np.float32) for _ in range(2))
    values = np.zeros_like(weights) if start is None else _planes_of(start, grid)

    def backproject(
        sampled: np.ndarray, factors: np.ndarray | float = 1, weighing: np.ndarray | None = None
    ) -> None:
        seen = slices._replace(weights=slices.weights * factors)
        sums = (_NOTHING, seen.weights) if weighing is None else (weights, weighing)

        def add(tiles: list[Tile], first: int, last: int) -> None:
            room = warp.RowRoom.of(sampling, seen)
            for tile in tiles[first:last]:
                warp.backproject(sampled, sampling, seen, tile, room, descent, *sums)

        for tiles in tile_sets:
            in_parts(partial(add, tiles), len(tiles), 4 * seen.pixels.size)

    first, *later = [settings.warm_step] if start else settings.steps
    backproject(values if start else _NOTHING, weighing=slices.weights)
    smoothed_step(weights, descent, bands, first, values)
    slices = slices if solid is None else slices._replace(spans=solid)
    for step in later:
        backproject(values)
        smoothed_step(weights, descent, bands, step, values)
    if not with_trend:
        return Reference(values, grid)
    trend = Trend(change := np.zeros_like(values), settings.trend_limit)
    factors, (first, *later) = trend.factors(slices.surrogates), settings.trend_steps
    weights[:] = settings.trend_damping * usual_weight
    backproject(values, factors, slices.weights * factors**2)
    smoothed_step(weights, descent, bands, first, change)
    for step in later:
        # The residual of values + factors * change, from two residuals that the kernel can make.
        backproject(values, factors - factors**2)
        backproject(values + change, factors**2)
        smoothed_step(weights, descent, bands, step, change)
    weights = descent = _NOTHING  # Frees them.
    _suppress_noise(change, values > TISSUE_HU + warp.AIR)
    return Reference(values, grid, trend)


def _planes_of(reference: Reference, grid: Grid) -> np.ndarray:
    """Its values on a grid that has more or fewer of the same planes."""
    planes = np.rint((grid.centres(2) - reference.grid.origin[2]) / grid.spacing[2]).astype(int)
    return reference.values.take(planes, axis=0, mode="clip")


def slice_residuals(
    stack: Stack,
    timeline: Timeline,
    deformation: Deformation,
    reference: Reference,
    spans: np.ndarray | None = None,
) -> np.ndarray:
    """(slice, y, x) int16: each slice, less the model's image of it; 0 outside `spans`."""
    residuals = np.zeros_like(stack.pixels)
    slices = slices_of(stack, timeline, deformation.surrogates, np.ones(timeline.count), spans)
    sampling = sampling_grid(deformation, stack.grid, reference.grid)
    work = partial(warp.subtract, reference.values, sampling, slices)
    in_threads(
        lambda z: work(z, warp.RowRoom.of(sampling, slices), residuals), range(len(stack.table))
    )
    return residuals


def _reach(deformation: Deformation, timeline: Timeline, grid: Grid, axis: int) -> np.ndarray:
    """(slab, 2): bounds in mm on its displacement along an axis, at its own moments.

    A spline lies between its least and its greatest coefficient.
    """
    point, _ = taps(deformation.control_grid, 2, grid.centres(2))
    bounds = np.zeros((len(timeline.slabs), 2))
    for bound, (low, high, first, last) in zip(bounds, timeline.slabs, strict=True):
        near = deformation.fields[:, axis, point[low] : point[high - 1] + 4]
        shifts = deformation.surrogates[first:last] @ near.reshape(len(near), -1)
        bound[:] = shifts.min(), shifts.max()
    return bounds


def _suppress_noise(trend: np.ndarray, tissue: np.ndarray) -> None:
    """A local Wiener filter, in place.

    Most tissue has no trend, so its median power is that of the noise.
    """
    power = box_mean(np.square(trend), (3, 3, 3))
    noise = 2 * np.median(power[tissue]) if tissue.any() else 0
    trend *= power
    trend /= np.add(power, noise + 1e-9, out=power)


def _reference_grid(scanned: Grid, timeline: Timeline, reach_z: np.ndarray, planes: int) -> Grid:
    """The scan's grid, made long enough for the tissue that breathing carries into view."""
    z, step = scanned.centres(2), scanned.spacing[2] / planes
    low, high, _, _ = timeline.slabs.T
    ends = np.column_stack([z[low], z[high - 1]]) + reach_z.clip(-100, 100)
    below = max(np.ceil((z[0] - ends.min()) / step), 0) + 1
    above = np.ceil((max(ends.max(), z[-1]) - z[0]) / step) + 2
    origin = (*scanned.origin[:2], z[0] - below * step)
    return Grid((*scanned.size[:2], below + above), (*scanned.spacing[:2], step), origin)


def _tiles(
    grid: Grid, reference: Grid, reach_y: np.ndarray, reach_z: np.ndarray
) -> list[list[Tile]]:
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
    return sets


def _penalty_bands(count: int, weight: float) -> np.ndarray:
    """(z, 5): mostly curvature, with enough slope to level off where there are no slices."""
    steps, bends = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    matrix = weight * (bends.T @ bends + 0.1 * steps.T @ steps) + 1e-10 * np.eye(count)
    padded = np.pad(matrix, ((0, 0), (2, 2)))
    return np.array([padded[z, z : z + 5] for z in range(count)])
