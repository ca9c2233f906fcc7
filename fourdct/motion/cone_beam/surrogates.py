"""The surrogates of a cone-beam fit, and their prior.

They have the roles of `motion.surrogates`. But a slow motion across the axis, seen from a turning
gantry, is much like a still patient of another shape, and a free second surrogate with a field of
its own would use that to mend the reference's faults. So the second surrogate is either the trace,
or it is how far the chest wall departs from the diaphragm, and then its field is tied to the main
one (`joint_step.py`).
"""

from dataclasses import replace

import numpy as np
import scipy
from scipy import sparse

from fourdct.data import Deformation
from fourdct.motion.cone_beam.settings import SurrogateSettings
from fourdct.motion.optimise.priors import PriorTerms, StudentT, SurrogatePrior
from fourdct.motion.surrogates import LEFTOVER, MAIN, RATE, SECOND, with_surrogate

_GAUSSIAN = StudentT(1, None)


class ViewSurrogates:
    """The surrogates at some of a scan's views. `times` rise, and `trace` has a value at each."""

    def __init__(
        self, times: np.ndarray, trace: np.ndarray | None, settings: SurrogateSettings
    ) -> None:
        self._trace, self._settings = trace, settings
        self._identity = eye = sparse.eye_array(len(times), format="csr")
        steps = np.diff(times)
        slopes = sparse.csr_array(sparse.diags_array(1 / steps) @ (eye[1:] - eye[:-1]))
        spans = steps[1:] + steps[:-1]
        self._acceleration = sparse.diags_array(2 / spans) @ (slopes[1:] - slopes[:-1])
        self._slow_part = _gaussian_means(times, np.full(len(times), settings.slow_s))
        # The rate is the slope of a straight line that is fitted to the nearby views.
        widths = np.maximum(settings.rate_s, settings.rate_views * np.gradient(times))
        near = _gaussian_means(times, widths)
        moments = near * times - sparse.diags_array(near @ times) @ near
        self._rate = sparse.csr_array(sparse.diags_array(1 / (moments @ times)) @ moments)

    def with_all_roles(self, deformation: Deformation) -> Deformation:
        """Adds the second surrogate and the lag if need be, and sets those that are not free."""
        while (role := len(deformation.fields)) <= RATE:
            deformation = with_surrogate(deformation, np.zeros(len(deformation.surrogates)), role)
        surrogates = deformation.surrogates.copy()
        lag = self._rate @ surrogates[:, MAIN]
        surrogates[:, RATE] = (lag - lag.mean()) / (lag.std() or 1)
        if self._trace is not None:
            surrogates[:, SECOND] = self._trace
        return replace(deformation, surrogates=surrogates)

    def prior(self, deformation: Deformation, blocks: np.ndarray) -> SurrogatePrior:
        """Builds the prior, weighted against the data term's J'J (view, surrogate, surrogate)."""
        settings, terms = self._settings, PriorTerms(deformation.surrogates.astype(float))
        hessian, view_variance = blocks.mean(axis=0), settings.view_spread**2
        unit = np.eye(len(hessian))
        terms.add(self._acceleration, unit[MAIN], 0, settings.acceleration, 1)
        terms.add(self._identity, unit[MAIN], 0, settings.value_prior, 1)
        if len(unit) > SECOND and self._trace is not None:
            terms.add(self._identity, unit[SECOND], self._trace, _GAUSSIAN, settings.trace_weight)
        elif len(unit) > SECOND:
            usual = (hessian[SECOND, SECOND] / hessian[MAIN, MAIN] + 1e-4) / view_variance
            parts = self._identity, self._slow_part, self._acceleration
            for part, weight in zip(parts, settings.chest_weights, strict=True):
                terms.add(part, unit[SECOND], 0, _GAUSSIAN, np.sqrt(weight * usual))
        if len(unit) > LEFTOVER:
            beat = deformation.surrogates[:, LEFTOVER]
            terms.add(self._identity, unit[LEFTOVER], beat, _GAUSSIAN, settings.trace_weight)
        return terms.prior(self._rate, hessian[MAIN, MAIN] * view_variance, unconstrained=SECOND)


def at_times(deformation: Deformation, old: np.ndarray, new: np.ndarray) -> Deformation:
    surrogates = scipy.interpolate.CubicSpline(old, deformation.surrogates, bc_type="natural")(new)
    return replace(deformation, surrogates=surrogates.astype(np.float32))


def _gaussian_means(times: np.ndarray, widths: np.ndarray) -> sparse.csr_array:
    first, last = (np.searchsorted(times, times + side * widths) for side in (-2.6, 2.6))
    rows = np.repeat(np.arange(len(times)), last - first)
    columns = np.concatenate(list(map(np.arange, first, last)))
    weights = np.exp(-0.5 * ((times[columns] - times[rows]) / widths[rows]) ** 2)
    return sparse.csr_array((weights / np.bincount(rows, weights)[rows], (rows, columns)))
