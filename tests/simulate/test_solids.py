"""Exact line integrals, against closed forms and brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fourdct.data import Grid
from fourdct.data.projections import circular_geometry
from fourdct.simulate.solids import Solid, draw_solids, scan_solids


def random_solids(random):
    return [
        Solid(
            tuple(random.uniform(-40, 40, 3)),
            tuple(random.uniform(20, 70, 3)),
            random.uniform(0.005, 0.02),
            cylinder,
            tuple(random.uniform(-180, 180, 3)),
        )
        for cylinder in (False, True, True)
    ]


def attenuation_at(solids, points):
    total = np.zeros(len(points))
    for solid in solids:
        turn = Rotation.from_euler("xyz", solid.turns, degrees=True)
        x, y, z = (turn.inv().apply(points - solid.centre) / solid.radii).T ** 2
        inside = (x + y < 1) & (z < 1) if solid.cylinder else x + y + z < 1
        total += solid.attenuation * inside
    return total


@pytest.mark.parametrize(("seed", "radius"), [(0, 0.0), (1, 0.0), (2, 500.0)])
def test_any_geometry_agrees_with_stepping_along_the_rays(seed, radius):
    random = np.random.default_rng(seed)
    solids, tilt = random_solids(random), Rotation.random(random_state=seed)
    upright = circular_geometry(random.uniform(0, 360, 2), (7, 5), (30, 35), 300, 500, offset=20)
    vectors = ("sources", "origins", "u_axes", "v_axes")
    tilted = {name: tilt.apply(getattr(upright, name)) for name in vectors}
    geometry = replace(upright, radius=radius, **tilted)

    (view,) = scan_solids(solids, geometry).views(np.array([1]))
    source, steps = geometry.sources[1], (np.arange(10_000) + 0.5) / 10_000
    stepped = [
        attenuation_at(solids, source + np.outer(steps, ray)).mean() * np.linalg.norm(ray)
        for ray in geometry.pixel_centres(1).reshape(-1, 3) - source
    ]
    assert np.count_nonzero(stepped) > 10
    assert view.ravel() == pytest.approx(stepped, abs=2e-3)


@pytest.mark.parametrize(
    ("solid", "lengths"),
    [
        (Solid((0, 0, 0), (30, 50, 70), 1), (100, 60)),
        (Solid((18, 0, 0), (30, 50, 70), 1), (80, 60)),
        (Solid((0, 0, 69), (30, 50, 70), 1, cylinder=True), (100, 60)),
        (Solid((0, 0, 71), (30, 50, 70), 1, cylinder=True), (0, 0)),
        (Solid((0, 0, 0), (30, 50, 70), 1, cylinder=True, turns=(90, 0, 0)), (140, 60)),
        (Solid((31, 0, 0), (30, 50, 70), 1, cylinder=True, turns=(90, 0, 0)), (0, 60)),
    ],
)
def test_central_rays_from_the_front_and_the_left(solid, lengths):
    geometry = circular_geometry(np.array([0.0, 90.0]), (1, 1), (1, 1))
    assert scan_solids([solid], geometry).views(np.arange(2)).ravel() == pytest.approx(lengths)


def test_a_drawing_is_the_attenuation_at_its_voxels():
    solids = random_solids(np.random.default_rng(3))
    grid = Grid((30, 24, 20), (5, 6, 7), (-70, -60, -80))
    z, y, x = np.meshgrid(*(grid.centres(axis) for axis in (2, 1, 0)), indexing="ij")
    expected = attenuation_at(solids, np.column_stack([x.ravel(), y.ravel(), z.ravel()]))
    assert draw_solids(solids, grid, samples=1).ravel() == pytest.approx(expected, abs=1e-7)

    ball = draw_solids([Solid((3, 4, -9), (20, 30, 40), 1)], grid, samples=4)
    assert ball.sum() * 5 * 6 * 7 == pytest.approx(4 / 3 * np.pi * 20 * 30 * 40, rel=2e-3)
