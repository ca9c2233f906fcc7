"""Sorted 4D CTs that are no textbook thorax: helical seams, phantoms, and things that pass by."""

from dataclasses import replace

import numpy as np
import pytest
import quick
from cone_beam import rms
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from fourdct import Grid, Image, fit_motion_model, itv, mc_recon, read, simulate_scan, track, write
from fourdct.data import SortedHelical, Timeline
from fourdct.metrics.masks import ball_mask
from fourdct.metrics.target import find_target
from fourdct.motion.breath import BreathSettings, representative_breath
from fourdct.motion.slices.breath_prior import BreathPrior
from fourdct.motion.slices.nodules import following_nodules
from fourdct.motion.slices.pauses import paused_slices
from fourdct.motion.slices.reference import rebuild_reference, slice_residuals, slices_of
from fourdct.motion.slices.rod import with_rod_located
from fourdct.motion.slices.runs import by_runs
from fourdct.motion.slices.seams import find_runs
from fourdct.motion.slices.solver import Solver, solve
from fourdct.motion.slices.timeline import _periodic_edges, find_timeline
from fourdct.motion.slices.usual_motion import as_rigid
from fourdct.motion.spline import (
    control_grid_over,
    displacement_at,
    on_control_grid,
    without_motion,
)
from fourdct.motion.stack import Stack, stack_of
from fourdct.motion.warp import render

GRID = Grid((44, 32, 36), (4, 4, 3), (-86, -62, -52.5))
PHASES = tuple(range(0, 100, 10))
X, Y, Z = np.meshgrid(*map(GRID.centres, range(3)), indexing="ij", sparse=True)
X, Y, Z = X.T, Y.T, Z.T
BALL_AT = (-38, 6)


def ball(z, radius=6.0, at=BALL_AT):
    return (0.5 + (radius - np.sqrt((X - at[0]) ** 2 + (Y - at[1]) ** 2 + (Z - z) ** 2)) / 3).clip(
        0, 1
    )


def chest():
    body = np.where(np.hypot(X / 80, Y / 54) < 1, 20.0, -1000.0)
    return np.where(np.hypot((abs(X) - 38) / 30, Y / 38) < 1, -800, body) + 0 * Z


def scanned(volumes):
    noise = np.random.default_rng(0).normal(0, 10, np.shape(volumes))
    return Image(np.rint(volumes + noise).astype(np.int16), GRID, PHASES)


def heights(travel):
    return -travel / 2 * np.cos(2 * np.pi * np.arange(10) / 10)


def ball_heights(voxels):
    mass = (voxels + 700).clip(0) * (np.hypot(X - BALL_AT[0], Y - BALL_AT[1]) < 14)
    return mass.sum(axis=(2, 3)) @ GRID.centres(2) / mass.sum(axis=(1, 2, 3))


def sorted_slabs(count):
    slabs = np.arange(count)[:, None] * [8, 8, 10, 10] + [0, 8, 0, 10]
    return Timeline(slabs, phases=np.tile(PHASES, count))


def fitted(scan):
    return fit_motion_model(scan, settings=quick.SLICES)


@pytest.fixture(scope="module")
def lone_ball():
    truth = np.array([chest() + 830 * ball(z) for z in heights(30)])
    scan = scanned(truth)
    return truth, scan, fitted(scan)


def test_a_small_ball_keeps_a_travel_of_several_times_its_size(lone_ball):
    truth, scan, motion = lone_ball
    result = mc_recon(motion, scan).voxels
    assert ball_heights(result) == pytest.approx(heights(30), abs=1.5)
    assert track(motion, [(*BALL_AT, 0)]).places[0, :, 2] == pytest.approx(heights(30), abs=1.5)
    assert rms(result - truth) < rms(scan.voxels - truth)


def test_no_value_is_invented(lone_ball):
    truth, _, motion = lone_ball
    scan = Image(np.rint(truth).astype(np.int16), GRID, PHASES)
    motion = replace(motion, scan=replace(motion.scan, fingerprint=stack_of(scan).fingerprint()))
    result = mc_recon(motion, scan).voxels
    assert (result.min(), result.max()) == (-1000, 30)


def test_gas_stays_in_its_own_phases(lone_ball):
    truth, gas = lone_ball[0].copy(), ball(20, 10, (0, -30))
    truth[3:5] -= 1000 * gas
    scan = scanned(truth)
    errors = np.abs(mc_recon(fitted(scan), scan).voxels - truth)[:, gas == 1]
    assert errors.max() < 150


