"""The object support of a cone-beam scan: the space whose projections a fit must explain."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, ProjectionScan
from fourdct.errors import DataError
from fourdct.kernels.lanes import WIDTH
from fourdct.kernels.separable import separable
from fourdct.memory import check_grid_fits
from fourdct.motion.cone_beam.binned_views import binned
from fourdct.motion.cone_beam.settings import SupportSettings
from fourdct.recon.cone_beam.field_of_view import spans_in_view
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.orbit import Orbit, detector_corners
from fourdct.recon.cone_beam.panel import pixel_at_axis
from fourdct.recon.cone_beam.projectors import Shifts, whole_scan
from fourdct.recon.ramp import Filter
from fourdct.recon.truncation import is_cut
from fourdct.resampling import axis_weights


class Volume(NamedTuple):
    """An image in the layout of the moving projector."""

    values: np.ndarray
    """(y, x, z) in HU + 1000."""
    grid: Grid

    def on(self, grid: Grid) -> np.ndarray:
        return separable([axis_weights(self.grid, grid, a) for a in (1, 0, 2)], self.values)


@dataclass(frozen=True, eq=False)
class Support:
    """Everything but air that the rays cross, also beyond the field of view."""

    fdk: Volume
    """A coarse image of it, without motion."""
    mask: np.ndarray
    """(y, x) of that image: where there may be anything but air."""
    box: np.ndarray
    """(axis, 2) in mm, about the mask."""
    divergence: float
    """The most by which rays at the axis are further apart than within the mask."""
    orbit: Orbit
    """The scan's, with a field of view as wide as the support."""
    water: float

    def calibrated(self, settings: SupportSettings) -> "Support":
        """Takes the scan's own soft tissue as water, whatever the beam and its scatter."""
        values, grid = self.fdk
        middle = values[tuple(slice(n // 4, n - n // 4) for n in values.shape)]
        least = settings.tissue_share * np.quantile(middle, settings.dense_quantile)
        tissue = float(np.median(middle[middle >= least])) / 1000
        fdk = Volume(values / np.float32(tissue), grid)
        return replace(self, fdk=fdk, water=self.water * tissue)

    def grid_for(self, scan: ProjectionScan, voxel_mm: tuple[float, float]) -> Grid:
        """Covers the box with voxels of this width and height, unless the pixels are larger."""
        width, height = np.maximum(voxel_mm, pixel_at_axis(scan.geometry) / (1, self.divergence))
        size = np.ceil(np.diff(self.box).ravel() / (width, width, height))
        size[2] = math.ceil(size[2] / WIDTH) * WIDTH
        spacing = np.array([width, width, np.ptp(self.box[2]) / size[2]])
        origin = self.box.mean(axis=1) - (size - 1) * spacing / 2
        return Grid(tuple(size), tuple(spacing), tuple(origin))

    def pixel_for(self, grid: Grid) -> tuple[float, float]:
        """Gives the pixel at the axis that suits `grid`: no voxel may be taller than a row."""
        return grid.spacing[0], 1.01 * self.divergence * grid.spacing[2]

    def mask_on(self, grid: Grid) -> np.ndarray:
        own = self.fdk.grid
        y, x = ((grid.centres(a) - own.origin[a]) / own.spacing[a] for a in (1, 0))
        places = np.meshgrid(y, x, indexing="ij")
        return ndimage.map_coordinates(self.mask.astype(float), places, order=1) > 0.5


def find_support(
    scan: ProjectionScan, orbit: Orbit, water: float, settings: SupportSettings
) -> Support:
    voxel = width, _, height = settings.voxel_mm
    scan = binned(scan, (width / settings.pixels_a_voxel, height), settings.pixel_blur)
    distance = float(np.hypot(*scan.geometry.sources[:, :2].T).min())
    radius = orbit.radius
    if _is_truncated(scan, orbit, water):
        radius = max(radius, min(settings.widest_patient_mm / 2, settings.widest_share * distance))
    wide = replace(orbit, radius=radius)
    across = math.ceil(2 * radius / width) + 2
    low, high = _z_range(scan, distance + radius)
    size = np.array([across, across, math.ceil((high - low) / height) + 2])
    grid = Grid(tuple(size), voxel, tuple([0, 0, (low + high) / 2] - (size - 1) / 2 * voxel))
    check_grid_fits(grid, 16, scan.source.name)
    fdk = unmasked_fdk(scan, wide, grid, water)

    matter = ndimage.uniform_filter1d(fdk.values, 3, axis=2).max(axis=2) > settings.above_air_hu
    from_axis = np.hypot(grid.centres(0), grid.centres(1)[:, None])
    if not (matter & (from_axis < orbit.radius)).any():
        raise DataError(f"{scan.source.name}: its views hold no patient; are they line integrals?")
    from_matter = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(matter), width)
    possible = (from_matter <= settings.margin_mm) | (from_axis > orbit.radius)
    mask = possible & (from_axis <= radius)
    y, x = np.nonzero(mask)
    farthest = from_axis[mask].max() + width
    sides = [
        grid.centres(a)[[v.min(), v.max()]] + np.array([-1, 1]) * voxel[a]
        for a, v in enumerate((x, y))
    ]
    box = np.array([*sides, _z_range(scan, distance + farthest)])
    return Support(fdk, mask, box, distance / (distance - farthest), wide, water)


def unmasked_fdk(
    scan: ProjectionScan, orbit: Orbit, grid: Grid, water: float, shifts: Shifts | None = None
) -> Volume:
    """Reconstructs a scan that is binned to suit the grid, also above and below the cone."""
    views = FilteredViews(scan, orbit, Filter("shepp-logan", 1.0, 0.0), water, extend=True)
    spans = spans_in_view(scan.geometry, orbit, grid, beyond=(0, math.inf))
    values = whole_scan(views, grid, spans, "first image", shifts).clip(0)
    return Volume((values * np.float32(1000 / water)).transpose(1, 2, 0), grid)


def _is_truncated(scan: ProjectionScan, orbit: Orbit, water: float) -> bool:
    edges = scan.views(np.arange(len(scan.geometry)))[..., [0, -1]]
    cut = is_cut(edges[..., 0], edges[..., 1], water)
    return bool(cut.all() if orbit.kind == "half-fan" else cut.any())


def _z_range(scan: ProjectionScan, reach: float) -> tuple[float, float]:
    """Gives the lowest and the highest z of any ray, `reach` mm from the source."""
    sources = scan.geometry.sources[:, None]
    rays = detector_corners(scan.geometry) - sources
    z = sources[..., 2] + reach * rays[..., 2] / np.hypot(rays[..., 0], rays[..., 1])
    return float(z.min()), float(z.max())
