"""Lung density that follows volume: a smooth profile along z for each time course."""

from dataclasses import replace

import numpy as np

from fourdct.data import Deformation
from fourdct.motion.slices.data_term import Level
from fourdct.motion.spline import basis

SMOOTH_MM, STIFFNESS, SHRINKAGE = 20.0, 0.3, 0.01


def fit_density(level: Level, deformation: Deformation) -> Deformation:
    """The least-squares update for the residual that `level` last measured."""
    count, knots = deformation.density.shape
    weight, pull = level.totals(3), level.totals(4)
    along_z = basis(deformation.knots, 2, level.centres[2]).toarray()
    matrix, target = np.zeros((count * knots,) * 2), np.zeros(count * knots)
    for layer, row in enumerate(along_z[: level.slab_layers]):
        entries = level.entries_of(layer)
        states = deformation.courses[level.moment_of[entries]].astype(float)
        # What all the frames of a position share goes into the reference instead.
        swings = states if level.fixed else states - states.mean(axis=0)
        matrix += np.kron(swings.T @ (weight[entries, None] * swings), np.outer(row, row))
        target += np.kron(swings.T @ pull[entries], row)
    steps = np.diff(np.eye(knots), axis=0) * SMOOTH_MM / deformation.knots.spacing[2]
    penalty = np.kron(np.eye(count), steps.T @ steps + SHRINKAGE * np.eye(knots))
    penalty *= STIFFNESS * weight.sum() / knots + 1e-9
    change = np.linalg.solve(matrix + penalty, target - penalty @ deformation.density.ravel())
    return replace(
        deformation, density=(deformation.density + change.reshape(count, knots)).astype(np.float32)
    )
