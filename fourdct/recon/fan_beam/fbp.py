"""Axial and helical weighted FBP (Stierstorfer et al., Phys Med Biol 49:2209, 2004)."""

import numpy as np

from fourdct.data import Binning, Grid, Image, ProjectionScan
from fourdct.errors import DataError, OptionError
from fourdct.progress import log
from fourdct.recon.attenuation import check_units, checked_water, in_units
from fourdct.recon.cone_beam.field_of_view import round_spacing
from fourdct.recon.cone_beam.opposed import check_signs
from fourdct.recon.fan_beam.helix import Helix, classify_helix
from fourdct.recon.fan_beam.least_artifacts import with_least_artifacts
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.recon.fan_beam.planes import reconstruct_planes
from fourdct.recon.fan_beam.spiral import passed_range, report_ends
from fourdct.recon.ramp import Filter
from fourdct.recon.result import as_image, check_binning

_USUAL_VOXELS_ACROSS = 512
_THINNEST_USUAL_SLICE_MM = 1.0


def recon_fbp(
    scan: ProjectionScan,
    binning: Binning | None = None,
    *,
    least_artifacts: bool = False,
    grid: Grid | None = None,
    filter: str | None = None,
    cutoff: float | None = None,
    thickness: float | None = None,
    truncation_correction: bool = True,
    units: str = "HU",
    water: float | None = None,
) -> Image:
    """Reconstructs an axial or helical scan: one volume from all the views, or one for each bin.

    `grid` is by default the field of view, over the z range that has enough data; outside those
    it is air. `least_artifacts` chooses among the candidates of `bin_reference`. The other
    arguments are those of `recon_fdk`.
    """
    check_units(units)
    name, count = scan.source.name, len(scan.geometry)
    if binning is not None:
        check_binning(binning, count, name)
        helix = classify_helix(scan.geometry, name)
        grid = grid or default_grid(helix, binned=True)
        report_ends(helix, grid.centres(2), name)
    elif least_artifacts:
        raise OptionError("--least-artifacts needs a binning from bin-reference, not a scan")
    views, grid = parallel_views(
        scan, grid, filter, cutoff, thickness, truncation_correction, water
    )
    check_signs(scan)
    zs = grid.centres(2)
    if binning is None:
        planes = reconstruct_planes(views, grid, zs)
    else:
        if least_artifacts:
            binning = with_least_artifacts(scan, binning, views.water)
        gates = [gate for gate in binning.weights for _ in zs]
        planes = reconstruct_planes(views, grid, np.tile(zs, len(binning.weights)), gates)
    voxels = in_units(planes.reshape(-1, *grid.shape), units, views.water, name)
    return as_image(voxels, grid, scan, binning, units, views.thickness)


def parallel_views(
    scan: ProjectionScan,
    grid: Grid | None,
    filter: str | None = None,
    cutoff: float | None = None,
    thickness: float | None = None,
    truncation_correction: bool = True,
    water: float | None = None,
    draft: bool = False,
) -> tuple[ParallelViews, Grid]:
    """Gives the parallel views and the grid that these arguments of `recon_fbp` ask for."""
    name, water = scan.source.name, checked_water(water, scan)
    helix = classify_helix(scan.geometry, name)
    grid = grid or default_grid(helix)
    if cutoff is None:
        cutoff = 1.0 if filter else min(helix.pixel / min(grid.spacing[:2]), 1.0)
    if thickness is None:
        thickness = 0.0 if filter else grid.spacing[2]
    chosen = Filter(filter or "shepp-logan", cutoff, thickness)
    log.info("%s: %s; %s", name, helix, chosen)
    _check_overlap(helix, grid, name)
    return ParallelViews(scan, helix, grid, chosen, water, truncation_correction, draft), grid


def default_grid(helix: Helix, binned: bool = False) -> Grid:
    """Covers the field of view with about 512 pixels across, and slices about a row apart."""
    pixel = round_spacing(max(2 * helix.radius / _USUAL_VOXELS_ACROSS, helix.pixel))
    step = round_spacing(max(helix.row_height, _THINNEST_USUAL_SLICE_MM))
    low, high = passed_range(helix) if binned else helix.z_range
    across = int(np.ceil(2 * helix.radius / pixel))
    count, corner = max(int((high - low) / step + 0.01), 1), -(across - 1) * pixel / 2
    first = round((low + high - (count - 1) * step) / 2, 2)
    return Grid((across, across, count), (pixel, pixel, step), (corner, corner, first))


def _check_overlap(helix: Helix, grid: Grid, name: str) -> None:
    covered = helix.covers(grid.centres(2))
    if not covered.any() or np.hypot(*(abs(grid.centres(a)).min() for a in (0, 1))) > helix.radius:
        low, high = helix.z_range
        raise DataError(
            f"{name}: its field of view, {2 * helix.radius:.0f} mm wide about x = y = 0 and from "
            f"z = {low:.1f} to {high:.1f} mm, holds none of the {grid}"
        )
    if not covered.all():
        log.warning(
            "%s: %d of the %d slices have too little data, and are set to air",
            *(name, (~covered).sum(), len(covered)),
        )
