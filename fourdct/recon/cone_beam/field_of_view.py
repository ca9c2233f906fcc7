"""A cone-beam scan's field of view, and the grid and filter that suit it."""

import numpy as np

from fourdct.data import Geometry, Grid
from fourdct.errors import DataError
from fourdct.kernels.cone_beam.backproject import lowest_plane
from fourdct.progress import log
from fourdct.recon.cone_beam.orbit import Orbit, detector_corners
from fourdct.recon.cone_beam.panel import pixel_at_axis
from fourdct.recon.ramp import Filter

_USUAL_VOXELS_ACROSS = 256
_ROUND_NUMBERS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


def _heights_in_view(geometry: Geometry, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Gives (2, y, x): the lowest and highest z between the detector's edges in every view."""
    corners = detector_corners(geometry)
    order = np.argsort(corners[..., 2], axis=1)[..., None]
    rays = np.take_along_axis(corners, order, axis=1) - geometry.sources[:, None]
    heights = np.full((2, len(ys), len(xs)), np.finfo(np.float32).max, np.float32)
    for sign, edge, lowest in zip((-1, 1), (rays[:, :2], rays[:, 2:]), heights, strict=True):
        normals = np.cross(edge[:, 0], edge[:, 1])
        planes = np.column_stack([-normals[:, :2], (normals * geometry.sources).sum(axis=1)])
        planes = (sign * planes / normals[:, 2:]).astype(np.float32)
        lowest_plane(planes, xs.astype(np.float32), ys.astype(np.float32), lowest)
        lowest *= sign
    return heights


def _heights_on_axis(geometry: Geometry) -> list[float]:
    return _heights_in_view(geometry, np.zeros(1), np.zeros(1)).ravel().tolist()


def spans_in_view(
    geometry: Geometry, orbit: Orbit, grid: Grid, beyond: tuple[float, float] = (0, 0)
) -> np.ndarray:
    """Gives (y, x, 2): each column's first slice in the field of view, and one past its last.

    `beyond` widens the field by so many mm: outward from the axis, and along it.
    """
    xs, ys = grid.centres(0), grid.centres(1)
    low, high = _heights_in_view(geometry, xs, ys) - grid.origin[2]
    low, high = (low - beyond[1]) / grid.spacing[2], (high + beyond[1]) / grid.spacing[2]
    spans = np.stack([np.ceil(low), np.floor(high) + 1], axis=-1).clip(0, grid.size[2])
    spans[np.hypot(xs, ys[:, None]) > orbit.radius + beyond[0]] = 0
    return spans.astype(np.int32)


def checked_spans(geometry: Geometry, orbit: Orbit, grid: Grid, name: str) -> np.ndarray:
    """Gives `spans_in_view`, and reports how much of the grid is out of view."""
    spans = spans_in_view(geometry, orbit, grid)
    bottom, top = _heights_on_axis(geometry)
    field = f"{2 * orbit.radius:.0f} mm wide, and from z = {bottom:.0f} to {top:.0f} mm on the axis"
    if not (seen := np.diff(spans).clip(0).mean() / grid.size[2]):
        raise DataError(
            f"{name}: its field of view, {field}, holds none of the {grid}; the isocentre is at "
            "(0, 0, 0)"
        )
    if seen < 1:
        log.info("the field of view is %s; %.0f%% of the voxels lie outside it, and are set to air",
                 field, 100 * (1 - seen))  # fmt: skip
    return spans


def within(spans: np.ndarray, grid: Grid) -> np.ndarray:
    """Gives the mask (z, y, x) of the voxels in the spans."""
    z = np.arange(grid.size[2])[:, None, None]
    return (z >= spans[..., 0]) & (z < spans[..., 1])


def round_spacing(wanted: float) -> float:
    choices = _ROUND_NUMBERS * 10 ** np.floor(np.log10(wanted))
    return round(float(choices[np.abs(np.log(choices / wanted)).argmin()]), 9)


def default_grid(geometry: Geometry, orbit: Orbit) -> Grid:
    """Covers the field of view with about 256 cubic voxels across, but none finer than a pixel."""
    finest = pixel_at_axis(geometry).min()
    spacing = round_spacing(max(2 * orbit.radius / _USUAL_VOXELS_ACROSS, finest))
    low, high = _heights_on_axis(geometry)
    size = np.maximum(np.ceil(np.array([2 * orbit.radius] * 2 + [high - low]) / spacing), 1)
    centre = np.array([0, 0, np.round((low + high) / 2 / spacing) * spacing])
    return Grid(tuple(size), (spacing,) * 3, tuple(centre - (size - 1) * spacing / 2))


def whole_field(geometry: Geometry, orbit: Orbit, like: Grid) -> Grid:
    """Covers all that the rays cross within the field's radius, in voxels like those of `like`."""
    usual = default_grid(geometry, orbit)
    finest = np.maximum(pixel_at_axis(geometry)[[0, 0, 1]], np.divide(usual.spacing, 2))
    spacing = np.clip(like.spacing, finest, np.maximum(finest, usual.spacing))
    spread = orbit.radius / np.hypot(*geometry.sources[:, :2].T).min()
    half = np.multiply(usual.size, usual.spacing) / 2
    half[2] += spread * np.abs(usual.centres(2)).max()
    return usual.resized(tuple(np.ceil(2 * half / spacing) + 2), tuple(spacing))


def choose_filter(
    geometry: Geometry,
    grid: Grid,
    window: str | None = None,
    cutoff: float | None = None,
    thickness: float | None = None,
) -> Filter:
    """Fills in the filter's defaults. A named window smooths no more than it is asked to.

    Without one, detail finer than the voxels, which would come out as noise and streaks, is
    taken away: a Hann window passes half at their Nyquist frequency, and slices fill their step.
    """
    matched = min(2 * float(pixel_at_axis(geometry)[0]) / min(grid.spacing[:2]), 1.0)
    if cutoff is None:
        cutoff = 1.0 if window else matched
    if thickness is None:
        thickness = 0.0 if window else grid.spacing[2]
    return Filter(window or "hann", cutoff, thickness)
