"""The part of a phantom that moves.

Most of a phantom is alike all along z, so no slice tells that it is still. A smooth field would
carry the rod's motion out to any small marker, which would in turn hold the rod back.
"""

from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Grid
from fourdct.motion.slices.settings import RigidSettings
from fourdct.motion.stack import Stack


def moving_part(stack: Stack, settings: RigidSettings) -> Stack:
    """The rows and columns near the pixels that change from frame to frame."""
    coarse = stack.near(8)
    change = np.max([coarse.frames_at(z).std(axis=0) for z in range(len(coarse.table))], axis=0)
    y, x = np.nonzero(change > max(settings.least_change * np.median(change), 0.05 * change.max()))
    if not len(x):
        return stack
    box = stack.grid.box.copy()
    for axis, seen in enumerate((x, y)):
        ends = coarse.grid.centres(axis)[[seen.min(), seen.max()]]
        box[axis] = ends + settings.margin_mm * np.array([-1, 1])
    return stack.part(stack.grid.within(box))


def still_around(deformation: Deformation, whole: Grid) -> Deformation:
    """The same motion, on control points that cover `whole`. The new ones do not move."""
    points = deformation.control_grid
    spacing = np.array(points.spacing)
    covered = np.array([points.centres(axis)[[1, -2]] for axis in range(3)])
    extra = np.ceil((whole.box - covered) * [-1, 1] / spacing[:, None]).clip(0).astype(int)
    extra[2] = 0
    size, origin = points.size + extra.sum(axis=1), points.origin - extra[:, 0] * spacing
    fields = np.pad(deformation.fields, [(0, 0), (0, 0), *extra[::-1]])
    return replace(
        deformation, fields=fields, control_grid=Grid(tuple(size), points.spacing, tuple(origin))
    )
