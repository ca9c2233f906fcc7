"""Sorting by a known breathing. The views are blank, so only the rule decides."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from fourdct import DataError, OptionError, ProjectionScan, Signal, read, sort_projections, write
from fourdct.binning import sorting
from fourdct.data.projections import circular_geometry
from fourdct.io.tables.gating import format_phases, read_phases
from fourdct.simulate import simulate_scan
from scripts.experiments.gated_cbct_table import FIGURE_4, TABLE_1, WIDTHS

VIEWS = np.arange(400)
TIMES = VIEWS / 10
SCAN = ProjectionScan(
    circular_geometry(-0.9 * VIEWS, (8, 6), (10.0, 10.0)),
    lambda views: np.zeros((len(views), 6, 8), np.float32),
    TIMES,
)
CLOCK = np.arange(-5, 44, 0.02)
PEAK = 1.25
"""Between two views, so that none lies on the edge of a bin."""
PHASES = (TIMES - PEAK) / 4 % 1
TRACE = Signal(CLOCK, 7 + 3 * np.cos(np.pi * (CLOCK - PEAK) / 2))
AMPLITUDES = (np.cos(2 * np.pi * PHASES) / np.cos(np.pi / 40) + 1) / 2


@pytest.fixture(autouse=True)
def _unchecked(monkeypatch):
    """Comparing a trace with the views takes most of the time, and has tests of its own."""
    for check in ("check_trace", "check_phases"):
        monkeypatch.setattr(sorting, check, lambda scan, values, name: None)


def members(binning):
    """The bin of each view, which must be in just one."""
    assert (binning.weights.sum(axis=0) == 1).all()
    return binning.weights.argmax(axis=0)


def test_phase_bins_are_centred_on_their_phases_from_end_inhale():
    binning = sort_projections(SCAN, TRACE)
    assert binning.phases == tuple(range(0, 100, 10))
    np.testing.assert_array_equal(members(binning), np.rint(10 * PHASES) % 10)
    # Four views of every forty, a step apart.
    assert binning.gaps == pytest.approx([37 * 0.9] * 10)


def test_amplitude_bins_run_from_exhale_to_inhale():
    binning = sort_projections(SCAN, TRACE, by="amplitude", bins=3)
    assert (binning.labels, binning.phases) == (("0-33.33%", "33.33-66.67%", "66.67-100%"), None)
    np.testing.assert_array_equal(members(binning), np.digitize(AMPLITUDES, [1 / 3, 2 / 3]))


@pytest.mark.parametrize("by", ["amplitude", "local-amplitude"])
def test_split_bins_follow_a_breath_from_end_inhale(by):
    binning = sort_projections(SCAN, TRACE, by=by, bins=4, split=True)
    assert binning.labels == ("50-100% Ex", "0-50% Ex", "0-50% In", "50-100% In")
    np.testing.assert_array_equal(members(binning), 4 * PHASES // 1)


def test_a_deep_breath_takes_the_top_amplitudes_but_not_the_local_ones():
    fullness = (TRACE.values - 4) / 6
    sigh = Signal(CLOCK, fullness * np.where(abs(CLOCK - PEAK - 16) < 2, 3, 1))
    whole = sort_projections(SCAN, sigh, by="amplitude", bins=2)
    assert abs(TIMES[members(whole) == 1] - PEAK - 16).max() < 1
    local = sort_projections(SCAN, sigh, by="local-amplitude", bins=2)
    np.testing.assert_array_equal(members(local), AMPLITUDES > 0.5)


@pytest.mark.parametrize("split", [False, True])
def test_bins_of_equal_count_are_in_order_of_amplitude(split):
    skewed = Signal(CLOCK, (TRACE.values - 4) ** 3 + CLOCK / 100)
    binning = sort_projections(SCAN, skewed, by="amplitude", bins=8, equal_count=True, split=split)
    assert np.ptp(np.bincount(members(binning)).reshape(1 + split, -1), axis=1).max() <= split
    rising = [skewed.at(TIMES[row > 0]) for row in binning.weights[4 * split :]]
    assert all(rising[n].max() <= rising[n + 1].min() for n in range(len(rising) - 1))


def test_phase_bins_of_equal_count_even_out_given_phases():
    binning = sort_projections(SCAN, phases=PHASES**2, bins=4, equal_count=True)
    assert binning.weights.sum(axis=1).tolist() == [100] * 4


@pytest.mark.parametrize(
    ("by", "centre", "width", "expected"),
    [
        ("phase", 0.95, 0.2, (PHASES > 0.85) | (PHASES < 0.05)),
        ("phase", 0.5, 1, PHASES >= 0),
        ("amplitude", 0.5, 0.2, abs(AMPLITUDES - 0.5) < 0.1),
        ("amplitude", 0, 0.2, AMPLITUDES < 0.2),
        ("amplitude", 1, 0.2, AMPLITUDES > 0.8),
    ],
)
def test_one_window(by, centre, width, expected):
    (weights,) = sort_projections(SCAN, TRACE, by=by, centre=centre, width=width).weights
    np.testing.assert_array_equal(weights, expected)


def test_regular_breathing_fills_amplitude_windows_as_in_the_paper():
    case = simulate_scan("cbct-analytic", irregularity=0, detector=(32, 8))

    def counts(**rule):
        return sort_projections(case.scan, case.trace, by="amplitude", **rule).weights.sum(axis=1)

    assert counts() == pytest.approx(TABLE_1["regular-amplitude"], rel=0.02)
    by_width = [counts(centre=0, width=width).item() for width in WIDTHS]
    assert by_width == pytest.approx(FIGURE_4["regular-amplitude"], rel=0.02)


def test_a_wide_gap_is_named(caplog):
    pause = Signal(CLOCK, np.where(abs(CLOCK - PEAK - 16) < 6, 4, TRACE.values))
    binning = sort_projections(SCAN, pause, by="amplitude", bins=2)
    # The last view above half is at 10.2 s and the next at 24.3 s, at -9 degrees a second.
    assert binning.gaps[1] == pytest.approx(126.9)
    assert "bin 50-100% has no view over 126.9 degrees, from 141 to 268" in caplog.text


def test_a_scan_without_times_takes_one_sample_for_each_view():
    scan = replace(SCAN, times=None)
    binning = sort_projections(scan, Signal(1000.0 * VIEWS, TRACE.at(TIMES)), bins=5)
    np.testing.assert_array_equal(members(binning), np.rint(5 * PHASES) % 5)
    with pytest.raises(DataError, match=r"has no times.* each of the 400 views"):
        sort_projections(scan, TRACE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"signal": TRACE, "by": "amplitude", "bins": 30}, "no view falls in bin"),
        ({"signal": TRACE, "centre": 0.5, "width": 0.01}, "widen --width"),
        ({"signal": TRACE, "bins": 401}, "400 views cannot fill 401 bins"),
        ({"signal": TRACE, "signal_offset": 10}, "does not cover the scan"),
        ({"signal": Signal(CLOCK, CLOCK)}, "no whole breath"),
        ({"phases": PHASES[1:]}, "needs 400 phases"),
        ({}, "shows no breathing"),
    ],
)
def test_data_that_cannot_be_sorted(options, cause):
    with pytest.raises(DataError, match=cause):
        sort_projections(SCAN, **options)


def test_an_orbit_that_cannot_be_reconstructed_is_not_sorted():
    short = circular_geometry(0.4 * VIEWS, (8, 6), (10.0, 10.0))
    with pytest.raises(DataError, match=r"arc of 159\.6 degrees is too short"):
        sort_projections(replace(SCAN, geometry=short), TRACE)
    circle, feed = SCAN.geometry, np.outer(TIMES, (0, 0, 2))
    helix = replace(circle, sources=circle.sources + feed, origins=circle.origins + feed)
    with pytest.raises(DataError, match="pitch of 2 leaves gaps"):
        sort_projections(replace(SCAN, geometry=helix), TRACE)


@pytest.mark.parametrize(
    "options",
    [
        {"split": True},
        {"by": "amplitude", "split": True, "bins": 5},
        {"centre": 0.5},
        {"centre": 0.5, "width": 0.1, "bins": 3},
        {"centre": 50, "width": 10},
        {"phases": PHASES},
    ],
)
def test_options_that_contradict_each_other(options):
    with pytest.raises(OptionError):
        sort_projections(SCAN, TRACE, **options)


def test_phase_files_never_hold_1_but_may_be_read_with_it(tmp_path):
    assert format_phases(np.array([0.25, 0.9999999])) == "0.250000\n0.000000\n"
    path = tmp_path / "phases.txt"
    path.write_text("0.25\n1\n")
    assert read_phases(path, 2).tolist() == [0.25, 1]
    with pytest.raises(DataError, match=r"phases.txt: has 2 phases, but the scan has 3 views"):
        read_phases(path, 3)
    path.write_text("0.25\n3.14\n")
    with pytest.raises(DataError, match=r"line 2.* 3.14 is not a phase"):
        read_phases(path, 2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(SCAN, "scan/")
    write(TRACE, "trace.csv")
    return tmp_path


def test_the_rule_is_named_and_its_weights_counts_and_gaps_are_exported(fourdct, folder):
    saves = "--save-weights=w.csv", "--save-phases=p.txt", "--save-signal=s.csv"
    done = fourdct("sort-projections", "scan", "--signal=trace.csv", "--bins=5", *saves)
    assert "5 bins of equal width by phase, from 0% at end-inhale" in done.stderr
    assert "40%:   80 views, largest gap 29.7 degrees" in done.stderr
    (folder / "bins.npz").write_bytes(done.stdout)
    expected = np.rint(5 * PHASES) % 5
    np.testing.assert_array_equal(members(read("bins.npz")), expected)
    rows = list(csv.DictReader((folder / "w.csv").read_text().splitlines()))
    assert [float(row["bin 40%"]) for row in rows] == (expected == 2).tolist()
    assert float(rows[100]["angle (deg)"]) == 270
    np.testing.assert_allclose(np.loadtxt("p.txt"), PHASES, atol=2e-3)
    np.testing.assert_allclose(read("s.csv").values, TRACE.at(TIMES), atol=1e-5)
    window = "sort-projections scan --phases p.txt --centre 40% --width 0.2 -o one.npz"
    fourdct(*window.split())
    np.testing.assert_array_equal(read("one.npz").weights[0], expected == 2)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ("--signal trace.csv --signal-offset 10", 1),
        ("--signal trace.csv --by amplitude --bins 30", 1),
        ("--signal trace.csv --save-signal trace.csv", 1),
        ("--signal trace.csv --save-phases nowhere/p.txt", 1),
        ("", 1),
        ("--signal trace.csv --save-phases w.csv", 2),
        ("--signal trace.csv --centre 50 --width 10", 2),
        ("--phases trace.csv --by amplitude", 2),
    ],
)
def test_a_failure_leaves_no_output(fourdct, folder, options, code):
    line = f"sort-projections scan -o bins.npz --save-weights w.csv {options}"
    assert fourdct(*line.split(), code=code).stderr.count("Error:") == 1
    assert sorted(path.name for path in folder.iterdir()) == ["scan", "trace.csv"]
