"""Surrogates: the signals over time that scale a motion model's fields (Huang 2024, eq. 3).

Fitted surrogates have fixed roles. MAIN is the diaphragm's motion; SECOND another way of breathing,
such as with the chest; RATE the rate of MAIN, which gives hysteresis; and LEFTOVER whatever else
moves from frame to frame, which is mostly the heart.
"""

import numpy as np
import scipy
from scipy import sparse

from fourdct.data import Deformation, Signal, Timeline

MAIN, SECOND, RATE, LEFTOVER = range(4)
RATE_STEP_S = 0.2
"""A trace's rate is its central difference over twice this, which evens out its noise."""
LONGEST_STEP = 2.5
"""In usual steps between frames. After a longer pause, no derivative is taken across it."""


def signal_and_rate(signal: Signal, times: np.ndarray) -> np.ndarray:
    """(moment, 2): the surrogates of a model that a trace drives."""
    rate = signal.at(times + RATE_STEP_S) - signal.at(times - RATE_STEP_S)
    return np.column_stack([signal.at(times), rate])


def whitened(surrogates: np.ndarray) -> np.ndarray:
    """The surrogates, mixed so that they have no mean, no correlation and a unit variance."""
    covariance = np.atleast_2d(np.cov(surrogates.T)) + 1e-9 * np.eye(surrogates.shape[1])
    return (surrogates - surrogates.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(covariance)).T


def with_surrogate(deformation: Deformation, values: np.ndarray, role: int) -> Deformation:
    """The same motion with one more surrogate, whose field is zero."""
    fields, density = (
        np.insert(v, role, 0, axis=0) for v in (deformation.fields, deformation.density)
    )
    surrogates = np.insert(deformation.surrogates, role, values, axis=1)
    return Deformation(surrogates, fields, density, deformation.control_grid)


def reparametrised(deformation: Deformation, centre: np.ndarray, scale: np.ndarray) -> Deformation:
    """The same motion with the state `centre` as its reference.

    The new surrogates s' are such that s - centre = scale s'.
    """
    surrogates = ((deformation.surrogates - centre) @ np.linalg.inv(scale).T).astype(np.float32)
    fields = np.einsum("kl,k...->l...", scale.astype(np.float32), deformation.fields)
    density = (scale.T @ deformation.density).astype(np.float32)
    return Deformation(surrogates, fields, density, deformation.control_grid)


def derivative_matrix(timeline: Timeline) -> sparse.csr_array:
    """(moment, moment): gives a surrogate's rate within each couch position, at any scale."""
    blocks = []
    for moments in timeline.moments_by_position:
        count = moments.stop - moments.start
        if timeline.phases is not None:
            phases, eye = timeline.phases[moments], np.eye(count)
            spans = np.maximum((np.roll(phases, -1) - np.roll(phases, 1)) % 100, 1)
            blocks.append((np.roll(eye, 1, 1) - np.roll(eye, -1, 1)) / spans[:, None])
        elif timeline.times is not None and (np.diff(timeline.times[moments]) > 0).all():
            blocks += [_spline_slopes(run) for run in _split_at_pauses(timeline.times[moments])]
        else:
            blocks.append(_spline_slopes(np.arange(count)))
    return sparse.csr_array(sparse.block_diag(blocks))


def _split_at_pauses(times: np.ndarray) -> list[np.ndarray]:
    if not len(steps := np.diff(times)):
        return [times]
    return np.split(times, 1 + np.flatnonzero(steps > LONGEST_STEP * np.median(steps)))


def _spline_slopes(times: np.ndarray) -> sparse.csr_array:
    if len(times) < 2:
        return sparse.csr_array((1, 1))
    slopes = scipy.interpolate.CubicSpline(times, np.eye(len(times)), bc_type="natural")(times, 1)
    return sparse.csr_array(np.where(np.abs(slopes) > 1e-5 * np.abs(slopes).max(), slopes, 0))
