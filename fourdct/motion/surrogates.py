"""The surrogates that are fitted, and what each stands for.

In order: the main breathing motion, which is the diaphragm's; a second way of breathing, such as
with the chest; the rate of the first, which lets parts of the lung lag; and whatever else moves
from frame to frame, which is mostly the heart.
"""

from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Signal, Timeline
from fourdct.motion.rate import rate_matrix

MAIN, SECOND, LAG, LEFTOVER = range(4)
RATE_STEP_S = 0.2
LEAST_FRAMES = (2, 4, 6, 8)
"""At a couch position, for each surrogate to be fitted."""
EXTRA_STIFFNESS = np.array([[0.003, 0.003, 0.003], [0.05, 0.05, 2], [2, 2, 0.3], [3, 3, 3]])
"""(surrogate, axis). The lesser fields are smoother, which also keeps the main motion out of them."""


def surrogate_count(timeline: Timeline) -> int:
    frames = np.median(np.diff(timeline.slabs[:, 2:]))
    count = int(np.searchsorted(LEAST_FRAMES, frames, side="right"))
    # Slice by slice, a leftover surrogate would only follow the noise.
    return min(max(count, 1), LEFTOVER if timeline.helical else count)


def signal_and_rate(signal: Signal, times: np.ndarray) -> np.ndarray:
    """(moment, 2): the surrogates of a model that a trace drives."""
    rate = signal.at(times + RATE_STEP_S) - signal.at(times - RATE_STEP_S)
    return np.column_stack([signal.at(times), rate])


def whitened(surrogates: np.ndarray) -> np.ndarray:
    """Mixed so that they have no mean, no correlation and a unit variance."""
    scatter = np.atleast_2d(np.cov(surrogates.T)) + 1e-9 * np.eye(surrogates.shape[1])
    return (surrogates - surrogates.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(scatter)).T


def with_surrogate(deformation: Deformation, surrogate: np.ndarray, role: int) -> Deformation:
    """One more surrogate, whose field is zero."""
    fields, density = (
        np.insert(v, role, 0, axis=0) for v in (deformation.fields, deformation.density)
    )
    surrogates = np.insert(deformation.surrogates, role, surrogate, axis=1)
    return Deformation(surrogates, fields, density, deformation.control_grid)


def regauged(deformation: Deformation, centre: np.ndarray, scale: np.ndarray) -> Deformation:
    """The same motion about the state `centre`, with surrogates s' such that s - centre = scale s'."""
    surrogates = (deformation.surrogates - centre) @ np.linalg.inv(scale).T
    fields = np.einsum("kl,k...->l...", scale.astype(np.float32), deformation.fields)
    density = scale.T @ deformation.density
    return Deformation(
        surrogates.astype(np.float32), fields, density.astype(np.float32), deformation.control_grid
    )


def visibility(deformation: Deformation, timeline: Timeline) -> np.ndarray:
    """(position): how much it moves along z with the main surrogate, from 0.05 to 1."""
    moving = np.sqrt((deformation.fields[MAIN, 2] ** 2).mean(axis=(1, 2))) + 1e-9
    share = timeline.positions[:, :2].mean(axis=1) / timeline.positions[-1, 1]
    seen = np.interp(1 + share * (len(moving) - 3), np.arange(len(moving)), moving)
    return (seen / np.quantile(seen, 0.6)).clip(0.05, 1)


def usual_scatter(surrogates: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The covariance within a couch position, little swayed by the odd sigh."""
    parts = np.array(
        [
            np.atleast_2d(np.cov(surrogates[visit].T, bias=True))
            for visit in timeline.moments_by_position
        ]
    )
    floor = np.diag(1e-4 * parts.mean(axis=0).diagonal() + 1e-12)
    scatter = parts.mean(axis=0) + floor
    for _ in range(8):
        excess = np.einsum("kl,pkl->p", np.linalg.inv(scatter), parts) / (1.5 * len(scatter))
        scatter = (parts / np.maximum(excess, 1)[:, None, None]).mean(axis=0) + floor
    return scatter


class FreeSurrogates:
    """Keeps fitted surrogates in their roles. `fixed` says that the reference is given."""

    def __init__(
        self,
        timeline: Timeline,
        spacing: float,
        trace: np.ndarray | None,
        fixed: bool = False,
    ) -> None:
        self.fixed = fixed
        self.timeline, self.spacing, self.rate = timeline, spacing, rate_matrix(timeline)
        self.trace = None if trace is None else (trace - trace.mean()) / trace.std()

    def normalised(self, deformation: Deformation) -> Deformation:
        """Unit surrogates about their mean; the first moves the most tissue, and rises on inhaling."""
        surrogates = deformation.surrogates.astype(float)
        breathing = slice(0, LAG)
        scale = np.diag(surrogates.std(axis=0) + 1e-9)
        axes = np.linalg.cholesky(usual_scatter(surrogates[:, breathing], self.timeline))
        fields = deformation.fields[breathing, 2].reshape(len(axes), 1, -1)
        if fields.any():
            turn = np.linalg.eigh(
                axes.T @ np.einsum("kai,lai->kl", fields, fields, dtype=float) @ axes
            )[1][:, ::-1]
            turn *= np.where(turn.diagonal() < 0, -1, 1)
            axes = axes @ turn
        scale[breathing, breathing] = axes
        deformation = regauged(deformation, surrogates.mean(axis=0), scale)
        if len(scale) <= LAG:
            return deformation
        surrogates, lag = deformation.surrogates.copy(), self.rate @ deformation.surrogates[:, MAIN]
        surrogates[:, LAG] = (lag - lag.mean()) / (lag.std() or 1)
        return replace(deformation, surrogates=surrogates)
