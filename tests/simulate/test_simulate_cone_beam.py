"""Cone-beam scans of both phantoms."""

import numpy as np
import pytest
from scipy import ndimage

from fourdct import OptionError, simulate_scan
from fourdct.breathing.cycles import end_inhales
from fourdct.data import Grid, Image, ProjectionScan, Signal
from fourdct.io import read_as
from fourdct.io.tables.moments import read_moments
from fourdct.simulate import breaths
from fourdct.simulate.analytic import TUMOUR, volume_at

TINY = {"spacing": (8, 8, 8), "detector": (32, 24), "views": 40, "moments": 3}
TINY_OPTIONS = ("--spacing=8", "--detector=32,24", "--views=40")


def all_views(simulation):
    return simulation.scan.views(np.arange(len(simulation.scan.geometry)))


def integrals_through(volume, grid, geometry, view):
    """Of a volume in HU, by SciPy's interpolation in steps of about 1 mm."""
    source = geometry.sources[view]
    rays = geometry.pixel_centres(view) - source
    steps = np.linspace(0.48, 0.82, 500)
    indices = (source + steps[:, None, None, None] * rays - grid.origin) / grid.spacing
    mu = 0.02 * (1 + volume / 1000)
    along = ndimage.map_coordinates(mu, np.moveaxis(indices, -1, 0)[::-1], order=1)
    return np.trapezoid(along, steps, axis=0) * np.linalg.norm(rays, axis=-1)


@pytest.mark.parametrize("kind", ["cbct", "cbct-analytic"])
def test_a_view_is_the_integral_through_the_truth_at_its_time(kind):
    settings = TINY | {"spacing": (5, 5, 5), "orbit": "half-fan", "photons": 0, "depth": 2}
    case = simulate_scan(kind, **settings)
    geometry, times = case.scan.geometry, case.scan.times
    grid = Grid((130, 96, 110), (3, 3, 3), (-193.5, -139.5, -163.5))
    breath = case.trace.at(times)
    inhaled, exhaled = breath[1:].argmax() + 1, breath.argmin()
    (seen,) = case.scan.views(np.array([inhaled]))
    then, another_time = (
        np.abs(seen - integrals_through(case.phantom.volume(grid, time), grid, geometry, inhaled))
        for time in times[[inhaled, exhaled]]
    )
    assert then.mean() < 0.025 < 0.1 < another_time.mean()


@pytest.mark.parametrize(
    ("orbit", "last_angle", "offset"),
    [("full", 351, 0), ("short", 200.2, 0), ("half-fan", 351, 153.6)],
)
def test_orbits(orbit, last_angle, offset):
    scan = simulate_scan("cbct-analytic", **TINY, orbit=orbit, duration=30).scan
    assert scan.geometry.angles == pytest.approx(np.linspace(0, last_angle, 40), abs=0.1)
    assert scan.geometry.pixel_centres(0).mean(axis=(0, 1)) == pytest.approx([offset, 536, 0])
    assert scan.times == pytest.approx(0.75 * np.arange(40))


def test_noise_is_that_of_the_photons_in_whatever_order_views_are_read():
    clean, noisy, again = (simulate_scan("cbct", **TINY, photons=n) for n in (0, 1e6, 1e6))
    exact = all_views(clean)
    deviations = (all_views(noisy) - exact) * np.sqrt(1e6 * np.exp(-exact))
    assert (deviations.mean(), deviations.std()) == pytest.approx((0, 1), abs=0.03)
    assert abs(np.corrcoef(deviations[:-1].ravel(), deviations[1:].ravel())[0, 1]) < 0.03
    again.scan.views(np.array([7]))[:] = 0
    assert (again.scan.views(np.array([30, 7])) == all_views(noisy)[[30, 7]]).all()
    assert np.isfinite(all_views(simulate_scan("cbct", **TINY, photons=1))).all()


def test_the_planning_ct_shows_the_same_patient_on_another_day():
    same = {"spacing": (8, 8, 8), "moments": 1, "depth": 0}
    cbct = simulate_scan("cbct", **same, seed=4)
    planning, stranger = (simulate_scan(**same, frames=1, seed=seed) for seed in (4, 5))
    seen, planned, other = (c.phantom.volume(cbct.grid, 0.0) for c in (cbct, planning, stranger))
    assert np.abs(seen - planned).max() < 0.01
    assert np.abs(seen - other).max() > 50
    assert np.std(cbct.trace.values[:500] - planning.trace.values[:500]) > 0.1


def test_a_recorded_trace_drives_either_phantom():
    times = np.arange(0, 62, 0.05)
    trace = Signal(times, 30 + 7 * np.cos(2 * np.pi * times / 6))
    for kind in ("cbct", "cbct-analytic"):
        case = simulate_scan(kind, **TINY, duration=60, trace=trace)
        heights = case.phantom.tumour_centres(case.scan.times)[:, 2]
        assert np.corrcoef(heights, trace.at(case.scan.times))[0, 1] < -0.9


