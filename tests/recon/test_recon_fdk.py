"""FDK against phantoms whose line integrals are exact."""

import os
import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
import SimpleITK as sitk
from cone_beam import (
    BODY,
    FULL,
    GRID,
    ORBITS,
    PHANTOM,
    SHORT,
    WATER,
    binning_of,
    errors_inside,
    geometry_of,
    rms,
    rtk_fdk,
    scan_of,
    true_hu,
)
from scipy import ndimage

from fourdct import DataError, Grid, OptionError, ScanSettings, read, write
from fourdct.io.linac.parameters import Parameters
from fourdct.recon.cone_beam.fdk import METHODS, recon_fdk
from fourdct.recon.cone_beam.orbit import classify_orbit
from fourdct.simulate.solids import Solid, scan_solids


def volume_of(scan, grid=GRID, **options):
    (volume,) = recon_fdk(scan, grid=grid, **options).voxels
    return volume


def circle(angles, *others):
    return Parameters(np.asarray(angles, float), 1000, 1500, *others)


def assert_true(volume):
    errors = errors_inside(volume)
    assert abs(errors.mean()) < 2
    assert rms(errors) < 6
    # To first order, edges in the wrong place leave the truth's slope, and blur its curvature.
    truth = ndimage.gaussian_filter(true_hu(PHANTOM), 1)
    slopes = np.gradient(truth, *GRID.spacing)
    bends = [np.gradient(slope, axis=axis) for axis, slope in enumerate(slopes)]
    swelling = (slopes[1] * GRID.centres(1)[:, None] + slopes[2] * GRID.centres(0)) / 100
    seen = ndimage.binary_erosion(volume != -1000, np.ones((3, 3, 3)))
    terms = np.array([*slopes, swelling, *bends])[:, seen].T
    left = (ndimage.gaussian_filter(volume, 1) - truth)[seen]
    fit = np.linalg.lstsq(terms, left)[0]
    assert np.abs(fit[:4]).max() < 0.2  # mm, a twentieth of a voxel
    assert rms(left - terms @ fit) < 10


@pytest.mark.parametrize("orbit", ["full, backwards", "short", "half-fan", "tilted"])
def test_the_same_image_as_rtk(itk, orbit):
    ours = volume_of(scan_of(orbit), filter="ramp")
    seen = ours != -1000
    assert seen.mean() > 0.85
    assert rms((ours - rtk_fdk(itk, ORBITS[orbit]))[seen]) < 2


@pytest.mark.parametrize("orbit", ORBITS)
def test_water_reads_zero_everywhere(orbit):
    """Half-fan weights of the wrong side or direction would leave a disc in the middle."""
    errors = errors_inside(volume_of(scan_of(orbit, [BODY])), [BODY])
    assert abs(errors.mean()) < 1
    assert np.percentile(np.abs(errors), 99) < 5


@pytest.mark.parametrize("radius", [0, 600])
@pytest.mark.parametrize("orbit", ["full", "short", "half-fan, other side", "tilted"])
def test_flat_and_cylindrical_detectors_show_the_phantom(orbit, radius):
    assert_true(volume_of(scan_of(orbit, radius=radius)))


@pytest.mark.parametrize("roll", [10, 90, 180, -90])
def test_a_detector_turned_in_its_plane(roll):
    assert_true(volume_of(scan_of(circle(FULL, 0, 0, 0, 0, 0, roll), size=(96, 100))))


@pytest.mark.parametrize("flips", [(True, False), (False, True), (True, True)])
def test_the_order_of_pixels_does_not_matter(flips):
    scan = scan_of("half-fan")
    flipped = scan_solids(PHANTOM, scan.geometry.flipped(*flips))
    np.testing.assert_allclose(volume_of(flipped), volume_of(scan), atol=0.5)


@pytest.mark.parametrize(
    "angles",
    [FULL + 25 * np.sin(np.radians(FULL)), np.arange(0, 500, 3), np.arange(0, 280, 2)],
    ids=["uneven", "over a turn", "three quarters"],
)
def test_other_arcs(angles):
    assert_true(volume_of(scan_of(circle(angles))))


