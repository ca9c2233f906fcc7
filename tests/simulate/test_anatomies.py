"""The rigid phantom and the abdomen."""

import numpy as np
import pytest

from fourdct import Grid, OptionError, Signal, simulate_scan

ROD = {"anatomy": "phantom", "travel": 24, "ball": 30, "moments": 1}
AROUND_BALL = Grid((9, 9, 18), (5, 5, 4), (-90, -10, -34))


def ball_z(volume):
    """The centroid of what is denser than the rod, in the columns that lie within it."""
    weights = np.maximum(volume[:, 2:-2, 2:-2] + 600.0, 0).sum(axis=(1, 2))
    return weights @ AROUND_BALL.centres(2) / weights.sum()


@pytest.mark.parametrize(("waveform", "power"), [("sine", 2), ("cos4", 4)])
def test_each_phase_shows_the_ball_where_its_waveform_puts_it(waveform, power):
    case = simulate_scan(
        "helical-sorted", grid=AROUND_BALL, waveform=waveform, period=5, noise=0, **ROD
    )
    expected = 12 - 24 * np.cos(np.pi * np.arange(10) / 10) ** power
    assert [ball_z(volume) for volume in case.sorted.voxels] == pytest.approx(expected, abs=0.15)
    assert case.phantom.tumour_centres(np.arange(10) / 2)[:, 2] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("cbct", {"views": 3, "duration": 6, "detector": (24, 24)}),
        ("spiral", {"size": (45, 34, 1), "detector": (48, 4), "turn_views": 8, "pitch": 0.5}),
    ],
)
def test_views_change_only_where_the_ball_passes(kind, options):
    def views(**more):
        case = simulate_scan(kind, spacing=(8, 8, 8), waveform="sine", photons=0, **options, **more)
        return case.scan.views(np.arange(3 if kind == "cbct" else len(case.scan.times)))

    changed = np.abs(views(**ROD) - views(**ROD | {"travel": 0})) > 0.05
    assert 0 < changed.mean() < 0.08


def test_only_the_rod_moves_and_the_body_is_asymmetric():
    case = simulate_scan(spacing=(8, 8, 8), waveform="sine", frames=1, **ROD)
    grid = case.grid
    inhale, exhale = (case.phantom.volume(grid, time) for time in (0, 2))
    x, y, _ = grid.places(inhale != exhale).T
    assert np.hypot(x + 70, y - 10).max() < 32 + 2 * 8
    assert all(np.abs(exhale - np.flip(exhale, axis)).max() > 300 for axis in range(3))


def test_the_abdomen_slides_under_a_wall_that_swells():
    grid = Grid((1, 1, 1), (5, 5, 5), (0, 0, 0))
    phantom = simulate_scan(anatomy="abdomen", grid=grid, waveform="cos4", frames=1).phantom
    inhale, exhale = phantom.tumour_centres(times := np.array([0.0, 2.0]))
    assert 10 < exhale[2] - inhale[2] < 16
    for time, centre in zip(times, (inhale, exhale), strict=True):
        line = phantom.volume(Grid((3, 1, 1), (20, 5, 1), centre - (20, 0, 0)), time).ravel()
        assert 15 < line[[0, 2]].max() - line[1] < 45
    front = Grid((1, 60, 1), (5, 1, 1), (0, -135, -100))
    skins = [(phantom.volume(front, time).ravel() > -500).argmax() for time in times]
    assert 8 <= skins[1] - skins[0] <= 14
    flank = tuple(np.array([[-118.0], [0.0], [-150.0]]))
    wall, organs = (
        np.ptp(f(flank, times)[2]) for f in (phantom.motion.wall, phantom.motion.organs)
    )
    assert wall < 2 < 10 < organs


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"travel": 10}, "--travel is for --anatomy phantom"),
        ({"anatomy": "phantom", "depth": 2}, "--depth is for patients"),
        ({"anatomy": "head"}, "must be one of"),
        ({"period": 3}, "--period is for --waveform"),
        ({"waveform": "sine", "irregularity": 1}, "--irregularity is not for"),
        ({"waveform": "sine", "trace": Signal(np.arange(2.0), np.arange(2.0))}, "its own"),
        ({"join": "taper"}, "is for helical-sorted"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(options, cause):
    with pytest.raises(OptionError, match=cause):
        simulate_scan(**options)
