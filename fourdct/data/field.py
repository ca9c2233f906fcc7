"""The displacement between two states of a Motion."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.source import Source


@dataclass(frozen=True, eq=False)
class Field:
    """The tissue that the fixed state has at x lies at x + vectors(x) in the moving state.

    Sampling the moving image there gives the fixed image, as in ITK, plastimatch and DICOM.
    """

    vectors: np.ndarray
    """(axis, z, y, x): mm along L, P and S; float32. Zero where it is not `known`."""
    grid: Grid
    fixed: str
    moving: str
    """The names of the states."""
    jacobian: np.ndarray
    """(z, y, x): the volume in the moving state of a unit of volume in the fixed one."""
    folded: np.ndarray
    """(z, y, x): the Jacobian is at or below zero, or the tissue has several places to go."""
    known: np.ndarray
    """(z, y, x)"""
    source: Source = field(default_factory=Source)
