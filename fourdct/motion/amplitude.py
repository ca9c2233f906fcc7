"""Breathing amplitude: one number for a state, which rises on inhaling."""

from dataclasses import dataclass

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.motion.spline import displacement


@dataclass(frozen=True, eq=False)
class PrincipalMode:
    """The first principal component of how some places move over a set of states."""

    mode: np.ndarray
    """(surrogate): the change of state along it, towards inhale, at any scale."""
    gram: np.ndarray
    """(surrogate, surrogate): the mean products of the fields over the places."""

    @classmethod
    def of(cls, states: np.ndarray, fields: np.ndarray, inhale: np.ndarray) -> "PrincipalMode":
        """`fields` is (surrogate, axis, place) in mm. `inhale` broadcasts to (axis, place), and is
        roughly the way that they point on inhaling."""
        gram = np.einsum("kai,lai->kl", fields, fields, dtype=float) / fields.shape[2]
        covariance = np.atleast_2d(np.cov((states - states.mean(axis=0)).T, bias=len(states) < 2))
        power, modes = np.linalg.eig(covariance @ gram)
        mode = modes[:, power.real.argmax()].real
        # Places that hardly move must not outvote a small part that moves far.
        shape = np.tensordot(mode, fields, 1)
        agreement = (shape * inhale * np.linalg.norm(shape, axis=0)).sum()
        return cls(mode if agreement >= 0 else -mode, gram)

    def amplitude(self, states: np.ndarray) -> np.ndarray:
        """(state): the RMS displacement of the places along the mode, in mm."""
        return states @ self.gram @ self.mode / (np.sqrt(self.mode @ self.gram @ self.mode) or 1)


def body_amplitude(deformation: Deformation, grid: Grid, tissue: np.ndarray) -> np.ndarray:
    """(moment): the amplitude of all the `tissue` (z, y, x), in mm about its mean."""
    states = deformation.surrogates
    if not (deformation.fields.any() and tissue.any() and np.ptp(states, axis=0).any()):
        return np.zeros(len(states))
    units = np.eye(states.shape[1])
    fields = np.array([displacement(deformation, unit, grid)[:, tissue] for unit in units], float)
    # On inhaling, the body swells and the organs sink, so the way back leads inward and upward.
    _, y, x = np.nonzero(tissue)
    inhale = np.array([-np.sign(x - x.mean()), -np.sign(y - y.mean()), np.ones(len(x))])
    return PrincipalMode.of(states, fields, inhale).amplitude(states - states.mean(axis=0))