def test_a_rod_slides_in_a_still_body():
    bore = np.hypot(X - BALL_AT[0], Y - BALL_AT[1])
    body = 1000 * (np.hypot(X / 80, Y / 54) < 1) * (bore > 26) * (abs(Z) < 27) - 1000
    rods = (
        (0.5 + (36 - abs(Z - z)) / 3).clip(0, 1) * (bore < 24) * (250 + 750 * ball(z, 10))
        for z in heights(18)
    )
    scan = scanned([body + rod for rod in rods])
    motion = fit_motion_model(scan)
    result, far = mc_recon(motion, scan).voxels, np.broadcast_to(bore > 45, GRID.shape)
    assert ball_heights(result) == pytest.approx(heights(18), abs=1.5)
    assert track(motion, [(*BALL_AT, 0)]).places[0, :, 2] == pytest.approx(heights(18), abs=1.5)
    assert rms((result - body)[:, far]) < rms((scan.voxels - body)[:, far])


def test_a_failed_fit_gives_the_scanners_images(lone_ball, caplog):
    _, scan, motion = lone_ball
    assert np.array_equal(mc_recon(replace(motion, explained=0.2), scan).voxels, scan.voxels)
    assert "the scanner's own images" in caplog.text


def test_breaths_that_peak_in_different_phases_keep_their_depth():
    scan = scanned(np.zeros((10, *GRID.shape)))
    timeline = find_timeline(scan, stack_of(scan), quick.SLICES.slabs)
    late = np.resize([0, 10, -10], len(timeline.positions))[timeline.position_of]
    depth = np.cos(np.pi * (timeline.phases - late) / 100) ** 4
    usual, flat = (
        representative_breath(depth[:, None], depth, timeline, np.ones(len(depth)), settings)
        for settings in (BreathSettings(), BreathSettings(most_deepening=1))
    )
    assert np.ptp(flat) < 0.95
    assert np.ptp(usual) == pytest.approx(1, abs=0.02)


def test_slices_from_the_other_half_of_the_breath_do_not_bend_the_usual_one():
    scan = scanned(np.zeros((10, *GRID.shape)))
    timeline = find_timeline(scan, stack_of(scan), quick.SLICES.slabs)
    angles = timeline.phases * np.pi / 50
    wrong = (timeline.phases == 20) & (timeline.position_of < 9)
    angles = np.where(wrong, -angles, angles) + np.random.default_rng(0).normal(0, 0.05, 360)
    states = np.column_stack([np.cos(angles), np.sin(angles)])
    breath = representative_breath(states, states[:, 0], timeline, np.ones(360), BreathSettings())
    assert breath[20] == pytest.approx([np.cos(0.4 * np.pi), np.sin(0.4 * np.pi)], abs=0.05)


def test_two_jumps_among_others_as_large_are_no_slabs():
    """As at the two ends of a phantom's rod."""
    jumps = np.full(63, 0.05)
    jumps[[*range(2, 10), *range(25, 39), *range(53, 61)]] = np.resize([0.45, 0.6, 0.95], 30)
    jumps[[10, 47]] = 1.0, 0.35
    assert not _periodic_edges(jumps, 3, quick.SLICES.slabs).any()
    jumps[7::8] = 3
    assert np.flatnonzero(_periodic_edges(jumps, 3, quick.SLICES.slabs)).tolist() == [
        *range(7, 63, 8)
    ]


def test_a_rod_is_located_by_its_grain_alone():
    """The grain is fainter than the noise, and every breath has a depth of its own."""
    rng, grid = np.random.default_rng(0), Grid((36, 36, 48), (2, 2, 3), (0, 0, 0))
    grain = ndimage.gaussian_filter1d(rng.normal(0, 100, (240, 36, 36)), 10, axis=0)
    shifts = (rng.uniform(0.6, 1.4, (6, 1)) * (heights(16) + 8) - 8).ravel()
    timeline = sorted_slabs(6)
    places = grid.centres(2)[:, None] + shifts.reshape(6, 10).repeat(8, axis=0)
    pixels = make_interp_spline(np.arange(240) - 50, grain, 1)(places.ravel())
    pixels = np.rint(pixels + rng.normal(0, 12, pixels.shape)).astype(np.int16)
    stack, usual = Stack(pixels, grid, np.arange(480).reshape(48, 10)), np.tile(heights(16), 6)
    start = without_motion(grid, usual[:, None] / usual.std())
    start.fields[0, 2] = usual.std()
    prior = BreathPrior(timeline, 3, None, as_rigid(quick.SLICES).prior)
    found = with_rod_located(stack, timeline, start, prior, quick.SLICES.rigid.rod)
    assert (found.surrogates[:, 0] * usual.std() - shifts).std() < 0.4 * (usual - shifts).std()
    start.fields[0, 0] = 3
    assert with_rod_located(stack, timeline, start, prior, quick.SLICES.rigid.rod) is None


