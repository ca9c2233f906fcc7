"""From a solver's fit to a Motion, whether it was fitted to slices or to views."""

import numpy as np

from fourdct.data import Grid, Motion, ScanLink, Source, Timeline
from fourdct.motion.breath import extreme_inhales, representative_breath
from fourdct.motion.slices.solver import Fit
from fourdct.motion.surrogates import LEFTOVER, regauged


def concluded(
    fit: Fit,
    depth: np.ndarray,
    timeline: Timeline,
    weights: np.ndarray,
    method: str,
    grid: Grid,
    link: ScanLink,
    scan: Source,
) -> Motion:
    """With its reference at the mean of the representative breath.

    `depth` (moment) rises on inhaling, and `weights` (position) are each one's say in that breath.
    """
    surrogates = fit.deformation.surrogates
    breath = representative_breath(surrogates, depth, timeline, weights[timeline.position_of])
    if method != "groupwise":
        breath[:, LEFTOVER:] = 0
    centre = breath.mean(axis=0)
    deformation = regauged(fit.deformation, centre, np.eye(len(centre)))
    deepest, shallowest = deformation.surrogates[list(extreme_inhales(depth, timeline))]
    states, quality = (breath - centre, deepest, shallowest), (fit.misfit, fit.explained)
    source = Source(f"the motion of {scan.name}", history=scan.history)
    return Motion(deformation, timeline, *states, *quality, method, grid, link, source)
