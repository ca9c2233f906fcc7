"""Continuing the rows of a patient who is wider than the detector."""

import numpy as np

from fourdct.kernels.rows import extend_rows

_TRUNCATED_MM = 5.0
"""A view is truncated if this much water lies before its edge."""
_SLOPE_MM = 12.0


def is_cut(first: np.ndarray, last: np.ndarray, water: float) -> np.ndarray:
    """Says whether a view is truncated at each edge, from the line integrals there."""
    return np.array([first.max(), last.max()]) > _TRUNCATED_MM * water


def extend_sheet(sheet: np.ndarray, before: int, after: int, pixel: float, water: float) -> None:
    """Fills so many columns at each end of (column, row). They are `pixel` mm wide at the axis."""
    columns = len(sheet) - before - after
    inset = min(max(round(_SLOPE_MM / pixel), 1), columns // 2)
    for edge, outward, count in ((before, -1, before), (before + columns - 1, 1, after)):
        if count:
            extend_rows(sheet, edge, outward, count, inset, water * pixel)