@pytest.mark.parametrize("moments", [3, 5, 15, 20])
def test_moments_are_views_that_span_a_regular_breath(moments):
    case = simulate_scan("cbct-analytic", irregularity=0, duration=60, moments=moments)
    assert np.isin(case.moment_times, case.scan.times).all()
    assert (np.diff(case.moment_times) > 0).all()
    assert np.ptp(case.trace.at(case.moment_times)) > 0.9


def test_the_irregular_signal_has_the_spread_of_the_paper():
    chest = breaths.lujan_chest(np.arange(0, 2000, 0.05), 1, np.random.default_rng(0))
    values = chest.values
    troughs = np.flatnonzero(values == ndimage.minimum_filter1d(values, 41))
    assert (values[troughs].mean(), values[troughs].std()) == pytest.approx((0, 0.07), abs=0.01)
    assert np.mean(values) == pytest.approx(3 / 8, abs=0.01)
    periods = np.diff(end_inhales(chest))
    assert (periods.mean(), periods.std()) == pytest.approx((4, 0.5), abs=0.07)


@pytest.mark.parametrize("amplitude", [0, 0.4, 1, 3])
def test_the_analytic_tumour_is_a_3_cm_ball_in_the_right_lung(amplitude):
    centre = np.array(TUMOUR.at(amplitude).centre)
    around = volume_at(amplitude, Grid((21, 21, 21), (2, 2, 2), centre - 20))
    tumour = (around + 740) / 740
    assert tumour.min() == pytest.approx(0, abs=1e-4)
    assert tumour.sum() * 8 == pytest.approx(np.pi / 6 * 30**3, rel=0.01)
    assert ndimage.center_of_mass(tumour) == pytest.approx((10, 10, 10), abs=0.01)
    assert centre[0] < -50
    whole = volume_at(amplitude, Grid((60, 44, 40), (6, 6, 9), (-177, -140, -200)))
    assert whole.min() == pytest.approx(-1000, abs=0.01)


def test_the_folder_holds_an_rtk_scan_and_its_truth(fourdct, tmp_path):
    options = ("--moments=3", "--orbit=short", "--threads=1")
    fourdct("simulate", "cbct", *TINY_OPTIONS, *options, "-o", f"{tmp_path}/case/")
    made, folder = simulate_scan("cbct", **TINY, orbit="short"), tmp_path / "case"
    scan = read_as(folder / "scan", ProjectionScan)
    assert (scan.views(np.arange(40)) == all_views(made)).all()
    assert scan.geometry.pixel_centres(9) == pytest.approx(made.scan.geometry.pixel_centres(9))
    assert (scan.times, scan.water) == (pytest.approx(made.scan.times), 0.02)
    assert (read_as(folder / "truth.mha", Image).voxels == made.truth.voxels).all()
    assert read_as(folder / "trace.csv", Signal).times[-1] >= scan.times[-1]
    assert read_moments(folder / "moments-time.csv").times == pytest.approx(made.moment_times)


@pytest.mark.parametrize(
    ("kind", "settings", "cause"),
    [
        ("cine", {"views": 10}, "--views is for cbct and cbct-analytic scans"),
        ("cbct", {"noise": 5}, "--noise is for cine and helical-sorted scans"),
        ("cbct", {"views": 1}, "--views must be from 2"),
        ("cbct", {"photons": 0.1}, "at least 1"),
        ("cbct", {"detector": (0, 5)}, "--detector must have"),
        ("cbct", {"orbit": "helix"}, "--orbit must be"),
        ("pet", {}, "no 'pet' scanner"),
    ],
)
def test_settings_that_cannot_be_honoured_are_refused(kind, settings, cause):
    with pytest.raises(OptionError, match=cause):
        simulate_scan(kind, **settings)


def test_a_trace_may_drive_a_diaphragm_that_does_not_drift():
    times = np.arange(0, 62, 0.05)
    case = simulate_scan("cbct", **TINY, trace=Signal(times, np.cos(times)), irregularity=0)
    breathing = case.phantom.motion.breathing
    ahead = breathing.chest.at(breathing.chest.times + breaths.DIAPHRAGM_LEAD_S)
    np.testing.assert_allclose(breathing.diaphragm.values, ahead)


@pytest.mark.parametrize("options", ["--spacing=2", "--seed=1 --irregularity=0"])
def test_options_that_the_analytic_phantom_would_ignore_are_refused(fourdct, options):
    done = fourdct("simulate", "cbct-analytic", *options.split(), code=2)
    assert f"Error: {options.split('=')[0]} " in done.stderr
