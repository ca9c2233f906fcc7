"""Slices that were taken during a pause in breathing."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Deformation, Grid
from fourdct.kernels.separable import along
from fourdct.metrics.masks import lung_mask
from fourdct.motion.spline import basis
from fourdct.motion.stack import Stack

SHALLOWEST = 0.2
"""A breath is no breath below this share of the usual one."""
LEAST_LUNG_PIXELS, LEAST_TEXTURE, APEX_SHARE = 30, 3.0, 0.3
"""Lung shows its motion if its values change by so many HU a mm along z. The uppermost share of it
may well be still."""
LEAST_SEEN = 0.5
"""A plane of control points is known if it has this share of its weight in slices that breathed."""


def paused_slices(
    stack: Stack, z_slopes: np.ndarray | None = None, known: np.ndarray | bool = False
) -> np.ndarray:
    """(z): those that are `known` to be, those whose lung is still, and the quiet ones beside them.

    `z_slopes` (z, y, x) are the anatomy's in HU a mm, if the slices are too far apart to tell.
    """
    if not (still := known | _still_lung(stack, z_slopes)).any():
        return still
    quiet = [stack.differs_by_noise_alone(z, z + 1) for z in range(len(still))]
    return ndimage.binary_propagation(still, mask=still | quiet)


def bridged(deformation: Deformation, grid: Grid, breathing: np.ndarray) -> Deformation:
    """Carries the fields on from the `breathing` (z) slices: straight across a pause, and level
    beyond the last. The regulariser alone would continue their curves, and overshoot."""
    cover = basis(deformation.control_grid, 2, grid.centres(2))
    known = np.flatnonzero(breathing @ cover > LEAST_SEEN * cover.sum(axis=0))
    if breathing.all() or not len(known):
        return deformation
    planes = np.arange(cover.shape[1])
    weights = [np.interp(planes, known, known == plane) for plane in planes]
    matrix = sparse.csr_array(np.array(weights, np.float32).T)
    fields, density = along(matrix, deformation.fields, 2), along(matrix, deformation.density, 1)
    return replace(deformation, fields=fields, density=density)


def _still_lung(stack: Stack, slopes: np.ndarray | None) -> np.ndarray:
    grid, mean = stack.grid, stack.mean
    slopes = np.gradient(mean, grid.spacing[2], axis=0) if slopes is None else slopes
    lungs, shifts = lung_mask(mean, grid), np.full(grid.size[2], np.nan)
    areas = lungs.sum(axis=(1, 2))
    for z in np.flatnonzero((areas >= LEAST_LUNG_PIXELS) & (stack.frame_counts > 3)).tolist():
        if (texture := np.sqrt(np.mean(slopes[z, lungs[z]] ** 2))) >= LEAST_TEXTURE:
            changes = stack.frames_at(z)[:, lungs[z]] - mean[z, lungs[z]]
            powers = np.linalg.eigvalsh(changes @ changes.T / changes.size)[1:]
            shifts[z] = np.sqrt(powers[-1] - np.median(powers)) / texture
    if np.isnan(shifts).all():
        return np.zeros(len(shifts), bool)
    below_apex = np.cumsum(areas) <= (1 - APEX_SHARE) * areas.sum()
    return below_apex & (shifts < SHALLOWEST * np.nanquantile(shifts, 0.75))
