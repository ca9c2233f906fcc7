"""The backprojection kernel on random views, against SciPy's interpolation."""

import numpy as np
import pytest
from scipy import ndimage

from fourdct.kernels.cone_beam.backproject import backproject_tile
from fourdct.kernels.cone_beam.backproject_packed import pack_view, packed_room
from fourdct.kernels.lanes import aligned_zeros

COLUMNS, ROWS = 40, 150
NY, NX, NZ = 7, 10, 48


def random_view(rng):
    views = aligned_zeros((1, COLUMNS, 176))
    views[..., :ROWS] = rng.uniform(-1, 1, (COLUMNS, ROWS))
    return views


@pytest.mark.parametrize("packing", [True, False])
@pytest.mark.parametrize("step", [0.03, 0.7, 1, 1.97, 2, 2.03, 3.1, 3.97, 4, 4.2, -1.5])
def test_any_rows_a_voxel_also_beyond_the_views_edges(step, packing):
    rng = np.random.default_rng(round(abs(100 * step)))
    for bottom, lean in [(0, 0), (-70, 0.003), (-20.4, 0.003), (9.99, -0.003), (110.5, 0.003)]:
        views, packed = random_view(rng), packed_room(1, COLUMNS, ROWS)
        units = np.float32([pack_view(views[0], ROWS, packed[0]) if packing else 0])
        matrix = np.float32([[4.3, 1.1, 0, -2], [0, 0, step, bottom], [lean, -lean, 0, 1]])
        spans = np.sort(rng.integers(0, NZ + 1, (NY, NX, 2), np.int32))
        sums = aligned_zeros((NY, NX, NZ))
        known = views, ROWS, matrix[None], np.float32([0.5]), spans
        backproject_tile(*known, sums, packed, units, (0, 0))

        y, x, z = np.indices(sums.shape)
        column, row, depth = np.tensordot(matrix, [x, y, z, 1 + 0 * z], 1)
        places = column / depth, row / depth
        exact = ndimage.map_coordinates(views[0, :, :ROWS], places, order=1, mode="nearest")
        wanted = (spans[..., :1] <= z) & (z < spans[..., 1:])
        np.testing.assert_allclose(sums[wanted], (0.5 * exact / depth**2)[wanted], atol=3e-4)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_rounding_hides_no_value_that_is_not_finite(value):
    (view,) = random_view(np.random.default_rng(0))
    view[17, ROWS - 1] = value
    assert pack_view(view, ROWS, packed_room(1, COLUMNS, ROWS)[0]) == 0