def test_a_half_fan_needs_no_option_for_its_whole_field(caplog):
    """The detector has an offset of 40%, and the patient is far wider than it."""
    wide = [Solid((5, -8, 0), (195, 150, 400), WATER, cylinder=True)]
    caplog.set_level("INFO")
    image = recon_fdk(scan_of(circle(FULL, 146), wide, size=(96, 12)))
    assert "half-fan scan" in caplog.text
    assert "WARNING" not in caplog.text
    assert image.grid.centres(0)[-1] > 205
    (volume,), middle = image.voxels, image.grid.resized((*image.grid.size[:2], 1), (2.5, 2.5, 2))
    assert image.grid.spacing[:2] == middle.spacing[:2]
    errors = errors_inside(volume[None, len(volume) // 2], wide, middle)
    assert abs(errors.mean()) < 2
    assert rms(errors) < 10


@pytest.mark.parametrize("count", [12, 20, 36])
def test_a_sparse_circle_is_no_short_scan(count, caplog):
    """Parker's weights, if a wide step were taken for the open side, would shift HU."""
    caplog.set_level("INFO")
    volume = volume_of(scan_of(circle(np.arange(count) * 360 / count), [BODY]))
    assert f"full scan of {count} views" in caplog.text
    assert abs(errors_inside(volume, [BODY]).mean()) < 5


def test_a_bin_over_part_of_a_circle_is_no_short_scan_and_its_gap_is_named(caplog):
    caplog.set_level("INFO")
    scan = scan_of("full")
    gates = [(FULL <= 99) | (FULL >= 150), FULL % 24 == 0]
    image = recon_fdk(scan, binning_of(scan, gates), grid=GRID)
    assert "full scan" in caplog.text
    (warning,) = (r.getMessage() for r in caplog.records if r.levelname == "WARNING")
    assert "bin number 0 has no views over 51.0 degrees, from 99 to 150" in warning
    assert image.labels == ("number 0", "number 1")


@pytest.mark.parametrize(
    ("orbit", "gap"),
    [
        (circle(FULL[:-6], 130), "21.0 degrees, from 339 to 0"),
        (circle(np.delete(SHORT, range(40, 49))), "20.0 degrees, from 113 to 133"),
    ],
)
def test_a_hole_in_a_whole_scan_is_named(orbit, gap, caplog):
    volume_of(scan_of(orbit))
    assert f"the scan has no views over {gap}" in caplog.text


_RISE = np.linspace(-40, 40, len(FULL))


@pytest.mark.parametrize(
    ("orbit", "cause"),
    [
        (circle(np.arange(0, 187, 2)), "arc of 186.0 .* too short.* 193.7.* from 186 to 0"),
        (circle(SHORT, 130), "too short, as its offset detector needs 360"),
        (circle([10]), "too short"),
        (circle(FULL, 0, _RISE, 0, _RISE), "helical scan.* from z = -40 to 40 mm"),
        (circle(3 * FULL, 0, -_RISE, 0, -_RISE), "helical scan"),
        (circle(FULL, 179), "axis of rotation does not fall well within the detector"),
        (circle(FULL, 0, 0, 0, 0, 0, 45), "turned 45 degrees"),
    ],
)
def test_orbits_that_fdk_cannot_serve_are_refused(orbit, cause):
    with pytest.raises(DataError, match=cause):
        volume_of(scan_of(orbit))


def test_no_voxel_is_ever_infinite(tmp_path):
    """Not for a grid that reaches past the source, huge pixels, or a parallel beam."""
    scan = scan_of("full")
    assert np.isfinite(volume_of(scan, Grid((41, 41, 5), (50, 50, 50), (-1000, -1000, -100)))).all()
    with pytest.raises(DataError, match="voxels too large"):
        volume_of(replace(scan, views=lambda at: scan.views(at) * np.float32(5e37)))
    write(scan, tmp_path / "scan")
    path = tmp_path / "scan" / "geometry.xml"
    path.write_text(re.sub("(<SourceToDetectorDistance>)[^<]*", r"\g<1>0", path.read_text()))
    with pytest.raises(DataError, match="parallel-beam"):
        read(tmp_path / "scan")


def test_memory_does_not_follow_the_views():
    peaks, view = [], scan_of("full", size=(256, 128), pitch=(1.5, 1.5)).views(np.array([0]))
    for count in (40, 40, 400):
        scan = scan_of(circle(np.arange(count) * 360 / count), size=(256, 128), pitch=(1.5, 1.5))
        tracemalloc.start()
        volume_of(replace(scan, views=lambda at: view.repeat(len(at), axis=0)), filter="ramp")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1] < 400 * view.nbytes / 3


def test_a_grid_too_large_is_refused_before_any_view_is_read():
    unread = replace(scan_of("full"), views=None)
    with pytest.raises(DataError, match=r"needs 59,6\d\d\.\d GiB of memory"):
        volume_of(unread, GRID.resized((20000,) * 3))


@pytest.mark.parametrize("orbit", ["full", "tilted"])
@pytest.mark.parametrize("factors", [(1, 1, 3), (5, 2, 1), (1, 3, 7), (2, 1, 16)])
def test_values_do_not_depend_on_the_spacing(orbit, factors):
    """With one filter, a coarse grid holds some of a fine one's voxels."""
    scan, fine = scan_of(orbit), Grid((30, 24, 97), (6, 6, 0.9), (-85, -70, -44))
    some = volume_of(scan, fine, filter="hann")[tuple(slice(None, None, f) for f in factors[::-1])]
    coarse = Grid(some.shape[::-1], np.multiply(fine.spacing, factors), fine.origin)
    np.testing.assert_allclose(volume_of(scan, coarse, filter="hann"), some, atol=0.1)


def test_thick_slices_average_what_lies_between_them():
    """A plate 2 mm thick, which slices 12 mm apart would hit or miss."""
    for z in (0, 1.5, 3, 4.5, 6):
        plate = [Solid((0, 0, z), (15, 15, 1), WATER, cylinder=True)]
        scan = scan_of("full", plate, size=(32, 400), pitch=(3, 0.3))
        profile = volume_of(scan, Grid((1, 1, 5), (2, 2, 12), (0, 0, -24)), units="mu")
        assert 12 * profile.sum() / WATER == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    "detector",
    [
        {"orbit": "full", "size": (56, 56)},
        {"orbit": "short", "size": (56, 56)},
        {"orbit": circle(FULL, 40), "size": (36, 56)},
        {"orbit": circle(FULL, -40), "size": (36, 56)},
    ],
)
def test_truncation_correction(detector):
    scan = scan_of(**detector)
    mended, cut = (volume_of(scan, truncation_correction=on) for on in (True, False))
    mended, cut = (errors_inside(np.where(v == -1000, np.nan, v)) for v in (mended, cut))
    assert rms(mended[np.isfinite(mended)]) < 15
    assert rms(cut[np.isfinite(cut)]) > 150


