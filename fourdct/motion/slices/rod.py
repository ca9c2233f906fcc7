"""Where a phantom's rod was at each moment, from the pixels that stay inside it.

Between its ball and its ends, a rod shows only a faint grain, which the noise in a reference image
drowns. But all its pixels slide alike. So they share one small matrix from the rod's length to the
slices, and the rod's image can be eliminated exactly, with a smoothness along z that is learned
from the slices (MacKay 1992, "Bayesian interpolation").
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Deformation, Grid, Timeline
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.slices.breath_prior import BreathPrior
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.settings import RodSettings, Stage
from fourdct.motion.slices.solver import Solver
from fourdct.motion.spline import basis, control_grid_over, displacement
from fourdct.motion.stack import Stack
from fourdct.motion.surrogates import MAIN

_NUDGE_MM = 0.05


class RodSolver(Solver):
    """Locates the rod before each stage but the first. The stage then fits only the field."""

    _has_field = False

    def run(self, term: SliceDataTerm, stage: Stage) -> None:
        if self._has_field and self._prior:
            start, settings = self._normalised(self._prior), self._settings.rigid.rod
            if found := with_rod_located(term.stack, self.timeline, start, self._prior, settings):
                self.deformation, stage = found, replace(stage, moves_surrogates=False)
        super().run(term, stage)
        self._has_field = True


def with_rod_located(
    stack: Stack,
    timeline: Timeline,
    deformation: Deformation,
    prior: BreathPrior,
    settings: RodSettings,
) -> Deformation | None:
    """The deformation with a better main surrogate. None if no pixels slide alike, along z only."""
    field = displacement(deformation, np.eye(len(deformation.fields))[MAIN], stack.grid)
    core = _core(field[2].mean(axis=0), settings)
    if core.sum() < settings.least_pixels:
        return None
    across, unit_mm = np.abs(field[:2][..., core]).mean(), float(np.median(field[2][:, core]))
    if across > settings.most_across * stack.grid.spacing[0]:
        return None
    rod = _Rod(stack, timeline, core, unit_mm * deformation.surrogates[:, MAIN], settings)
    for _ in range(settings.steps):
        matrix, descent = rod.normal_equations(unit_mm * deformation.surrogates[:, MAIN])
        expected, values = prior.about(deformation, settings.prior_weight), deformation.surrogates
        matrix = unit_mm**2 * matrix + expected.matrix.toarray()
        descent = unit_mm * descent + expected.target - expected.matrix @ values.ravel()
        matrix += settings.damping * np.diag(matrix.diagonal())
        most = settings.longest_step_mm / abs(unit_mm)
        change = np.linalg.solve(matrix, descent).clip(-most, most)
        deformation = replace(deformation, surrogates=values + change[:, None].astype(np.float32))
    return deformation


def _core(along_z: np.ndarray, settings: RodSettings) -> np.ndarray:
    """(y, x): well inside the part that moves furthest."""
    sizes = np.abs(along_z)
    plateau = np.median(sizes[sizes >= sizes.max() / 2])
    return ndimage.binary_erosion(np.abs(sizes - plateau) < settings.tolerance * plateau, None, 2)


class _Rod:
    """The slices' `core` pixels, as a spline along the rod that is sampled where it then was."""

    def __init__(
        self,
        stack: Stack,
        timeline: Timeline,
        core: np.ndarray,
        shifts: np.ndarray,
        settings: RodSettings,
    ) -> None:
        y, x = np.argwhere(core)[spread_evenly(core.sum(), settings.most_pixels)].T
        self._pixels, self._settings = stack.pixels[:, y, x].astype(float), settings
        self._pixels -= self._pixels.mean(axis=0)
        # An entry is one moment's share of one slice.
        z, frame = np.nonzero(stack.table >= 0)
        low, high, first, _ = timeline.slabs.T
        self._slices, self._moments = stack.table[z, frame], first.repeat(high - low)[z] + frame
        shares = np.ones(len(z)) if stack.shares is None else stack.shares[z, frame]
        self._blending = sparse.csr_array(
            (shares, (self._slices, np.arange(len(z)))), (len(self._pixels), len(z))
        )
        self._shares, self._heights = shares, stack.grid.centres(2)[z]
        # A scanner may put one frame into several phases, noise and all.
        _, kinds, copies = np.unique(self._pixels, False, True, True, axis=0)
        self._seen = (self._blending.sum(axis=1) > 0) / copies[kinds]
        grid, step = stack.grid, stack.grid.spacing[2] * settings.knot_slices
        length = np.ptp(self._heights) + 2 * (np.abs(shifts).max() + 2 * settings.longest_step_mm)
        self._knots: Grid = control_grid_over(grid.resized((1, 1, 1), (1, 1, length)), (1, 1, step))
        self._bends = np.diff(np.eye(self._knots.size[2]), 2, axis=0)
        self._stiffness = np.full(len(self._bends), (settings.first_smooth_mm / step) ** 4)
        self._weights = self._seen

    def normal_equations(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton's for the `shifts` (moment) in mm, in units of the noise's variance."""
        places = self._heights + shifts[self._moments]
        design = self._blending @ basis(self._knots, 2, places)
        for _ in range(self._settings.reweightings):
            noise = self._reweigh(design)
        # The slopes are a smooth image's, and count as far as they stand out from its noise.
        spread, smooth = self._image(design, self._stiffness)
        above, below = (basis(self._knots, 2, places + way * _NUDGE_MM) for way in (1, -1))
        slopes, products = (above - below).toarray() / (2 * _NUDGE_MM), smooth @ smooth.T
        power, doubt = ((slopes * (slopes @ each)).sum(axis=1) for each in (products, spread))
        doubt *= self._settings.least_power * noise * smooth.shape[1]
        slopes *= (self._shares * (1 - doubt / (power + 1e-12)).clip(0))[:, None]
        weighted, seen = self._weights[self._slices, None] * slopes, design[self._slices].toarray()
        # The residuals are a free image's. A smooth one would gain by stretching the rod.
        covariance, image = self._image(design, self._settings.stiffness[0])
        pulls = (weighted * ((self._pixels - design @ image) @ smooth.T)[self._slices]).sum(axis=1)
        one, other = (self._blending.T @ self._blending).nonzero()
        matrix, curvatures = (
            np.zeros((len(shifts),) * 2),
            weighted[one] * (slopes @ products)[other],
        )
        np.add.at(matrix, (self._moments[one], self._moments[other]), curvatures.sum(axis=1))
        # What the image would absorb of each moment's shift: a Schur complement.
        entries = [np.flatnonzero(self._moments == moment) for moment in range(len(shifts))]
        couplings = sparse.vstack(
            [sparse.csr_array((seen[own].T @ weighted[own]).reshape(1, -1)) for own in entries]
        )
        for row, own in zip(matrix, entries, strict=True):
            row -= couplings @ ((covariance @ seen[own].T) @ (weighted[own] @ products)).ravel()
        return matrix / noise, np.bincount(self._moments, pulls, len(shifts)) / noise

    def _image(
        self, design: sparse.csr_array, stiffness: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its covariance for unit noise, and its coefficients (knot, pixel)."""
        weighted = design.T * self._weights
        penalty = (self._bends.T * stiffness) @ self._bends
        covariance = np.linalg.inv(weighted @ design + penalty + 1e-9 * np.eye(len(penalty)))
        return covariance, covariance @ (weighted @ self._pixels)

    def _reweigh(self, design: sparse.csr_array) -> float:
        """Renews the slices' weights and the rod's stiffness, and gives the noise's variance."""
        (covariance, image), settings = self._image(design, self._stiffness), self._settings
        variances = np.square(self._pixels - design @ image).mean(axis=1)
        noise = max(np.quantile(variances[self._seen > 0], 0.4), settings.least_variance)
        # Each slice has a noise of its own: less in air or in a blend, more where it fits badly.
        variances += noise * (design * (design @ covariance)).sum(axis=1)
        self._weights = self._seen * noise / variances.clip(settings.least_variance)
        determined = 1 - self._stiffness * ((self._bends @ covariance) * self._bends).sum(axis=1)
        power = np.square(np.diff(image, 2, axis=0)).mean(axis=1)
        determined, power = ndimage.gaussian_filter1d([determined, power], 1.0, axis=1)
        self._stiffness = (noise * determined / (power + 1e-12)).clip(*settings.stiffness)
        return float(noise)
