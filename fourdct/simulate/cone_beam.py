"""Cone-beam CT of either phantom, with the distances and the panel of an Elekta Synergy."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fourdct.data import Geometry, ProjectionScan
from fourdct.data.image import USUAL_WATER
from fourdct.data.projections import circular_geometry
from fourdct.simulate import breaths
from fourdct.simulate.analytic import AnalyticPhantom
from fourdct.simulate.patient import breathing_phantom, breathing_solids, random_streams
from fourdct.simulate.phantom import Phantom
from fourdct.simulate.settings import Settings
from fourdct.simulate.truth import Simulation, spread_views
from fourdct.simulate.views import computed_scan

SOURCE_TO_AXIS_MM, SOURCE_TO_DETECTOR_MM, PANEL_MM = 1000.0, 1536.0, 409.6
HALF_FAN_OFFSET = 0.375
"""In widths of the detector."""
SPARE_DEGREES = 5.0
"""A short scan turns this much further than it must."""
SCATTER_MM, SLAB_MM = 50.0, 200.0
"""The Gaussian width of scatter on the panel, and the water for which its ratio is stated."""
REMEMBERED_PIXELS = 1 << 25
"""A small scan is computed once, however often it is read."""


@dataclass(frozen=True, eq=False)
class ConeBeamSimulation(Simulation[Phantom | AnalyticPhantom]):
    scan: ProjectionScan


def simulate_cone_beam(analytic: bool, settings: Settings) -> ConeBeamSimulation:
    geometry, duration, photons = _geometry(settings), settings["duration"], settings["photons"]
    times = np.arange(len(geometry)) * duration / len(geometry)
    random = random_streams(settings["seed"], another_day=True)
    phantom, trace = (
        breathing_solids(settings, times, random)
        if analytic
        else breathing_phantom(settings, duration + breaths.DIAPHRAGM_LEAD_S, random)
    )
    seeds = random.photons.integers(1 << 63, size=len(times))

    @functools.lru_cache(REMEMBERED_PIXELS // (geometry.size[0] * geometry.size[1]))
    def view(index: int) -> np.ndarray:
        integrals = USUAL_WATER * phantom.water_lengths(geometry, index, times[index])
        if settings["scatter"]:
            integrals = with_scatter(integrals, settings["scatter"], geometry.pitch)
        if not photons:
            return integrals
        counts = np.random.default_rng(seeds[index]).poisson(photons * np.exp(-integrals))
        # A pixel that no photon reached must still have a finite logarithm.
        return np.log(photons / np.maximum(counts, 0.5)).astype(np.float32)

    moments = times[spread_views(len(times), duration, settings["moments"])]
    scan = computed_scan(view, geometry, times, USUAL_WATER)
    return ConeBeamSimulation(phantom, settings["grid"], trace, duration, moments, scan)


def with_scatter(integrals: np.ndarray, ratio: float, pitch: tuple[float, float]) -> np.ndarray:
    """Adds scatter that turns with the gantry, and breathes with the patient.

    A ray scatters in proportion to its attenuation and to what is left of it (Ohnesorge et al., Eur
    Radiol 9:563, 1999).
    """
    primary, widths = np.exp(-integrals), np.divide(SCATTER_MM, pitch[::-1])
    spread = ndimage.gaussian_filter(integrals * primary, widths, mode="nearest", truncate=3)
    return -np.log(primary + np.float32(ratio / (USUAL_WATER * SLAB_MM)) * spread)


def _geometry(settings: Settings) -> Geometry:
    orbit, views, (columns, rows) = settings["orbit"], settings["views"], settings["detector"]
    pixel = settings["pixel"] or PANEL_MM / columns
    width = pixel * columns
    if orbit == "short":
        fan = 2 * np.degrees(np.arctan(width / 2 / SOURCE_TO_DETECTOR_MM))
        angles = np.linspace(0, 180 + fan + SPARE_DEGREES, views)
    else:
        angles = np.arange(views) * 360 / views
    offset = HALF_FAN_OFFSET * width if orbit == "half-fan" else 0
    distances = SOURCE_TO_AXIS_MM, SOURCE_TO_DETECTOR_MM
    return circular_geometry(angles, (columns, rows), (pixel, pixel), *distances, offset)
