"""The fit and the reconstruction, on a small phantom whose motion is not the fitted model."""

from dataclasses import replace

import numpy as np
import pytest
import quick
from cone_beam import rms

import fourdct
from fourdct import (
    DataError,
    Grid,
    Image,
    Moments,
    OptionError,
    fit_motion_model,
    mc_recon,
    simulate_scan,
)
from fourdct.data import SliceTags, Timeline
from fourdct.metrics.masks import body_mask
from fourdct.motion.breath import extreme_inhales, representative_breath
from fourdct.motion.diagnostics import check_signal, unexplained_parts
from fourdct.motion.slices.initial import initial_surrogates
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.slices.timeline import find_timeline
from fourdct.motion.spline import displacement
from fourdct.motion.stack import stack_of
from scripts.experiments.real_scan_figures import lungs

SMALL = {"spacing": (6, 6, 5), "slab": 5, "moments": 10}
COARSE = {"spacing": (8, 8, 7), "slab": 4, "moments": 10}
DEFAULT = SliceSettings()


@pytest.fixture(scope="module")
def case():
    return simulate_scan(seed=10, **SMALL)


@pytest.fixture(scope="module")
def coarse():
    """The same patient in larger voxels, for the quick fits."""
    return simulate_scan(seed=10, **COARSE)


@pytest.fixture(scope="module")
def helical():
    return simulate_scan("helical-sorted", seed=2, **SMALL)


@pytest.fixture(scope="module")
def from_sorted(case):
    return fit_motion_model(case.sorted)


@pytest.fixture(scope="module")
def from_cine(case):
    return fit_motion_model(case.cine)


def quick_fit(*arguments, **options):
    """For variants. Cine, sorted and helical scans are each fitted once at the defaults."""
    return fit_motion_model(*arguments, **options, settings=quick.SLICES)


def rmse(voxels, case):
    pairs = zip(voxels, case.truth.voxels, strict=True)
    return np.mean([np.sqrt(np.mean((a - b.astype(float))[body_mask(b)] ** 2)) for a, b in pairs])