@pytest.mark.parametrize(
    ("name", "cutoff", "gain"),
    [
        ("shepp-logan", 1, np.sin(np.pi / 4) / (np.pi / 4)),
        ("cosine", 1, np.sqrt(0.5)),
        ("hann", 1, 0.5),
        ("hann", 0.75, 0.25),
        ("ramp", 0.6, 1),
        ("ramp", 0.4, 0),
    ],
)
def test_each_filter_passes_its_share_at_half_the_nyquist_frequency(name, cutoff, gain):
    offsets = np.arange(-128, 129)
    ripple = (np.cos(np.pi / 2 * offsets) * np.exp(-((offsets / 40) ** 2))).astype(np.float32)
    scan = scan_of("full", size=(257, 4), pitch=(1.5, 1.5))
    scan = replace(scan, views=lambda at: np.tile(ripple, (len(at), 4, 1)))
    centre = Grid((1, 1, 1), (1, 1, 1), (0, 0, 0))
    found = volume_of(scan, centre, filter=name, cutoff=cutoff, units="mu").item()
    # The ramp's gain is the frequency, a quarter per mm, and the views fill half a turn.
    assert found == pytest.approx(gain * np.pi / 4, abs=0.002)


def test_units_and_water():
    scan = scan_of("full", [replace(BODY, attenuation=0.017)])
    middle = np.s_[10, 20:26, 24:30]
    image = recon_fdk(scan, grid=GRID, units="mu")
    assert (image.units, image.voxels[0, 0, 0, 0]) == ("1/mm", 0)
    np.testing.assert_allclose(image.voxels[0][middle], 0.017, rtol=0.002)
    np.testing.assert_allclose(volume_of(scan)[middle], -150, atol=2)
    np.testing.assert_allclose(volume_of(replace(scan, water=0.017))[middle], 0, atol=2)
    np.testing.assert_allclose(volume_of(replace(scan, water=1), water=0.017)[middle], 0, atol=2)


def test_angular_weights_share_out_the_circle():
    orbit = classify_orbit(geometry_of(circle(np.arange(36) * 10)))
    gate = np.isin(np.arange(36), [0, 1, 2, 12, 30])
    weights = np.degrees(orbit.angular_weights(gate)[0])
    np.testing.assert_allclose(weights[gate], [35, 10, 55, 140, 120])
    assert not weights[~gate].any()
    gate = gate.astype(float)
    gate[12] = 0.5
    # The mean of that and of the weights without view 12.
    halfway = np.degrees(orbit.angular_weights(gate)[0])[gate > 0]
    np.testing.assert_allclose(halfway, [35, 10, 100, 70, 145])


