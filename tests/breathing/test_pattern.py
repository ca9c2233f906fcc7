"""The figures that `info` and `report` give of a trace."""

import json

import numpy as np
import pytest

from fourdct import Signal, summarise, write

TIMES = np.arange(0, 90, 0.04)


def breaths(troughs):
    return np.sin(np.pi * np.interp(TIMES, troughs, np.arange(len(troughs)))) ** 4


def test_period_depth_irregularity_and_drift():
    troughs = np.cumsum(np.tile([3.2, 4.0, 4.8], 9)) - 6  # Peaks are 3.6, 4.4 and 4 s apart.
    noise = np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    facts = summarise(Signal(TIMES, 8 * breaths(troughs) + TIMES / 30 + noise))
    assert facts["period_s"] == pytest.approx(4, abs=0.03)
    assert facts["period_irregularity_percent"] == pytest.approx(10 * (2 / 3) ** 0.5, abs=0.4)
    assert facts["depth"] == pytest.approx(8, abs=0.1)
    assert facts["depth_irregularity_percent"] < 1
    assert facts["drift_per_minute"] == pytest.approx(2, abs=0.05)
    assert facts["pauses"] == []


def test_lost_samples_are_no_pause_and_no_long_breath():
    kept = (TIMES < 30) | (TIMES > 42)
    facts = summarise(Signal(TIMES[kept], breaths(np.arange(-2, 95, 4))[kept]))
    assert (facts["pause_count"], facts["period_range_s"]) == (0, [4, 4])


def test_a_flat_trace_has_no_breaths():
    assert summarise(Signal(TIMES, 0 * TIMES))["breaths"] is None


def test_info_and_report_show_a_pause(fourdct, tmp_path):
    values = np.where((TIMES > 30) & (TIMES < 42), 0, breaths(np.arange(-2, 95, 4)))
    write(Signal(TIMES, -values), path := tmp_path / "<b>.csv")
    (pause,) = json.loads(fourdct("info", path, "--json", "--signal-invert").stdout)["pauses"]
    # cos^4 is under a fifth for 0.93 s on either side of end-exhale.
    assert (pause["start_s"], pause["length_s"]) == pytest.approx((29.07, 13.87), abs=0.15)
    page = fourdct("report", path, "--signal-invert").stdout.decode()
    assert f"start {pause['start_s']} s" in page
    assert page.count("<img") == 2
    assert "<b>" not in page
    assert "is a trace" in fourdct("report", path, "--point=1,2,3", code=2).stderr
    assert (
        "end the name in .html" in fourdct("report", path, "-o", tmp_path / "a.gif", code=2).stderr
    )
