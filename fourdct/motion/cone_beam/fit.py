"""The motion model of Huang et al. 2024, fitted to cone-beam views."""

import numpy as np

from fourdct.breathing.cycles import end_inhales
from fourdct.breathing.from_projections import (
    Motionless,
    announced_signal,
    breathing_if_any,
    check_breath_count,
    rising_times,
    trace_agrees,
)
from fourdct.breathing.view_clock import on_view_clock
from fourdct.data import ConeBeamViews, Motion, ProjectionScan, Scan, ScanLink, Signal, Timeline
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError, OptionError
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.cone_beam.binned_views import binned
from fourdct.motion.cone_beam.settings import ConeBeamSettings
from fourdct.motion.cone_beam.solver import ViewSolver
from fourdct.motion.cone_beam.support import find_support
from fourdct.motion.diagnostics import announce
from fourdct.motion.requests import FitRequest
from fourdct.motion.result import about_mid_position, source_of
from fourdct.motion.stack import TISSUE_HU
from fourdct.motion.surrogates import signal_and_rate, whitened
from fourdct.progress import log
from fourdct.recon.attenuation import checked_water
from fourdct.recon.cone_beam.fdk import warn_of_gap
from fourdct.recon.cone_beam.field_of_view import default_grid
from fourdct.recon.cone_beam.opposed import check_signs
from fourdct.recon.cone_beam.orbit import classify_orbit
from fourdct.recon.cone_beam.scatter import with_scatter_removed

FEWEST_VIEWS, FEWEST_VIEWS_A_BREATH, MOST_VIEWS = 90, 6, 6000
_REMEDY = "recon-fdk gives a still image"


def is_cone_beam(scan: Scan, _: FitRequest) -> bool:
    return isinstance(scan, ProjectionScan) and not scan.fan_beam


def fit_cone_beam(scan: ProjectionScan, request: FitRequest, settings: ConeBeamSettings) -> Motion:
    signal, method, planning_ct = request.signal, request.method, request.prior_image
    name, geometry = scan.source.name, scan.geometry
    if method not in ("driven", "free", "optimised"):
        raise OptionError(f"--method {method} is not for a cone-beam scan such as {name}")
    if not FEWEST_VIEWS <= len(geometry) <= MOST_VIEWS:
        raise DataError(
            f"{name}: has {len(geometry)} views, and a motion model takes {FEWEST_VIEWS} to "
            f"{MOST_VIEWS}; {_REMEDY}"
        )
    orbit, times = classify_orbit(geometry, name), rising_times(scan, _REMEDY)
    log.info("%s: %s", name, orbit)
    check_signs(scan)
    warn_of_gap(orbit, np.ones(len(geometry)), name, "the scan")
    scan = with_scatter_removed(scan, planning_ct)
    grid = default_grid(geometry, orbit)
    timeline = Timeline.at_one_position(grid.size[2], len(geometry), scan.times)
    if signal is not None:
        signal = on_view_clock(scan, signal, request.signal_offset)
    breathing = _initial_breathing(scan, signal, times)
    small = binned(scan, (settings.kept_pixel_mm,) * 2, settings.data_term.pixel_blur)
    support = find_support(small, orbit, checked_water(None, scan), settings.support)
    support, prior_image = support.calibrated(settings.support), None
    if planning_ct:
        from fourdct.motion.cone_beam.prior_image import PriorImage  # SimpleITK is slow to import.

        prior_image = PriorImage(planning_ct, small, orbit, support, settings.prior_image)
    trace = whitened(signal.at(times)[:, None])[:, 0] if signal else None
    solver = ViewSolver(small, times, support, method != "driven", trace, prior_image, settings)
    if signal and method == "driven":
        fit = solver.solve(whitened(signal_and_rate(signal, times)))
    else:
        fit = solver.solve(whitened(breathing.at(times)[:, None]) if breathing else None)
    values, coarse = solver.reference
    tissue = values.transpose(2, 0, 1) > TISSUE_HU - AIR_HU
    amplitude = body_amplitude(fit.deformation, coarse, tissue)
    motion = about_mid_position(
        fit,
        ConeBeamViews(timeline),
        amplitude,
        np.ones(1),
        method=method,
        grid=grid,
        link=ScanLink.to(scan),
        source=source_of(scan),
        settings=settings,
    )
    if breathing:
        announce(motion, name, "view", "views", "what a still image does not")
    return motion


def _initial_breathing(
    scan: ProjectionScan, signal: Signal | None, times: np.ndarray
) -> Signal | None:
    """Gives the breathing that the fit starts from: that in the views, or else the trace."""
    name = scan.source.name
    if signal is None:
        try:
            seen = announced_signal(scan, _REMEDY)
        except Motionless as finding:
            log.warning("%s: %s; the patient is taken to be still", name, finding.cause)
            return None
    else:
        values = signal.at(times)
        if in_views := breathing_if_any(scan, signal.source.name):
            trace_agrees(scan, in_views, values, signal.source.name)  # It warns if not.
        seen = in_views or Signal(times, values)
    breaths = len(end_inhales(seen))
    check_breath_count(breaths, name, _REMEDY)
    if len(times) < FEWEST_VIEWS_A_BREATH * breaths:
        raise DataError(
            f"{name}: has {len(times) / breaths:.1f} views a breath, and a motion model takes "
            f"{FEWEST_VIEWS_A_BREATH}; {_REMEDY}"
        )
    return seen
