"""How a sorted helical scan joins breaths, and slices that take time."""

import numpy as np
import pytest

from fourdct import Grid, simulate_scan

GRID = Grid((6, 6, 24), (8, 8, 3), (-90, -10, -34.5))
SINE = {"anatomy": "phantom", "waveform": "sine", "grid": GRID, "slab": 8, "noise": 0}


def passed(dwell):
    return (np.arange(24)[::-1] / 8 + 1) * dwell


def test_the_nearest_breath_alone_makes_hard_seams():
    case = simulate_scan("helical-sorted", join="nearest", dwell=5.3, **SINE)
    times = case.sorted_times[3]
    assert times == pytest.approx(1.2 + 4 * np.rint((passed(5.3) - 1.2) / 4), abs=0.01)
    assert (case.sorted.voxels[3] == np.rint(case.phantom.slices(GRID, np.arange(24), times))).all()


def test_a_taper_weighs_each_breath_by_its_place_in_the_beam():
    case = simulate_scan(
        "helical-sorted", **SINE | {"waveform": "irregular"}, join="taper", dwell=9
    )
    times, shares = (each[:, 2, 12] for each in case.exposures)
    weights = np.nan_to_num(1 - np.abs(times - passed(9)[12]) / 4.5)
    assert shares == pytest.approx(weights / weights.sum())
    assert np.count_nonzero(shares) > 1
    each = case.phantom.slices(GRID, np.full(len(times), 12), np.nan_to_num(times))
    assert case.sorted.voxels[2, 12] == pytest.approx(np.tensordot(shares, each, 1), abs=0.51)


def test_a_breath_that_outlasts_the_beam_leaves_gaps_that_are_interpolated():
    case = simulate_scan("helical-sorted", join="taper", dwell=3.1, **SINE | {"noise": 12})
    gaps = np.isnan(case.sorted_times[0])
    assert (gaps == (np.abs((passed(3.1) + 2) % 4 - 2) > 1.55)).all()
    inner = np.flatnonzero(gaps[1:-1])
    assert len(inner) > 2
    assert np.abs(np.diff(case.sorted.voxels[0], 2, axis=0)[inner]).max() <= 2
    assert np.isfinite(case.moment_times).all()
    assert len(case.exposure_rows()) == np.isfinite(case.sorted_times).sum()


def test_half_a_turn_widens_the_ball_by_its_path():
    def variance(**options):
        case = simulate_scan(
            "helical-sorted", join="nearest", period=3.2, travel=30, **SINE, **options
        )
        weights, z = case.sorted.voxels[2, :, 2:4, 2:4].mean(axis=(1, 2)) + 700, GRID.centres(2)
        return np.cov(z, aweights=np.where(weights > 25, weights, 0), ddof=0)

    path = 15 * np.cos(2 * np.pi * (0.2 + np.linspace(-0.4, 0.4, 99) / 3.2))
    assert variance(turn_time=1.6) - variance() == pytest.approx(path.var(), rel=0.2)
