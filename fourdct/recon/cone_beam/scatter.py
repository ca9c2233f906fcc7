"""Estimates a cone beam's scatter and beam hardening, from the shading that they leave.

A few kernels' amplitudes and one hardening term are fitted, so that a coarse FDK image has uniform
fat, soft tissue and air, or else matches a planning CT. The image is linearised in each, as in the
empirical cupping correction of Kachelriess et al., Med Phys 33:1269 (2006). Those few numbers are
all that is taken from a planning CT, so none of its anatomy can enter an image.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from fourdct.data import Grid, Image, ProjectionScan
from fourdct.data.correction import (
    BEHIND_PATIENT,
    Correction,
    Corrector,
    ScatterKernel,
    block_means,
)
from fourdct.data.image import AIR_HU, USUAL_WATER
from fourdct.errors import DataError, OptionError
from fourdct.progress import log
from fourdct.recon.cone_beam.field_of_view import default_grid, spans_in_view, within
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.matching import best_shift
from fourdct.recon.cone_beam.opposed import as_checked, check_signs
from fourdct.recon.cone_beam.orbit import classify_orbit
from fourdct.recon.cone_beam.panel import pixel_at_axis
from fourdct.recon.cone_beam.projectors import whole_scan
from fourdct.recon.ramp import Filter
from fourdct.resampling import resample


@dataclass(frozen=True)
class ScatterSettings:
    views: int = 120
    voxels_across: int = 72
    slices: int = 20
    """Of the coarse image."""
    alphas: tuple[float, ...] = (0.0, -0.8)
    widths: tuple[tuple[float, bool], ...] = ((0.1, True), (0.3, False), (0.3, True))
    """There is a kernel for each pair of these. A width is a share of the panel's longer side,
    with whether that kernel is mirrored."""
    rounds: int = 4
    """How often the image is linearised."""
    spreads: tuple[float, ...] = (0.12, 0.06, 0.04, 0.03)
    """In each round, the widest difference from a class that is not an outlier, relative to soft
    tissue. It starts wide, while shading still hides which voxels are fat."""
    steepest: float = 0.1
    """A voxel that differs from its neighbours by more, relative to soft tissue, is at an edge."""
    air_weight: float = 5.0
    damping: float = 1e-3
    least_gain: float = 0.15
    """A correction must take this share off the residual, or the scan is taken to need none."""


AIR, FAT, SOFT_TISSUE = 0.03, 0.9, 1.04
"""Relative to water: the most that a planning CT reads in air, and the two classes of tissue."""
LEAST_FAT = 0.05
"""Of all tissue. With less, the object is a phantom, whose main material is taken for water."""
FEWEST_VOXELS, LEAST_MATCH = 200, 0.8


def with_scatter_removed(scan: ProjectionScan, reference: Image | None = None) -> ProjectionScan:
    """Estimates a correction and applies it, if the scan's settings ask for that and it has none."""
    if scan.settings.scatter != "auto" or scan.correction is not None:
        return scan
    check_signs(scan)  # A wrong sign would pass for shading.
    return as_checked(scan.with_correction(estimate_correction(scan, reference)))


class _CoarseScan:
    """Some of a scan's views on large pixels, and their FDK image under any correction."""

    def __init__(self, scan: ProjectionScan, settings: ScatterSettings) -> None:
        full, name = scan.geometry, scan.source.name
        field = default_grid(full, orbit := classify_orbit(full, name))
        width = 2 * orbit.radius / settings.voxels_across
        height = max(field.size[2] * field.spacing[2] / settings.slices, pixel_at_axis(full)[1])
        self.grid = field.resized(spacing=(width, width, height))
        picks = np.linspace(0, len(full) - 1, min(settings.views, len(full))).round().astype(int)
        scan = scan.only(np.sort(orbit.positions.argsort()[picks]))
        wanted = np.multiply(full.size, pixel_at_axis(full)) / (0.7 * min(width, height))
        columns, rows = np.minimum(np.maximum(np.ceil(wanted), 8), full.size).astype(int).tolist()
        across, down = block_means(full.size[0], columns), block_means(full.size[1], rows)
        self.views = np.concatenate([down @ batch @ across.T for batch in scan.batches()])
        self._beam = None if scan.open_beam is None else down @ scan.open_beam @ across.T
        u, v = (np.multiply(full.pitch, full.size) / (columns, rows)).tolist()
        corners = scan.geometry.corners + np.subtract((u, v), full.pitch) / 2
        self._panel = replace(scan.geometry, corners=corners, size=(columns, rows), pitch=(u, v))
        self._orbit = replace(
            orbit, positions=orbit.positions[np.sort(orbit.positions.argsort()[picks])]
        )
        # The rim suffers from truncation, and the ends from the cone.
        self._spans = spans_in_view(self._panel, orbit, self.grid, (-0.05 * orbit.radius, -height))
        self.seen = within(self._spans, self.grid)

    def corrector(self, correction: Correction) -> Corrector:
        return Corrector(correction, self._panel.size, self._panel.pitch, self._beam)

    def image(self, views: np.ndarray) -> np.ndarray:
        scan = ProjectionScan(self._panel, views.__getitem__)
        filtered = FilteredViews(scan, self._orbit, Filter("hann", 1.0, 0.0), USUAL_WATER, True)
        return whole_scan(filtered, self.grid, self._spans, "estimating scatter")


