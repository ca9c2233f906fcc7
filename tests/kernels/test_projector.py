"""Line integrals through voxels, against exact ones."""

import numpy as np
import pytest
from cone_beam import PHANTOM, geometry_of, rms

from fourdct import Grid
from fourdct.recon.cone_beam.projectors import Projector
from fourdct.simulate.solids import draw_solids, line_integrals

GRID = Grid((130, 80, 50), (1.5, 2, 2.5), (-90, -83, -60))


@pytest.mark.parametrize("radius", [0, 800])
@pytest.mark.parametrize("orbit", ["half-fan", "wobbling", "tilted"])
def test_views_match_exact_line_integrals(orbit, radius):
    projector = Projector(draw_solids(PHANTOM, GRID), GRID)
    geometry = geometry_of(orbit, radius=radius)
    for view in (0, 15, 37, 70, 101):
        exact = line_integrals(PHANTOM, geometry, view)
        errors = projector.view(geometry, view).T - exact
        assert np.median(np.abs(errors[exact > 1])) < 0.002 * exact.max()
        assert rms(errors) < 0.01 * exact.max()
