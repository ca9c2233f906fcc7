"""Lung density that follows volume: a smooth profile along z for each surrogate."""

from dataclasses import replace

import numpy as np

from fourdct.data import Deformation
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.spline import basis

SMOOTH_MM, STIFFNESS, SHRINKAGE = 20.0, 0.3, 0.01


def fit_density(level: SliceDataTerm, deformation: Deformation) -> Deformation:
    """The least-squares update for the residual that `level` last measured."""
    count, control_grid = deformation.density.shape
    weight, pull = level.totals(3), level.totals(4)
    along_z = basis(deformation.control_grid, 2, level.centres[2]).toarray()
    matrix, target = np.zeros((count * control_grid,) * 2), np.zeros(count * control_grid)
    for layer, row in enumerate(along_z[: level.slab_layers]):
        entries = level.entries_of(layer)
        states = deformation.surrogates[level.moment_of[entries]].astype(float)
        # What all the frames of a position share goes into the reference instead.
        swings = states if level.fixed else states - states.mean(axis=0)
        matrix += np.kron(swings.T @ (weight[entries, None] * swings), np.outer(row, row))
        target += np.kron(swings.T @ pull[entries], row)
    steps = np.diff(np.eye(control_grid), axis=0) * SMOOTH_MM / deformation.control_grid.spacing[2]
    penalty = np.kron(np.eye(count), steps.T @ steps + SHRINKAGE * np.eye(control_grid))
    penalty *= STIFFNESS * weight.sum() / control_grid + 1e-9
    change = np.linalg.solve(matrix + penalty, target - penalty @ deformation.density.ravel())
    return replace(
        deformation,
        density=(deformation.density + change.reshape(count, control_grid)).astype(np.float32),
    )
