"""fit-motion-model on cone-beam views, and mc-recon and track on its result."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from cone_beam import rms, run_here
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
from fourdct.kernels.cone_beam.total_variation import dual_for, flattened
from fourdct.motion.cone_beam.prior_image import PriorImage
from fourdct.motion.cone_beam.settings import ConeBeamSettings, HessianSettings, ReferenceSettings, Stage
from fourdct.motion.cone_beam.support import Volume, find_support
from fourdct.motion.cone_beam.view_norm import ViewNorm
from fourdct.motion.optimise.lbfgs import Lbfgs
from fourdct.recon.cone_beam.orbit import classify_orbit

GRID = Grid((66, 52, 20), (5, 5, 5), (-162.5, -127.5, -72.5))


@functools.cache
def case(orbit="half-fan", **settings):
    usual = {"views": 120, "duration": 24, "detector": (48, 32), "moments": 6, "grid": GRID}
    return simulate_scan("cbct", orbit=orbit, **(usual | settings))


@functools.cache
def fitted(orbit="half-fan", **settings):
    return fit_motion_model(case(orbit, **settings).scan)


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
    simulation, motion = case(), fitted()
    assert path_error(motion, simulation) < 0.3
    truth = simulation.truth.voxels.astype(float)
    moving = truth.std(axis=0) > 50
    plain = rms((recon_fdk(simulation.scan, grid=GRID).voxels - truth)[:, moving])
    iterated, filtered = (
        rms(
            (
                mc_recon(motion, simulation.scan, at=simulation.moments, grid=GRID, **o).voxels
                - truth
            )[:, moving]
        )
        for o in ({}, {"filter": "shepp-logan"})
    )
    assert iterated < filtered < 0.8 * plain


def test_a_short_scan_of_a_wider_patient_is_followed_through_scatter():
    assert path_error(fitted("short", scatter=0.5), case("short", scatter=0.5)) < 0.4


def test_a_trace_and_a_planning_ct_from_elsewhere_are_taken_in():
    simulation = case()
    whole = Grid((120, 92, 60), (3, 3, 4), (-178.5, -136.5, -118))
    elsewhere = replace(whole, origin=tuple(np.add(whole.origin, (20, -150, 400))))
    plan = Image(simulation.phantom.volume(whole, 3.0)[None].astype(np.int16), elsewhere)
    helped = fit_motion_model(simulation.scan, simulation.trace, reference=plan)
    assert helped.method == "optimised"
    assert path_error(helped, simulation) < 0.3
    trace = simulation.trace.at(simulation.scan.times)
    assert np.corrcoef(helped.deformation.surrogates[:, 1], trace)[0, 1] > 0.999


def test_a_planning_ct_in_another_state_is_aligned_with_todays_image():
    simulation, whole = case(), Grid((120, 92, 60), (3, 3, 4), (-178.5, -136.5, -118))
    scan, depths = simulation.scan, simulation.trace.at(simulation.scan.times)
    planned, today = (
        simulation.phantom.volume(whole, scan.times[view]).astype(np.float32)
        for view in (depths.argmin(), depths.argsort()[80])
    )
    orbit, grid = classify_orbit(scan.geometry), GRID.resized(spacing=(4, 4, 4))
    plan = PriorImage(Image(planned[None], whole), scan, orbit, extent_of(scan, orbit, 0.02))
    before, wanted = (Volume(v.transpose(1, 2, 0) + 1000, whole).on(grid) for v in (planned, today))
    assert rms(plan.like(Volume(wanted, grid)) - wanted) < 0.5 * rms(before - wanted)


def test_scatter_truncation_and_offsets_are_not_motion(caplog):
    """Not even when a trace says that there is some, and the tube's output follows that trace."""
    scan, trace = case("full", scatter=1, depth=0).scan, case().trace
    scan = with_views(scan, lambda v: v + 0.2 + 0.1 * trace.at(scan.times)[:, None, None])
    for signal, said in (
        (None, "shows no breathing"),
        (trace, "no motion found that explains the views"),
    ):
        caplog.clear()
        motion = fit_motion_model(scan, signal, method=signal and "driven")
        assert said in caplog.text and "taken to be still" in caplog.text
        assert not motion.deformation.fields.any() and motion.explained == 0
    image = mc_recon(motion, scan, grid=GRID)
    assert "holds no motion" in caplog.text and len(image.voxels) == 10
    assert np.abs(image.voxels - recon_fdk(scan, grid=GRID).voxels).max() <= 0.5


