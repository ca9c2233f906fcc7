"""The surrogates of a cone-beam fit, and what is expected of them.

They have the roles of `motion.surrogates`. But a slow motion across the axis, seen from a turning
gantry, is much like a still patient of another shape, and a second surrogate with a field of its own
would use that to mend the reference's faults. So it is either the trace; or it is how far the
chest wall departs from the diaphragm, and then its field is the main one's part across the axis.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from fourdct.data import Deformation
from fourdct.motion.optimise.priors import PriorTerms, Spread, SurrogatePrior
from fourdct.motion.surrogates import LAG, MAIN, SECOND, with_surrogate

RATE_S, SLOW_S = 0.1, 2.0
"""Gaussian widths."""
VIEW_SPREAD = 0.03
"""How closely one view fixes the main surrogate."""
BENDS = Spread(4.0)
"""Per second squared."""
CHEST_SHARES = 0.02, 0.15, 1e-4
"""How firmly the second surrogate, its slow part and its bends are held to zero, beside how firmly
a usual view holds it."""
HELD, GAUSSIAN = 1e4, Spread(1, None)


class ViewSurrogates:
    """At some of a scan's views, whose `times` rise. `trace` has a value at each."""

    def __init__(self, times: np.ndarray, trace: np.ndarray | None) -> None:
        self.times, self.trace = times, trace
        self._every = every = sparse.eye_array(len(times), format="csr")
        steps = np.diff(times)
        slopes = sparse.csr_array(sparse.diags_array(1 / steps) @ (every[1:] - every[:-1]))
        self._bends = sparse.diags_array(2 / (steps[1:] + steps[:-1])) @ (slopes[1:] - slopes[:-1])
        self._slow = _gaussian_means(times, np.full(len(times), SLOW_S))
        near = _gaussian_means(times, np.maximum(RATE_S, 0.8 * np.gradient(times)))
        moments = near * times - sparse.diags_array(near @ times) @ near
        self._rate = sparse.csr_array(sparse.diags_array(1 / (moments @ times)) @ moments)

    def cast(self, deformation: Deformation, count: int) -> Deformation:
        """With one surrogate, or with all three in their roles."""
        if count == 1:
            return deformation
        while (role := deformation.surrogates.shape[1]) < count:
            deformation = with_surrogate(deformation, np.zeros(len(self.times)), role)
        surrogates, fields = deformation.surrogates.copy(), deformation.fields.copy()
        lag = self._rate @ surrogates[:, MAIN]
        surrogates[:, LAG] = (lag - lag.mean()) / lag.std()
        if self.trace is None:
            fields[SECOND, :2] = fields[MAIN, :2]
        else:
            surrogates[:, SECOND] = self.trace
        return replace(deformation, surrogates=surrogates, fields=fields)

    def ties(self, deformation: Deformation) -> bool:
        return self.trace is None and len(deformation.fields) > SECOND

    def prior(self, deformation: Deformation, blocks: np.ndarray, widest: Spread) -> SurrogatePrior:
        expected, firmness = PriorTerms(deformation.surrogates.astype(float)), blocks.mean(axis=0)
        unit = np.eye(len(firmness))
        expected.add(self._bends, unit[MAIN], 0, BENDS, 1)
        expected.add(self._every, unit[MAIN], 0, widest, 1)
        if self.ties(deformation):
            usual = (firmness[SECOND, SECOND] / firmness[MAIN, MAIN] + 1e-4) / VIEW_SPREAD**2
            parts = self._every, self._slow, self._bends
            for over, share in zip(parts, CHEST_SHARES, strict=True):
                expected.add(over, unit[SECOND], 0, GAUSSIAN, np.sqrt(share * usual))
        elif self.trace is not None and len(unit) > SECOND:
            expected.add(self._every, unit[SECOND], self.trace, GAUSSIAN, HELD)
        return expected.prior(
            self._rate, firmness[MAIN, MAIN] * VIEW_SPREAD**2, unconstrained=SECOND
        )


def tie_descent(fields: np.ndarray) -> None:
    """What pulls on the tied field, (surrogate, axis, z, y, x), pulls on the main one."""
    fields[MAIN, :2] += fields[SECOND, :2]


def tie_change(coefficients: np.ndarray) -> None:
    """The tied field, in (z, surrogate and axis, y, x), changes as the main one does across z."""
    by_surrogate = coefficients.reshape(len(coefficients), -1, 3, *coefficients.shape[2:])
    by_surrogate[:, SECOND, :2], by_surrogate[:, SECOND, 2] = by_surrogate[:, MAIN, :2], 0


def tie_force(coefficients: np.ndarray) -> None:
    """It has no say of its own in a step."""
    coefficients[:, 3 * SECOND : 3 * SECOND + 3] = 0


def at_times(deformation: Deformation, old: np.ndarray, new: np.ndarray) -> Deformation:
    surrogates = CubicSpline(old, deformation.surrogates, bc_type="natural")(new)
    return replace(deformation, surrogates=surrogates.astype(np.float32))


def _gaussian_means(times: np.ndarray, widths: np.ndarray) -> sparse.csr_array:
    first, last = (np.searchsorted(times, times + side * widths) for side in (-2.6, 2.6))
    rows = np.repeat(np.arange(len(times)), last - first)
    columns = np.concatenate(list(map(np.arange, first, last)))
    weights = np.exp(-0.5 * ((times[columns] - times[rows]) / widths[rows]) ** 2)
    return sparse.csr_array((weights / np.bincount(rows, weights)[rows], (rows, columns)))
