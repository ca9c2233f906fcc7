"""The breathing that a scan's views show, against the motion that the phantom was given."""

import re
from dataclasses import replace

import numpy as np
import pytest

from fourdct import DataError, ScanSettings, Signal, simulate_scan, sort_projections
from fourdct.breathing.cycles import phase_at
from fourdct.breathing.from_projections import signal_from_projections
from fourdct.data import Source

SMALL = {"spacing": (6, 6, 6), "detector": (48, 40), "views": 200, "duration": 50}


@pytest.fixture(scope="module")
def case():
    return simulate_scan("cbct", **SMALL, seed=5)


def match(signal, case):
    """With the tumour's descent, which follows the diaphragm's."""
    return np.corrcoef(signal.values, -case.phantom.tumour_centres(case.scan.times)[:, 2])[0, 1]


def test_a_half_fan_scan_gives_its_breathing_inhale_upward(case, caplog):
    assert match(signal_from_projections(case.scan), case) > 0.9
    assert not caplog.records


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("cbct", SMALL | {"orbit": "short"}), ("cbct-analytic", SMALL | {"detector": (56, 56)})],
)
def test_other_patients_and_orbits(kind, settings):
    case = simulate_scan(kind, **settings, seed=6)
    assert match(signal_from_projections(case.scan), case) > 0.9


def test_it_does_not_depend_on_how_pixels_are_stored_or_on_flicker(case):
    scan, flicker = case.scan, np.random.default_rng(0).normal(0, 0.05, (200, 1, 1))
    flipped = scan.geometry.flipped(True, True)
    turned = replace(
        flipped,
        u_axes=flipped.v_axes,
        v_axes=flipped.u_axes,
        corners=flipped.corners[:, ::-1],
        size=flipped.size[::-1],
    )
    other = replace(
        scan,
        geometry=turned,
        views=lambda views: (scan.views(views)[:, ::-1, ::-1] + flicker[views]).swapaxes(1, 2),
    )
    expected = signal_from_projections(scan).values
    np.testing.assert_allclose(signal_from_projections(other).values, expected, atol=0.05)


@pytest.mark.parametrize("timed", [True, False])
def test_phase_0_holds_the_inhales_with_or_without_times(case, timed):
    binning = sort_projections(case.scan if timed else replace(case.scan, times=None), bins=4)
    heights = case.phantom.tumour_centres(case.scan.times)[:, 2]
    means = binning.weights @ heights / binning.weights.sum(axis=1)
    assert means.argmin() == 0 and means[2] - means[0] > 8


@pytest.mark.parametrize(("orbit", "photons"), [("half-fan", 1e5), ("full", 2e3)])
def test_a_still_patient_is_not_sorted_by_rotation_or_noise(orbit, photons):
    still = simulate_scan("cbct", **SMALL, depth=0, orbit=orbit, photons=photons)
    with pytest.raises(DataError, match=r"shows no breathing.* give --signal"):
        sort_projections(still.scan)


def test_faint_breathing_is_flagged(caplog):
    signal_from_projections(simulate_scan("cbct", **SMALL, depth=0.3, orbit="full").scan)
    assert "breathing is faint" in caplog.text


def test_views_that_are_upside_down_are_flagged(case, caplog):
    geometry = case.scan.geometry.corrected(ScanSettings(flip_rows=True))
    assert match(signal_from_projections(replace(case.scan, geometry=geometry)), case) < -0.8
    assert "inhale and exhale may be swapped" in caplog.text


def test_breathing_is_not_followed_across_a_pause(case):
    times = case.scan.times + 5 * (np.arange(200) > 90)
    with pytest.raises(DataError, match=r"cannot be followed across 5\.2 s"):
        signal_from_projections(replace(case.scan, times=times))


def warnings_about(name, caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.getMessage().startswith(name))


def test_a_trace_is_checked_against_the_views(case, caplog):
    def warnings(values, delay=0.0):
        caplog.clear()
        times = np.arange(-10, 60, 0.04)
        trace = Signal(times, np.interp(times - delay, case.trace.times, values))
        sort_projections(case.scan, replace(trace, source=Source("belt")), bins=2)
        return warnings_about("belt", caplog)

    assert not warnings(case.trace.values)
    assert "--signal-invert gives" in warnings(-case.trace.values)
    # The chest of the phantom is itself about 0.25 s behind its diaphragm.
    assert re.search(r"-6\.[0-5] s more of --signal-offset", warnings(case.trace.values, 6))
    assert "this scan's trace?" in warnings(np.sin(4 * case.trace.times))


def test_given_phases_are_checked_against_the_views(case, caplog):
    def warnings(phases):
        caplog.clear()
        sort_projections(case.scan, phases=phases % 1, bins=2)
        return warnings_about("the given phases", caplog)

    phases = phase_at(case.trace, case.scan.times)
    assert not warnings(phases)
    assert re.search(r"end-inhale near [45]\d%", warnings(phases + 0.5))
    assert "do not follow" in warnings(case.scan.times / 1.7)
