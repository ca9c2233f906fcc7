"""An ungated scan: each partial-angle image, predicted from the one half a turn before it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Motion, ProjectionScan
from fourdct.data.boxes import indices_in, places_of
from fourdct.data.check import Accuracy, Finding
from fourdct.data.image import AIR_HU
from fourdct.metrics.masks import body_mask
from fourdct.motion.checks.held_out import PIXEL_MM, averaged
from fourdct.motion.checks.mismatch import EDGE, poor_fit
from fourdct.motion.checks.places import peaks
from fourdct.motion.diagnostics import POOR_FIT
from fourdct.motion.ungated.data_term import PairDataTerm
from fourdct.motion.ungated.partial_angles import conjugate_pairs
from fourdct.motion.ungated.settings import UngatedSettings
from fourdct.recon.fan_beam.fbp import parallel_views
from fourdct.recon.fan_beam.helix import classify_helix

SETTINGS = UngatedSettings()
SLICE_MM, WINDOW_MM = 3.0, 20.0
MISS_MM = 0.4
"""A turn. The step is damped by the body's mean curvature, so it finds only part of an error."""


@dataclass(frozen=True, eq=False)
class Conjugates:
    motion: Motion
    grid: Grid
    body: np.ndarray
    misses: np.ndarray
    """(z, y, x): the change of velocity that would fit the pairs best there, in mm a turn."""
    accuracy: Accuracy
    """Its interpolation is the conjugate image as it is, unmoved."""

    @classmethod
    def of(cls, motion: Motion, scan: ProjectionScan) -> "Conjugates":
        helix, deformation = classify_helix(scan.geometry, scan.source.name), motion.deformation
        pixel, step = max(motion.grid.spacing[0], PIXEL_MM), min(SLICE_MM, helix.reach / 3)
        grid = motion.grid.resized(spacing=(pixel, pixel, max(motion.grid.spacing[2], step)))
        cutoff = min(helix.pixel / pixel, 1)
        views, _ = parallel_views(scan, grid, "hann", cutoff, grid.spacing[2], draft=True)
        pairs, patient = conjugate_pairs(views, grid, SETTINGS.images)
        body = body_mask(patient + AIR_HU)
        term = PairDataTerm(pairs, grid, body.max(axis=0), views, SETTINGS.data_term)
        term.evaluate(replace(deformation, fields=0 * deformation.fields))
        still, cells = term.variance, term.cells
        hessian, gradient = term.evaluate(deformation)
        at = indices_in(grid, places_of(cells))
        body = ndimage.map_coordinates(body, at, order=0, mode="nearest")

        def near(values: np.ndarray) -> np.ndarray:
            return averaged(values.reshape(cells.shape), cells, WINDOW_MM)

        power = near(np.einsum("aai->i", hessian[:3, :3])).clip(0)
        power += (power * body).sum() / max(body.sum(), 1) + 1e-9
        misses = np.linalg.norm([near(axis) for axis in gradient[:3]], axis=0) / power
        accuracy = Accuracy.of_variances((term.variance, still, term.noise_variance), grid)
        return cls(motion, cells, body, misses * body, accuracy)

    def unfollowed(self) -> list[Finding]:
        message = "images half a turn apart are still shifted here, so edges stay blurred"
        found = [
            Finding.in_box("not followed", "review", self.grid.part(where).box, message)
            for where, _ in peaks(self.misses, MISS_MM, EDGE * MISS_MM)
        ]
        left = (self.accuracy.model_hu / (self.accuracy.interpolation_hu or np.inf)) ** 2
        if found and 1 - left < POOR_FIT:
            found.append(poor_fit(self.motion, max(1 - left, 0), "fail"))
        return found
