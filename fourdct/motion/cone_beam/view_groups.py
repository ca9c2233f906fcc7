"""Groups of views whose states are so alike that they can share one warp of the reference."""

import numpy as np

from fourdct.data import Deformation, Grid

_FARTHEST = 2.5
"""No view may lie so many times the spread from its group's mean, however large the group."""
_SLACK = 1.25
"""Groups are kept until they are this much wider than allowed. Each regrouping changes the
objective a little, which L-BFGS would take for curvature."""


def state_places(deformation: Deformation, grid: Grid) -> np.ndarray:
    """(view, surrogate): coordinates in which a distance is how far tissue moves, in voxels."""
    spacing = np.reshape(grid.spacing, (3, 1))
    fields = deformation.fields.reshape(len(deformation.fields), 3, -1) / spacing
    states = deformation.surrogates - deformation.surrogates.mean(axis=0, dtype=float)
    travel = np.einsum("kap,kap,k->p", fields, fields, states.var(axis=0))
    # What moves most counts, however small a part of the patient it is.
    weights = travel**2 / ((travel**2).sum() or 1)
    power, modes = np.linalg.eigh(np.einsum("kap,lap->kl", fields * weights, fields))
    return states @ modes * np.sqrt(power.clip(0))


def grouped(places: np.ndarray, spread: float, before: np.ndarray | None) -> np.ndarray:
    """(view): its group. No group's RMS distance from its mean is above `spread`.

    The groups from `before` are kept if they will nearly do.
    """
    if before is not None and _spreads(places, before).max() <= _SLACK * spread:
        return before
    labels = np.zeros(len(places), np.int64)
    while (spreads := _spreads(places, labels)).max() > spread:
        members = np.flatnonzero(labels == spreads.argmax())
        offsets = places[members] - places[members].mean(axis=0)
        along = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
        if not 0 < (along > 0).sum() < len(along):
            break
        labels[members[along > 0]] = len(spreads)
    return labels


def group_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.transpose([np.bincount(labels, v) for v in values.T] / np.bincount(labels))


def _spreads(places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    squares = np.square(places - group_means(places, labels)[labels]).sum(axis=1)
    variances = np.bincount(labels, squares) / np.bincount(labels)
    np.maximum.at(variances, labels, squares / _FARTHEST**2)
    return np.sqrt(variances)
