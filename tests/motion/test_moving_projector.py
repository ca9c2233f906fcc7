"""The projector of a moving reference, its adjoint and its gradients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from fourdct.data import Deformation, Grid
from fourdct.data.projections import circular_geometry
from fourdct.motion.cone_beam.projector import MovingProjector
from fourdct.motion.cone_beam.view_groups import group_means, grouped, state_places
from fourdct.motion.spline import control_grid_over, displacement_at

GRID = Grid((44, 36, 48), (3, 3, 2), (-60, -55, -45))


def setting(seed):
    rng = np.random.default_rng(seed)
    size, offset = (int(rng.integers(30, 60)), int(rng.integers(20, 40))), rng.uniform(-40, 40)
    pitch = rng.uniform(2.5, 6), rng.uniform(3.8, 5)
    panel = circular_geometry(rng.uniform(0, 360, 19), size, pitch, 600, 950, offset)
    panel = replace(panel, sources=panel.sources + [0, 0, 1] * rng.normal(0, 3, (19, 1)))
    control_grid = control_grid_over(GRID, (30, 40, 25))
    fields = rng.normal(0, 3, (2, 3, *control_grid.shape)).astype(np.float32)
    surrogates = rng.normal(0, 1, (19, 2)).astype(np.float32)
    motion = Deformation(
        surrogates, fields, np.zeros((2, control_grid.size[2]), np.float32), control_grid
    )
    return rng, MovingProjector(panel, GRID, np.ones((36, 44), bool), GRID), motion


def breathing(motion):
    """The same fields, with states that lie along one breath."""
    turn = np.linspace(0, 2 * np.pi, len(motion.surrogates))
    states = np.column_stack([np.cos(turn), 0.2 * np.sin(turn)])
    return replace(motion, surrogates=states.astype(np.float32))


def sharing(projector, spread=0.4):
    return MovingProjector(projector.panel, GRID, np.ones((36, 44), bool), GRID, spread)


def blobs(x, y, z):
    first = np.exp(-((x - 20) ** 2 + (y + 10) ** 2 + (z - 8) ** 2) / 2 / 9**2)
    return first + 2 * np.exp(-((x + 12) ** 2 + (y - 5) ** 2 + (z + 10) ** 2) / 2 / 7**2)


def blob_image(grid=GRID):
    y, x, z = np.meshgrid(*(grid.centres(axis) for axis in (1, 0, 2)), indexing="ij")
    return blobs(x, y, z).astype(np.float32)


def test_views_converge_on_the_integrals_through_the_moved_function():
    _, projector, motion = setting(0)
    panel, fine = projector.panel, GRID.resized((88, 72, 96))
    finer = MovingProjector(panel, fine, np.ones((72, 88), bool), fine)
    views = [each.project(blob_image(each.grid), motion) for each in (projector, finer)]
    for view in (0, 7, 18):
        rays = panel.pixel_centres(view)[::2, ::2] - panel.sources[view]
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        places = panel.sources[view] + np.arange(530, 670, 2.0)[:, None, None, None] * rays
        field, flat = np.tensordot(motion.surrogates[view], motion.fields, 1), places.reshape(-1, 3)
        moved = flat + displacement_at(field, motion.control_grid, flat)
        exact = 2 * blobs(*moved.T).reshape(places.shape[:3]).sum(axis=0).T
        coarse_miss, fine_miss = (np.linalg.norm(v[view, ::2, ::2] - exact) for v in views)
        # Linear interpolation errs by the square of the voxel.
        assert fine_miss < min(0.02 * np.linalg.norm(exact), coarse_miss / 3)


def test_views_that_share_a_warp_keep_their_own_states():
    (_, projector, motion), image = setting(1), blob_image()
    motion = breathing(motion)
    labels = grouped(state_places(motion, GRID), 0.4, None)
    assert 1 < labels.max() + 1 < 0.6 * len(labels)
    means = group_means(motion.surrogates, labels)[labels].astype(np.float32)
    exact, rounded = (
        projector.project(image, each) for each in (motion, replace(motion, surrogates=means))
    )
    shared = sharing(projector).project(image, motion)
    assert np.linalg.norm(shared - exact) < 0.2 * np.linalg.norm(rounded - exact)


def test_a_small_part_that_moves_far_and_a_lone_sigh_get_groups_of_their_own():
    motion = breathing(setting(1)[2])
    fields = np.zeros_like(motion.fields)
    fields[0, 2, 2, 2, 2] = 10
    places = state_places(replace(motion, fields=fields), GRID)
    assert np.ptp(places, axis=0).max() == pytest.approx(2 * 10 / GRID.spacing[2], rel=0.01)
    assert np.bincount(grouped(np.r_[np.zeros(99), 2][:, None], 0.4, None)).tolist() == [99, 1]


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_backproject_is_the_adjoint(seed, spread):
    rng, projector, motion = setting(seed)
    projector = MovingProjector(projector.panel, GRID, rng.random((36, 44)) >= 0.2, GRID, spread)
    image = rng.normal(size=(36, 44, 48)).astype(np.float32)
    projected = projector.project(image, motion)
    views = rng.normal(size=projected.shape).astype(np.float32)
    back = projector.backproject(views, image, motion).reference
    miss = (projected * views).sum(dtype=float) - (back * image).sum(dtype=float)
    assert abs(miss) < 1e-4 * np.linalg.norm(projected * views)


@pytest.mark.parametrize(("spread", "miss"), [(0, 0.01), (0.4, 0.1)])
@pytest.mark.parametrize("part", ["fields", "surrogates"])
def test_gradients_match_finite_differences(part, spread, miss):
    """A shared warp's gradients leave out how the reference's slope changes within a group."""
    rng, projector, motion = setting(5)
    if spread:
        projector, motion = sharing(projector, spread), breathing(motion)
    image, values = blob_image(), getattr(motion, part)
    views = ndimage.gaussian_filter(rng.normal(size=(19, *projector.panel.size)), (0, 2, 2))
    gradient = getattr(projector.backproject(views.astype(np.float32), image, motion), part)
    for _ in range(3):
        change = (0.01 * rng.normal(size=values.shape)).astype(np.float32)
        ahead, behind = (
            (views * projector.project(image, replace(motion, **{part: values + d}))).sum()
            for d in (change, -change)
        )
        terms = gradient * change
        assert abs((ahead - behind) / 2 - terms.sum()) < miss * np.linalg.norm(terms)


def test_the_thread_count_changes_nothing(on_all_threads):
    (_, projector, motion), image = setting(6), blob_image()
    projector = sharing(projector, 1)

    def there_and_back():
        return projector.backproject(projector.project(image, motion), image, motion)

    assert all(map(np.array_equal, on_all_threads(there_and_back), there_and_back()))