class _Fit(NamedTuple):
    step: np.ndarray
    level: float
    """The attenuation of soft tissue; or of water, against a planning CT."""
    residual: float
    fat_share: float


def estimate_correction(
    scan: ProjectionScan, reference: Image | None = None, settings: ScatterSettings | None = None
) -> Correction:
    """Gives no correction at all, if none makes the image clearly more uniform."""
    settings, name = settings or ScatterSettings(), scan.source.name
    coarse = _CoarseScan(scan, settings)
    side = float(np.multiply(scan.geometry.size, scan.geometry.pitch).max())
    kernels = [
        ScatterKernel(1.0, alpha, 1.0, width * side, mirrored=mirrored)
        for alpha, (width, mirrored) in product(settings.alphas, settings.widths)
    ]
    readings, behind = np.exp(-coarse.views.clip(0, 30)), coarse.views > BEHIND_PATIENT
    shares = np.array(
        [coarse.corrector(Correction(kernels=(k,))).scatter(coarse.views) for k in kernels]
    )
    shares /= readings
    # A unit of each parameter changes the most affected line integrals by about as much.
    units = 1 / np.append(
        np.quantile(shares[:, ::4].reshape(len(kernels), -1), 0.99, axis=1),
        np.quantile(coarse.views[::4], 0.99) ** 2,
    ).clip(1e-9)

    def correction_of(values: np.ndarray) -> Correction:
        *amplitudes, hardening = (values * units).tolist()
        scaled = (replace(k, amplitude=a) for k, a in zip(kernels, amplitudes, strict=True) if a)
        return Correction(kernels=tuple(scaled), hardening=hardening)

    def image_of(values: np.ndarray) -> np.ndarray:
        return coarse.image(coarse.corrector(correction_of(values))(coarse.views))

    values = np.zeros(len(units))
    image = plain = image_of(values)
    planned = None if reference is None else _placed(reference, image, coarse, name)
    for spread in settings.spreads:
        chosen = _uniform_voxels(image, coarse.seen, planned, settings, name)
        probe = 0.05
        slopes = np.array(
            [
                (image_of(values + probe * one) - image)[chosen] / probe
                for one in np.eye(len(values))
            ]
        )
        target = None if planned is None else planned[chosen]
        step = _fit(image[chosen], slopes, values, target, spread, settings).step
        # The logarithm steepens as the primary dwindles, so a step may take half of it at most.
        before, change = (np.tensordot((v * units)[:-1], shares[:, ::4], 1) for v in (values, step))
        loss = np.quantile(change / (1 - before).clip(0.05), 0.99)
        values = (values + step * (-np.expm1(-loss) / loss if loss > 0.01 else 1)).clip(0)
        image = image_of(values)
        log.debug("%s", (values.round(2).tolist(), round(float(loss), 2)))
    chosen = _uniform_voxels(image, coarse.seen, planned, settings, name)
    target, none = None if planned is None else planned[chosen], np.empty((0, chosen.sum()))
    first, last = (
        _fit(v[chosen], none, np.empty(0), target, spread, settings) for v in (plain, image)
    )
    log.debug("%s", (first[1:], last[1:]))
    if last.residual > (1 - settings.least_gain) * first.residual:
        log.info(
            "%s: shows no shading from scatter or beam hardening, so it is left as it is", name
        )
        return Correction()
    is_patient = planned is None and last.fat_share > LEAST_FAT
    found = replace(correction_of(values), water=last.level / (SOFT_TISSUE if is_patient else 1))
    scatter = (
        np.median(np.tensordot((values * units)[:-1], shares, 1)[behind]) if behind.any() else 0
    )
    log.info(
        "%s: scatter is about %.0f%% of the signal behind the patient, and water %.4f/mm, by %s",
        *(name, 100 * scatter, found.water),
        reference.source.name
        if reference
        else "its soft tissue"
        if is_patient
        else "its main material",
    )
    return found


