"""fit-motion-model on cone-beam views, and mc-recon and track on its result."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import quick
from cone_beam import rms
from scipy import ndimage

from fourdct import (
    DataError,
    Grid,
    Image,
    OptionError,
    Signal,
    fit_motion_model,
    mc_recon,
    read,
    recon_fdk,
    simulate_scan,
    summarise,
    track,
    write,
)
from fourdct.breathing.from_projections import signal_from_projections
from fourdct.data.boxes import box_of
from fourdct.kernels.cone_beam.total_variation import denoised, zero_dual
from fourdct.motion.cone_beam.binned_views import binned
from fourdct.motion.cone_beam.data_term import ViewDataTerm
from fourdct.motion.cone_beam.prior_image import PriorImage
from fourdct.motion.cone_beam.settings import (
    ConeBeamSettings,
    DataTermSettings,
    PriorImageSettings,
    SupportSettings,
)
from fourdct.motion.cone_beam.solver import ViewSolver
from fourdct.motion.cone_beam.support import Volume, find_support
from fourdct.motion.cone_beam.trend import Trend
from fourdct.motion.cone_beam.view_norm import ViewNorm
from fourdct.motion.optimise.lbfgs import Lbfgs, LbfgsSettings
from fourdct.motion.settings import as_recorded
from fourdct.motion.spline import control_grid_over, without_motion
from fourdct.motion.surrogates import MAIN, SECOND
from fourdct.motion.verdict import findings_in
from fourdct.recon.cone_beam.orbit import classify_orbit

GRID = Grid((66, 52, 20), (5, 5, 5), (-162.5, -127.5, -72.5))
PLANNING_GRID = Grid((120, 92, 60), (3, 3, 4), (-178.5, -136.5, -118))


@functools.cache
def case(orbit="half-fan", **settings):
    usual = {"views": 120, "duration": 24, "detector": (48, 32), "moments": 6, "grid": GRID}
    simulation = simulate_scan("cbct", orbit=orbit, **(usual | settings))
    # Or every pass over the views would trace them again.
    return replace(simulation, scan=with_views(simulation.scan, np.asarray))


def short_case():
    return case("short", scatter=0.5)


@functools.cache
def coarse_fit():
    return fit_motion_model(short_case().scan, settings=quick.CONE_BEAM)


def path_error(motion, simulation):
    """The tumour's mean error in mm over the views, as a share of a still patient's."""
    true = simulation.phantom.tumour_centres(simulation.scan.times)
    found = track(motion, [true.mean(axis=0)]).places[0]
    true, found = (path - path.mean(axis=0) for path in (true, found))
    return np.linalg.norm(found - true, axis=1).mean() / np.linalg.norm(true, axis=1).mean()


def with_views(scan, change):
    pixels = change(scan.views(np.arange(len(scan.geometry)))).astype(np.float32)
    return replace(scan, views=pixels.__getitem__)


def test_the_tumour_is_followed_and_the_image_beats_fdk():
    simulation = case()
    motion = fit_motion_model(simulation.scan)
    assert path_error(motion, simulation) < 0.3
    assert not findings_in(motion.check, box_of(simulation.tumour_centres.T))
    # The source starts in front, where it cannot see the chest rise, and is at the side by view 30.
    radii = track(motion, [(-60, -60, 0)]).uncertainty[0]
    assert np.median(radii[np.r_[:8, 52:68, 112:120]]) > np.median(radii[np.r_[22:38, 82:98]])
    truth = simulation.truth.voxels.astype(float)
    moving = truth.std(axis=0) > 50

    def error(**filtering):
        image = mc_recon(motion, simulation.scan, at=simulation.moments, grid=GRID, **filtering)
        return rms((image.voxels - truth)[:, moving])

    plain = rms((recon_fdk(simulation.scan, grid=GRID).voxels - truth)[:, moving])
    iterated, filtered = error(), error(filter="shepp-logan")
    assert iterated < filtered < 0.8 * plain
    # On the pixels that such voxels start from, the half-fan's overlap is under two wide.
    large = mc_recon(
        motion, simulation.scan, state="mid-position", grid=GRID.resized(spacing=(8,) * 3)
    )
    assert large.voxels.max() > -100


def test_a_short_scan_of_a_wider_patient_is_followed_through_scatter():
    assert path_error(coarse_fit(), short_case()) < 0.4


def test_without_a_trace_the_second_field_is_the_main_one_across_the_axis():
    fields = coarse_fit().deformation.fields
    assert np.abs(fields[MAIN]).max(axis=(1, 2, 3)).min() > 0.1
    assert fields[SECOND] == pytest.approx(fields[MAIN] * np.reshape([1, 1, 0], (3, 1, 1, 1)))


def test_settings_take_effect_and_come_back_from_a_file(tmp_path):
    scan = short_case().scan
    write(coarse_fit(), tmp_path / "motion.npz")
    motion = read(tmp_path / "motion.npz")
    assert motion.settings == as_recorded(quick.CONE_BEAM) != as_recorded(ConeBeamSettings())
    spacing = motion.deformation.control_grid.spacing
    assert spacing == pytest.approx((3.3 * 12, 3.3 * 12, 36), rel=0.15)

    def image(**settings):
        grid = GRID.resized(spacing=(10, 10, 10))
        return mc_recon(motion, scan, state="mid-position", grid=grid, **settings).voxels

    other = replace(quick.CONE_BEAM, reference=replace(quick.CONE_BEAM.reference, steps=1))
    assert not np.array_equal(image(), image(settings=other))
    for mm, said in ((0, "its support settings cannot be used"), (1e-3, "GiB of memory")):
        damaged = replace(motion, settings={"support": {"voxel_mm": [mm] * 3}})
        with pytest.raises(DataError, match=said):
            mc_recon(damaged, scan, state="mid-position", grid=GRID)


def test_a_trace_and_a_planning_ct_from_elsewhere_are_taken_in(monkeypatch):
    simulation = case("full")
    elsewhere = replace(PLANNING_GRID, origin=tuple(np.add(PLANNING_GRID.origin, (20, -150, 400))))
    ct = Image(simulation.phantom.volume(PLANNING_GRID, 3.0)[None].astype(np.int16), elsewhere)
    descent, last = ViewDataTerm.descent, {}

    def watched(self, reference, deformation, prior_image=0.0, with_motion=True):
        if with_motion:
            last.update(reference=reference, prior_image=prior_image)
        return descent(self, reference, deformation, prior_image, with_motion)

    monkeypatch.setattr(ViewDataTerm, "descent", watched)
    helped = fit_motion_model(
        simulation.scan, simulation.trace, reference=ct, settings=quick.CONE_BEAM
    )
    assert helped.method == "optimised"
    assert path_error(helped, simulation) < 0.3
    # The two sides would be in the ratio 1 if the planning CT were left out.
    assert rms(last["reference"] - last["prior_image"]) < 0.5 * rms(last["reference"])
    trace = simulation.trace.at(simulation.scan.times)
    assert np.corrcoef(helped.deformation.surrogates[:, SECOND], trace)[0, 1] > 0.999


def test_detail_that_the_prior_image_shares_is_not_smoothed_away():
    scan, settings = short_case().scan, DataTermSettings()
    support = find_support(scan, classify_orbit(scan.geometry), 0.02, SupportSettings())
    grid = support.grid_for(scan, (12, 10))
    views = binned(scan, support.pixel_for(grid), settings.pixel_blur)
    still = without_motion(grid, np.zeros((120, 1)))
    image = support.fdk.on(grid) + 1000

    def descent(tv_weight, prior_image):
        data = ViewDataTerm(views, support, grid, tv_weight, settings)
        return data.descent(image, still, prior_image, with_motion=False).reference

    # A weight this large outweighs the data.
    assert rms(descent(1e4, image)) < 0.1 * rms(descent(1e4, 0.0))


def test_a_planning_ct_in_another_state_is_aligned_with_todays_image():
    simulation = case()
    scan, depths = simulation.scan, simulation.trace.at(simulation.scan.times)
    planned, today = (
        simulation.phantom.volume(PLANNING_GRID, scan.times[view]).astype(np.float32)
        for view in (depths.argmin(), depths.argsort()[80])
    )
    orbit, grid = classify_orbit(scan.geometry), GRID.resized(spacing=(4, 4, 4))
    support = find_support(scan, orbit, 0.02, SupportSettings())
    prior = PriorImage(
        Image(planned[None], PLANNING_GRID), scan, orbit, support, PriorImageSettings()
    )
    before, wanted = (
        Volume(v.transpose(1, 2, 0) + 1000, PLANNING_GRID).on(grid) for v in (planned, today)
    )
    assert rms(prior.aligned_with(Volume(wanted, grid)) - wanted) < 0.5 * rms(before - wanted)


def test_scatter_truncation_and_offsets_are_not_motion(caplog):
    """Not even when a trace says that there is some, and the tube's output follows that trace."""
    scan, trace = case("full", scatter=1, depth=0).scan, case().trace
    scan = with_views(scan, lambda v: v + 0.2 + 0.1 * trace.at(scan.times)[:, None, None])
    wide_voxels = ConeBeamSettings(stages=(replace(ConeBeamSettings.stages[0], voxel_mm=(12, 10)),))
    for signal, said in (
        (None, "shows no breathing"),
        (trace, "no motion found that explains the views"),
    ):
        caplog.clear()
        motion = fit_motion_model(scan, signal, method=signal and "driven", settings=wide_voxels)
        assert said in caplog.text and "taken to be still" in caplog.text
        assert not motion.deformation.fields.any() and motion.explained == 0
    image = mc_recon(motion, scan, grid=GRID)
    assert "holds no motion" in caplog.text and len(image.voxels) == 10
    assert np.abs(image.voxels - recon_fdk(scan, grid=GRID).voxels).max() <= 0.5


