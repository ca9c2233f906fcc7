"""Motion-compensated FBP of an ungated scan (Kim et al., Sci Rep 11:3695, 2021)."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Grid, Image, Motion, ProjectionScan, SliceTags
from fourdct.errors import OptionError
from fourdct.kernels.fan_beam.backproject_moving import add_moving_views
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import recorded_settings
from fourdct.motion.spline import displacement
from fourdct.motion.ungated.settings import ReconstructionSettings
from fourdct.recon.attenuation import in_units
from fourdct.recon.fan_beam.fbp import default_grid, parallel_views
from fourdct.recon.fan_beam.helix import classify_helix
from fourdct.recon.fan_beam.lags import lags_of
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.recon.fan_beam.planes import PLANES, PlaneProjector, sweep

_WIDEST_ARC = np.radians(7.5)
"""Over such an arc, a straight line follows a voxel's row to about a fiftieth of one."""


def whole_field(_: Motion, scan: ProjectionScan) -> Grid:
    """The grid of `recon_fbp`. The motion's own is coarser, and cropped to the patient."""
    return default_grid(classify_helix(scan.geometry, scan.source.name))


def reconstruct_ungated(motion: Motion, scan: ProjectionScan, request: ReconRequest) -> Image:
    """Reconstructs one volume, with each slice as it was when the source passed it."""
    name = scan.source.name
    if request.at is not None or request.state is not None:
        raise OptionError(
            f"{name} saw each slice at one moment only, so --at and --state cannot apply"
        )
    settings = recorded_settings(motion, "reconstruction", ReconstructionSettings())
    views, grid = parallel_views(scan, request.grid, **request.filtering)
    zs, projector = grid.centres(2), PlaneProjector(views, grid)
    needed = projector.working_bytes + 4 * math.prod(grid.size[:2]) * (len(zs) + 14 * PLANES)
    steps = sweep(views, zs, needed, f"a volume of {grid}")
    voxels = np.zeros((1, *grid.shape), np.float32)
    for block, ring, held in steps:
        low, end = min(block), max(block) + 1
        slab = Grid((*grid.size[:2], end - low), grid.spacing, (*grid.origin[:2], zs[low]))
        # The air round the patient is left as plain FBP gives it, which is ten times quicker.
        plain = projector.backproject(ring, held, zs[block])
        near = _near_patient(plain / views.water, grid, views.helix.radius, settings)
        sums = backproject_moving(
            views, ring, held, slab, motion.deformation, near, settings.room_to_move
        )
        voxels[0, block] = np.where(near, sums[np.subtract(block, low)], plain)
    return Image(
        in_units(voxels, "HU", views.water, name),
        grid,
        tags=SliceTags(views.thickness),
        source=request.source,
    )


def _near_patient(
    densities: np.ndarray, grid: Grid, radius: float, settings: ReconstructionSettings
) -> np.ndarray:
    """(y, x): the pixels in or near the patient, lungs included, in any slice of `densities`."""
    solid = densities.max(axis=0) > settings.least_density
    margin = math.ceil(settings.margin_mm / min(grid.spacing[:2]))
    near = ndimage.maximum_filter(solid, 2 * margin + 1)
    inside = np.hypot(grid.centres(0), grid.centres(1)[:, None]) <= radius
    return inside & ndimage.binary_fill_holes(near)


def backproject_moving(
    views: ParallelViews,
    ring: np.ndarray,
    held: np.ndarray,
    slab: Grid,
    deformation: Deformation,
    inside: np.ndarray,
    room_to_move: float = ReconstructionSettings.room_to_move,
) -> np.ndarray:
    """Backprojects the `held` views along the moving voxels `inside` (y, x) a slab."""
    helix, lags, (nx, ny, nz) = views.helix, lags_of(views), slab.size
    padded = replace(slab, size=(nx + -nx % WIDTH, ny, nz))
    fields = np.array([displacement(deformation, unit, padded) for unit in np.eye(2)])
    used = np.pad(inside, ((0, 0), (0, -nx % WIDTH))).reshape(ny, -1, WIDTH).any(axis=2)
    places = tuple(padded.centres(axis).astype(np.float32) for axis in range(3))
    per_view = np.column_stack([views.sides, views.heights, lags.starts, lags.wraps])
    # The nearest view of a direction is never further than this, even at the rim.
    nearest = (helix.pitch / 2 if helix.feed else 1) / (1 - views.radius / helix.distance)
    table, sums = views.by_direction(held), aligned_zeros(padded.shape)
    turns = np.column_stack([np.cos(views.angles), np.sin(views.angles)]).astype(np.float32)
    for arc in _arcs(views, table):
        some = table[arc][:, table[arc.start] >= 0]
        add_moving_views(
            ring,
            (some.T % len(ring)).astype(np.int64, order="C") * ring[0].size,
            per_view[some[[0, -1]]].astype(np.float32, order="C"),
            turns[arc],
            views.beam,
            (lags.per_z, lags.per_fan),
            max(nearest + room_to_move, 1.05),
            places,
            fields,
            used,
            sums,
        )
    return sums[..., :nx]


def _arcs(views: ParallelViews, table: np.ndarray) -> Iterator[slice]:
    """Runs of directions in which each column of the table holds views that follow one another."""
    helix, lags, present = views.helix, lags_of(views), table >= 0
    follows = (np.diff(table, axis=0) == np.sign(helix.step) * present[1:]).all(axis=1)
    follows &= (np.diff(views.run_of[table], axis=0) == 0).all(axis=1)
    # Where an axial turn closes, a ray's lag jumps, and cannot be interpolated.
    smooth = ~(lags.broken[table] & present).any(axis=1)
    breaks = np.flatnonzero(~(follows & smooth[1:] & smooth[:-1])) + 1
    longest = int(_WIDEST_ARC * views.directions / np.pi) + 1
    for run in np.split(np.arange(len(table)), breaks):
        for part in np.array_split(run, -(-len(run) // longest)):
            if present[part[0]].any():
                yield slice(part[0], part[-1] + 1)
