"""register-2d3d, against a known deformation and against the phantom's own breathing."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import quick
from scipy import ndimage

from fourdct import (
    DataError,
    Grid,
    Image,
    Moments,
    OptionError,
    SliceScan,
    mc_recon,
    read,
    register_2d3d,
    simulate_scan,
    summarise,
    track,
    write,
)
from fourdct.data import Timeline
from fourdct.kernels.registration import disks
from fourdct.metrics.masks import ball_mask, body_mask, grown
from fourdct.motion.registration.lungs import slice_lungs
from fourdct.motion.registration.reference import bends_of, lacking_sharpness, sharpened
from fourdct.motion.registration.settings import (
    LungSettings,
    RegistrationSettings,
    SynchronisationSettings,
)
from fourdct.motion.registration.synchronise import synchronised_phases
from fourdct.motion.settings import as_recorded
from fourdct.motion.slices.timeline import find_timeline
from fourdct.motion.stack import any_stack
from fourdct.motion.warp import Reference
from scripts.experiments.known_deformation import KnownBreath, slice_grid

FIXTURES = Path(__file__).parents[1] / "fixtures"
WHOLE = slice(None)
SCANNED = Grid((90, 66, 20), (4, 4, 5), (-178, -130, -75))
REFERENCE_GRID = Grid((112, 86, 64), (3.3, 3.3, 3), (-183, -140, -125))
HALF_A_SLICE = SCANNED.spacing[2] / 2
SET_UP = np.array([5.0, -7.0, 6.0])
RIGHT_LUNG = ((-150, -30), (-120, 120), (-120, 60))
DEFAULTS = RegistrationSettings()


@pytest.fixture(scope="module")
def case():
    return simulate_scan(grid=SCANNED, slab=5, seed=10, moments=8)


def breath_hold_at(case, time):
    """On another grid, with other noise, and in shifted coordinates."""
    voxels = np.random.default_rng(0).normal(case.phantom.volume(REFERENCE_GRID, time), 20)
    return Image(
        voxels[None].astype(np.float32),
        replace(REFERENCE_GRID, origin=tuple(REFERENCE_GRID.origin + SET_UP)),
    )


@pytest.fixture(scope="module")
def tumour_path(case):
    times = np.arange(0, case.duration, 0.1)
    return times, case.phantom.tumour_centres(times)


@pytest.fixture(scope="module")
def reference(case, tumour_path):
    return breath_hold_at(case, tumour_path[0][tumour_path[1][:, 2].argmax()])


@pytest.fixture(scope="module")
def tumour(tumour_path):
    return tumour_path[1][tumour_path[1][:, 2].argmax()] + SET_UP


@pytest.fixture(scope="module")
def motion(case, reference):
    return register_2d3d(case.cine, reference, settings=quick.REGISTRATION)


def slices_of(scan, z_indices, frames=WHOLE):
    count = len(scan.pixels) // scan.grid.size[2]
    kept = np.arange(len(scan.pixels)).reshape(-1, count)[z_indices, frames]
    return SliceScan(
        scan.pixels[kept.ravel()],
        scan.grid.part((z_indices, WHOLE, WHOLE)),
        np.repeat(np.arange(len(kept)), kept.shape[1]),
        scan.times[kept.ravel()],
        scan.thickness,
    )


def tumour_errors(motion, case, tumour):
    paths = track(motion, [tumour])
    return np.linalg.norm(paths.places[0] - case.phantom.tumour_centres(paths.times), axis=1)


def rmse(voxels, case):
    pairs = zip(voxels, case.truth.voxels, strict=True)
    return np.mean([np.sqrt(np.mean((a - b.astype(float))[body_mask(b)] ** 2)) for a, b in pairs])


def test_a_disk_finds_a_quadratic_transform():
    rng = np.random.default_rng(0)
    values = 5000 * ndimage.gaussian_filter(rng.normal(size=(30, 50, 56)), 2)
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-0.7, 0.7, 24)] * 2))
    true = np.zeros((3, disks.QUADRATIC))
    true[:, [0, 1, 2, 4, 5, 6]] = rng.normal(size=(3, 6)) * [1, 0.6, 0.6, 0.3, 0.3, 0.3]
    shifts = true[:, [0, 1, 2, 4, 5, 6]] @ [1 + 0 * u, u, v, u * u, u * v, v * v]
    centre, spacing, planes = np.array([27, 30, 22.0]), np.array([1, 1.2, 1.5]), [-0.5, 0.5]
    places = [centre[:, None] + [15 * u, 15 * v, 2 * w + 0 * u] + shifts for w in planes]
    seen = [ndimage.map_coordinates(values, (p / spacing[:, None])[::-1], order=1) for p in places]
    volume = disks.Volume(
        values.round().astype(np.int16), np.float32(1 / spacing), np.float32(planes), 2.0
    )
    disk = disks.Disk(np.float32([u, v, np.mean(seen, axis=0) + 80]), centre, 15.0)
    found = np.zeros((3, disks.QUADRATIC), np.float32)
    affine, quadratic = (disks.fit(volume, disk, found, n) for n in (disks.AFFINE, disks.QUADRATIC))
    assert quadratic < 0.05 * affine
    assert np.abs(found - true).max() < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_series_of_different_frequency_are_put_in_step(seed):
    rng, times = np.random.default_rng(seed), np.arange(16) * 0.4
    phases = np.concatenate([times / rng.uniform(3.3, 5) + rng.uniform() for _ in range(5)])
    depth = np.cos(np.pi * phases) ** 4 * np.repeat(rng.uniform(3, 12, 5), 16)
    displacements = np.outer(depth, [0.1, 0.3, 1]).reshape(5, 16, 3) + rng.normal(
        0, 0.05, (5, 16, 3)
    )
    displacements = (displacements - displacements.mean(axis=1, keepdims=True)).reshape(-1, 3)
    positions = np.array([(p, p + 1, 16 * p, 16 * p + 16) for p in range(5)])
    found = synchronised_phases(
        displacements, Timeline(positions, np.tile(times, 5)), SynchronisationSettings()
    )
    assert np.abs((found - phases + 0.5) % 1 - 0.5).max() < 0.04


def test_lungs_are_told_apart_also_in_a_small_field_of_view(case, tumour):
    z_index = round((tumour[2] - SET_UP[2] - SCANNED.origin[2]) / 5)
    pixels = case.cine.pixels[14 * z_index]
    labels = slice_lungs(pixels, SCANNED, LungSettings())
    right = SCANNED.centres(0) < 0
    assert set(labels[:, right].ravel()) == {0, 1} and set(labels[:, ~right].ravel()) == {0, 2}
    column, row = np.rint((tumour - SET_UP - SCANNED.origin)[:2] / 4).astype(int)
    assert labels[row, column] == 1
    zoomed = (WHOLE, slice(row - 9, row + 9), slice(column - 12, column + 6))
    assert slice_lungs(pixels[zoomed[1:]], SCANNED.part(zoomed), LungSettings())[9, 12]


@pytest.mark.parametrize("factor", [-0.1, 0.2])
def test_a_difference_in_sharpness_is_measured(factor):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(4, 40, 50)), 2)
    model = Reference(np.float32(1000 * values), Grid((50, 40, 4), (1, 1, 1), (0, 0, 0)))
    residuals = sharpened(model, factor).values - model.values
    assert lacking_sharpness(bends_of(model.values), residuals) == pytest.approx(factor, rel=0.1)


@pytest.mark.parametrize("border", [False, True])
def test_masks_grow_as_in_scipy(border):
    mask = np.random.default_rng(0).random((9, 12, 15)) < 0.01
    expected = ndimage.binary_dilation(mask, iterations=2, border_value=border)
    assert np.array_equal(grown(mask, 2, (0, 1, 2), border), expected)


def test_a_known_deformation_of_a_real_lung(real_data):
    volume = read(real_data / "anatomy" / "thorax.mha")
    known, phases = KnownBreath(volume), [0.2, 0.5]
    scan = known.scan(slice_grid(volume.grid, known.z_at(0.35), size=400), phases, noise=15)
    motion = register_2d3d(scan, volume, method="quadratic")
    errors, moved = known.errors(motion, phases)
    assert moved.max() > 10 and errors.max() < 0.3
    assert known.errors(register_2d3d(scan, volume), phases)[0].mean() <= errors.mean()
    with pytest.raises(DataError, match="one patient"):
        register_2d3d(replace(scan, pixels=scan.pixels[..., ::-1]), volume)


def test_a_cine_scan_gives_the_patient_at_any_moment(case, reference, tumour, motion):
    result = mc_recon(motion, case.cine, reference=reference, at=case.moments, grid=SCANNED)
    sorting = case.sorted.voxels[(case.slice_moments.phases // 10).astype(int)]
    assert rmse(result.voxels, case) < 0.7 * rmse(sorting, case)
    assert tumour_errors(motion, case, tumour).mean() < 1
    before, after = motion.registration.mean_residuals
    assert after < 0.54 * before
    # Only in the recess at the foot of the lungs, which opens as no smooth field can.
    assert (motion.registration.z[motion.registration.failed] <= -70).all()
    assert motion.check.verdict != "fail" and track(motion, [tumour]).uncertainty.mean() < 3


def test_phases_lie_on_the_references_voxels_and_start_at_inhale(case, reference, tumour, motion):
    result = mc_recon(motion, case.cine, reference=reference)
    assert (
        result.phases == tuple(range(0, 100, 10)) and result.grid.spacing == REFERENCE_GRID.spacing
    )
    assert track(motion, [tumour], breath=True).places[0, :, 2].argmin() == 0
    unmoved = mc_recon(motion, case.cine, reference=reference, state="reference")
    where = reference.grid.within(motion.registration.region)
    same = unmoved.voxels[0][unmoved.grid.within(reference.grid.box)]
    assert np.abs(same - reference.voxels[0][where]).max() < 1.5


def test_the_published_method_finds_the_phases_without_a_trace(case, reference, tumour):
    motion = register_2d3d(case.cine, reference, method="quadratic", region=RIGHT_LUNG)
    path = track(motion, [tumour], breath=True).places[0, :, 2]
    assert path.argmin() in (9, 0, 1) and np.ptp(path) > 8
    assert tumour_errors(motion, case, tumour).mean() < HALF_A_SLICE
    before, after = motion.registration.mean_residuals
    assert after < 0.54 * before


def test_one_slice_a_slab_with_a_trace(case, reference, tumour, caplog):
    motion = register_2d3d(
        slices_of(case.cine, slice(2, None, 5)),
        reference,
        case.trace,
        region=RIGHT_LUNG,
        settings=quick.REGISTRATION,
    )
    assert tumour_errors(motion, case, tumour).mean() < HALF_A_SLICE
    assert "disagree" not in caplog.text


def test_a_deep_inhale_reference_and_one_couch_position(case):
    deep = simulate_scan(grid=SCANNED, slab=5, seed=10, moments=8, depth=1.8)
    times = np.arange(0, deep.duration, 0.1)
    centres = deep.phantom.tumour_centres(times)
    deepest = centres[:, 2].argmin()
    assert case.tumour_centres[:, 2].max() - centres[deepest, 2] > 25
    motion = register_2d3d(slices_of(case.cine, slice(5, 10)), breath_hold_at(deep, times[deepest]))
    assert tumour_errors(motion, case, centres[deepest] + SET_UP).mean() < 1.5


@pytest.mark.parametrize("method", ["refined", "quadratic"])
@pytest.mark.parametrize("frames", [WHOLE, slice(3), slice(1)])
def test_a_series_or_a_single_slice(case, reference, tumour, method, frames):
    scan = slices_of(case.cine, slice(5, 6), frames)
    motion = register_2d3d(scan, reference, method=method)
    assert tumour_errors(motion, case, tumour).mean() < HALF_A_SLICE
    volumes = len(mc_recon(motion, scan, reference=reference).voxels)
    assert volumes == (10 if frames == WHOLE else frames.stop)


def test_a_mask_limits_the_work_and_the_result(case, reference, tumour):
    mask = Image(ball_mask(reference.grid, tumour, 9)[None].astype(np.int16), reference.grid)
    motion = register_2d3d(case.cine, reference, region=mask)
    assert np.diff(motion.registration.region).max() < 75
    assert tumour_errors(motion, case, tumour).mean() < 1.5
    result = mc_recon(motion, case.cine, reference=reference, state="deepest", grid=SCANNED)
    assert (result.voxels[..., 45:] == -1000).all() and result.voxels.max() > 0
    with pytest.raises(DataError, match="known only at"):
        track(motion, [(80, 0, -30)])


def test_a_foreign_frame_is_flagged_everywhere(case, reference, tumour, caplog):
    scan = slices_of(case.cine, slice(5, 6))
    scan.pixels[5] = scan.pixels[5, :, ::-1]
    motion = register_2d3d(scan, reference)
    assert np.flatnonzero(motion.registration.failed).tolist() == [5]
    assert f"{scan.times[5]:.2f} s" in caplog.text
    assert np.flatnonzero(track(motion, [tumour]).doubtful[0]).tolist() == [5]
    mc_recon(motion, scan, reference=reference, at=Moments(scan.times[5:6]))
    assert "distrust" in caplog.text


def test_a_still_patient_does_not_move():
    still = simulate_scan(
        grid=SCANNED.part((slice(5, 15), WHOLE, WHOLE)), slab=5, depth=0, moments=1
    )
    motion = register_2d3d(still.cine, breath_hold_at(still, 0), settings=quick.REGISTRATION)
    places = np.array([(-85, 0, -25), (80, 20, -20), (0, -90, -30)])
    paths = track(motion, places + SET_UP)
    assert paths.travel.max() < 0.5 and np.abs(paths.places - places[:, None]).max() < 1


def shifted(image, by):
    return replace(image, grid=replace(image.grid, origin=tuple(np.add(image.grid.origin, by))))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda h: {"reference": shifted(h, (0, 0, 400))}, "lie outside"),
        (lambda h: {"reference": shifted(h, (900, 0, 0))}, "lie outside"),
        (
            lambda h: {
                "reference": replace(
                    h, voxels=h.voxels[:, 36:], grid=h.grid.part((slice(36, None), WHOLE, WHOLE))
                )
            },
            "--roi=",
        ),
        (
            lambda h: {
                "reference": replace(h, voxels=np.where(body_mask(h.voxels[0]), 0, h.voxels))
            },
            "no lung",
        ),
        (lambda h: {"reference": replace(h, voxels=h.voxels.repeat(2, 0))}, "2 volumes"),
        (lambda h: {"reference": replace(h, voxels=h.voxels + 1024)}, "not a CT in HU"),
        (
            lambda h: {
                "reference": replace(h, voxels=h.voxels[..., ::-1, ::-1]),
                "region": RIGHT_LUNG,
            },
            "one patient",
        ),
        (lambda h: {"region": replace(h, voxels=0 * h.voxels)}, "empty"),
        (lambda h: {"region": (0, 0, 900, 10)}, "lies outside"),
        (lambda h: {"region": (0, 0, 66, 1)}, "lie outside"),
    ],
)
def test_bad_input_is_refused(case, reference, spoil, message):
    with pytest.raises(DataError, match=message):
        register_2d3d(
            slices_of(case.cine, slice(2, None, 5), slice(2)),
            **{"reference": reference} | spoil(reference),
        )


def test_a_turned_reference_is_refused_even_if_some_disks_match(case, reference):
    scan = slices_of(case.cine, slice(7, 13, 5), slice(2))
    turned = replace(reference, voxels=reference.voxels[..., ::-1, ::-1])
    with pytest.raises(DataError, match="one patient"):
        register_2d3d(scan, turned, settings=quick.REGISTRATION)


def test_too_few_pixels_are_named_as_the_cause(case, reference):
    scan = slices_of(case.cine, slice(5, 6), slice(1))
    coarse = replace(
        scan,
        pixels=scan.pixels[:, ::2, ::2],
        grid=scan.grid.part((WHOLE, *[slice(None, None, 2)] * 2)),
    )
    with pytest.raises(DataError, match=r"only 6 x 5 pixels .* needs 8 x 8; give a wider --roi"):
        register_2d3d(coarse, reference, region=(-85, 30, -45, 1))
    with pytest.raises(DataError, match=r"only 5 x 66 pixels .* share their coordinates"):
        register_2d3d(scan, shifted(reference, (340, 0, 0)))
    strip = replace(
        scan, pixels=scan.pixels[:, 30:36], grid=scan.grid.part((WHOLE, slice(30, 36), WHOLE))
    )
    with pytest.raises(DataError, match="has 90 x 6 pixels"):
        register_2d3d(strip, reference)


@pytest.mark.parametrize(
    ("z_indices", "phases", "positions"),
    [
        (slice(5, 8), None, 1),
        (slice(5, 6), (0, 50), 1),
        (slice(5, 8), (0, 50), 3),
        (slice(5, 14), None, 9),
    ],
)
def test_only_thin_volumes_without_phases_are_a_series(case, z_indices, phases, positions):
    grid = SCANNED.part((z_indices, WHOLE, WHOLE))
    scan = Image(case.truth.voxels[:2, z_indices], grid, phases)
    timeline = find_timeline(scan, any_stack(scan), DEFAULTS.model.slabs, DEFAULTS.region.series_mm)
    assert len(timeline.positions) == positions and timeline.helical == (positions > 1)
    assert (timeline.phases is None) == (phases is None and positions == 1)


def test_settings_take_effect_and_come_back_from_a_file(case, reference, tmp_path):
    settings = replace(
        DEFAULTS,
        region=replace(DEFAULTS.region, beside_mm=9.0),
        assembly=replace(DEFAULTS.assembly, control_mm=20.0, components=1),
        failure=replace(DEFAULTS.failure, failed=-1.0),
    )
    scan = slices_of(case.cine, slice(5, 6), slice(3))
    write(register_2d3d(scan, reference, method="quadratic", settings=settings), tmp_path / "m.npz")
    motion = read(tmp_path / "m.npz")
    assert motion.settings == as_recorded(settings) != as_recorded(DEFAULTS)
    assert np.ptp(motion.registration.region[2]) == 18 and motion.registration.failed.all()
    assert motion.deformation.control_grid.spacing[0] == 20 and len(motion.deformation.fields) == 2


def test_another_reference_is_refused(case, reference, motion):
    for other in (replace(reference, voxels=reference.voxels + 5), shifted(reference, (0, 0, 3))):
        with pytest.raises(DataError, match="not the reference"):
            mc_recon(motion, case.cine, reference=other)
    with pytest.raises(OptionError, match="--signal"):
        register_2d3d(case.cine, reference, signal_offset=1)


def test_the_commands_chain_from_one_dicom_file(fourdct, case, reference, tumour, tmp_path):
    write(slices_of(case.cine, slice(5, 6), slice(1)), tmp_path / "slices")
    write(reference, tmp_path / "hold.mha")
    (one,) = (tmp_path / "slices").rglob("*.dcm")
    made = fourdct(
        "register-2d3d", one, "--reference", "hold.mha", "--report", "r.csv", cwd=tmp_path
    )
    (row,) = csv.DictReader((tmp_path / "r.csv").open())
    assert float(row["after_hu"]) < 0.54 * float(row["before_hu"]) and row["failed"] == "0"
    path = fourdct("track", "-", f"--point={','.join(map(str, tumour))}", stdin=made.stdout)
    (row,) = csv.DictReader(io.StringIO(path.stdout.decode()))
    true = case.phantom.tumour_centres(case.cine.times[70:71])[0]
    assert np.linalg.norm([float(row[axis]) for axis in "xyz"] - true) < HALF_A_SLICE
    kept = fourdct("mc-recon", "-", "-o", tmp_path / "hold.mha", stdin=made.stdout, code=1)
    assert "never overwritten" in kept.stderr
    (tmp_path / "hold.mha").rename(tmp_path / "moved.mha")
    fourdct(
        "mc-recon", "-", "--reference", "moved.mha", "-o", "4d.mha", stdin=made.stdout, cwd=tmp_path
    )
    assert read(tmp_path / "4d.mha").grid.spacing == pytest.approx(REFERENCE_GRID.spacing)


def test_slices_with_gaps_keep_their_thickness_in_dicom(case, tmp_path):
    write(slices_of(case.cine, slice(2, None, 5), slice(3)), tmp_path / "sparse")
    assert read(tmp_path / "sparse").thickness == 5


def test_version_3_still_opens():
    motion = read(FIXTURES / "motion-v3.npz")
    assert summarise(motion)["failed_slices"] == 1
    # Its second moment shows the reference from one plane higher.
    moved = mc_recon(motion, motion.scan.held, grid=motion.registration.grid).voxels[1]
    assert np.array_equal(moved[:-1], motion.registration.reference.held.voxels[0, 1:])
