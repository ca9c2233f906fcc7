"""The pulse in a cone beam's views."""

from dataclasses import replace

import numpy as np
import pytest
import quick

from fourdct import Grid, fit_motion_model, simulate_scan
from fourdct.motion.cone_beam.heartbeat import pulse_in
from fourdct.motion.cone_beam.settings import HeartbeatSettings
from fourdct.motion.surrogates import LEFTOVER
from fourdct.simulate.motion import HEARTBEAT_S

SETTINGS = HeartbeatSettings()


@pytest.mark.parametrize("per_minute", [55, 80, 115])
def test_a_pulse_that_wanders_and_fades_is_found_under_breathing_and_noise(per_minute):
    random = np.random.default_rng(per_minute)
    times = np.cumsum(random.uniform(0.16, 0.19, 340))
    # It quickens by 8% with each breath in.
    beat = np.cos(2 * np.pi * per_minute / 60 * (times + 0.05 * np.sin(1.6 * times)))
    seen = beat * (1 + 0.6 * np.sin(times / 5)) + 3 * np.sin(1.6 * times)
    found, rate, purity = pulse_in(seen + random.normal(0, 0.4, 340), times, SETTINGS)
    assert 60 * rate == pytest.approx(per_minute, abs=2)
    assert purity > SETTINGS.least_purity
    assert np.corrcoef(found, beat)[0, 1] > 0.9


def test_noise_is_no_pulse():
    times, random = np.arange(340) * 0.176, np.random.default_rng(0)
    purities = [pulse_in(random.normal(size=340), times, SETTINGS)[2] for _ in range(50)]
    assert max(purities) < SETTINGS.least_purity


def test_a_fit_finds_the_phantoms_heartbeat():
    grid = Grid((66, 52, 20), (5, 5, 5), (-162.5, -127.5, -72.5))
    scan = simulate_scan(
        "cbct", orbit="full", views=130, duration=24, detector=(48, 32), moments=1, grid=grid
    ).scan
    views = scan.views(np.arange(130))
    first, second = quick.CONE_BEAM.stages
    stages = first, second, replace(second, surrogates=4, steps=3)
    settings = replace(quick.CONE_BEAM, stages=stages, least_stages=3)
    motion = fit_motion_model(replace(scan, views=views.__getitem__), settings=settings)
    squeeze = np.sin(np.pi * scan.times / HEARTBEAT_S) ** 4
    assert abs(np.corrcoef(motion.deformation.surrogates[:, LEFTOVER], squeeze)[0, 1]) > 0.8
    assert not motion.representative_breath[:, LEFTOVER].any()
