"""A cone beam's views, against the projections of a reference that some of them had no part in.

Gated by phase and backprojected, the residuals are volumes, which the checks of slices can judge.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Motion, ProjectionScan
from fourdct.data.check import Accuracy, Finding
from fourdct.metrics.masks import body_mask
from fourdct.motion.checks.held_out import HeldOut, accuracy_of, less_neighbours
from fourdct.motion.checks.places import MOST_OF_A_KIND, when
from fourdct.motion.cone_beam.binned_views import binned
from fourdct.motion.cone_beam.data_term import ViewDataTerm
from fourdct.motion.cone_beam.projector import MovingProjector
from fourdct.motion.cone_beam.settings import ConeBeamSettings
from fourdct.motion.cone_beam.support import Support, Volume, find_support, unmasked_fdk
from fourdct.motion.cone_beam.view_norm import ViewNorm, contrast_ratio
from fourdct.motion.outliers import fitted_weights, unexplained_moments
from fourdct.motion.phase_sorting import gates_of
from fourdct.motion.spline import displacement
from fourdct.motion.stack import LUNG_HU, Stack
from fourdct.motion.surrogates import MAIN
from fourdct.motion.warp import Reference, render
from fourdct.recon.attenuation import checked_water
from fourdct.recon.cone_beam.field_of_view import spans_in_view, within
from fourdct.recon.cone_beam.orbit import classify_orbit

F32 = np.float32
SETTINGS = ConeBeamSettings()
VOXEL_MM, STEPS = (6.0, 4.0), 4
LEFT_OUT = np.s_[1:-1:2]
PHASES = (0.0, 20.0, 40.0, 60.0, 80.0)
"""More bins would have too few views each."""
GAIN = 2.0
"""Makes up for the contrast that an edge loses in being projected, filtered and backprojected."""
PROBE_MM, FAR_QUANTILE = 1.0, 0.9
"""A change of state is told by how far it moves the tissue at that quantile of the motion."""
STATE_MISS_MM, SMOOTHING_S = 1.0, 0.15
"""Views miss if they ask for that change of state, when smoothed over that time."""
LEAST_SHARE = 0.2
"""Of the usual weight. Parker's leaves a short scan's first and last views next to none."""
FAILING_MM, FAILING_SHARE = 2.0, 0.25
"""A fit fails if that share of its views miss by so much."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GatedViews(HeldOut):
    """Each frame is the model's image of a phase, plus what that phase's views add to it."""

    typical_views: np.ndarray
    """(phase): the view that is nearest its mean state."""
    tissue: np.ndarray
    """(z, y, x): within the field of view."""
    state_misses: np.ndarray
    """(view): the change of its main surrogate that would fit it best, in mm."""
    outliers: np.ndarray
    """(view): whether the fit does not explain it, though it counts in the image."""
    unseen: np.ndarray
    """(view): the share of the motion across the axis that runs along its rays."""
    view_accuracy: Accuracy | None

    @cached_property
    def body(self) -> np.ndarray:
        return self.tissue

    @cached_property
    def moments(self) -> np.ndarray:
        return np.tile(self.typical_views, (self.grid.size[2], 1))

    @cached_property
    def accuracy(self) -> Accuracy | None:
        return self.view_accuracy

    def when(self, moments: np.ndarray) -> dict[str, tuple[float, ...]]:
        return {"phases": tuple(np.compress(np.isin(self.typical_views, moments), PHASES).tolist())}


class _Comparison:
    """A scan's filtered views (view, column, row) on coarse pixels, and the model's."""

    def __init__(self, motion: Motion, scan: ProjectionScan) -> None:
        self._motion, blur = motion, SETTINGS.data_term.pixel_blur
        self.orbit = classify_orbit(scan.geometry, scan.source.name)
        # A fit on coarser voxels has a coarser control grid, and gains nothing from a finer check.
        fitted_mm = motion.deformation.control_grid.spacing[0] / SETTINGS.least_control_spacing
        width, height = np.multiply(VOXEL_MM, max(fitted_mm / VOXEL_MM[0], 1))
        scan = binned(scan, (height / 2,) * 2, blur)
        support = find_support(scan, self.orbit, checked_water(None, scan), SETTINGS.support)
        support = support.calibrated(SETTINGS.support)
        self._grid = grid = support.grid_for(scan, (width, height))
        self._scan = scan = binned(scan, support.pixel_for(grid), blur)
        self._mask, self.reference = support.mask_on(grid), _reference(motion, scan, support, grid)
        self._norm = ViewNorm(scan, grid, SETTINGS.data_term)
        self.shares = self._norm.shares / np.median(self._norm.shares)
        views = scan.views(np.arange(len(scan.geometry))).transpose(0, 2, 1)
        self._through_body = (views > views.mean() / 2) & (self._norm.weights > 0)
        measured = self._norm.filtered(np.multiply(views, F32(1000 / support.water), order="C"))
        self._projected = self._project(motion.deformation.surrogates)
        measured /= contrast_ratio(measured, self._projected, scan.geometry, SETTINGS.contrast)
        self._left = measured - self._projected

    def _projector(self, scan: ProjectionScan) -> MovingProjector:
        return MovingProjector(scan.geometry, self._grid, self._mask, self.reference.grid)

    def _project(self, states: np.ndarray) -> np.ndarray:
        deformation = replace(self._motion.deformation, surrogates=states.astype(F32))
        views = self._projector(self._scan).project(self.reference.values, deformation)
        return self._norm.filtered(views)

    def backprojected(self, gate: np.ndarray) -> np.ndarray:
        """(z, y, x) in HU: the residuals of these views, in their mean state."""
        deformation, norm = self._motion.deformation, self._norm
        states = deformation.surrogates[gate]
        to_mean = replace(deformation, surrogates=states - states.mean(axis=0))
        views = norm.filtered(self._left[gate] * norm.weights[gate] / F32(gate.mean()))
        projector = self._projector(self._scan.only(np.flatnonzero(gate)))
        back = projector.backproject(views, self.reference.values, to_mean, with_motion=False)
        return back.reference.transpose(2, 0, 1)

    def best_steps(self, probe: np.ndarray) -> np.ndarray:
        """(view): the Gauss-Newton step for its own state, as a multiple of the change `probe`."""
        slope = self._project(self._motion.deformation.surrogates + probe) - self._projected
        curvatures = self._norm.inner_products(slope, slope)
        # A view that shows little of the breathing must not turn its noise into a large step.
        curvatures = np.maximum(curvatures, np.median(curvatures) / 2) + 1e-9
        return self._norm.inner_products(self._left, slope) / curvatures

    def accuracy(self) -> Accuracy | None:
        """In the units of the fit's residuals: the RMS of an image that is made of such errors."""
        voxels = self._mask.sum() * self._grid.size[2]
        to_hu = np.sqrt(self._norm.weights * (self._left.size / voxels))
        errors = self._left, less_neighbours(self._left + self._projected)
        model, between = ((each * to_hu)[LEFT_OUT] for each in errors)
        views = zip(model, between, self._through_body[LEFT_OUT], strict=True)
        return accuracy_of(((a[own], b[own]) for a, b, own in views if own.any()), self._grid)