def test_breaths_are_taken_for_one_only_if_all_are_alike():
    prior = BreathPrior(sorted_slabs(12), 3, None, quick.SLICES.prior)
    usual = np.tile(heights(2.8), 12)[:, None]
    found = usual + np.random.default_rng(0).normal(0, 0.03, usual.shape)
    assert prior.as_one_breath(found) == pytest.approx(usual, abs=0.03)
    assert prior.as_one_breath(found + np.linspace(-0.4, 0.4, 120)[:, None]) is None
    found[30:40] *= 1.4
    assert prior.as_one_breath(found) is None


def test_a_patient_may_settle_but_not_jump():
    timeline = sorted_slabs(12)
    levels = np.linspace(-0.3, 0.3, 12)

    def pull(levels, **changes):
        prior = BreathPrior(timeline, 3, None, replace(quick.SLICES.prior, **changes))
        moving = without_motion(GRID, (levels[:, None] + heights(2.8)).reshape(-1, 1))
        terms = prior.about(replace(moving, fields=moving.fields + 1), 1)
        return np.linalg.norm(terms.target - terms.matrix @ moving.surrogates.ravel())

    jumping = np.random.default_rng(0).permutation(levels)
    assert pull(levels) < 0.3 * pull(levels, drift=None)
    assert pull(jumping) == pytest.approx(pull(jumping, drift=None), rel=0.2)


