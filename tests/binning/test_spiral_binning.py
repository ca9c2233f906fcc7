"""Binning low-pitch spiral scans. Where only the rule decides, the views are blank."""

import functools
import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from cone_beam import BODY, WATER, scan_of
from helical import helical_scan, helix_of

from fourdct import (
    DataError,
    Grid,
    OptionError,
    ProjectionScan,
    Signal,
    bin_reference,
    read,
    recon_fbp,
    sort_projections,
    write,
)
from fourdct.recon.fan_beam.least_artifacts import shortest_path, with_least_artifacts
from fourdct.simulate.solids import Solid, scan_solids

FIXTURES = Path(__file__).parents[1] / "fixtures"
CLOCK = np.arange(-9, 50, 0.02)
VIEWS_A_SECOND = 96
PEAKS = np.arange(1.0, 36, 4)


def blank_scan(pitch=0.09, z_range=(100, -100), views_a_turn=VIEWS_A_SECOND // 2):
    """By default 35 s, in which the table moves by 5.7 mm a second and sees a slice for 5.6 s."""
    geometry = helix_of(pitch, z_range, views_a_turn, size=(16, 4), pixel=(26.0, 14.4))
    times = np.arange(len(geometry)) / (2 * views_a_turn)
    return ProjectionScan(geometry, lambda at: np.zeros((len(at), 4, 16), np.float32), times)


SCAN = blank_scan()


def breathing(depths=None, clock=CLOCK):
    """Breaths of 4 s that peak at PEAKS; `depths` has those that are not 1 deep, by their peak."""
    values = (1 + np.cos(np.pi * (clock - 1) / 2)) / 2
    for peak, depth in (depths or {}).items():
        values = np.where(abs(clock - peak) < 2, depth * values, values)
    return Signal(CLOCK, values)


def paused(seconds):
    """At the exhale of 15 s."""
    return breathing(clock=CLOCK - np.clip(CLOCK - 15, 0, seconds))


def moments(weights):
    """The times in the middle of each run of views that count fully."""
    edges = np.flatnonzero(np.diff(weights > 0.999, prepend=False, append=False)).reshape(-1, 2)
    return (edges.sum(axis=1) - 1) / 2 / VIEWS_A_SECOND


def z_at(seconds):
    return np.interp(seconds, SCAN.times, SCAN.geometry.origins[:, 2])


def z_ranges(text):
    return np.array(re.findall(r"z = (\S+) to (\S+) mm", text), float)


def test_a_phase_bin_is_half_a_turn_about_each_pass(caplog):
    binning = sort_projections(SCAN, breathing())
    assert binning.phases == tuple(range(0, 100, 10))
    for n in (0, 3):
        np.testing.assert_allclose(moments(binning.weights[n]), PEAKS + 0.4 * n, atol=0.02)
    # However narrow the bins are.
    narrow = sort_projections(SCAN, breathing(), bins=100).weights[0]
    assert (narrow == 1).sum() == len(PEAKS) * 25
    assert not caplog.text
    given = sort_projections(SCAN, phases=(SCAN.times - 1.001) / 4 % 1)
    np.testing.assert_allclose(moments(given.weights[3]), PEAKS + 1.2, atol=0.02)


def test_local_amplitudes_are_the_scanners_ten_states_however_deep_a_breath():
    binning = sort_projections(SCAN, breathing({17: 2}), by="local-amplitude")
    assert binning.labels[:7] == (
        "100% In", "80% Ex", "60% Ex", "40% Ex", "20% Ex", "0% Ex", "20% In",
    )  # fmt: skip
    after = 2 / np.pi * np.arccos(2 * 0.8 - 1)
    for n, delay in ((0, 0), (1, after), (9, -after)):
        np.testing.assert_allclose(moments(binning.weights[n]), PEAKS + delay, atol=0.03)


def test_overall_amplitudes_that_a_breath_misses_are_named(caplog):
    sort_projections(SCAN, breathing({17: 0.5}), by="amplitude", bins=2)
    assert "did not reach bin 100% In" in caplog.text
    assert "50% of a breath shallower" in caplog.text
    np.testing.assert_allclose(z_ranges(caplog.text), [z_at([19, 15])], atol=0.2)


@pytest.mark.parametrize(("width", "seconds"), [(0.01, 0.25), (0.3, 1.2)])
def test_a_window_is_widened_to_half_a_turn(width, seconds):
    (weights,) = sort_projections(SCAN, breathing(), centre=0.1, width=width).weights
    np.testing.assert_allclose(moments(weights), PEAKS + 0.4, atol=0.02)
    assert (weights > 0.999).sum() / len(PEAKS) == pytest.approx(seconds * VIEWS_A_SECOND, abs=1.5)


@pytest.mark.parametrize("z_range", [(100, -100), (-100, 100)])
@pytest.mark.parametrize("method", [bin_reference, sort_projections])
def test_a_breath_too_long_for_the_pitch_is_named(caplog, method, z_range):
    method(blank_scan(z_range=z_range), paused(4), bins=1)
    # The inhales at 13 and 21 s each serve for 2.65 s to either side.
    expected = np.sort(np.sign(z_range[0]) * z_at([15.65, 18.35]))
    np.testing.assert_allclose(z_ranges(caplog.text), [expected], atol=0.3)
    assert re.search(r"too long for the pitch \(8\.0 s.* 5\.3 s.* nearest in time", caplog.text)


def test_the_reference_cycle_is_the_mean_breath_without_a_sigh():
    cycle = bin_reference(SCAN, breathing({17: 4})).cycle
    assert cycle.period == pytest.approx(4, abs=0.02)
    expected = (1 + np.cos(2 * np.pi * np.arange(100) / 100)) / 2
    np.testing.assert_allclose(cycle.amplitudes, expected, atol=0.01)
    assert cycle.at(0.25) == pytest.approx((0.5, -np.pi / 4), abs=0.02)


def test_reference_states_have_one_amplitude_and_direction_in_every_breath():
    trace = breathing({9: 1.4, 17: 0.8, 25: 1.2, 29: 0.75})
    reference, phase = bin_reference(SCAN, trace), sort_projections(SCAN, trace)
    for n, way in ((2, -1), (8, 1)):
        times = moments(reference.weights[n])
        assert len(times) == len(PEAKS)
        assert np.ptp(trace.at(times)) < 0.3 * np.ptp(trace.at(moments(phase.weights[n])))
        assert (way * (trace.at(times + 0.1) - trace.at(times)) > 0).all()


def test_views_deeper_than_the_mean_inhale_are_no_candidates():
    trace = breathing({17: 1.6})
    binning = bin_reference(SCAN, trace)
    deepest = trace.at(SCAN.times[binning.candidates.views]).max()
    assert deepest == pytest.approx(binning.cycle.amplitudes.max(), abs=0.02)
    assert deepest < 1.1


def test_a_poor_breath_is_passed_over_if_the_pitch_allows(caplog):
    trace = breathing({17: 0.5})
    slow = bin_reference(blank_scan(0.05, (55, -55)), trace, bins=2)
    assert abs(moments(slow.weights[0]) - 17).min() > 3
    assert not caplog.text
    assert abs(moments(bin_reference(SCAN, trace, bins=2).weights[0]) - 17).min() < 0.1
    assert "did not reach bin 0%" in caplog.text


def test_candidates_span_the_tolerance_about_each_pass():
    binning = bin_reference(SCAN, breathing(), bins=4, tolerance=0.04, candidates=5)
    for n, seconds in ((1, 0.16), (2, 2 / np.pi * np.arccos(1 - 2 * 0.04))):
        times = SCAN.times[binning.candidates.views[binning.candidates.bins == n]][:-1]
        expected = PEAKS[:, None] + n + seconds * np.linspace(-1, 1, 5)
        np.testing.assert_allclose(times, expected[: len(times)], atol=0.025)


@pytest.mark.parametrize("method", [bin_reference, sort_projections])
@pytest.mark.parametrize(
    ("scan", "trace", "cause"),
    [
        (SCAN, None, "needs its breathing trace; give --signal"),
        (SCAN, Signal(CLOCK, 0 * CLOCK), "is flat"),
        (SCAN, Signal(CLOCK[:900], breathing().values[:900]), "does not cover the scan"),
        (SCAN, Signal(CLOCK, CLOCK), "no whole breath"),
        (blank_scan(1.0), breathing(), r"pitch of 1\.00 is too high.* 0\.12 or less"),
        (blank_scan(1.0), None, "too high for 4D"),
        (blank_scan(z_range=(0, 9)), breathing(), r"lasts only 1\.6 s"),
        (replace(SCAN, times=None), breathing(), "no times"),
    ],
)
def test_data_that_cannot_be_binned(method, scan, trace, cause):
    with pytest.raises(DataError, match=cause):
        method(scan, trace)


def test_a_cone_beam_scan_has_no_reference_binning():
    with pytest.raises(DataError, match="bin it with sort-projections"):
        bin_reference(scan_of("full"), breathing())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (sort_projections, {"equal_count": True}),
        (sort_projections, {"by": "local-amplitude", "bins": 5}),
        (bin_reference, {"bins": 0}),
        (bin_reference, {"tolerance": 0.5}),
        (bin_reference, {"candidates": 4}),
    ],
)
def test_options_that_do_not_suit(method, options):
    with pytest.raises(OptionError, match=[*options][-1].replace("_", "-")):
        method(SCAN, breathing(), **options)


