"""How far a coarse cone-beam image is from uniform air, fat and soft tissue, or a planning CT."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy import ndimage

from fourdct.data import Grid, Image
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError
from fourdct.recon.cone_beam.matching import best_shift
from fourdct.resampling import resample

AIR, FAT, SOFT_TISSUE = 0.03, 0.91, 1.04
"""Relative to water: the most that a planning CT reads in air, and the two classes of tissue."""
FEWEST_VOXELS = 200
DENSEST, LEAST_OVERLAP, LEAST_MATCH = 1.3, 0.5, 0.8
"""For placing a planning CT: bone is clipped to the first, and a worse match is refused."""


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
    probe: float = 0.05
    """The change of line integrals by which the image is linearised."""
    spreads: tuple[float, ...] = (0.12, 0.06, 0.04, 0.03)
    """For each linearisation, the difference from a class beyond which a voxel is an outlier,
    relative to soft tissue. It starts wide, while shading still hides which voxels are fat."""
    reweightings: int = 12
    steepest: float = 0.1
    """A voxel that differs from its neighbours by more, relative to soft tissue, is at an edge."""
    air_weight: float = 5.0
    """Air is the same about every patient, and tissue is not."""
    skin_mm: float = 20.0
    deep_mm: float = 50.0
    anatomy_weight: float = 0.3
    """Tissue is mostly fat within the first depth and mostly not beyond the second. This weighs
    that, where the two classes could be taken for one another."""
    deep_weight: float = 0.1
    """Deep tissue counts less, since blood and marrow may be far denser than muscle."""
    usual_hardening: float = 0.025
    prior_weight: float = 0.01
    """Holds the hardening near what a spectrum can do, lest it make the heart look like fat."""
    damping: float = 1e-3
    least_gain: float = 0.08
    """A correction must take this share off the residual, or the scan is taken to need none."""


class Fit(NamedTuple):
    step: np.ndarray
    level: float
    """The attenuation of soft tissue; or of water, against a planning CT."""
    residual: float
    fat_share: float
    misplaced: float
    """How unlike a body the classes are: with no fat under the skin, with fat deep within, or,
    worst, with tissue that is lighter than fat."""


class UniformVoxels:
    """The voxels of an image that lie away from edges, which motion and large voxels blur."""

    def __init__(
        self,
        image: np.ndarray,
        seen: np.ndarray,
        grid: Grid,
        planned: np.ndarray | None,
        settings: ScatterSettings,
        name: str,
    ) -> None:
        """`planned` is a planning CT on the same voxels, as `placed` gives it."""
        relative = image / max(_tissue_level(image[seen]), 1e-9)
        body = _between(relative > 0.5, 1) | _between(relative > 0.5, 2)
        chosen = ndimage.binary_erosion(seen) & _is_flat(relative, settings.steepest)
        if planned is None:
            # Lung is of no known density.
            chosen &= (relative > 0.6) | (~body & (relative < 0.3))
        else:
            chosen &= _is_flat(planned, settings.steepest)
        if (chosen & (relative > 0.6)).sum() < FEWEST_VOXELS:
            raise DataError(
                f"{name}: has too little uniform tissue to estimate scatter from; leave out "
                "--scatter auto"
            )
        self._chosen, self._settings, self._dense = chosen, settings, relative[chosen] > 0.5
        self._target = None if planned is None else planned[chosen]
        is_air = ~self._dense if planned is None else planned[chosen] < AIR
        self._weights = np.where(is_air, settings.air_weight, 1.0)
        # Skin is where tissue meets air that is seen, and not the end of the field of view.
        inside = _between(relative > 0.5, 1) & _between(relative > 0.5, 2) | ~seen
        depths = np.array([ndimage.distance_transform_edt(s, grid.spacing[0]) for s in inside])
        self._shallow = self._dense & (depths[chosen] <= settings.skin_mm)
        self._deep = self._dense & (depths[chosen] > settings.deep_mm)
        if planned is None:
            self._weights[self._deep] = settings.deep_weight

    def fit(
        self,
        image: np.ndarray,
        spread: float,
        slopes: np.ndarray | None = None,
        values: np.ndarray | None = None,
        usual: float = 1.0,
    ) -> Fit:
        """Fits the level of tissue, and a step of any parameters from their `values`.

        The image changes by `slopes` with each, and the last, the hardening, is held near `usual`.
        """
        voxels = image[self._chosen]
        level = _tissue_level(voxels)
        if slopes is None or values is None:
            slopes, values = np.empty((0, *image.shape)), np.empty(0)
        # Each term has no mean in tissue, so that the fit cannot gain by scaling the image.
        slopes = slopes[:, self._chosen]
        gains = slopes[:, self._dense].mean(axis=1) / voxels[self._dense].mean()
        terms = gains[:, None] * voxels - slopes
        starts: list[tuple[float, np.ndarray | None]] = [(level, None)]
        if self._target is None:
            # Most of a patient may be fat; and cupping can make all of one look like one class.
            starts += [(level * SOFT_TISSUE / FAT, None), (level, self._shallow)]
        fits = (self._reweighted(voxels, terms, values, usual, *at, spread) for at in starts)
        weight = self._settings.anatomy_weight * np.average(self._dense, weights=self._weights)
        return min(fits, key=lambda fit: fit.residual + weight * fit.misplaced)

    def _reweighted(
        self,
        voxels: np.ndarray,
        terms: np.ndarray,
        values: np.ndarray,
        usual: float,
        level: float,
        first_fat: np.ndarray | None,
        spread: float,
    ) -> Fit:
        """Reweighted least squares with Geman and McClure's loss, and no parameter below zero."""
        settings, dense, fat = self._settings, self._dense, FAT / SOFT_TISSUE
        voxels, terms, step, scale = voxels / level, terms / level, np.zeros(len(values)), 1.0
        priors = np.zeros(len(values))
        priors[-1:] = settings.prior_weight / usual**2
        penalties = spread**2 * np.diag(np.append(settings.damping + priors, 0))
        pulls, lowest = spread**2 * np.append(priors * (values - usual), 0), np.append(-values, 0)
        for done in range(settings.reweightings):
            now = (voxels - step @ terms) / scale
            is_fat = now < (1 + fat) / 2 if done or first_fat is None else first_fat
            wanted = dense * np.where(is_fat, fat, 1) if self._target is None else self._target
            misses = ((now - wanted) / spread) ** 2
            weights = self._weights / (1 + misses) ** 2
            if not done and first_fat is not None:
                weights = np.where(dense, self._shallow | self._deep, weights)
            design = np.vstack([terms, wanted])
            weighted = design * (weights / weights.sum())
            root = np.linalg.cholesky(weighted @ design.T + penalties).T
            right = np.linalg.solve(root.T, weighted @ voxels - pulls)
            solved = scipy.optimize.nnls(root, right - root @ lowest)[0] + lowest
            step, scale = solved[:-1], max(float(solved[-1]), 1e-3)
        residual = float(np.average(misses / (1 + misses), weights=self._weights))
        fat_share = float(np.average(is_fat[dense], weights=weights[dense]))
        unusual = [
            part.mean() for part in (~is_fat[self._shallow], is_fat[self._deep]) if part.size
        ]
        too_light = float(np.mean(now[dense] < fat - (1 - fat) / 2))
        return Fit(
            step, level * scale, residual, fat_share, float(sum(unusual)) / 2 + 3 * too_light
        )


