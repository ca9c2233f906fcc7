from dataclasses import replace

import numpy as np
import pytest

from fourdct.breathing.align import align
from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Signal, Source
from fourdct.errors import DataError

CLOCK = np.arange(0, 100, 0.04)
REGULAR = Signal(CLOCK, np.cos(np.pi * (CLOCK - 1.01) / 4) ** 4, source=Source("belt.csv"))
CINE = (np.arange(5)[:, None] * 8 + np.arange(12) * 0.5).ravel()
EXPOSURES = np.arange(5)[:, None] * 8 + np.array([-0.25, 5.75])


@pytest.mark.parametrize(("period", "rate"), [(1.8, 25), (4, 10), (4, 500), (12, 25)])
def test_peaks_survive_irregularity_drift_noise_and_coughs(period, rate):
    rng = np.random.default_rng(1)
    peaks = np.cumsum(period * rng.uniform(0.7, 1.4, 32))
    times = np.arange((peaks[0] + peaks[1]) / 2, (peaks[-2] + peaks[-1]) / 2, 1 / rate)
    breaths = np.interp(times, peaks, np.arange(32))
    depths = rng.uniform(0.5, 1.5, 32)
    depths[12] = 4
    values = depths[np.rint(breaths).astype(int)] * np.cos(np.pi * breaths) ** 4
    values += 3 * np.sin(times / period / 5) + rng.normal(0, 0.05, len(times))
    for cough in (5.5, 20.45):
        values += 2 * (np.abs(breaths - cough) < 0.03)
    found = end_inhales(Signal(times, 1e-3 * values + 50))
    np.testing.assert_allclose(found, peaks[1:-1], atol=0.08 * period)


def test_a_pause_holds_no_breaths():
    paused = (CLOCK > 39) & (CLOCK < 63)
    heartbeat = 0.03 * np.sin(7 * CLOCK) + np.random.default_rng(0).normal(0, 0.02, len(CLOCK))
    found = end_inhales(Signal(CLOCK, REGULAR.values * ~paused + heartbeat))
    np.testing.assert_allclose(found, [*range(1, 39, 4), *range(65, 100, 4)], atol=0.15)


def test_phase_is_zero_at_end_inhale_and_goes_on_past_the_ends():
    times = np.array([-5.99, 0.01, 2.01, 51.01, 100.01, 106.01])
    np.testing.assert_allclose(
        phase_at(REGULAR, times), [0.25, 0.75, 0.25, 0.5, 0.75, 0.25], atol=0.01
    )
    peaks = end_inhales(REGULAR)
    assert (phase_at(REGULAR, peaks) == 0).all()
    assert (phase_at(REGULAR, np.nextafter(peaks, -1)) < 1).all()


@pytest.mark.parametrize("values", [0 * CLOCK, CLOCK, REGULAR.values[:3], REGULAR.values[:80]])
def test_phase_needs_a_whole_breath(values):
    with pytest.raises(DataError, match="no whole breath"):
        phase_at(Signal(CLOCK[: len(values)], values), CINE)


@pytest.mark.parametrize(
    ("trace", "started", "offset", "first", "rule"),
    [
        ({}, 500.0, None, 0, "share the scan's clock"),
        ({}, None, -7.0, -7, "offset of -7 s"),
        ({"started": 86395.0}, 10.0, None, -15, "time of day"),
        ({"started": 0.0, "beam_on": EXPOSURES + 30}, 10.0, None, -30, "beam-on"),
        ({"beam_on": np.vstack([[[2, 9], [22, 28]], EXPOSURES + 33])}, None, 1.0, -32, "beam-on"),
        ({"beam_on": np.array([[2, 9], [19.5, 58]])}, None, None, -20, "beam-on"),
    ],
)
def test_alignment_rule(trace, started, offset, first, rule, caplog):
    caplog.set_level("INFO", "fourdct")
    aligned = align(replace(REGULAR, **trace), CINE, started, offset)
    assert aligned.times[0] == pytest.approx(first)
    assert [record.levelname for record in caplog.records] == ["INFO"]
    assert rule in caplog.text


@pytest.mark.parametrize("beam_on", [[[10, 90]], [[10, 15], [40, 48]]])
def test_beam_flags_that_do_not_match_the_scan_give_a_warning(beam_on, caplog):
    align(replace(REGULAR, beam_on=np.array(beam_on, float)), CINE, None, None)
    assert "do not match the scan" in caplog.text


def without(start, end):
    kept = (start >= CLOCK) | (end <= CLOCK)
    return replace(REGULAR, times=CLOCK[kept], values=REGULAR.values[kept])


@pytest.mark.parametrize(
    ("signal", "offset", "cause"),
    [
        (REGULAR, 2.0, "does not cover the scan: the trace runs from 2.0 to 102.0 s"),
        (REGULAR, -70.0, "does not cover the scan: the trace runs from -70.0 to 30.0 s"),
        (without(10, 13), None, "no samples from 10.0 to 13.0 s"),
        (replace(REGULAR, values=REGULAR.values * (CLOCK > 50)), None, "flat"),
    ],
)
def test_an_unusable_trace_is_refused(signal, offset, cause):
    with pytest.raises(DataError, match=f"^belt.csv: .*{cause}.* scan from 0.0 to 37.5 s"):
        align(signal, CINE, None, offset)


def test_gaps_while_no_slice_is_taken_are_harmless():
    for gap in ((5.6, 7.9), (50, 70)):
        assert align(without(*gap), CINE, None, None).times[0] == 0
