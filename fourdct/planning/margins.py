"""Grows a target by an ellipsoid, as a planning system adds a margin."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fourdct.data import Grid
from fourdct.data.boxes import box_of, covering, indices_in, widened
from fourdct.data.grid import Triple
from fourdct.errors import OptionError
from fourdct.memory import check_grid_fits
from fourdct.planning.propagator import Propagated

WIDEST_MM = 50.0
FINE_MM, MOST_FINE_VOXELS = (2.0, 2.0, 1.2), 4_000_000
"""In a slice, the signed distance places a surface between voxels. Across slices, less well."""
_NO_MARGIN_MM = 1e-3


def checked_margin(margin: float | Triple) -> Triple:
    radii = np.ravel(margin).astype(float)
    if len(radii) not in (1, 3) or not ((radii >= 0) & (radii <= WIDEST_MM)).all():
        raise OptionError(f"--margin takes one distance or three, each from 0 to {WIDEST_MM:g} mm")
    x, y, z = np.resize(radii, 3).tolist()
    return x, y, z


def margin_name(margin: Triple) -> str:
    return ",".join(f"{mm:g}" for mm in (margin[:1] if len(set(margin)) == 1 else margin))


def fine_grid(grid: Grid, box: np.ndarray) -> Grid:
    """Splits the voxels into an odd number, so that their centres are among the new ones."""
    wanted = np.minimum(FINE_MM, np.ptp(box, axis=1).max() / 8)  # A point needs finer ones still.
    parts = 2 * np.ceil((grid.spacing / wanted - 1) / 2 - 1e-6).clip(0) + 1
    if np.prod(np.ptp(box, axis=1) / grid.spacing * parts) > MOST_FINE_VOXELS:
        return grid
    return replace(grid, spacing=tuple(grid.spacing / parts))


def grown(shape: Propagated, margin: Triple, grid: Grid, name: str) -> Propagated:
    """The shape, which lies on a `fine_grid` of `grid`, with every point within `margin` of it."""
    surface, radii = _surface(shape), np.maximum(margin, _NO_MARGIN_MM)
    part = covering(widened(box_of(surface.T), radii + grid.spacing), grid.spacing, grid.origin)
    check_grid_fits(part, 120, name)
    places = part.places(np.ones(part.shape, bool))
    # In units of the margin, the ellipsoid is a ball of radius 1.
    ramp = 2 * max(grid.spacing[:2]) / radii[:2].max()
    reach = 1 + min(ramp, 1)
    apart = KDTree(surface / radii).query(places / radii, distance_upper_bound=reach)[0]
    distance = ((1 - apart) / min(ramp, 1)).clip(-1, 1).astype(np.float32)
    nearest = np.rint(indices_in(shape.grid, places.T)).astype(int) + 1
    inside = np.pad(shape.distance > 0, 1)
    distance[inside[*nearest.clip(0, np.array(inside.shape)[:, None] - 1)]] = 1
    return Propagated(distance.reshape(part.shape), part, shape.folded)


def _surface(shape: Propagated) -> np.ndarray:
    """(point, xyz): where the signed distance is zero between two voxels."""
    values = np.pad(shape.distance, 1, constant_values=-1)
    grid, found = shape.grid.resized(values.shape[::-1], shape.grid.spacing), []
    for axis in range(3):
        ahead = np.roll(values, -1, axis=2 - axis)
        crossed = (values > 0) != (ahead > 0)
        places = grid.places(crossed)
        places[:, axis] += grid.spacing[axis] * values[crossed] / (values - ahead)[crossed]
        found.append(places)
    return np.vstack(found)