def test_a_spoilt_view_is_named_and_does_no_harm(fourdct, quick_defaults, tmp_path, monkeypatch):
    def spoilt(views):
        views[30, 8:12] += 0.5
        return views

    monkeypatch.chdir(tmp_path)
    write(with_views(short_case().scan, spoilt), "scan/")
    assert "view 31 at 6.0 s" in fourdct("fit-motion-model", "scan/", "-o", "motion.npz").stderr
    motion = read("motion.npz")
    assert path_error(motion, short_case()) < 0.45
    assert motion.residuals[30] > 1.5 * coarse_fit().residuals[30]
    assert summarise(motion)["moments"] == 120
    fourdct("mc-recon", "motion.npz", "--spacing", 3, "--size", "60,40,20", "-o", "4d.npz")
    image = read("4d.npz")
    assert image.phases == tuple(range(0, 100, 10))
    assert image.voxels[0].mean() < image.voxels[5].mean(), "the lungs are fullest at 0%"


def test_refusals():
    scan = case().scan
    with pytest.raises(DataError, match="has 60 views, and a motion model takes 90"):
        fit_motion_model(scan.only(np.arange(0, 120, 2)))
    brief = case(duration=7, views=90)
    for signal in (None, brief.trace):
        with pytest.raises(DataError, match="fewer than 3 breaths"):
            fit_motion_model(brief.scan, signal)
    with pytest.raises(DataError, match=r"cannot be followed across 5\.2 s"):
        fit_motion_model(replace(scan, times=scan.times + 5 * (scan.times > 9)))
    for signal in (None, case().trace):
        with pytest.raises(DataError, match="all its views have the same time"):
            fit_motion_model(replace(scan, times=0 * scan.times), signal)
    with pytest.raises(DataError, match="hold no patient"):
        fit_motion_model(with_views(scan, np.zeros_like))
    with pytest.raises(OptionError, match="not for a cone-beam scan"):
        fit_motion_model(scan, method="groupwise")
    with pytest.raises(DataError, match="GiB of memory"):
        mc_recon(coarse_fit(), short_case().scan, grid=GRID.resized((20000,) * 3))
    noise = np.random.default_rng(0).uniform(-1000, 500, (1, *GRID.shape))
    with pytest.raises(DataError, match=r"does not look like.*leave out --reference"):
        fit_motion_model(
            scan, reference=Image(noise.astype(np.int16), GRID), settings=quick.CONE_BEAM
        )
    with pytest.raises(OptionError, match="--reference is for a cone-beam scan"):
        fit_motion_model(case().truth, reference=case().truth)
    still = case("full", scatter=1, depth=0).scan
    slow, clock = replace(still, times=scan.times * 4), np.arange(-1, 100, 0.05)
    with pytest.raises(DataError, match="views a breath"):
        fit_motion_model(slow, Signal(clock, np.sin(2 * clock)))


