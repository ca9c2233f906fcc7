"""From a solver's fit to a Motion, whether it was fitted to slices or to views."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fourdct.data import Acquisition, Breaths, Deformation, Grid, Motion, Scan, ScanLink, Source
from fourdct.motion.breath import extreme_inhales, representative_breath
from fourdct.motion.settings import as_recorded
from fourdct.motion.surrogates import LEFTOVER, reparametrised
from fourdct.motion.warp import Reference


@dataclass(frozen=True, eq=False)
class Fit:
    deformation: Deformation
    residuals: np.ndarray
    """(moment) in HU."""
    explained: float
    reference: Reference | None = None
    """That of a fit to slices, as its last stage left it."""


def source_of(scan: Scan) -> Source:
    """What messages call a scan's Motion, with the history that it inherits."""
    return Source(f"the motion of {scan.source.name}", history=scan.source.history)


def about_mid_position(
    fit: Fit,
    acquisition: Acquisition,
    amplitude: np.ndarray,
    position_weights: np.ndarray,
    *,
    method: str,
    grid: Grid,
    link: ScanLink,
    source: Source,
    settings: Any,
) -> Motion:
    """The Motion of a fit, with its reference moved to the mean of the representative breath.

    `amplitude` (moment) rises on inhaling, and `position_weights` are each couch position's weight
    in that breath.
    """
    timeline = acquisition.timeline
    weights = position_weights[timeline.position_of]
    breath = representative_breath(
        fit.deformation.surrogates, amplitude, timeline, weights, settings.breath
    )
    if method != "groupwise":
        # The heartbeat is no part of a breath.
        breath[:, LEFTOVER:] = 0
    centre = breath.mean(axis=0)
    deformation = reparametrised(fit.deformation, centre, np.eye(len(centre)))
    extremes = extreme_inhales(amplitude, timeline, settings.breath)
    breaths = Breaths(breath - centre, np.zeros_like(centre), *deformation.surrogates[[*extremes]])
    facts = fit.residuals, fit.explained, method, grid, link, source, as_recorded(settings)
    return Motion(deformation, acquisition, breaths, *facts)
