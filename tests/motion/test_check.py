"""check and the uncertainty, on a chest whose true motion is made by hand and then spoiled."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
from motions import made_motion
from scipy import ndimage

import fourdct as api
from fourdct import DataError, Grid, Image, Moments, SliceScan, check_motion, read, track, write
from fourdct.data import Registered, Source, SpiralFrames, Timeline
from fourdct.data.boxes import places_of
from fourdct.data.check import verdict_in
from fourdct.metrics.masks import ball_mask
from fourdct.metrics.slab_boundary import find_artifacts, slice_correlations
from fourdct.motion.checks.anatomy import ends, steps
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.mismatch import Mismatch
from fourdct.motion.checks.run import run_checks
from fourdct.motion.spline import control_grid_over
from fourdct.motion.stack import any_stack, link_to, stack_of

GRID = Grid((40, 28, 24), (4, 4, 3), (-78, -54, -34.5))
X, Y, Z = places_of(GRID)
PHASES, TRAVEL = np.arange(0, 100, 10.0), 12
BALL, NODULE, MUSCLE = (-36, 4, 0), (36, -8, 6), (0, 0, 6)
LUNGS = np.hypot((abs(X) - 38) / 24, Y / 34) < 1


def breathing(phases):
    return np.cos(np.pi * np.asarray(phases) / 50)


def ball(centre, radius, z=Z):
    apart = np.sqrt((X - centre[0]) ** 2 + (Y - centre[1]) ** 2 + (z - centre[2]) ** 2)
    return (0.5 + (radius - apart) / 3).clip(0, 1)


def chest(amplitude):
    z = Z + TRAVEL / 2 * amplitude
    vessels = 70 * np.sin(z / 4 + X / 9) * np.sin(Y / 6)
    body = np.where(np.hypot(X / 76, Y / 50) < 1, 30, -1000)
    return np.where(LUNGS, -800 + vessels + 800 * ball(BALL, 8, z), body)


CLEAN = np.array([chest(amplitude) for amplitude in breathing(PHASES)])


def scanned(volumes=CLEAN, phases=PHASES, noise=8):
    noisy = volumes + np.random.default_rng(0).normal(0, noise, volumes.shape)
    return Image(noisy.round().astype(np.int16), GRID, tuple(phases))


def true_motion(scan, amplitudes=None, scale=1.0):
    """Of four slabs. `amplitudes` are (slab, frame)."""
    points, count = control_grid_over(GRID, (12, 12, 12)), stack_of(scan).table.shape[1]
    fields = np.zeros((1, 3, *points.shape))
    fields[0, 2] = scale * TRAVEL / 2
    slabs = np.arange(4)[:, None] * [6, 6, count, count] + [0, 6, 0, count]
    if isinstance(scan, Image):
        timeline = Timeline(slabs, phases=np.tile(scan.phases, 4))
    else:
        timeline = Timeline(slabs, 0.4 * np.arange(4 * count))
    amplitudes = breathing(scan.phases) if amplitudes is None else amplitudes
    states = np.broadcast_to(amplitudes, (4, count)).reshape(-1, 1)
    given = {"scan": link_to(scan, stack_of(scan)), "settings": {"groupwise_bins": 10}}
    breath = breathing(np.arange(100))[:, None]
    return made_motion(GRID, points, fields, states, timeline, breath, **given)


def checked(volumes, **how):
    scan = scanned(volumes)
    return run_checks(true_motion(scan, **how), scan)


def only(check, kind):
    (finding,) = (each for each in check.findings if each.kind == kind)
    assert check.verdict != "pass"
    return finding


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("check")
    write(scanned(), folder / "scan.npz")
    scan = read(folder / "scan.npz")
    for name, scale in ("good", 1), ("bad", 0.4):
        motion = true_motion(scan, scale=scale)
        write(replace(motion, check=run_checks(motion, scan)), folder / f"{name}.npz")
    return folder


def test_a_true_motion_passes_and_its_target_is_measured(work, fourdct):
    done = fourdct("check", "good.npz", "--point=-35,5,2", cwd=work)
    said = json.loads(done.stdout)
    assert said["verdict"] == "pass" and said["advice"] in done.stderr and not said["not_checked"]
    assert {finding["kind"] for finding in said["findings"]} == {"beyond the scan"}
    accuracy = said["accuracy"]
    assert accuracy["noise_hu"] == pytest.approx(8, abs=1.5)
    assert 8 < accuracy["model_hu"] < 12
    assert accuracy["model_hu"] - 1 < accuracy["refitted_hu"] < accuracy["interpolation_hu"]
    for row, amplitude in zip(said["target"], breathing(PHASES), strict=True):
        for where in ("scan", "result", "model"):
            place = (*BALL[:2], -TRAVEL / 2 * amplitude)
            assert row[f"{where}_centre"] == pytest.approx(place, abs=0.6)
        assert [row["scan_volume_ml"], row["result_volume_ml"]] == pytest.approx([2.1] * 2, rel=0.2)


def test_a_failed_fit_is_never_written_as_good(work, fourdct):
    done = fourdct("check", "bad.npz", "--point=-35,5,2", cwd=work, code=3)
    said = json.loads(done.stdout)
    assert said["verdict"] == "fail" and "keep the scanner's images" in done.stderr
    assert said["target"][0]["scan_miss_mm"] == pytest.approx(0.6 * TRAVEL / 2, abs=0.6)
    assert any(each["kind"] == "target" and 0 in each["phases"] for each in said["findings"])
    done = fourdct("mc-recon", "bad.npz", "--state", "deepest", "-o", "out/", cwd=work)
    assert "warning: bad.npz: check: fail" in done.stderr
    tags = pydicom.dcmread(next((work / "out").rglob("*.dcm")))
    assert "check: fail" in tags.SeriesDescription and "check: fail" in tags.DerivationDescription
    (entry,) = read(work / "out").source.history
    assert entry.startswith("fourdct mc-recon") and verdict_in([entry]) == "fail"
    assert verdict_in([entry, "fourdct mc-recon old.npz  # 0.1.0"]) is None
    assert api.summarise(read(work / "bad.npz"))["verdict"] == "fail"


def test_a_changed_motion_loses_its_pass(work):
    good, scan = read(work / "good.npz"), read(work / "scan.npz")
    assert good.check.verdict == "pass"
    late = np.roll(good.deformation.surrogates, 2, axis=0)
    changed = replace(good, deformation=replace(good.deformation, surrogates=late))
    assert changed.check is None
    assert verdict_in(api.mc_recon(changed, scan, state="deepest").source.history) == "fail"


def test_a_nodule_that_stays_behind_is_found_and_planning_warns_there(caplog):
    scan = scanned(CLEAN + 800 * ball(NODULE, 6))
    motion = true_motion(scan)
    motion = replace(motion, check=check_motion(motion, scan))
    finding = only(motion.check, "not followed")
    assert finding.centre == pytest.approx(NODULE, abs=5) and max(finding.size) < 55
    for place in (NODULE, BALL):
        mask = Image(ball_mask(GRID, place, 6)[None].astype(np.int16), GRID)
        for plan in (track, lambda *given: api.itv(*given, drawn_on="mid-position")):
            caplog.clear()
            plan(motion, mask)
            assert ("not followed" in caplog.text) == (place == NODULE)
    api.displacement_field(motion, "0%", "50%", GRID.resized(spacing=(12, 12, 12)))
    assert "the field: not followed" in caplog.text


@pytest.mark.parametrize(("kind", "hu"), [("passing", -1000), ("bolus", 250)])
def test_what_comes_and_goes_is_found_in_its_phases(kind, hu):
    volumes = CLEAN.copy()
    volumes[3:5] += hu * ball(MUSCLE, 9)
    finding = only(checked(volumes), kind)
    assert finding.centre == pytest.approx(MUSCLE, abs=4) and finding.phases == (30, 40)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_pause_is_found_whether_or_not_the_fit_shows_it(fitted):
    volumes, amplitudes = CLEAN.copy(), np.tile(breathing(PHASES), (4, 1))
    volumes[:, 6:12] = CLEAN[5, 6:12]
    amplitudes[1] = -1 if fitted else amplitudes[1]
    finding = only(checked(volumes, amplitudes=amplitudes), "no breathing")
    assert finding.box[2] == pytest.approx([-18, 0])


def test_a_flat_dome_of_the_diaphragm_is_no_step():
    def with_dome(amplitude):
        liver = LUNGS & (X < 0)
        share = (0.5 - (Z + TRAVEL / 2 * amplitude + 15) / 3).clip(0, 1) * liver
        return chest(amplitude) * (1 - share) + 50 * share

    scan = scanned(np.array([with_dome(amplitude) for amplitude in breathing(PHASES)]))
    held = HeldOut.of(true_motion(scan), stack_of(scan))
    assert find_artifacts(held.middle, slice_correlations(held.middle))
    assert not steps(held)


def test_a_step_that_stays_is_found():
    volumes = CLEAN.copy()
    volumes[:, :18] = np.roll(CLEAN[:, :18], 2, axis=3)
    found = [each.centre[2] for each in checked(volumes).findings if each.kind == "step"]
    assert found and np.abs(np.subtract(found, 18)).max() <= TRAVEL / 2


def test_a_result_that_breathes_less_than_its_scan_fails():
    motion = true_motion(scan := scanned())
    shallow = replace(motion.breaths, representative=motion.representative_breath / 4)
    finding = only(check_motion(replace(motion, breaths=shallow), scan), "wrong depth")
    assert finding.severity == "fail" and "0.25 times" in finding.message


def test_phases_that_are_shuffled_missing_or_made_up():
    order = [0, 5, 1, 6, 2, 7, 3, 8, 4, 9]
    shuffled = checked(CLEAN[order], amplitudes=breathing(PHASES)[order])
    assert only(shuffled, "shuffled phases").severity == "fail"
    scan = scanned(np.delete(CLEAN, 3, axis=0), np.delete(PHASES, 3))
    assert only(check_motion(true_motion(scan), scan), "missing phase").phases == (20, 40)
    scan = scanned()
    scan.voxels[7] = (scan.voxels[6] + scan.voxels[8]) // 2
    assert only(check_motion(true_motion(scan), scan), "interpolated phase").phases == (70,)


def test_a_fold_is_found():
    motion = true_motion(scan := scanned())
    motion.deformation.fields[0, 0, 4, 6, 8] = 90
    points = motion.deformation.control_grid
    place = np.array(points.origin) + np.multiply(points.spacing, (8, 6, 4))
    assert only(check_motion(motion, scan), "folding").centre == pytest.approx(place, abs=8)


def test_cine_slices_are_checked_and_their_findings_have_times():
    volumes, nz = scanned().voxels, GRID.size[2]
    volumes[4] += np.int16(-1000 * ball((0, 0, 9), 7))
    pixels = volumes.swapaxes(0, 1).reshape(-1, *GRID.shape[1:])
    scan = SliceScan(pixels, levels=np.arange(nz).repeat(10), times=None, grid=GRID)
    check = check_motion(true_motion(scan, breathing(PHASES)), scan, BALL)
    assert only(check, "passing").times == (9.6,)
    assert max(row.scan_miss_mm for row in check.target) < 0.6


def with_fields(motion, change):
    fields = motion.deformation.fields.copy()
    change(fields)
    return replace(motion, deformation=replace(motion.deformation, fields=fields))


@pytest.mark.parametrize("kind", ["cone-beam", "spiral", "ungated", "registered"])
def test_every_kind_of_motion_is_checked_and_fails_if_it_is_reversed(kind, fourdct, tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / f"motion-v3-{kind}.npz"
    said, motion = json.loads(fourdct("check", path).stdout), read(path)
    assert said["verdict"] != "fail" and not said["not_checked"]
    with pytest.raises(DataError, match="has no uncertainty"):
        api.uncertainty_map(motion)
    wrong = with_fields(motion, lambda fields: np.negative(fields, out=fields))
    check = check_motion(wrong, motion.scan.held)
    assert check.verdict == "fail"
    assert check.accuracy.model_hu > 1.15 * said["accuracy"]["model_hu"]
    write(replace(wrong, check=check), tmp_path / "wrong.npz")
    radii = api.uncertainty_map(read(tmp_path / "wrong.npz")).voxels
    assert radii.shape[1:] == motion.image_grid.shape and 0 < radii.min() < radii.max()


def test_a_spiral_scans_frames_keep_their_moments_and_its_ends_are_not_judged():
    first = np.arange(24) // 2
    seen = np.column_stack([first, first + np.where(np.arange(24) < 2, 3, 10)])
    amplitudes, volumes = breathing(10 * np.arange(21)), scanned().voxels[np.arange(21) % 10]
    volumes[9] += np.int16(-1000 * ball(MUSCLE, 9))
    z, moments = np.array([(z, m) for z, own in enumerate(seen) for m in range(*own)]).T
    stack = stack_of(SliceScan(volumes[moments, z], GRID, z, None))
    timeline = Timeline.at_one_position(24, 21, 0.25 * np.arange(21), seen)
    sorted_one = true_motion(scanned())
    deformation, breath = sorted_one.deformation, sorted_one.representative_breath
    motion = made_motion(
        *(
            GRID,
            deformation.control_grid,
            deformation.fields,
            amplitudes[:, None],
            timeline,
            breath,
        ),
        kind=SpiralFrames,
    )
    held = HeldOut.of(motion, stack)
    (finding,) = Mismatch(held).passing()
    assert finding.times == (2.25,) and finding.centre == pytest.approx(MUSCLE, abs=4)
    assert ends(held)[0].box[2] == pytest.approx([-36, -30])


@pytest.fixture(scope="module")
def registered():
    """The true motion, to a reference that is 8 mm to the left."""
    scan, whole = scanned(), true_motion(scanned())
    reference = Image(chest(0)[None].round(), replace(GRID, origin=(-70, *GRID.origin[1:])))
    fields = np.concatenate([whole.deformation.fields, 0 * whole.deformation.fields])
    fields[1, 0] = 8
    z, frame = np.indices((24, 10)).reshape(2, -1)
    facts = z // 6 * 10 + frame, GRID.centres(2)[z], *np.ones((2, 240)), z >= 0, z < 0
    link = link_to(reference, any_stack(reference))
    states, breath = (
        np.pad(each, ((0, 0), (0, 1)), constant_values=1)
        for each in (whole.deformation.surrogates, whole.representative_breath)
    )
    motion = made_motion(
        *(GRID, whole.deformation.control_grid, fields, states, whole.timeline, breath),
        kind=lambda timeline: Registered(timeline, link, reference.grid, GRID.box, *facts),
        scan=whole.scan,
    )
    return replace(motion, breaths=replace(motion.breaths, mid_position=np.float32([0, 1]))), scan


def test_a_registration_is_checked_against_its_reference(registered):
    motion, scan = registered
    check = check_motion(motion, scan, np.add(BALL, (8, 0, 0)))
    assert check.verdict == "pass"
    for row, amplitude in zip(check.target, breathing(PHASES), strict=True):
        place = (*BALL[:2], -TRAVEL / 2 * amplitude)
        assert row.scan_centre == pytest.approx(place, abs=0.6) == row.model_centre
    # The slices alone could not tell that the way to the reference is wrong.
    offset = with_fields(motion, lambda fields: fields[1, 2].fill(3))
    assert check_motion(offset, scan).verdict == "fail"
    with pytest.raises(DataError, match="is not the reference"):
        check_motion(motion, scan, reference=Image(chest(1)[None], GRID))


def test_uncertainty_grows_where_the_slices_say_little():
    depths = np.array([0.7, 1.3, 0.7, 1.3])[:, None] * breathing(PHASES)
    volumes = np.array([chest(own.repeat(6)[:, None, None]) for own in depths.T])
    volumes[:, 18:] = ndimage.uniform_filter1d(volumes[:, 18:], 99, axis=1).mean(axis=0)
    motion = true_motion(scan := scanned(volumes), depths)
    motion = replace(motion, check=run_checks(motion, scan))
    at = Moments(phases=np.zeros(2), z=np.array([-9.0, 27.0]))
    (seen, unseen), *_ = track(motion, [(-36, 4, -15)], at=at).uncertainty
    assert unseen > 1.08 * seen


def test_track_and_the_map_state_the_same_uncertainty(work, fourdct):
    def stated(name):
        done = fourdct("track", name, "--point=-38,2,1.5", cwd=work)
        header, *rows = csv.reader(io.StringIO(done.stdout.decode()))
        assert header[-2:] == ["doubtful", "uncertainty_mm"]
        return np.array([float(row[-1]) for row in rows])

    fourdct("mc-recon", "good.npz", "--uncertainty", "-o", "map.mha", cwd=work)
    image = read(work / "map.mha")
    assert (image.units, image.grid, len(image.voxels)) == ("mm", GRID, 10)
    assert image.voxels[:, 12, 14, 10] == pytest.approx(good := stated("good.npz"), rel=0.05)
    assert (stated("bad.npz") > 3 * good).all()


def test_a_report_needs_only_the_motion(work, fourdct):
    page = fourdct("report", "bad.npz", "--point=-35,5,2", cwd=work).stdout.decode()
    assert "The target lies in" in page and page.count("poor fit at") == 1
    assert page.index("Check: fail") < page.index('id="viewer"')
    assert '"title": "Before"' in page and "Lungs and target" in page


def test_bad_input_is_refused(work, fourdct):
    write(replace(scanned(noise=9), source=Source()), work / "other.npz")
    for words, code, cause in (
        (["--scan", "other.npz"], 1, "other.npz: is not the scan"),
        (["--point", "0,0,900"], 1, "the target lies outside"),
        (["--point", "0,0,0", "--structure", "scan.npz"], 2, "not both"),
        (["--roi", "GTV"], 2, "needs --structure"),
    ):
        done = fourdct("check", "good.npz", *words, "-o", "never.json", cwd=work, code=code)
        assert cause in done.stderr and not (work / "never.json").exists()