def test_views_that_a_coarse_clock_gave_the_same_time_are_spread_out():
    scan = case().scan
    coarse = replace(scan, times=scan.times[::3].repeat(3))
    assert signal_from_projections(coarse).times[:-6] == pytest.approx(scan.times[:-6])


def test_the_norm_ignores_an_offset_and_most_of_a_smooth_haze():
    scan = case().scan
    norm, rng = ViewNorm(scan, GRID, DataTermSettings()), np.random.default_rng(1)
    views = scan.views(np.arange(120)).transpose(0, 2, 1)
    haze = ndimage.gaussian_filter(views, (0, 12, 12))
    size = np.linalg.norm(norm.filtered(views))
    assert np.linalg.norm(norm.filtered(0 * views + rng.normal(size=(120, 1, 1)))) < 1e-5 * size
    assert np.linalg.norm(norm.filtered(haze)) < 0.15 * size


def test_a_view_is_no_outlier_for_a_few_bad_columns():
    scan, settings = case("full").scan, quick.CONE_BEAM
    support = find_support(scan, classify_orbit(scan.geometry, "scan"), 0.02, settings.support)
    grid, noise = support.grid_for(scan, (8, 8)), np.random.default_rng(0).normal

    def spoiled(views):
        views = noise(0, 0.01, views.shape)
        views[10, :, 12:14] *= 12
        views[20] *= 3
        return views

    small = with_views(binned(scan, support.pixel_for(grid), 0.45), spoiled)
    data = ViewDataTerm(small, support, grid, 1, settings.data_term)
    empty = 0 * support.fdk.on(data.reference_grid)
    data.descent(empty, without_motion(grid, np.zeros((120, 1))), with_motion=False)
    assert np.flatnonzero(settings.outliers.excess(data.residuals) > 1).tolist() == [20]


