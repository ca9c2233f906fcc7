"""The part of space whose shadows a cone-beam fit must explain."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, ProjectionScan
from fourdct.errors import DataError
from fourdct.kernels.lanes import WIDTH
from fourdct.motion.cone_beam.measure import binned
from fourdct.recon.cone_beam.field_of_view import spans_in_view
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.orbit import Orbit, detector_corners
from fourdct.recon.cone_beam.projectors import Shifts, whole_scan
from fourdct.recon.ramp import Filter
from fourdct.recon.truncation import is_cut

WIDEST_PATIENT_MM = 520.0
VOXEL_MM = (6.0, 6.0, 4.0)
MATTER, MARGIN_MM = 150.0, 8.0
"""In HU + 1000, and about that: room for breathing."""


@dataclass(frozen=True, eq=False)
class Extent:
    """A plain FDK of all that the rays cross, also beyond the field of view."""

    values: np.ndarray
    """(z, y, x) in HU + 1000."""
    grid: Grid
    solid: np.ndarray
    """(y, x): where there may be anything but air."""
    box: np.ndarray
    """(axis, 2) in mm, about that."""
    spread: float
    """The most by which rays at the axis are further apart than within `solid`."""
    orbit: Orbit
    """With a field of view as wide as this."""
    water: float

    def calibrated(self) -> "Extent":
        """With its own soft tissue as water, whatever the beam and its scatter."""
        middle = self.values[tuple(slice(n // 4, n - n // 4) for n in self.values.shape)]
        tissue = float(np.median(middle[middle >= 0.6 * np.quantile(middle, 0.95)])) / 1000
        return replace(self, values=self.values / np.float32(tissue), water=self.water * tissue)

    def grid_of(self, width: float, height: float) -> Grid:
        size = np.ceil(np.diff(self.box).ravel() / (width, width, height))
        size[2] = math.ceil(size[2] / WIDTH) * WIDTH
        spacing = np.array([width, width, np.ptp(self.box[2]) / size[2]])
        origin = self.box.mean(axis=1) - (size - 1) * spacing / 2
        return Grid(tuple(size), tuple(spacing), tuple(origin))

    def solid_on(self, grid: Grid) -> np.ndarray:
        y, x = ((grid.centres(a) - self.grid.origin[a]) / self.grid.spacing[a] for a in (1, 0))
        places = np.meshgrid(y, x, indexing="ij")
        return ndimage.map_coordinates(self.solid.astype(float), places, order=1) > 0.5


def extent_of(scan: ProjectionScan, orbit: Orbit, water: float) -> Extent:
    scan = binned(scan, (VOXEL_MM[0] / 1.5, VOXEL_MM[2]))
    geometry = scan.geometry
    distance = float(np.hypot(*geometry.sources[:, :2].T).min())
    radius = orbit.radius
    if _is_truncated(scan, orbit, water):
        radius = max(radius, min(WIDEST_PATIENT_MM / 2, 0.4 * distance))
    wide = replace(orbit, radius=radius)
    across = math.ceil(2 * radius / VOXEL_MM[0]) + 2
    low, high = _heights(scan, distance + radius)
    size = np.array([across, across, math.ceil((high - low) / VOXEL_MM[2]) + 2])
    grid = Grid(tuple(size), VOXEL_MM, tuple([0, 0, (low + high) / 2] - (size - 1) / 2 * VOXEL_MM))
    values = whole_fdk(scan, wide, grid, water)

    matter = ndimage.uniform_filter1d(values, 3, axis=0).max(axis=0) > MATTER
    from_axis = np.hypot(grid.centres(0), grid.centres(1)[:, None])
    if not (matter & (from_axis < orbit.radius)).any():
        raise DataError(f"{scan.source.name}: its views hold no patient; are they line integrals?")
    near = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(matter), VOXEL_MM[0])
    solid = ((near <= MARGIN_MM) | (from_axis > orbit.radius)) & (from_axis <= radius)
    y, x = np.nonzero(solid)
    farthest = from_axis[solid].max() + VOXEL_MM[0]
    sides = [
        grid.centres(a)[[v.min(), v.max()]] + np.array([-1, 1]) * VOXEL_MM[a]
        for a, v in enumerate((x, y))
    ]
    box = np.array([*sides, _heights(scan, distance + farthest)])
    return Extent(values, grid, solid, box, distance / (distance - farthest), wide, water)


def whole_fdk(
    scan: ProjectionScan, orbit: Orbit, grid: Grid, water: float, shifts: Shifts | None = None
) -> np.ndarray:
    """(z, y, x) in HU + 1000, also beyond the cone. The scan is binned to suit the grid."""
    views = FilteredViews(scan, orbit, Filter("shepp-logan", 1.0, 0.0), water, extend=True)
    spans = spans_in_view(scan.geometry, orbit, grid, beyond=(0, math.inf))
    return whole_scan(views, grid, spans, "first image", shifts).clip(0) * np.float32(1000 / water)


def _is_truncated(scan: ProjectionScan, orbit: Orbit, water: float) -> bool:
    edges = scan.views(np.arange(len(scan.geometry)))[..., [0, -1]]
    cut = is_cut(edges[..., 0], edges[..., 1], water)
    return bool(cut.all() if orbit.kind == "half-fan" else cut.any())


def _heights(scan: ProjectionScan, reach: float) -> tuple[float, float]:
    """Between which the rays stay, up to `reach` mm from the source."""
    sources = scan.geometry.sources[:, None]
    rays = detector_corners(scan.geometry) - sources
    z = sources[..., 2] + reach * rays[..., 2] / np.hypot(rays[..., 0], rays[..., 1])
    return float(z.min()), float(z.max())
