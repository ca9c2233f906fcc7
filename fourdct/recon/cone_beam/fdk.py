"""Static and gated cone-beam reconstruction (Feldkamp, Davis and Kress 1984; Rit et al. 2007)."""

import math
from functools import partial

import numpy as np

from fourdct.data import Binning, Grid, Image, ProjectionScan
from fourdct.data.image import AIR_HU
from fourdct.errors import OptionError
from fourdct.memory import check_memory
from fourdct.progress import log
from fourdct.recon.attenuation import check_units, check_voxels, checked_water
from fourdct.recon.cone_beam.field_of_view import (
    checked_spans,
    choose_filter,
    default_grid,
    whole_field,
)
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.mckinnon_bates import prior_image
from fourdct.recon.cone_beam.opposed import check_signs
from fourdct.recon.cone_beam.orbit import Orbit, classify_orbit
from fourdct.recon.cone_beam.projectors import Backprojector, working_bytes
from fourdct.recon.cone_beam.scatter import with_scatter_removed
from fourdct.recon.result import as_image, check_binning

METHODS = "fdk", "mckinnon-bates"


def recon_fdk(
    scan: ProjectionScan,
    binning: Binning | None = None,
    *,
    grid: Grid | None = None,
    method: str = "fdk",
    filter: str | None = None,
    cutoff: float | None = None,
    thickness: float | None = None,
    truncation_correction: bool = True,
    units: str = "HU",
    water: float | None = None,
    reference: Image | None = None,
) -> Image:
    """Reconstructs a cone-beam scan: one volume from all the views, or one for each bin.

    `grid` is by default the field of view, outside which voxels are air. `filter` is "ramp",
    "shepp-logan", "cosine" or "hann", with `cutoff` as a fraction of the detector's Nyquist
    frequency and slices `thickness` mm thick; without it, all three suit the voxels. `method`
    "mckinnon-bates" takes the streaks of still anatomy out of gated volumes. `units` is "HU" or
    "mu", for 1/mm, and `water` is water's attenuation in 1/mm: by default the scan's own, or else
    0.02. If the scan was read with `scatter="auto"`, a planning CT as `reference` guides that.
    """
    name, geometry = scan.source.name, scan.geometry
    _check_options(binning, method, units)
    if reference is not None and scan.settings.scatter != "auto":
        raise OptionError("--reference is for --scatter auto")
    scan = with_scatter_removed(scan, reference)
    views, grid = filtered_views(
        scan, grid, filter, cutoff, thickness, truncation_correction, water
    )
    orbit = views.orbit
    gates = _gates(orbit, binning, name)
    prior_grid = whole_field(geometry, orbit, grid) if method == "mckinnon-bates" else None
    _check_memory(views, grid, len(gates), prior_grid, name)
    spans = checked_spans(geometry, orbit, grid, name)
    check_signs(scan)

    voxels = np.empty((len(gates), *grid.shape), np.float32)
    scale, air = (-AIR_HU / views.water, AIR_HU) if units == "HU" else (1.0, 0.0)
    prior = partial(prior_image(views, prior_grid).view, views.panel) if prior_grid else None
    backprojector = Backprojector(views, grid, spans)
    for (label, gate), volume in zip(gates, voxels, strict=True):
        backprojector.reconstruct(gate, label, volume, scale, air, prior)
    if prior:
        # McKinnon and Bates, IEEE Trans Biomed Eng 28:123 (1981), add the prior image back. Its
        # own reconstruction is added instead, which cancels the errors of projecting it.
        common, everything = np.empty(grid.shape, np.float32), np.ones(len(geometry))
        for sign, minus in ((1, None), (-1, prior)):
            backprojector.reconstruct(everything, "all views", common, sign * scale, 0.0, minus)
            voxels += common
    check_voxels(voxels, name)
    return as_image(voxels, grid, scan, binning, units, views.filter.thickness or None)


def filtered_views(
    scan: ProjectionScan,
    grid: Grid | None,
    filter: str | None = None,
    cutoff: float | None = None,
    thickness: float | None = None,
    truncation_correction: bool = True,
    water: float | None = None,
) -> tuple[FilteredViews, Grid]:
    """Gives the filtered views and the grid that these arguments of `recon_fdk` ask for."""
    water = checked_water(water, scan)
    orbit = classify_orbit(scan.geometry, scan.source.name)
    grid = grid or default_grid(scan.geometry, orbit)
    chosen = choose_filter(scan.geometry, grid, filter, cutoff, thickness)
    log.info("%s: %s; %s", scan.source.name, orbit, chosen)
    return FilteredViews(scan, orbit, chosen, water, truncation_correction), grid


def _check_options(binning: Binning | None, method: str, units: str) -> None:
    if method not in METHODS:
        raise OptionError(f"{method!r} is not a method; choose from {', '.join(METHODS)}")
    if method != "fdk" and binning is None:
        raise OptionError(f"{method} is for gated scans; sort the projections first")
    check_units(units)


def _gates(orbit: Orbit, binning: Binning | None, name: str) -> list[tuple[str, np.ndarray]]:
    """Gives each volume's name in messages, and its gate: how much each view counts in it."""
    count = len(orbit.positions)
    gates = [("the scan", np.ones(count))]
    if binning:
        check_binning(binning, count, name)
        name = binning.source.name
        gates = [(f"bin {n}", g) for n, g in zip(binning.labels, binning.weights, strict=True)]
    for label, gate in gates:
        warn_of_gap(orbit, gate, name, label)
    return gates


def warn_of_gap(orbit: Orbit, gate: np.ndarray, name: str, label: str) -> None:
    if gap := orbit.harmful_gap(gate):
        log.warning("%s: %s has no views over %s; expect distortion", name, label, gap)


def _check_memory(
    views: FilteredViews, grid: Grid, volumes: int, prior_grid: Grid | None, name: str
) -> None:
    needed = views.working_bytes + working_bytes(grid)
    needed += 4 * math.prod(grid.size) * (volumes + bool(prior_grid))
    needed += 2 * working_bytes(prior_grid) if prior_grid else 0
    check_memory(needed, name, f"{volumes} volume{'s' * (volumes > 1)} of {grid}")