def _tissue_level(values: np.ndarray) -> float:
    return float(np.median(values[values >= 0.6 * np.quantile(values, 0.95)]))


def _between(mask: np.ndarray, axis: int) -> np.ndarray:
    """Fills a mask along an axis. Unlike filling holes, that also finds a lung that is cut open."""
    backward = np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
    return np.maximum.accumulate(mask, axis) & backward


def _uniform_voxels(
    image: np.ndarray,
    seen: np.ndarray,
    planned: np.ndarray | None,
    settings: ScatterSettings,
    name: str,
) -> np.ndarray:
    """Picks voxels away from edges, which motion and large voxels blur."""
    relative = image / max(_tissue_level(image[seen]), 1e-9)
    steps = np.abs(np.gradient(relative)).max(axis=0)
    chosen = ndimage.binary_erosion(seen) & (steps < settings.steepest)
    if planned is None:
        body = _between(relative > 0.5, 1) | _between(relative > 0.5, 2)
        # Lung is of no known density.
        chosen &= (relative > 0.6) | (~body & (relative < 0.3))
    else:
        chosen &= np.abs(np.gradient(planned)).max(axis=0) < settings.steepest
    if (chosen & (relative > 0.6)).sum() < FEWEST_VOXELS:
        raise DataError(
            f"{name}: has too little uniform tissue to estimate scatter from; leave out --scatter auto"
        )
    return chosen


def _fit(
    image: np.ndarray,
    slopes: np.ndarray,
    values: np.ndarray,
    target: np.ndarray | None,
    spread: float,
    settings: ScatterSettings,
) -> _Fit:
    """Fits a step of the parameters by reweighted least squares, which keeps them positive."""
    level = _tissue_level(image)
    dense, fat_share = image > 0.5 * level, 0.0
    # Each term has no mean in tissue, so that the fit cannot gain by scaling the image.
    means = slopes[:, dense].mean(axis=1) / image[dense].mean()
    terms = np.vstack([(means[:, None] * image - slopes) / level])
    step, scale = np.zeros(len(values)), 1.0
    relative = image / level
    trusted = np.where(~dense if target is None else target < AIR, settings.air_weight, 1)
    for _ in range(12):
        now = relative - step @ terms
        if target is None:
            fat, soft = (
                np.exp(-0.5 * np.minimum(((now / scale - c) / spread) ** 2, 50))
                for c in (FAT / SOFT_TISSUE, 1)
            )
            is_fat = fat / (fat + soft + 1e-30)
            is_fat = np.where(
                now / scale > 1, 0, np.where(now / scale < FAT / SOFT_TISSUE, 1, is_fat)
            )
            wanted = dense * (1 - is_fat * (1 - FAT / SOFT_TISSUE))
        else:
            wanted = target
        misses = (now / scale - wanted) / spread
        weights = trusted / (1 + misses**2) ** 2
        design = np.vstack([terms, wanted])
        normal = (design * weights) @ design.T / weights.sum()
        normal += np.diag(np.append(np.full(len(values), settings.damping * spread**2), 0))
        right = (design * weights) @ relative / weights.sum()
        root = np.linalg.cholesky(normal).T
        lowest = np.append(-values, 0)
        solved = optimize.nnls(root, np.linalg.solve(root.T, right) - root @ lowest)[0] + lowest
        step, scale = solved[:-1], solved[-1]
    if target is None:
        fat_share = float(np.average(is_fat[dense], weights=weights[dense]))
    residual = float(np.average(misses**2 / (1 + misses**2), weights=trusted))
    return _Fit(step, level * float(scale), residual, fat_share)


def _placed(reference: Image, image: np.ndarray, coarse: _CoarseScan, name: str) -> np.ndarray:
    """Shifts a planning CT onto the coarse image, relative to water; NaN where it has no voxels."""
    if reference.units != "HU":
        raise OptionError(f"{reference.source.name}: is in {reference.units}; --reference needs HU")
    grid = coarse.grid
    mean = Image(reference.voxels.mean(axis=0, dtype=np.float32)[None], reference.grid)
    planned = (
        1 - resample(mean, reference.grid.resized(spacing=grid.spacing)).voxels[0] / AIR_HU
    ).clip(0)
    today = image / _tissue_level(image[coarse.seen])
    shift, match = best_shift(planned.clip(0, 1.3), today.clip(0, 1.3), coarse.seen, 0.5)
    if match < LEAST_MATCH:
        raise DataError(
            f"{name}: does not look like the anatomy in {reference.source.name} at any shift (they "
            f"correlate at {match:.2f}); check the patient and the axes, or leave out --reference"
        )
    return ndimage.affine_transform(planned, np.ones(3), shift, grid.shape, order=1, cval=np.nan)