def test_broad_changes_count_only_in_a_scan_without_haze(monkeypatch):
    chosen, widest = [], ViewSolver._widest_norm

    def noted(*arguments):
        chosen.append((norm := widest(*arguments)).background_mm)
        return norm

    monkeypatch.setattr(ViewSolver, "_widest_norm", noted)
    settings = replace(quick.CONE_BEAM, stages=quick.CONE_BEAM.stages[:1], most_broad_excess=2)
    clear, ripples = case("full"), np.random.default_rng(0).normal(0, 2, (120, 32, 48))
    haze = ndimage.gaussian_filter(ripples, (3, 6, 6))
    for scan in (clear.scan, with_views(clear.scan, lambda views: views + 10 * haze)):
        fit_motion_model(scan, clear.trace, settings=settings)
    assert chosen == [settings.clear_background_mm, settings.data_term.background_mm]


def test_the_trend_holds_a_swelling_belly_and_no_ripple_or_descent():
    points = control_grid_over(GRID, (20, 20, 20))
    z, y, x = np.meshgrid(*(points.centres(axis) / 100 for axis in (2, 1, 0)), indexing="ij")
    swelling = np.array([[1 + x, (1 - y) * (1 - z) ** 2, 0 * z]], np.float32)
    others = np.array([[np.cos(9 * x), np.cos(9 * y), 1 - z]], np.float32)
    trend = Trend(points, ConeBeamSettings.trend_degrees)
    assert trend.of(swelling) == pytest.approx(swelling, abs=1e-4)
    assert rms(trend.of(others)) < 0.15 * rms(others)


def test_total_variation_denoising_of_a_step_has_its_closed_form():
    """Each side moves towards the other by the weight over its own length."""
    for axis in range(3):
        step = np.repeat([0, 10], [4, 8]).astype(np.float32)
        values = np.ascontiguousarray(np.moveaxis(np.tile(step, (3, 5, 1)), 2, axis))
        weights = np.full_like(values, 2)
        flat = denoised(values, np.ones(3, np.float32), weights, 2000, zero_dual(values.shape))
        assert flat == pytest.approx(np.where(values, 10 - 2 / 8, 2 / 4), abs=1e-3)


def test_lbfgs_solves_what_its_rough_hessian_alone_would_overshoot():
    rng = np.random.default_rng(2)
    turn = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    matrix, target = turn * np.geomspace(0.2, 8, 12) @ turn.T, rng.normal(size=12)
    x, lbfgs = np.zeros(12), Lbfgs(LbfgsSettings())
    for _ in range(30):
        (change,) = lbfgs.step((target - matrix @ x,), 1.0, lambda descent: descent)
        x += change
    assert x == pytest.approx(np.linalg.solve(matrix, target), abs=1e-3)