def placed(
    reference: Image, image: np.ndarray, seen: np.ndarray, grid: Grid, name: str
) -> np.ndarray:
    """Shifts a planning CT onto a coarse image, relative to water; NaN where it has no voxels."""
    if reference.units != "HU":
        raise DataError(f"{reference.source.name}: is in {reference.units}; --reference needs HU")
    mean = Image(reference.voxels.mean(axis=0, dtype=np.float32)[None], reference.grid)
    (hu,) = resample(mean, reference.grid.resized(spacing=grid.spacing)).voxels
    planned, today = (1 - hu / AIR_HU).clip(0), image / max(_tissue_level(image[seen]), 1e-9)
    shift, match = best_shift(planned.clip(0, DENSEST), today.clip(0, DENSEST), seen, LEAST_OVERLAP)
    if match < LEAST_MATCH:
        raise DataError(
            f"{name}: does not look like the anatomy in {reference.source.name} at any shift (they "
            f"correlate at {match:.2f}); check the patient and the axes, or leave out --reference"
        )
    return ndimage.affine_transform(planned, np.ones(3), shift, grid.shape, order=1, cval=np.nan)


def _tissue_level(values: np.ndarray) -> float:
    dense = values[values >= 0.6 * np.quantile(values, 0.95)] if values.size else values
    return float(np.median(dense)) if dense.size else 0.0


def _is_flat(values: np.ndarray, steepest: float) -> np.ndarray:
    return np.abs(np.gradient(values)).max(axis=0) < steepest


def _between(mask: np.ndarray, axis: int) -> np.ndarray:
    """Fills a mask along an axis. Unlike filling holes, that also finds a lung that is cut open."""
    backward = np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
    return np.maximum.accumulate(mask, axis) & backward