def sorting_rmse(case):
    return rmse(case.sorted.voxels[(case.slice_moments.phases // 10).astype(int)], case)


def lung_volumes(image):
    return np.array([lungs(volume).sum() for volume in image.voxels])


def test_cine_alone_beats_sorting(case, from_cine):
    result = mc_recon(from_cine, case.cine, at=case.moments)
    assert from_cine.method == "free"
    assert rmse(result.voxels, case) < 0.55 * sorting_rmse(case)
    assert from_cine.explained > 0.6
    assert not unexplained_parts(from_cine)


def test_sorted_alone_beats_sorting(case, from_sorted):
    result = mc_recon(from_sorted, case.sorted, at=case.slice_moments)
    assert rmse(result.voxels, case) < 0.7 * sorting_rmse(case)


def test_helical_beats_sorting(helical):
    motion = fit_motion_model(helical.sorted)
    result = mc_recon(motion, helical.sorted, at=helical.slice_moments)
    assert motion.timeline.helical
    assert rmse(result.voxels, helical) < 0.75 * sorting_rmse(helical)


def test_prone_cine_with_no_clock_and_uneven_frames_gives_the_same_breath(coarse):
    cine, usual = coarse.cine, quick_fit(coarse.cine)
    positions = usual.timeline.positions
    frames = 14 - np.arange(len(positions)) % 2
    by_slice = np.repeat(frames, np.diff(positions[:, :2]).ravel())
    kept = (np.arange(14) < by_slice[:, None]).ravel()
    scan = replace(cine, pixels=cine.pixels[kept, ::-1, ::-1], levels=cine.levels[kept], times=None)
    motion = quick_fit(scan)
    assert np.array_equal(motion.timeline.positions[:, :2], positions[:, :2])
    assert np.array_equal(np.diff(motion.timeline.positions[:, 2:]).ravel(), frames)
    turned = mc_recon(motion, scan).voxels[..., ::-1, ::-1]
    assert rms(turned - mc_recon(usual, cine).voxels) < 8
    with pytest.raises(DataError, match="no clock"):
        mc_recon(motion, scan, at=coarse.moments)


def test_optimising_mends_a_drifting_trace(coarse, caplog):
    trace, errors = coarse.trace, {}
    drifting = replace(trace, values=trace.values + 0.2 * np.sin(trace.times / 8))
    for method in ("driven", None):
        motion = quick_fit(coarse.cine, drifting, method=method)
        errors[motion.method] = rmse(
            mc_recon(motion, coarse.cine, at=coarse.moments).voxels, coarse
        )
    assert errors["optimised"] < errors["driven"] < sorting_rmse(coarse)
    assert errors["optimised"] < 0.7 * sorting_rmse(coarse)
    assert "disagree" not in caplog.text


def test_a_trace_is_trusted_only_if_the_slices_bear_it_out(coarse, caplog):
    caplog.set_level("INFO", "fourdct")
    errors, trace = [], coarse.trace
    for excess in (DEFAULT.most_driven_excess, 0):
        settings = replace(quick.SLICES, most_driven_excess=excess)
        motion = fit_motion_model(coarse.cine, trace, settings=settings)
        errors.append(rmse(mc_recon(motion, coarse.cine, at=coarse.moments).voxels, coarse))
    assert errors[0] < 0.9 * errors[1]
    quick_fit(coarse.cine, replace(trace, values=trace.values * (1 + 0.5 * np.sin(trace.times))))
    assert caplog.text.count("bear the trace out") == 1


def test_groupwise_gives_every_slab_the_same_breath(coarse):
    motion = quick_fit(coarse.sorted, method="groupwise")
    by_position = motion.deformation.surrogates.reshape(-1, 10, 9)
    assert np.ptp(by_position, axis=0).max() < 1e-5
    result = mc_recon(motion, coarse.sorted)
    assert np.corrcoef(lung_volumes(result), lung_volumes(coarse.sorted))[0, 1] > 0.98


def test_a_trace_on_another_clock_is_reported_and_overruled(coarse, caplog):
    early = replace(coarse.trace, values=coarse.trace.at(coarse.trace.times + 3))
    motion = quick_fit(coarse.cine, early)
    assert "disagree with the trace" in caplog.text
    assert "--signal-offset" in caplog.text
    result = mc_recon(motion, coarse.cine, at=coarse.moments)
    assert rmse(result.voxels, coarse) < 0.7 * sorting_rmse(coarse)


def test_an_upside_down_trace_is_reported(case, from_cine, caplog):
    inverted = replace(case.trace, values=-case.trace.values)
    check_signal(inverted, from_cine.deformation.surrogates[:, 0], from_cine.timeline)
    assert "with --signal-invert it would be" in caplog.text


@pytest.mark.parametrize("source", ["cine", "sorted"])
def test_ten_phases_breathe_like_the_patient_without_sorting_artifacts(case, source, request):
    result = mc_recon(request.getfixturevalue(f"from_{source}"), getattr(case, source))
    volumes, scanned = lung_volumes(result), lung_volumes(case.sorted)
    assert result.phases == tuple(range(0, 100, 10))
    assert volumes[0] > volumes.max() - 0.02 * np.ptp(volumes)
    assert np.ptp(volumes) == pytest.approx(np.ptp(scanned), rel=0.2)
    assert (
        np.corrcoef(volumes, np.roll(scanned, -scanned.argmax() * (source == "cine")))[0, 1] > 0.9
    )


def test_named_states(case, from_cine):
    mid, deep, shallow = (
        lung_volumes(mc_recon(from_cine, case.cine, state=state))[0]
        for state in ("mid-position", "deepest", "shallowest")
    )
    usual = lung_volumes(mc_recon(from_cine, case.cine))
    assert usual.min() < shallow < usual[0] < deep
    assert mid == pytest.approx(usual.mean(), abs=0.05 * np.ptp(usual))
    assert from_cine.representative_breath.mean(axis=0) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("source", "noise"), [("cine", 15), ("sorted", 15), ("sorted", 0)])
def test_a_still_patient_does_not_move(source, noise, caplog):
    still = simulate_scan(depth=0, noise=noise, **COARSE)
    motion = fit_motion_model(getattr(still, source))
    assert not motion.deformation.fields.any()
    assert "taken to be still" in caplog.text
    result = mc_recon(motion, getattr(still, source))
    assert rmse(result.voxels, still) < 8


def test_the_fit_finds_little_motion_in_noise_even_if_it_is_kept():
    scan = simulate_scan(depth=0, noise=15, **SMALL).sorted
    motion = fit_motion_model(scan, settings=replace(quick.SLICES, least_explained=-1))
    deformation, body = motion.deformation, body_mask(scan.voxels[0])
    shifts = [displacement(deformation, s, scan.grid)[:, body] for s in deformation.surrogates[::7]]
    assert 0 < rms(shifts) < 0.3
    assert motion.explained < DEFAULT.least_explained


def test_slices_that_no_motion_explains_are_named_and_left_out(case, from_sorted):
    voxels, usual = case.sorted.voxels.copy(), from_sorted
    low, high = usual.timeline.positions[6, :2]
    voxels[3, low:high] = voxels[3, low:high, :, ::-1]
    scan = replace(case.sorted, voxels=voxels)
    motion = fit_motion_model(scan)
    z = scan.grid.centres(2)
    (line,) = unexplained_parts(motion)
    assert line.startswith(f"z = {z[low]:.1f} to {z[high - 1]:.1f} mm at 30%")
    left = mc_recon(motion, scan).voxels - mc_recon(usual, case.sorted).voxels
    assert rms(left[3, low:high]) < 0.1 * rms((voxels - case.sorted.voxels)[3, low:high])


@pytest.mark.parametrize("count", [2, 6])
def test_fewer_phases_still_breathe(coarse, count):
    kept = np.arange(count) * 10 // count
    scan = replace(coarse.sorted, voxels=coarse.sorted.voxels[kept], phases=tuple(10.0 * kept))
    volumes = lung_volumes(mc_recon(quick_fit(scan), scan))
    assert np.ptp(volumes) == pytest.approx(np.ptp(lung_volumes(scan)), rel=0.3)


@pytest.mark.parametrize("slab", [2, 4, 7, 16])
def test_slabs_are_found_from_the_pixels(slab):
    case = simulate_scan(seed=slab, **SMALL | {"slab": slab, "moments": 1})
    edges = 1 + np.flatnonzero(np.diff(case.sorted_times[0]))
    timeline = find_timeline(case.sorted, stack_of(case.sorted), DEFAULT.slabs)
    assert timeline.positions[1:, 0].tolist() == edges.tolist()


def test_tags_decide_the_slabs_before_pixels_do(case):
    stack, levels = stack_of(case.sorted), np.arange(case.sorted.grid.size[2])
    numbers = np.tile(levels // 3, (10, 1))
    times = 10.0 * numbers + np.arange(10)[:, None]
    for tags in (SliceTags(acquisitions=numbers), SliceTags(times=times)):
        timeline = find_timeline(replace(case.sorted, tags=tags), stack, DEFAULT.slabs)
        assert timeline.positions[:, 0].tolist() == levels[::3].tolist()
    assert timeline.times[10:13].tolist() == [10, 11, 12]


def test_a_helical_scan_has_no_slabs_even_if_its_tags_are_silent(helical):
    scan = replace(helical.sorted, tags=SliceTags())
    assert find_timeline(scan, stack_of(scan), DEFAULT.slabs).helical


def test_inhale_is_found_in_a_chest_that_sinks_as_the_lungs_fill():
    grid, fullness = (
        Grid((64, 48, 12), (4, 4, 4), (-126, -94, 0)),
        np.cos(np.arange(10) * np.pi / 5),
    )
    x, y = np.meshgrid(grid.centres(0), grid.centres(1))
    slices = []
    for full in fullness:
        body = np.clip((115 - full / 2 - np.hypot(x, 1.4 * y)) / 4, 0, 1)
        lung = np.clip((50 + 5 * full - np.hypot(x + 30, y)) / 4, 0, 1)
        slices.append(1000 * body - 850 * lung - 1000)
    voxels = np.repeat(np.array(slices, np.int16)[:, None], 12, axis=1)
    scan = Image(voxels, grid, phases=tuple(range(0, 100, 10)))
    stack = stack_of(scan)
    guess = initial_surrogates(stack, find_timeline(scan, stack, DEFAULT.slabs), DEFAULT.initial)
    assert np.corrcoef(guess[:10, 0], fullness)[0, 1] > 0.95


def test_the_representative_breath_ignores_a_sigh():
    times = (7.3 * np.arange(12)[:, None] + 0.4 * np.arange(14)).ravel()
    depth = np.cos(np.pi * times / 4.2) ** 4
    depth[42:56] *= 3
    depth[84:98] *= 0.7
    edges = np.arange(13)
    timeline = Timeline(
        np.column_stack([edges[:-1], edges[1:], 14 * edges[:-1], 14 * edges[1:]]), times
    )
    breath = representative_breath(
        depth[:, None], depth, timeline, np.ones(len(depth)), DEFAULT.breath
    )
    assert breath[:, 0] == pytest.approx(np.cos(np.pi * np.arange(100) / 100) ** 4, abs=0.1)
    assert [moment // 14 for moment in extreme_inhales(depth, timeline, DEFAULT.breath)] == [3, 6]


def test_any_output_grid(case, from_sorted):
    grid = case.sorted.grid
    plain = mc_recon(from_sorted, case.sorted, state="deepest")
    for other in (grid.resized(spacing=(9, 7, 11)), grid.resized((150, 60, 90), (3, 3, 2))):
        direct = mc_recon(from_sorted, case.sorted, state="deepest", grid=other)
        assert direct.grid == other
        assert rms(direct.voxels - fourdct.resample(plain, other).voxels) < 25
    with pytest.raises(DataError, match="wholly outside"):
        mc_recon(from_sorted, case.sorted, grid=replace(grid, origin=(0, 0, 5000)))


@pytest.mark.parametrize(
    ("source", "moments", "message"),
    [
        ("cine", Moments(np.array([1e4])), "outside the scan"),
        ("cine", Moments(phases=np.zeros(1), z=np.zeros(1)), "not sorted"),
        ("sorted", Moments(phases=np.array([15.0]), z=np.zeros(1)), "no phase 15"),
        ("sorted", Moments(phases=np.zeros(1), z=np.array([900.0])), "outside the scan"),
    ],
)
def test_moments_that_the_scan_lacks_are_refused(case, source, moments, message, request):
    with pytest.raises(DataError, match=message):
        mc_recon(request.getfixturevalue(f"from_{source}"), getattr(case, source), at=moments)


def test_options_that_would_be_ignored_are_refused(case):
    for scan, trace, method, message in (
        (case.cine, None, "driven", "needs --signal"),
        (case.cine, case.trace, "free", "would ignore"),
        (case.cine, None, "groupwise", "needs phases"),
        (case.sorted, case.trace, None, "do not say when"),
        (case.sorted, case.trace, "groupwise", "would ignore"),
    ):
        with pytest.raises(OptionError, match=message):
            fit_motion_model(scan, trace, method=method)


def test_images_that_are_not_in_hu_are_refused(case):
    with pytest.raises(DataError, match="not a CT in HU"):
        fit_motion_model(replace(case.sorted, voxels=case.sorted.voxels + 1024))


def test_the_public_names_exist():
    assert all(getattr(fourdct, name).__name__ == name for name in fourdct.__all__)
