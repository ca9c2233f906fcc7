"""Slices from a tilted gantry, or along oblique axes.

They are stacked as if they were straight, and the stack is then placed where they really lie.
"""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data import Grid
from fourdct.io.dicom.slices import Slice
from fourdct.io.volumes.orientation import STRAIGHT_COSINE, Orientation, Placement

OFF_LINE_MM = 0.12
"""Twice the rounding of positions that are stored to 0.1 mm."""


@dataclass(frozen=True, eq=False)
class Tilt:
    cosines: np.ndarray
    """(2, xyz): along a row, and down a column."""
    line: np.ndarray
    """(2, xy): the slices' corners are at line[0] * z + line[1]."""

    @staticmethod
    def of(slices: list[Slice]) -> "Tilt | None":
        """None if the slices are straight, or share no one tilt."""
        cosines = np.array([one.cosines for one in slices])
        corners = np.array([one.position for one in slices])
        if np.ptp(cosines, axis=0).max() > 2 * STRAIGHT_COSINE:
            return None
        drifts = np.ptp(corners[:, :2], axis=0).max() > OFF_LINE_MM
        if not drifts and Orientation.nearest(np.reshape([*cosines[0], 0, 0, 1], (3, 3))):
            return None
        heights = np.column_stack([corners[:, 2] * drifts, np.ones(len(slices))])
        line = np.linalg.lstsq(heights, corners[:, :2])[0]
        on_line = abs(heights @ line - corners[:, :2]).max() <= OFF_LINE_MM
        axes = cosines[0].reshape(2, 3)
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        return Tilt(axes / lengths, line) if on_line and lengths.all() else None

    @property
    def directions(self) -> np.ndarray:
        """(axis, xyz), with the third from slice to slice, per mm of z."""
        return np.vstack([self.cosines, [*self.line[0], 1]])

    @staticmethod
    def removed(one: Slice) -> Slice:
        return replace(one, position=(0.0, 0.0, one.z), cosines=(1.0, 0.0, 0.0, 0.0, 1.0, 0.0))

    def placed(self, grid: Grid) -> Placement:
        """Where the voxels lie, given the grid of the slices with the tilt `removed`."""
        origin = np.array([*(self.line[0] * grid.origin[2] + self.line[1]), grid.origin[2]])
        return Placement(grid.size, self.directions * np.array(grid.spacing)[:, None], origin)
