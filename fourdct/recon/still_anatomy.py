"""The image that McKinnon-Bates takes away from the views before it gates them.

A plain FDK of a breathing patient holds motion streaks. Projected again, they give back part of
each view's motion, which the gated volumes then lose: a tumour leaves a ghost at its other
positions. So the streaks are flattened first. Whatever else is lost here is gated with the rest.
"""

import math

import numpy as np

from fourdct.data import Grid
from fourdct.recon.field import spans_in_view
from fourdct.recon.filtered import FilteredViews
from fourdct.recon.projectors import Projector, whole_scan
from fourdct.recon.threads import in_threads

_AIR = 0.1
"""Of water's attenuation. Anything fainter is taken for a streak in the air."""
_FLATTENING_MM = 0.12
"""Times water: a streak goes if its contrast times its width is under twice this."""
_STEPS = 20


def still_anatomy(views: FilteredViews, grid: Grid) -> Projector:
    """From all the views. It runs past the cone along z, where the outer rows' rays go too."""
    spans = spans_in_view(views.panel, views.orbit, grid, beyond=(0, math.inf))
    volume = whole_scan(views, grid, spans, "still image")
    weight = _FLATTENING_MM * views.water / min(grid.spacing[:2])

    def mend(plane: np.ndarray) -> None:
        plane[plane < _AIR * views.water] = 0
        plane[:] = _flattened(plane, weight)

    in_threads(mend, volume)
    return Projector(volume, grid)


def _flattened(plane: np.ndarray, weight: float) -> np.ndarray:
    """Near the least of |result - plane|^2 / 2 + weight * total variation, by projected gradient
    steps on its dual (Chambolle, J Math Imaging Vis 20:89, 2004). Edges stay sharp."""
    rows, columns = plane.shape
    down, right = np.zeros((2, rows + 1, columns + 1), np.float32)
    result = plane
    for _ in range(_STEPS):
        down[1:-1, 1:] += (result[1:] - result[:-1]) / 4
        right[1:, 1:-1] += (result[:, 1:] - result[:, :-1]) / 4
        shrink = weight / np.sqrt(np.maximum(down * down + right * right, weight * weight))
        down *= shrink
        right *= shrink
        result = plane + (down[1:, 1:] - down[:-1, 1:]) + (right[1:, 1:] - right[1:, :-1])
    return result