def test_a_spoilt_view_is_named_and_does_no_harm(tmp_path, monkeypatch):
    def spoilt(views):
        views[50, 8:12] += 0.5
        return views

    monkeypatch.chdir(tmp_path)
    write(with_views(case().scan, spoilt), "scan/")
    assert "view 51 at 10.0 s" in run_here("fit-motion-model scan/ -o motion.npz")
    motion = read("motion.npz")
    assert path_error(motion, case()) < 0.45
    assert summarise(motion)["moments"] == 120
    run_here("mc-recon motion.npz --spacing 3 --size 60,40,20 -o 4d.npz")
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
    with pytest.raises(DataError, match="hold no patient"):
        fit_motion_model(with_views(scan, np.zeros_like))
    with pytest.raises(OptionError, match="not for a cone-beam scan"):
        fit_motion_model(scan, method="groupwise")
    with pytest.raises(DataError, match="GiB of memory"):
        mc_recon(fitted(), scan, grid=GRID.resized((20000,) * 3))
    noise = np.random.default_rng(0).uniform(-1000, 500, (1, *GRID.shape))
    with pytest.raises(DataError, match=r"does not look like.*leave out --reference"):
        fit_motion_model(scan, reference=Image(noise.astype(np.int16), GRID))
    with pytest.raises(OptionError, match="--reference is for a cone-beam scan"):
        fit_motion_model(case().truth, reference=case().truth)
    slow, clock = replace(case(depth=0).scan, times=scan.times * 4), np.arange(-1, 100, 0.05)
    with pytest.raises(DataError, match="views a breath"):
        fit_motion_model(slow, Signal(clock, np.sin(2 * clock)))


def test_the_measure_ignores_an_offset_and_most_of_a_smooth_haze():
    scan = case().scan
    measure, rng = Measure(scan, GRID, sharp=False), np.random.default_rng(1)
    views = scan.views(np.arange(120)).transpose(0, 2, 1)
    haze = ndimage.gaussian_filter(views, (0, 12, 12))
    size = np.linalg.norm(measure.detail(views))
    assert np.linalg.norm(measure.detail(0 * views + rng.normal(size=(120, 1, 1)))) < 1e-5 * size
    assert np.linalg.norm(measure.detail(haze)) < 0.15 * size


def test_flattening_a_step_has_its_closed_form():
    """Each side moves towards the other by the weight over its own length."""
    for axis in range(3):
        step = np.repeat([0, 10], [4, 8]).astype(np.float32)
        values = np.ascontiguousarray(np.moveaxis(np.tile(step, (3, 5, 1)), 2, axis))
        weights = np.full_like(values, 2)
        flat = flattened(values, np.ones(3, np.float32), weights, 2000, dual_for(values.shape))
        assert flat == pytest.approx(np.where(values, 10 - 2 / 8, 2 / 4), abs=1e-3)


def test_quasi_newton_solves_what_its_model_alone_would_overshoot():
    rng = np.random.default_rng(2)
    turn = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    matrix, target = turn * np.geomspace(0.2, 8, 12) @ turn.T, rng.normal(size=12)
    x, memory = np.zeros(12), Lbfgs()
    for _ in range(30):
        x += memory.next((target - matrix @ x,), 1.0, lambda force: force)[0]
    assert x == pytest.approx(np.linalg.solve(matrix, target), abs=1e-3)
