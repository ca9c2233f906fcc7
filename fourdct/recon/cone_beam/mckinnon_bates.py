"""The prior image whose projections McKinnon-Bates subtracts from the views before gating them.

A plain FDK of a breathing patient holds motion streaks. Projected again, they give back part of
each view's motion, which the gated volumes then lose: a tumour leaves a ghost at its other
positions. So total-variation denoising removes the streaks first. Any anatomy that it also removes
stays in the views, and is gated with the rest.
"""

import math

import numpy as np

from fourdct.data import Grid
from fourdct.kernels.cone_beam.total_variation import denoised, zero_dual
from fourdct.recon.cone_beam.field_of_view import spans_in_view
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.projectors import Projector, whole_scan

_AIR = 0.1
"""Of water's attenuation. Anything fainter is taken for a streak in the air."""
_TOTAL_VARIATION_WEIGHT_MM = 0.12
"""Times water's attenuation. A streak goes if its contrast times its width is under twice this."""
_STEPS, _PLANES = 20, 8


def prior_image(views: FilteredViews, grid: Grid) -> Projector:
    """Reconstructs all the views, also past the cone along z, where the outer rows' rays go."""
    spans = spans_in_view(views.panel, views.orbit, grid, beyond=(0, math.inf))
    volume = whole_scan(views, grid, spans, "prior image")
    volume[volume < _AIR * views.water] = 0
    in_plane = np.array([0, *(1 / np.take(grid.spacing, [1, 0]))], np.float32)
    weight = _TOTAL_VARIATION_WEIGHT_MM * views.water
    for first in range(0, len(volume), _PLANES):
        part = volume[first : first + _PLANES]
        part[:] = denoised(
            part, in_plane, np.full_like(part, weight), _STEPS, zero_dual(part.shape)
        )
    return Projector(volume, grid)