@pytest.mark.parametrize("angles", [SHORT, 199.0 - np.arange(200)])
def test_water_reads_zero_in_the_bins_of_a_short_scan(angles):
    scan, turn = scan_of(circle(angles), [BODY]), np.abs(angles - angles[0])
    thirds = (turn + 7 * np.sin(turn / 30)) % 21 // 7
    image = recon_fdk(scan, binning_of(scan, thirds == np.arange(3)[:, None]), grid=GRID)
    assert max(rms(errors_inside(volume, [BODY])) for volume in image.voxels) < 3


STATES = [(*PHANTOM, Solid((-35, 12, z), (11, 11, 11), 0.7 * WATER)) for z in (2, 16)]


@pytest.mark.parametrize(("angles", "offset"), [(-np.arange(180) * 2.0, -130), (SHORT, 0)])
def test_gating_stops_the_motion_and_mckinnon_bates_its_streaks(angles, offset):
    # Breaths of uneven length, so that weights equal for all views would not do.
    turn = np.abs(angles - angles[0])
    inhaled = (turn + 30 * np.sin(np.radians(turn))) % 20 < 7
    scan = scan_of(circle(angles, offset), lambda view: STATES[int(inhaled[view])])
    binning = binning_of(scan, [~inhaled, inhaled], phases=(0.0, 50.0))
    gated, mended = (recon_fdk(scan, binning, grid=GRID, method=m) for m in METHODS)
    assert gated.phases == (0, 50)
    held = [volume_of(scan_of(circle(angles, offset), state)) for state in STATES]
    # Less than all of the change would be a ghost of the tumour where it is not.
    change = held[1] - held[0]
    for image in (gated, mended):
        found = image.voxels[1] - image.voxels[0]
        assert (found * change).sum() / (change**2).sum() == pytest.approx(1, abs=0.1)
    plain, better = (errors_inside(image.voxels[1], STATES[1]) for image in (gated, mended))
    assert max(abs(plain.mean()), abs(better.mean())) < 5
    assert rms(better) < 0.5 * rms(plain)


def test_bad_bins_and_options_are_refused():
    scan = scan_of("full")
    with pytest.raises(DataError, match="bin number 1 holds no views"):
        recon_fdk(scan, binning_of(scan, [FULL >= 0, FULL < 0]))
    with pytest.raises(DataError, match=r"sorts 106 views, but .* has 120"):
        recon_fdk(scan, binning_of(scan, [SHORT > 0]))
    with pytest.raises(DataError, match="holds none of the"):
        volume_of(scan, replace(GRID, origin=(0, 0, 700)))
    for options in ({"method": "mckinnon-bates"}, {"cutoff": 1.5}, {"filter": "x"}, {"water": 0}):
        with pytest.raises(OptionError):
            recon_fdk(scan, **options)


def test_from_intensities_through_a_pipe_with_any_number_of_threads(
    fourdct, fourdct_process, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scan = scan_of("tilted")
    air = np.float32(3e4 + 100 * np.arange(96) + 50 * np.arange(56)[:, None])
    sitk.WriteImage(sitk.GetImageFromArray(air), "air.mha")
    write(replace(scan, views=lambda at: 900 + (air - 900) * np.exp(-scan.views(at))), "scan/")
    calibrated = read("scan", settings=ScanSettings(air=Path("air.mha"), dark=900))
    write(binning_of(calibrated, [FULL % 2 == 0, FULL % 2 == 1]), "bins.npz")
    options = "--method=mckinnon-bates --spacing=5,5,7"
    piped, three = Path("bins.npz").read_bytes(), os.environ | {"NUMBA_NUM_THREADS": "3"}
    fourdct_process(*f"recon-fdk - {options} --threads=3 -o 3.mha".split(), stdin=piped, env=three)
    monkeypatch.setattr(numba, "get_num_threads", lambda: 1)
    fourdct(*f"recon-fdk bins.npz {options} -o 1.mha".split())
    image = read("1.mha")
    np.testing.assert_array_equal(image.voxels, read("3.mha").voxels)
    assert image.grid.spacing == (5, 5, 7)
    middle = image.voxels[1, 6:-6]
    assert rms(errors_inside(middle, grid=image.grid.resized(middle.shape[::-1], (5, 5, 7)))) < 10


def test_a_bad_view_late_in_the_scan_leaves_one_message_and_no_file(fourdct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(scan_of(circle(np.arange(360))), "scan/")
    with Path("scan/projections.mha").open("r+b") as stack:
        stack.seek(-4 * 96 * 56 - 400, os.SEEK_END)
        stack.write(np.float32("nan").tobytes())
    message = fourdct("recon-fdk", "scan", "-q", "-o", "out.mha", code=1).stderr
    assert re.fullmatch(r"Error: \S*projections.mha: view 358 .* NaN .*\n", message)
    assert os.listdir() == ["scan"]
