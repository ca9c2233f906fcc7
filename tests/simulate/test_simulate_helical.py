"""Simulated helical raw data, against rays traced through the moving phantom itself."""

import numpy as np
import pytest
from cone_beam import rms

from fourdct.data import Image, ProjectionScan
from fourdct.errors import OptionError
from fourdct.io import read_as
from fourdct.io.tables.moments import read_moments
from fourdct.recon.fan_beam.helix import classify_helix
from fourdct.simulate import simulate_scan

SMALL = {"spacing": (6, 6, 6), "detector": (64, 8), "turn_views": 40}
SMALL_OPTIONS = "--spacing 8 --detector 32,4 --turn-views 20"


def everything(scan):
    return scan.views(np.arange(len(scan.geometry)))


def test_a_view_shows_the_phantom_at_its_own_time():
    made = simulate_scan("spiral", pitch=0.3, depth=2, photons=0, **SMALL)
    scan, chosen = made.scan, np.arange(3, len(made.scan.geometry), 41)

    def error(delay):
        rays = [made.phantom.water_lengths(scan.geometry, n, scan.times[n] + delay) for n in chosen]
        return rms(scan.views(chosen) - scan.water * np.array(rays))

    assert error(0) < 0.04
    assert error(0) < min(error(-0.15), error(0.15))
    helix = classify_helix(scan.geometry, "the scan")
    assert helix.pitch == pytest.approx(0.3, rel=1e-3)
    assert helix.covers(made.grid.centres(2)).all()
    assert made.trace.times[-1] > scan.times[-1]


def test_the_ungated_truth_is_each_slice_as_the_source_passed_it():
    made = simulate_scan("ungated", depth=2, **SMALL)
    heights, zs = made.scan.geometry.sources[:, 2], made.grid.centres(2)
    for index in (1, 8, 14):
        passed = np.interp(-zs[index], -heights, made.scan.times)
        then = made.phantom.volume(made.grid, passed)[index]
        assert np.abs(made.truth.voxels[0, index] - then).max() < 1
    tumour_z = made.tumour_centres[0, 2]
    assert np.interp(made.moment_times[0], made.scan.times, heights) == pytest.approx(
        tumour_z, abs=1
    )
    # The twins agree best in the rows that lie level with the source.
    apart = everything(made.scan) - everything(made.still)
    assert rms(apart[:, 3:5]) < 0.5 * rms(apart[:, [0, 7]])


def test_the_still_twin_has_the_same_noise():
    noisy, clean = (simulate_scan("ungated", photons=count, **SMALL) for count in (1e6, 0))
    noise = everything(noisy.scan) - everything(clean.scan)
    assert rms(noise / np.exp(everything(clean.scan) / 2)) == pytest.approx(1e-3, rel=0.03)
    assert rms(everything(noisy.still) - everything(clean.still) - noise) < 0.1 * rms(noise)


def test_the_folders(fourdct, tmp_path):
    folder = tmp_path / "case"
    fourdct(*f"simulate ungated {SMALL_OPTIONS} --seed 1 -o {folder}/".split())
    made = simulate_scan("ungated", spacing=(8, 8, 8), detector=(32, 4), turn_views=20, seed=1)
    for name, scan in (("scan", made.scan), ("still", made.still)):
        written = read_as(folder / name, ProjectionScan)
        assert everything(written) == pytest.approx(everything(scan), abs=1e-4)
    assert (read_as(folder / "truth.mha", Image).voxels == made.truth.voxels).all()

    fourdct(*f"simulate spiral {SMALL_OPTIONS} --pitch 0.5 --moments 3 -o {folder}/".split())
    assert not (folder / "still").exists()
    assert len(read_moments(folder / "moments-time.csv").times) == 3
    assert len(read_as(folder / "truth.mha", Image).voxels) == 3


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("cbct", {"turn_time": 1}, "--turn-time is for cine, helical-sorted, spiral and"),
        ("ungated", {"moments": 2}, "--moments is for"),
        ("spiral", {"pitch": 0}, "--pitch must be"),
        ("spiral", {"turn_views": 9000}, "too many to hold in memory"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(kind, settings, message):
    with pytest.raises(OptionError, match=message):
        simulate_scan(kind, **settings)
