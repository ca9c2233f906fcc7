"""What a linac's panel makes of ideal views: a spectrum that hardens, scatter, and lag.

No formula here is one that the corrections fit.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from fourdct.data import ProjectionScan
from fourdct.data.image import USUAL_WATER
from fourdct.simulate.views import computed_scan

SPECTRUM = (0.25, 0.0268), (0.45, 0.0206), (0.3, 0.0177)
"""Shares of the open beam's signal, and water's attenuation in 1/mm: at 40, 60 and 90 keV."""
SLAB_MM, SLAB_RADIUS_MM, AIR_GAP_MM = 200.0, 200.0, 130.0
"""The water and the field for which scatter is stated, and the reach of its kernel."""
BUILD_UP_MM = 150.0
"""After this much water, photons that were scattered twice match those scattered once."""
LAGS = 0.02, 0.008, 0.004
"""The shares of the last three views that are left in a reading."""
CELL_MM = 10.0


def as_detected(
    scan: ProjectionScan, scatter: float = 0.6, photons: float = 0.0, seed: int = 0
) -> ProjectionScan:
    """`scatter` is its ratio to the primary behind a slab of water; 0 `photons` give no noise."""
    geometry = scan.geometry
    step = max(round(CELL_MM / max(geometry.pitch)), 1)
    cell = step * np.array(geometry.pitch)
    u, v = (
        np.arange(-n, n + 1) * mm
        for n, mm in zip(np.array(geometry.size) // step, cell, strict=True)
    )
    # The solid angle of a cell from a point above it. Nothing comes from outside the field.
    kernel = (1 + (u**2 + v[:, None] ** 2) / AIR_GAP_MM**2) ** -1.5
    in_slab = 2 * np.pi * AIR_GAP_MM**2 * (1 - AIR_GAP_MM / np.hypot(AIR_GAP_MM, SLAB_RADIUS_MM))
    slab = np.array(SLAB_MM)
    kernel *= scatter * cell.prod() / in_slab * _primary(slab) / _scattered(slab)

    @functools.lru_cache(4 * len(LAGS))
    def incident(index: int) -> np.ndarray:
        lengths = scan.views(np.array([index]))[0].clip(0) / (scan.water or USUAL_WATER)
        sources = ndimage.uniform_filter(_scattered(lengths), step)[
            step // 2 :: step, step // 2 :: step
        ]
        spread = signal.fftconvolve(sources, kernel, "same")
        zoom = np.divide(lengths.shape, spread.shape)
        return _primary(lengths) + ndimage.zoom(
            spread, zoom, order=1, mode="nearest", grid_mode=True
        )

    def view(index: int) -> np.ndarray:
        shares = 1 - sum(LAGS), *LAGS
        seen = np.sum(
            [share * incident(max(index - n, 0)) for n, share in enumerate(shares)], axis=0
        )
        if photons:
            seen = np.random.default_rng([seed, index]).poisson(photons * seen).clip(0.5) / photons
        return -np.log(seen)

    return replace(computed_scan(view, geometry, scan.times, None), settings=scan.settings)


def _primary(lengths: np.ndarray) -> np.ndarray:
    return np.sum([share * np.exp(-water * lengths) for share, water in SPECTRUM], axis=0)


def _scattered(lengths: np.ndarray) -> np.ndarray:
    return _primary(lengths) * lengths * (1 + lengths / BUILD_UP_MM)