def test_the_second_version_of_a_binning_stays_readable_and_is_written(tmp_path):
    write(read(FIXTURES / "binning-v2.npz"), tmp_path / "again.npz")
    for path in (FIXTURES / "binning-v2.npz", tmp_path / "again.npz"):
        binning = read(path)
        assert binning.source.notes == ("NPZ, version 2",)
        assert (binning.cycle.amplitudes.tolist(), binning.cycle.period) == ([2, 1, 0, 1], 4.5)
        assert binning.candidates.bins.tolist() == [0, 0, 1]
        assert binning.candidates.views.tolist() == [[0, 1, 2], [8, 9, 11], [4, 5, 7]]


def test_the_shortest_path_is_the_cheapest_of_all():
    random = np.random.default_rng(0)
    edges, nodes = random.random((4, 3, 3)), random.random(3) / 3

    def cost(path):
        return edges[range(4), path[:-1], path[1:]].sum() + nodes[list(path)].sum()

    assert tuple(shortest_path(edges, nodes)) == min(product(range(3), repeat=5), key=cost)


ROD_GRID = Grid((40, 30, 20), (4, 4, 4), (-78, -58, -38))


@functools.cache
def swaying_rod(depth=20.0):
    """A rod along z that moves along x: with the trace, but early and late in turn."""

    def solids(time):
        early = 0.15 * np.sin(np.pi * (time - 0.5) / 4)
        x = depth * (breathing().at(time + early) - 0.5)
        return BODY, Solid((x, 0, 0), (14, 14, 400), WATER, cylinder=True)

    geometry = helix_of(0.09, (58, -58), VIEWS_A_SECOND // 2, size=(56, 8), pixel=(7.6, 7.2))
    scan = helical_scan(geometry, solids)
    pixels = scan.views(np.arange(len(geometry)))
    return replace(scan, views=lambda at: pixels[at])


def rod_places(image):
    """(volume, z): the x of its centre."""
    rod = np.maximum(image.voxels[..., 10:20, 10:30] - 200, 0).sum(axis=2)
    return rod @ image.grid.centres(0)[10:30] / rod.sum(axis=2)


def test_least_artifacts_joins_breaths_that_the_trace_misplaces():
    scan = swaying_rod()
    binning = bin_reference(scan, breathing(), bins=4)
    plain, chosen = (
        rod_places(recon_fbp(scan, binning, grid=ROD_GRID, least_artifacts=least))
        for least in (False, True)
    )
    # The anatomy is 0.14 s early or late at 16 mm a second, in mid-exhale.
    assert np.ptp(plain[1]) > 3.5
    assert np.ptp(chosen[1]) < 0.4 * np.ptp(plain[1])
    np.testing.assert_allclose(chosen.mean(axis=1), [10, 0, -10, 0], atol=2)


def test_least_artifacts_takes_the_phase_where_only_the_trace_is_deeper():
    scan, trace = swaying_rod(), breathing({9: 1.8})
    binning = bin_reference(scan, trace, bins=2)
    chosen = with_least_artifacts(scan, binning, WATER)
    before, after = (abs(moments(each.weights[0]) - 9).min() for each in (binning, chosen))
    assert before > 0.6 and after < 0.1


def test_without_a_trace_the_breathing_comes_from_the_views():
    # A body that swells and sinks shows which way is inhale, as a swaying rod cannot.
    def solids(view):
        depth = float(breathing().at(view / 48))
        return (replace(BODY, centre=(6, -4 - 4 * depth, 0), radii=(88, 70 + 4 * depth, 400)),)

    geometry = helix_of(0.09, (45, -45), 24, size=(32, 4), pixel=(13.3, 14.4))
    times = np.arange(len(geometry)) / 48
    scan = scan_solids(solids, geometry, times)
    scan = replace(scan, views=scan.views(np.arange(len(times))).__getitem__)
    for method in (sort_projections, bin_reference):
        inhale, exhale = method(scan, bins=2).weights
        amplitudes = breathing().at(times)
        assert np.average(amplitudes, weights=inhale) > 0.85
        assert np.average(amplitudes, weights=exhale) < 0.15
    with pytest.raises(DataError, match="shows no breathing"):
        sort_projections(swaying_rod(0))


def test_least_artifacts_keeps_to_the_states_where_nothing_moves():
    binning = bin_reference(swaying_rod(0), breathing(), bins=2)
    chosen = with_least_artifacts(swaying_rod(0), binning, WATER)
    for before, after in zip(binning.weights, chosen.weights, strict=True):
        np.testing.assert_allclose(moments(after), moments(before), atol=0.1)


def test_the_commands_join_and_leave_nothing_when_they_fail(fourdct, tmp_path, monkeypatch):
    def run(line, code=0):
        return fourdct(*line.split(), code=code).stderr

    monkeypatch.chdir(tmp_path)
    write(swaying_rod(), "scan.npz")
    write(breathing(), "trace.csv")
    run("bin-reference scan.npz --signal trace.csv --bins 2 --candidates 3 -o states.npz")
    run("sort-projections scan.npz --signal trace.csv --by local-amplitude --bins 2 -o in.npz")
    assert "3 candidates" in run("recon-fbp states.npz --least-artifacts -o 4d.npz")
    image = read("4d.npz")
    assert image.phases == (0, 50)
    # The table ran from 58 to -58 mm, and the detector reaches 15.8 mm to either side.
    assert image.grid.centres(2)[[0, -1]] == pytest.approx([-40.2, 40.2], abs=2)
    assert "outside z = -42.2 to 42.2" in run(
        "recon-fbp in.npz --spacing 8 --size 8,8,14 -o 4d.npz"
    )
    assert read("4d.npz").labels == ("100% In", "0% Ex")
    for line, code, cause in [
        ("recon-fbp in.npz --least-artifacts", 1, "make it with bin-reference"),
        ("recon-fbp scan.npz --least-artifacts", 2, "needs a binning"),
        ("bin-reference scan.npz --signal-offset 1", 2, "needs --signal"),
        ("bin-reference scan.npz --signal trace.csv --signal-offset 20", 1, "does not cover"),
    ]:
        assert cause in run(f"{line} -o no.npz", code)
    assert not Path("no.npz").exists()