def gated_views(motion: Motion, scan: ProjectionScan) -> GatedViews:
    compared, gates = _Comparison(motion, scan), gates_of(motion, len(PHASES))
    deformation, (values, whole) = motion.deformation, compared.reference
    grid, states = whole.part(where := whole.within(motion.grid.box)), deformation.surrogates
    means = gates @ states / gates.sum(axis=1, keepdims=True)
    reference = Reference(np.ascontiguousarray(values.transpose(2, 0, 1)), whole)
    *models, middle = render(reference, deformation, np.vstack([means, 0 * means[0]]), grid)
    left = np.concatenate([compared.backprojected(gate)[where] for gate in gates])
    table = np.arange(len(left)).reshape(len(gates), -1).T
    stack = Stack((np.concatenate(models) + left).astype(np.int16), grid, table)

    # The field of view may cut through the lungs, which no wall then encloses.
    tissue = body_mask(middle) | (middle > LUNG_HU)
    tissue &= within(spans_in_view(scan.geometry, compared.orbit, grid), grid)
    main, sources = np.eye(states.shape[1])[MAIN], scan.geometry.sources[:, :2]
    moves = displacement(deformation, main, grid)[:, tissue].astype(float)
    far = np.quantile(np.linalg.norm(moves, axis=0), FAR_QUANTILE) if moves.any() else 0
    rays, across = sources / np.hypot(*sources.T)[:, None], moves[:2] @ moves[:2].T
    along_rays = np.einsum("va,ab,vb->v", rays, across, rays).clip(0) / (np.trace(across) or 1)
    return GatedViews(
        *(motion, stack, GAIN * left, middle),
        typical_views=np.abs(states[:, None] - means).sum(axis=2).argmin(axis=0),
        tissue=tissue,
        state_misses=PROBE_MM * compared.best_steps(main * PROBE_MM / (far or np.inf)),
        outliers=unexplained_moments(motion) & (compared.shares > LEAST_SHARE),
        unseen=np.sqrt(along_rays),
        view_accuracy=compared.accuracy(),
    )


def _reference(motion: Motion, scan: ProjectionScan, support: Support, grid: Grid) -> Volume:
    """From the views that are not left out, which also give the image that it starts from."""
    kept = np.delete(np.arange(len(scan.geometry)), LEFT_OUT)
    scan, weights = scan.only(kept), fitted_weights(motion)[kept]
    data = ViewDataTerm(
        scan, support, grid, SETTINGS.stages[0].tv_weight, SETTINGS.data_term, weights
    )
    orbit = classify_orbit(scan.geometry, scan.source.name, is_binned=True)
    orbit = replace(orbit, radius=support.orbit.radius)
    start = unmasked_fdk(scan, orbit, data.reference_grid, support.water).values
    deformation = replace(motion.deformation, surrogates=motion.deformation.surrogates[kept])
    values = data.improved_reference(start, deformation, STEPS, SETTINGS.lbfgs, "checking")
    return Volume(values, data.reference_grid)


def wrong_states(gated: GatedViews) -> list[Finding]:
    """Stretches of views whose breathing is not the model's, or that nothing explains."""
    motion, found = gated.motion, []
    times, box = motion.timeline.times, motion.known_box
    width = 1.0 if times is None else max(SMOOTHING_S / np.median(np.diff(times)), 0.5)
    misses = np.abs(ndimage.gaussian_filter1d(gated.state_misses, width))
    if (share := (misses > FAILING_MM).mean()) > FAILING_SHARE:
        message = f"the model's breathing is off that in {share:.0%} of the views"
        return [Finding.in_box("poor fit", "fail", box, message)]
    for kind, bad, message in (
        ("not followed", misses > STATE_MISS_MM, "the model's breathing is off that in {}"),
        ("not explained", gated.outliers, "the model does not explain {}"),
    ):
        labels = ndimage.label(bad)[0].clip(0, MOST_OF_A_KIND)
        for views in (np.flatnonzero(labels == label) for label in np.unique(labels[bad])):
            first, last = views[[0, -1]] + 1
            which = f"view {first}" if first == last else f"views {first} to {last}"
            moments = when(motion.timeline, views)
            found.append(Finding.in_box(kind, "review", box, message.format(which), **moments))
    return found
