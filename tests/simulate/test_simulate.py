"""The phantom, its breathing and its scanners, through the Python interface."""

from dataclasses import replace

import numpy as np
import pytest
from cone_beam import rms
from scipy import ndimage

from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Grid, Signal
from fourdct.errors import DataError
from fourdct.simulate import simulate_scan

SMALL = {"spacing": (4, 4, 5), "moments": 6}
TINY = {"spacing": (8, 8, 10), "slab": 4, "moments": 3, "noise": 0}


@pytest.fixture(scope="module")
def case():
    return simulate_scan(**SMALL)


@pytest.fixture(scope="module")
def exhale_and_inhale(case):
    times = np.arange(0, 30, 0.1)
    diaphragm = case.phantom.motion.breathing.diaphragm.at(times)
    return times[[diaphragm.argmin(), diaphragm.argmax()]]


def lung_mask(volume):
    dark, _ = ndimage.label(volume < -500)
    sizes = np.bincount(dark.ravel())
    sizes[[0, dark[0, 0, 0]]] = 0
    return np.isin(dark, np.flatnonzero(sizes > 0.3 * sizes.max())) & (volume > -970)


def sorting_error(simulation):
    """RMS difference of the truth from the volume of each moment's phase."""
    phases = [simulation.sorted.phases.index(p) for p in simulation.slice_moments.phases]
    return rms(simulation.sorted.voxels[phases].astype(float) - simulation.truth.voxels)


def test_the_heart_and_the_smaller_lung_are_on_the_left(case):
    grid, lungs = case.truth.grid, lung_mask(case.truth.voxels[0])
    in_front = lungs[abs(grid.centres(2) + 20) < 15][:, grid.centres(1) < -20]
    left = grid.centres(0) > 0
    assert 0 < in_front[..., left].sum() < 0.7 * in_front[..., ~left].sum()


def test_the_tumour_is_where_its_centres_say(case, exhale_and_inhale):
    centres = case.phantom.tumour_centres(exhale_and_inhale)
    assert centres[0, 2] - centres[1, 2] > 10
    for time, centre in zip(exhale_and_inhale, centres, strict=True):
        around = Grid((25, 25, 25), (1, 1, 1), np.round(centre) - 12)
        blobs, _ = ndimage.label(case.phantom.volume(around, time) > -350)
        found = np.argwhere(blobs == blobs[12, 12, 12]).mean(axis=0)[::-1] + around.origin
        assert found == pytest.approx(centre, abs=0.3)


def test_the_lungs_grow_and_keep_their_mass(case, exhale_and_inhale):
    volumes = [case.phantom.volume(case.truth.grid, time) for time in exhale_and_inhale]
    empty, full = (volume[lung_mask(volume)] + 1000 for volume in volumes)
    assert full.size > 1.15 * empty.size
    assert np.median(full) < 0.88 * np.median(empty)


def test_the_organs_slide_past_the_ribs(case, exhale_and_inhale):
    motion, pleura = case.phantom.motion, tuple(np.array([[-125.0], [10.0], [-70.0]]))
    wall, organs = (np.ptp(f(pleura, exhale_and_inhale)[2]) for f in (motion.wall, motion.organs))
    assert wall < 2 < 12 < organs


def test_the_tumour_takes_another_way_back_than_the_chest_predicts(case):
    times = np.arange(5, 40, 0.1)
    height, chest = case.phantom.tumour_centres(times)[:, 2], case.trace.at(times)
    unexplained = height - np.polyval(np.polyfit(chest, height, 3), chest)
    assert np.corrcoef(chest, height)[0, 1] < -0.8
    assert unexplained.std() > 1


def test_depth_zero_holds_everything_still():
    still = simulate_scan(**TINY, depth=0)
    assert (still.sorted.voxels == still.truth.voxels[0]).all()
    assert np.ptp(still.tumour_centres, axis=0).max() == 0


def test_both_lists_of_moments_name_the_slices_that_show_the_truth(case):
    grid, moments = case.sorted.grid, case.slice_moments
    for truth, time, phase, z in zip(
        case.truth.voxels, case.moments.times, moments.phases, moments.z, strict=True
    ):
        index = np.abs(grid.centres(2) - z).argmin()
        (frame,) = case.cine.pixels[(case.cine.levels == index) & (case.cine.times == time)]
        assert (frame == case.sorted.voxels[case.sorted.phases.index(phase), index]).all()
        assert rms((frame.astype(float) - truth[index])[truth[index] > -900]) == pytest.approx(
            12, abs=0.7
        )


def test_a_slab_is_taken_at_once_for_longer_than_a_breath(case):
    times = case.cine.times.reshape(case.cine.grid.size[2], 14)[::-1]
    assert times.min() == 0
    assert (times[:8] == times[0]).all()
    assert times[8, 0] > times[0, -1] > np.median(np.diff(end_inhales(case.trace)))


@pytest.mark.parametrize(("kind", "tolerance"), [("cine", 0.08), ("helical-sorted", 1e-6)])
def test_sorted_slices_are_at_their_phase_of_the_trace(kind, tolerance):
    scan = simulate_scan(kind, **TINY)
    apart = phase_at(scan.trace, scan.sorted_times) - np.divide(scan.sorted.phases, 100)[:, None]
    assert np.quantile(abs((apart + 0.5) % 1 - 0.5), 0.95) < tolerance
    assert scan.sorted.tags.helical == (scan.cine is None) == (kind != "cine")


def test_a_helical_scan_blends_some_slices_from_two_breaths():
    scan = simulate_scan("helical-sorted", **TINY)
    grid, times = scan.sorted.grid, scan.sorted_times[0]
    unblended = np.rint(scan.phantom.slices(grid, np.arange(len(times)), times))
    assert 0.1 < (scan.sorted.voxels[0] != unblended).any(axis=(1, 2)).mean() < 0.5
    assert (np.diff(times) <= 0).all()


def test_irregular_breathing_is_what_spoils_the_sorting():
    regular, irregular = (simulate_scan(**TINY, irregularity=amount) for amount in (0, 2))
    assert np.diff(end_inhales(regular.trace)) == pytest.approx(4, abs=0.1)
    assert sorting_error(irregular) > 1.5 * sorting_error(regular)


def test_a_recorded_trace_drives_the_chest_and_sets_the_period():
    times = np.arange(0, 120, 0.05)
    trace = Signal(500 + times, 30 + 7 * np.cos(2 * np.pi * times / 6))
    scan = simulate_scan(**TINY, trace=trace)
    assert np.corrcoef(scan.trace.values, trace.at(500 + scan.trace.times))[0, 1] > 0.99
    assert np.ptp(scan.cine.times[scan.cine.levels == 0]) > 6
    with pytest.raises(DataError, match="no whole breath"):
        simulate_scan(**TINY, trace=replace(trace, values=np.ones_like(times)))
