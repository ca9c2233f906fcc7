"""The moments that a motion model fails to explain, which then count for less."""

from dataclasses import dataclass

import numpy as np

from fourdct.data import Motion, Timeline
from fourdct.motion.settings import recorded_settings


@dataclass(frozen=True)
class OutlierSettings:
    threshold: float = 1.8
    """In medians of the moments' residuals. Usual breaths stay below it, even at the diaphragm."""
    least_median_hu: float = 2.0
    """So that a scan without noise has no outliers."""
    falloff: float = 4
    least_weight: float = 0.01
    """Beyond the threshold a weight falls by that power of the residual, down to this."""

    def __post_init__(self) -> None:
        if min(self.threshold, self.least_median_hu) <= 0:
            raise ValueError("an outlier's threshold must be above zero")

    def excess(self, residuals: np.ndarray) -> np.ndarray:
        """(moment): above 1 for an outlier."""
        return residuals / max(float(np.median(residuals)), self.least_median_hu) / self.threshold


def frame_weights(
    residuals: np.ndarray, settings: OutlierSettings, timeline: Timeline | None = None
) -> np.ndarray:
    """(moment): how much its slices, or its view, count towards the reference.

    With a `timeline`, a frame is no outlier if the other frames of its slices fit as badly: the
    anatomy there is then hard to model, and nothing better is known of it.
    """
    excess = settings.excess(residuals)
    if timeline is not None:
        usual = np.zeros(len(excess))
        for _, _, first, last in timeline.slabs:
            usual[first:last] = np.maximum(usual[first:last], np.median(excess[first:last]))
        excess = excess / np.maximum(usual * settings.threshold, 1)
    weights = np.maximum(excess, 1) ** -settings.falloff
    return weights.clip(settings.least_weight).astype(np.float32)


def fitted_weights(motion: Motion, timeline: Timeline | None = None) -> np.ndarray:
    """The `frame_weights` at which a fit ended."""
    return frame_weights(motion.residuals, _settings(motion), timeline)


def unexplained_moments(motion: Motion) -> np.ndarray:
    """(moment): whether it is an outlier, or has a slice that failed to register."""
    if found := motion.registration:
        return np.isin(np.arange(motion.timeline.count), found.moments[found.failed])
    return _settings(motion).excess(motion.residuals)[: motion.timeline.count] > 1


def _settings(motion: Motion) -> OutlierSettings:
    return recorded_settings(motion, "outliers", OutlierSettings())