def test_the_motion_is_carried_across_a_pause():
    """The lungs slide 12 mm, except while the couch passes the ball."""
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 900, GRID.shape), 1)
    lungs = chest() == -800
    poses = np.array([
        chest() + lungs * ndimage.shift(texture, (z / 3, 0, 0), order=1, mode="wrap")
        for z in heights(12)
    ])  # fmt: skip
    poses[:, 6:18] = poses[5, 6:18]
    scan = scanned(poses)
    scan = replace(scan, tags=replace(scan.tags, acquisitions=np.tile(np.arange(36) // 6, (10, 1))))
    assert np.flatnonzero(paused_slices(stack_of(scan))).tolist() == [*range(6, 18)]
    motion = fitted(scan)
    path = track(motion, [(*BALL_AT, GRID.centres(2)[12])], breath=True).places[0, :, 2]
    assert np.ptp(path) == pytest.approx(12, abs=1.5)
    assert "no breathing" in [finding.kind for finding in motion.check.findings]


@pytest.fixture(scope="module")
def helical():
    return simulate_scan(
        "helical-sorted", size=(64, 48, 40), spacing=(6, 6, 3), noise=40, moments=1, seed=2
    )


def runs_of(scan):
    stack = stack_of(scan)
    return find_runs(stack, find_timeline(scan, stack, quick.SLICES.slabs), quick.SLICES.runs, "")


@pytest.mark.parametrize("way", [1, -1])
def test_the_runs_are_the_scanners_moments_in_the_order_of_time(helical, way):
    scan = replace(helical.sorted, voxels=helical.sorted.voxels[:, ::way])
    _, true = np.unique(helical.sorted_times[:, ::way].T.ravel(), return_inverse=True)
    apart = runs_of(scan).runs - true
    assert np.mean(apart == np.median(apart)) > 0.9


def test_no_seams_are_found_where_there_are_none(helical):
    order = np.random.default_rng(0).permuted(np.tile(np.arange(10), (40, 1)), axis=1).T
    assert (
        runs_of(replace(helical.sorted, voxels=helical.sorted.voxels[order, np.arange(40)])) is None
    )
    assert runs_of(scanned([chest()] * 10)) is None


def test_a_helical_motion_keeps_its_runs_and_counts_breaths(helical, tmp_path, caplog):
    write(fitted(helical.sorted), tmp_path / "motion.npz")
    motion = read(tmp_path / "motion.npz")
    assert isinstance(motion.acquisition, SortedHelical)
    runs = motion.acquisition.runs
    assert len(np.unique(motion.deformation.surrogates, axis=0)) == runs.max() + 1 < len(runs) / 3
    assert np.array_equal(replace(motion, misfit=motion.misfit).acquisition.runs, runs)
    caplog.set_level("INFO")
    mask = ball_mask(motion.grid, motion.grid.box.mean(axis=1), 12)[None].astype(np.int16)
    itv(motion, Image(mask, motion.grid), drawn_on="50%", percentile=100)
    (breaths,) = (record.args[1] for record in caplog.records if "breaths stray" in record.msg)
    true = len(np.unique(helical.sorted_times)) / 10
    assert true <= breaths <= true + 2


TAPERED = {"size": (64, 48, 48), "spacing": (6, 6, 3), "moments": 1, "seed": 5}


@pytest.fixture(scope="module")
def tapered():
    return simulate_scan("helical-sorted", join="taper", dwell=7, noise=40, **TAPERED)


def test_the_noise_tells_each_breaths_share_of_a_blend(tapered):
    scan, exposures = tapered.sorted, tapered.exposures
    stack, _ = by_runs(stack_of(scan), runs_of(scan), quick.SLICES.runs)
    greatest = np.zeros(len(stack.pixels))
    np.maximum.at(greatest, stack.table, stack.shares)
    true = exposures.shares.max(axis=0).ravel()
    assert np.bincount(stack.table[stack.table >= 0], stack.shares[stack.table >= 0]) == (
        pytest.approx(1, abs=1e-5)
    )
    assert np.mean(true < 0.9) > 0.25
    assert rms((greatest - true)[true > 0]) < 0.08


def test_slices_that_the_scanner_interpolated_count_for_nothing():
    """The beam covers five slices, and the table moves eight in a breath."""
    scan = scanned([chest() + 830 * ball(0)] * 10)
    stack = stack_of(scan)
    timeline = find_timeline(scan, stack, quick.SLICES.slabs)
    centres = 0.8 * np.arange(-10, 60).reshape(-1, 10)
    apart = np.abs(np.arange(GRID.size[2])[:, None, None] - centres)
    runs, gap = apart.argmin(axis=1) * 10 + np.arange(10), apart.min(axis=1) >= 2.5
    own = centres.ravel()[runs.min() : runs.max() + 1]
    spiral = SortedHelical(timeline, (runs - runs.min()).ravel(), own, np.array([2, 2.5]))
    stack.pixels[stack.table[gap]] += 500
    stack, timeline = by_runs(stack, spiral, quick.SLICES.runs)
    still = without_motion(GRID, np.zeros((timeline.count, 1)))
    slices = slices_of(stack, timeline, still.surrogates, np.ones(timeline.count))
    reference = rebuild_reference(slices, GRID, timeline, still, quick.SLICES.reference, False)
    assert gap.mean() > 0.3
    assert rms(render(reference, still, still.surrogates[:1], GRID) - chest() - 830 * ball(0)) < 8


def test_a_blend_is_taken_apart():
    """Half of the slices show two balls at half their contrast. The reference has one, whole."""
    shifts, count = np.array([0, 3, 9, 12], np.float32), GRID.size[2]
    poses = np.array([chest() + 830 * ball(-shift) for shift in shifts])
    pixels = np.rint([poses[0], (poses[1] + poses[3]) / 2]).astype(np.int16)
    table = np.arange(count)[:, None] + count * np.array([0, 1, 0, 1])
    shares = np.tile(np.array([1, 0.5, 0, 0.5], np.float32), (count, 1))
    shares[:, 0] = 1 - 1e-6
    stack = Stack(pixels.reshape(-1, *GRID.shape[1:]), GRID, table, shares)
    timeline, still = Timeline.at_one_position(count, 4), without_motion(GRID, shifts[:, None])
    moving = replace(still, fields=still.fields + np.float32([0, 0, 1])[:, None, None, None])
    slices = slices_of(stack, timeline, moving.surrogates, np.ones(4))
    settings = replace(quick.SLICES.reference, steps=(1.0, *[1.5] * 12), curvature_weight=1e-4)
    reference = rebuild_reference(slices, GRID, timeline, moving, settings, fine=False)
    assert np.abs(render(reference, moving, moving.surrogates, GRID) - poses).max() < 25
    assert np.abs(slice_residuals(stack, timeline, moving, reference)).max() < 25


@pytest.mark.parametrize("clue", ["images", "times"])
def test_seams_that_are_not_blended_are_found(clue, caplog):
    case = simulate_scan("helical-sorted", join="nearest", dwell=9, noise=10, **TAPERED)
    scan, times = case.sorted, case.sorted_times
    if clue == "times":
        scan = replace(scan, tags=replace(scan.tags, times=times - times.min()))
    caplog.set_level("INFO")
    found = runs_of(scan)
    apart = found.runs - np.unique(times.T.ravel(), return_inverse=True)[1]
    assert np.mean(apart == np.median(apart)) > (0.99 if clue == "times" else 0.9)
    assert f"from its {clue}" in caplog.text
    assert not found.window.any()


@pytest.mark.parametrize(("travel", "lag"), [(0, 0), (14, 1)])
def test_a_nodule_that_moves_on_its_own_is_followed(travel, lag):
    """The lung, with its vessels, slides 12 mm; the fields are those of the lung alone."""
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 400, GRID.shape), 1)
    own = np.roll(heights(travel), lag)
    lungs = [
        chest() + (chest() == -800) * ndimage.shift(texture, (z / 3, 0, 0), order=1, mode="wrap")
        for z in heights(12)
    ]
    scan = scanned([v + (30 - v) * ball(z) for v, z in zip(lungs, own, strict=True)])
    states = np.column_stack([heights(2), np.sin(2 * np.pi * np.arange(10) / 10)])
    lung = on_control_grid(without_motion(GRID, states), control_grid_over(GRID, (10, 10, 24)))
    lung.fields[0, 2] = -6
    timeline = Timeline.at_one_position(GRID.size[2], 10)
    found = following_nodules(stack_of(scan), timeline, lung, quick.SLICES)
    for state, z, slid in zip(states, own, heights(12), strict=True):
        field, places = np.tensordot(state, found.fields, 1), np.array([(*BALL_AT, z), (38, 0, 0)])
        shifts = displacement_at(field, found.control_grid, places)[:, 2]
        assert shifts == pytest.approx([-z, -slid], abs=1)
    assert following_nodules(stack_of(scanned(lungs)), timeline, lung, quick.SLICES) is lung


def test_slabs_that_part_in_the_reference_are_fitted_again_and_held(monkeypatch):
    timeline = Timeline(np.arange(3)[:, None] * [2, 2, 8, 8] + [0, 2, 0, 8])
    prior = BreathPrior(timeline, 3.0, None, quick.SLICES.prior)
    alike = np.tile(np.cos(np.arange(8) * np.pi / 4), 3)[:, None]
    assert not prior.slabs_have_parted(alike * np.repeat([1, 1.8, 1], 8)[:, None])
    parted = alike + np.repeat([0, 0, 2], 8)[:, None]
    assert prior.slabs_have_parted(parted)

    held, noise = [], np.random.default_rng(0).integers(-50, 50, (48, 8, 8), np.int16)
    monkeypatch.setattr(Solver, "run", lambda solver, *_: held.append(solver.is_held))
    stack = Stack(noise, Grid((8, 8, 6), (8, 8, 3), (0, 0, 0)), np.arange(48).reshape(6, 8))
    for start in (alike, 3 * parted):
        solver = Solver(timeline, without_motion(stack.grid, start), prior, quick.SLICES)
        solve(stack, solver, quick.SLICES)
    assert held == [False, False, True]


def test_a_flawless_scan_gets_no_worse_in_any_slice():
    case = simulate_scan("helical-sorted", irregularity=0, noise=0, spacing=(8, 8, 5), moments=1)
    truth = case.sorted.voxels
    noise = np.random.default_rng(0).normal(0, 20, truth.shape)
    scan = replace(case.sorted, voxels=np.rint(truth + noise).astype(np.int16))
    errors = mc_recon(fitted(scan), scan).voxels - truth
    assert np.sqrt(np.square(errors, dtype=float).mean(axis=(2, 3))).max() < 20


def test_a_phantom_in_cine_slices_keeps_its_travel():
    case = simulate_scan(
        anatomy="phantom", waveform="sine", travel=20, spacing=(6, 6, 3), moments=1
    )
    motion = fit_motion_model(case.cine, case.trace)
    path = track(motion, [(-70, 10, 0)], breath=True).places[0, :, 2]
    assert np.ptp(path) == pytest.approx(20, abs=1.5)
    assert np.sign(np.diff(path, append=path[0])).tolist() == [1] * 5 + [-1] * 5
    assert "no breathing" not in [finding.kind for finding in motion.check.findings]


def test_a_phantom_in_a_helical_scan_keeps_its_travel():
    case = simulate_scan(
        "helical-sorted", anatomy="phantom", waveform="sine", travel=20, join="taper",
        spacing=(6, 6, 3), moments=1,
    )  # fmt: skip
    motion = fit_motion_model(case.sorted)
    assert isinstance(motion.acquisition, SortedHelical)
    found = find_target(mc_recon(motion, case.sorted), (-70, 10, 0))
    assert [each.centre[2] for each in found] == pytest.approx(heights(20), abs=1.5)
