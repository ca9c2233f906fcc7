"""The motion model of Huang et al. 2024, fitted to cone-beam views."""

import numpy as np

from fourdct.breathing.cycles import end_inhales
from fourdct.breathing.from_projections import (
    FEWEST_BREATHS,
    LONGEST_STEP_S,
    Motionless,
    announced_signal,
    check_trace,
)
from fourdct.breathing.view_clock import on_view_clock, view_times
from fourdct.data import ConeBeamViews, Motion, ProjectionScan, Scan, ScanLink, Signal, Timeline
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError, OptionError
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.cone_beam.extent import extent_of
from fourdct.motion.cone_beam.measure import binned
from fourdct.motion.cone_beam.settings import ConeBeamSettings
from fourdct.motion.cone_beam.solver import ViewSolver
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

FEWEST_VIEWS, FEWEST_VIEWS_A_BREATH, MOST_VIEWS = 90, 6, 6000
KEPT_PIXEL_MM = 1.0, 1.0


def is_cone_beam(scan: Scan, _: FitRequest) -> bool:
    return isinstance(scan, ProjectionScan) and not scan.fan_beam


def fit_cone_beam(scan: ProjectionScan, request: FitRequest, settings: ConeBeamSettings) -> Motion:
    signal, method, reference = request.signal, request.method, request.reference
    name, geometry = scan.source.name, scan.geometry
    if method not in ("driven", "free", "optimised"):
        raise OptionError(f"--method {method} is not for a cone-beam scan such as {name}")
    if not FEWEST_VIEWS <= len(geometry) <= MOST_VIEWS:
        raise DataError(
            f"{name}: has {len(geometry)} views, and a motion model takes {FEWEST_VIEWS} to "
            f"{MOST_VIEWS}; recon-fdk gives a still image"
        )
    orbit, times = classify_orbit(geometry, name), _clock(scan)
    log.info("%s: %s", name, orbit)
    check_signs(scan)
    warn_of_gap(orbit, np.ones(len(geometry)), name, "the scan")
    grid = default_grid(geometry, orbit)
    timeline = Timeline.at_one_position(grid.size[2], len(geometry), scan.times)
    if signal is not None:
        signal = on_view_clock(scan, signal, request.signal_offset)
    seen, small = _breathing(scan, signal, times), binned(scan, KEPT_PIXEL_MM)
    extent = extent_of(small, orbit, checked_water(None, scan)).calibrated()
    plan = None
    if reference:
        from fourdct.motion.cone_beam.prior_image import PriorImage  # SimpleITK is slow to import.

        plan = PriorImage(reference, small, orbit, extent)
    trace = whitened(signal.at(times)[:, None])[:, 0] if signal else None
    solver = ViewSolver(small, times, extent, method != "driven", trace, plan, settings)
    if signal and method == "driven":
        fit = solver.solve(whitened(signal_and_rate(signal, times)))
    else:
        fit = solver.solve(whitened(seen.at(times)[:, None]) if seen else None)
    values, coarse = solver.volume
    tissue = values.transpose(2, 0, 1) > TISSUE_HU - AIR_HU
    amplitude = body_amplitude(fit.deformation, coarse, tissue)
    motion = about_mid_position(
        *(fit, ConeBeamViews(timeline), amplitude, np.ones(1)),
        method=method,
        grid=grid,
        link=ScanLink.to(scan),
        source=source_of(scan),
        settings=settings,
    )
    if seen:
        announce(motion, name, "view", "views", "what a still image does not")
    return motion


def _clock(scan: ProjectionScan) -> np.ndarray:
    """The views' times, parted where a coarse clock gave two the same."""
    times = view_times(scan)
    steps = np.diff(times)
    if steps.max() > LONGEST_STEP_S or not np.ptp(times):
        raise DataError(
            f"{scan.source.name}: breathing cannot be followed across {steps.max():.1f} s between "
            "two views; recon-fdk gives a still image"
        )
    rising = np.append(True, steps > 0)
    rising[-1], rising[:-1] = True, rising[:-1] & (times[:-1] < times[-1])
    return np.interp(np.arange(len(times)), np.flatnonzero(rising), times[rising])


def _breathing(scan: ProjectionScan, signal: Signal | None, times: np.ndarray) -> Signal | None:
    """From which the fit starts: that in the views, if they show any."""
    name = scan.source.name
    if signal is None:
        try:
            seen = announced_signal(scan, "recon-fdk gives a still image")
        except Motionless as finding:
            log.warning("%s: %s; the patient is taken to be still", name, finding.cause)
            return None
    else:
        values = signal.at(times)
        seen = check_trace(scan, values, signal.source.name, always=True) or Signal(times, values)
    breaths = len(end_inhales(seen))
    if breaths < FEWEST_BREATHS:
        raise DataError(
            f"{name}: holds fewer than {FEWEST_BREATHS} breaths, too few to tell from rotation"
        )
    if len(times) < FEWEST_VIEWS_A_BREATH * breaths:
        raise DataError(
            f"{name}: has {len(times) / breaths:.1f} views a breath, and a motion model takes "
            f"{FEWEST_VIEWS_A_BREATH}; recon-fdk gives a still image"
        )
    return seen
