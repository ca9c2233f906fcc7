"""From the reference to a state: the opposite way to a Deformation's."""

import numpy as np

from fourdct.data import Grid
from fourdct.motion.spline import displacement_at

_MOST_STEPS, _CLOSE_MM = 100, 1e-3
LOST_MM = 0.1
"""A place that is missed by more has no inverse."""


def inverse_at(
    field: np.ndarray, control_grid: Grid, places: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solves x + field(x) = place by Newton's method, with steps halved until they help.

    Returns x and what it misses by. All are (place, xyz).
    """

    def misses(x: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        return x + displacement_at(field, control_grid, x) - places[which]

    found, paces = start.astype(float), np.ones((len(places), 1))
    missed = misses(found, slice(None))
    for _ in range(_MOST_STEPS):
        if not len(busy := np.flatnonzero(np.abs(missed).max(axis=1) >= _CLOSE_MM)):
            break
        x, miss, pace = found[busy], missed[busy], paces[busy]
        slopes = np.stack([(misses(x + 0.05 * unit, busy) - miss) / 0.05 for unit in np.eye(3)], -1)
        # Where the field folds, its slopes lead astray.
        slopes[np.linalg.det(slopes) < 0.1] = np.eye(3)
        trial = x - pace * np.linalg.solve(slopes, miss[..., None])[..., 0]
        left = misses(trial, busy)
        better = ((left**2).sum(axis=1) < (miss**2).sum(axis=1))[:, None] | (pace < 0.1)
        found[busy], missed[busy] = np.where(better, trial, x), np.where(better, left, miss)
        paces[busy] = np.where(better, 1, pace / 2)
    return found, missed
