"""warp and the 4D dose, against closed forms, SimpleITK and plastimatch."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import tool
from planning_cases import (
    GRID,
    MIDDLE,
    SHIFTS,
    affine_motion,
    assert_valid,
    ball_contours,
    bent_motion,
    from_reference,
    linked,
    places_of,
    run,
    save_dose,
    save_structure_set,
    scan_in,
    state_at,
    to_reference,
    with_fields,
)
from pydicom import dcmread

import fourdct
from fourdct import DataError, Grid, Image, OptionError, read, sum_dose, to_sitk, warp, write
from fourdct.motion.states import state_named, states_named
from fourdct.planning.dose import summed_dose

MOTION, PLACES = affine_motion(), places_of(GRID)
DOSE_GRID = Grid((17, 15, 21), (3, 3.5, 3), tuple(MIDDLE - (24, 24.5, 30)))
AT = places_of(DOSE_GRID)
INNER = np.s_[7:-7, 4:-4, 4:-4]
SLOPE = np.array([0.2, -0.1, 0.4])


def moved(places, start, end):
    return from_reference(to_reference(places, start), end)


def ramp(places):
    return 30 + (places - MIDDLE) @ SLOPE


def bowl(places):
    return 10 + (places[..., 2] - MIDDLE[2]) ** 2 / 20


def image(values, grid=GRID):
    return Image(np.float32(values)[None], grid)


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("warp")
    write(linked(MOTION, scan_in(home / "ct", (0,))), home / "m.npz")
    return home


def test_an_image_goes_where_its_tissue_goes_and_as_itk_takes_it():
    result = warp(MOTION, image(ramp(PLACES)), "35%", "0%,deepest")
    assert result.labels == ("0%", "deepest")
    for volume, state in zip(result.voxels, (state_at(0), state_at(0, 1.6)), strict=True):
        error = volume - ramp(moved(PLACES, state, state_at(35)))
        assert np.abs(error[9:-9, 8:-8, 8:-8]).max() < 0.01
    motion, noise = bent_motion(1), image(np.random.default_rng(0).normal(0, 100, GRID.shape))
    field = fourdct.displacement_field(motion, "0%", "50%").vectors
    vectors = sitk.GetImageFromArray(np.moveaxis(field, 0, -1).astype(float), isVector=True)
    vectors.CopyInformation(to_sitk(noise))
    theirs = sitk.Resample(to_sitk(noise), sitk.DisplacementFieldTransform(vectors))
    ours = warp(motion, to_sitk(noise), "50%", "0%")
    assert np.abs(ours.voxels[0] - sitk.GetArrayFromImage(theirs)).max() < 0.01


def test_a_phase_of_the_scanner_has_the_state_of_each_slab():
    """The upper slab saw a breath 1.6 times as deep."""
    deep = PLACES[..., 2:] > GRID.centres(2)[13]
    home = np.where(deep, *(to_reference(PLACES, state_at(50, depth)) for depth in (1.6, 1)))
    scanned = warp(MOTION, image(ramp(PLACES)), "mid-position", "scan:50%").voxels[0]
    assert np.abs(scanned - ramp(home))[6:-2, 8:-8, 8:-8].max() < 0.01
    back = warp(MOTION, image(ramp(home)), "scan:50%", "mid-position").voxels[0]
    errors = np.abs(back - ramp(PLACES))[3:-9, 8:-8, 8:-8].max(axis=(1, 2))
    assert np.sort(errors)[-3] < 0.01  # All but the slices at the seam.
    points = PLACES[[8, 22], 20, 20]
    assert warp(MOTION, points, "scan:50%", "mid-position").places[:, 0] == pytest.approx(
        home[[8, 22], 20, 20], abs=0.005
    )
    found = warp(MOTION, home[[8, 22], 20, 20], "mid-position", "scan:50%").places[:, 0]
    assert found == pytest.approx(points, abs=0.005)


def test_labels_stay_whole_and_a_mask_then_knows_its_state():
    def labels(places):
        inside = np.linalg.norm((places - MIDDLE) / (14, 10, 12), axis=-1) < 1
        return np.int16(inside * np.where(places[..., 0] > MIDDLE[0] + 3, 7, 2))

    result = warp(MOTION, Image(labels(PLACES)[None], GRID), "50%", "20%")
    true = labels(moved(PLACES, state_at(20), state_at(50)))
    assert np.unique(result.voxels).tolist() == [0, 2, 7]
    back = warp(MOTION, result, to_state="50%").voxels[0]
    for label in (2, 7):
        for found, right in ((result.voxels[0], true), (back, labels(PLACES))):
            ours, theirs = PLACES[found == label], PLACES[right == label]
            assert len(ours) == pytest.approx(len(theirs), rel=0.1)
            assert ours.mean(axis=0) == pytest.approx(theirs.mean(axis=0), abs=0.6)
    with pytest.raises(OptionError, match="--from"):
        warp(MOTION, image(ramp(PLACES)), to_state="50%")


def test_every_structure_of_a_set_is_moved_under_its_own_name(home, tmp_path):
    centres = {"GTV": MIDDLE + np.array([6, 0, 5]), "node; 2": MIDDLE - (15, 4, -8)}
    given = save_structure_set(
        tmp_path / "rs.dcm", {name: ball_contours(c, 6) for name, c in centres.items()} | {"x": []}
    )
    start = "warp", home / "m.npz", given, "--from", "30%", "-o", tmp_path / "out.dcm", "--to"
    assert "left out: 'x'" in run(*start, "0%")
    for name, centre in centres.items():
        one = fourdct.read_structure(tmp_path / "out.dcm", name)
        back = moved(np.concatenate(one.contours), state_at(0), state_at(30))
        assert one.state == "0%"
        assert np.median(np.abs(np.linalg.norm(back - centre, axis=1) - 6)) < 0.3
    assert_valid(tmp_path / "out.dcm", "RTStructureSet")
    (tmp_path / "out.dcm").unlink()
    save_structure_set(given, {"GTV": ball_contours(MIDDLE, 6)}, frame="1.2.3.7")
    assert "another frame of reference" in run(*start, "0%", code=1)
    assert not (tmp_path / "out.dcm").exists()


def test_landmarks_are_indices_only_when_the_user_says_so(home, tmp_path):
    """As in DIR-Lab, the slices run from the head down, and are counted from 1."""
    stored = sitk.Flip(to_sitk(image(ramp(PLACES))), [False, False, True])
    sitk.WriteImage(stored, tmp_path / "ct.mha")
    indices = np.array([[12, 20, 9], [30, 11, 14]])
    places = np.array([stored.TransformIndexToPhysicalPoint(i) for i in (indices - 1).tolist()])
    true = moved(places, state_at(0), state_at(50))
    partners = [
        stored.TransformPhysicalPointToContinuousIndex(p) for p in true + np.array([0, 3, 4])
    ]
    np.savetxt(tmp_path / "a.txt", indices, "%d", "\t")
    np.savetxt(tmp_path / "b.txt", np.add(partners, 1), "%.4f", "\t")
    start = "warp", home / "m.npz", tmp_path / "a.txt", "--from", "0%", "--to", "50%"
    start += "-o", tmp_path / "out.csv"
    assert "--indices" in run(*start, code=1)
    said = run(*start, "--indices", tmp_path / "ct.mha", "--against", tmp_path / "b.txt")
    assert "mean 5.00 mm" in said
    found = [[float(row[key]) for key in ("x", "y", "z", "error_mm")] for row in rows(start[-1])]
    assert found == pytest.approx(np.column_stack([true, [5, 5]]), abs=0.005)
    with pytest.raises(DataError, match="lies beyond"):
        warp(MOTION, [(0, 0, 900)], "0%", "50%")


@pytest.mark.parametrize("method", ["interpolate", "energy"])
def test_a_static_dose_is_blurred_by_the_variance_of_the_breath(method):
    """For a rigid shift, a parabola rises by its curvature times the variance."""
    rigid = with_fields(MOTION, 0 * MOTION.deformation.fields + SHIFTS[..., None, None, None])
    phases, end = states_named(rigid, None), state_named(rigid, "mid-position")
    water = image(np.zeros(GRID.shape)) if method == "energy" else None
    total = summed_dose(rigid, [image(bowl(AT), DOSE_GRID)], phases, end, ct=water)
    variance = (SHIFTS[:, 2] ** 2).sum() / 2
    # Linear interpolation adds a sixth of the spacing squared.
    assert np.abs(total.voxels[0] - bowl(AT) - (variance + 9 / 6) / 20)[INNER].max() < 0.03


def test_energy_transfer_keeps_the_energy_where_interpolation_does_not():
    """Half of each voxel along z is water, and the other half nearly air."""
    fine = DOSE_GRID.resized((17, 15, 42))
    hu = np.broadcast_to(np.tile([0.0, -900], 21)[:, None, None], fine.shape)
    shift = np.array([[0, 0, 1.5], [0, 0, 0]])[..., None, None, None]
    rigid = with_fields(MOTION, 0 * MOTION.deformation.fields + shift)
    gy = np.zeros(DOSE_GRID.shape)
    gy[10] = 8
    doses, phases = [image(gy, DOSE_GRID), image(0 * gy, DOSE_GRID)], states_named(rigid, "0%,50%")
    end = state_named(rigid, "mid-position")
    # At 0% the tissue lies half a voxel lower, so the slice holds its own air and the next's water.
    energy = summed_dose(rigid, doses, phases, end, ct=image(hu, fine)).voxels[0, 9:13, 7, 8]
    assert energy == pytest.approx([0, 4 * 0.1 / 1.1, 4 / 1.1, 0], abs=0.02)
    plain = summed_dose(rigid, doses, phases, end).voxels[0, 9:13, 7, 8]
    assert plain == pytest.approx([0, 2, 2, 0], abs=0.02)


def test_the_scans_own_breaths_and_a_window_change_the_weights():
    dose, home = image(bowl(AT), DOSE_GRID), to_reference(AT, state_at(50))

    def mean(states, weights=None):
        return np.average([bowl(from_reference(home, s)) for s in states], 0, weights)

    inner = np.s_[10:-3, 4:-4, 4:-4]
    every = sum_dose(MOTION, dose, "50%", weights="scan").voxels[0]
    assert np.abs(every - mean(MOTION.surrogates))[inner].max() < 0.12
    gated = sum_dose(MOTION, dose, "50%", window="40%:60%").voxels[0]
    assert np.abs(gated - mean(state_at([40, 50, 60]), [1, 2, 1]))[inner].max() < 0.12
    assert np.abs(every - gated)[inner].max() > 2


def test_a_dose_for_each_phase_is_summed_as_plastimatch_sums_it(home, tmp_path):
    (tmp_path / "in").mkdir()
    phases, tissue = (0, 25, 50, 75), to_reference(AT, state_at(50))
    for number, phase in enumerate(phases):
        gy, named = ramp(AT) * (1 + phase / 100), {"SeriesDescription": f"Dose {phase}%"}
        save_dose(tmp_path / f"in/RD{7 * number % 4}", gy, DOSE_GRID, prone=True, **named)
    ball = save_structure_set(
        tmp_path / "rs.dcm", {"GTV": ball_contours(MIDDLE + np.array([0, 0, 5]), 7)}
    )
    out, table = tmp_path / "sum.dcm", tmp_path / "dvh.csv"
    start = "warp", home / "m.npz", tmp_path / "in", "--to", "50%", "-o", out
    run(*start, "--structure", ball, "--drawn-on", "50%", "--report", table)
    true = np.mean([ramp(from_reference(tissue, state_at(p))) * (1 + p / 100) for p in phases], 0)
    ds = dcmread(out)
    ours = (ds.pixel_array * float(ds.DoseGridScaling))[:, ::-1, ::-1]
    assert np.abs(ours - true)[INNER].max() < 0.01
    assert ds.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == "1.2.3.44"
    assert (ds.FrameOfReferenceUID, ds.ImageOrientationPatient[0]) == ("1.2.3.2", -1)

    # The sum is linear in space, and 5% of a ball lies beyond 0.7293 of its radius.
    centre = np.mean(
        [
            ramp(moved(MIDDLE + np.array([0, 0, 5]), state_at(50), state_at(p))) * (1 + p / 100)
            for p in phases
        ]
    )
    steepest = np.linalg.norm(
        [np.diff(true, axis=2 - a).mean() / DOSE_GRID.spacing[a] for a in range(3)]
    )
    (row,) = rows(table)
    found = [float(row[key]) for key in ("d95_gy", "mean_gy", "max_gy")]
    assert found == pytest.approx(centre + 7 * steepest * np.array([-0.7293, 0, 1]), abs=0.3)

    out.rename(kept := tmp_path / "kept.dcm")
    (tmp_path / "in/RD3").unlink()
    assert "none near" in run(*start, code=1)
    assert "do not match" in run(*start, "--from", "phases", code=1)
    save_dose(tmp_path / "in/RD3", gy, DOSE_GRID, "1.2.3.7", SeriesDescription="Dose 25%")
    assert "another frame of reference" in run(*start, code=1)
    assert not out.exists()

    assert_valid(kept, "RTDose")
    theirs = 0
    for phase in phases:
        write(image(ramp(AT) * (1 + phase / 100), DOSE_GRID), tmp_path / "d.mha")
        if phase != 50:
            write(
                fourdct.displacement_field(MOTION, "50%", f"{phase}%", DOSE_GRID),
                tmp_path / "f.mha",
            )
            files = "--input", tmp_path / "d.mha", "--xf", tmp_path / "f.mha"
            tool("plastimatch", "warp", *files, "--output-img", tmp_path / "d.mha")
        theirs += read(tmp_path / "d.mha").voxels[0] / len(phases)
    assert np.abs(ours - theirs)[INNER].max() < 0.01


def test_doses_that_cannot_be_paired_or_read_are_refused(tmp_path):
    for name in ("a7", "b9"):
        save_dose(tmp_path / name, ramp(AT), DOSE_GRID)
    with pytest.raises(DataError, match="list the files"):
        sum_dose(MOTION, tmp_path, "50%", phases="0%,50%")
    with pytest.raises(DataError, match="no dose"):
        sum_dose(MOTION, image(ramp(AT) - 30, DOSE_GRID), "50%")
    for tags, cause in (
        ({"DoseUnits": "RELATIVE"}, "in Gy"),
        ({"GridFrameOffsetVector": [0, 3]}, "does not place"),
        ({"ImageOrientationPatient": [0.8, 0.6, 0, -0.6, 0.8, 0]}, "oblique"),
    ):
        with pytest.raises(DataError, match=cause):
            read(save_dose(tmp_path / "bad", ramp(AT), DOSE_GRID, **tags))
    z = DOSE_GRID.centres(2)
    dose = read(save_dose(tmp_path / "z", ramp(AT), DOSE_GRID, GridFrameOffsetVector=[*z]))
    assert dose.grid.matches(DOSE_GRID)
    with pytest.raises(DataError, match="names its plan"):
        write(replace(image(ramp(AT), DOSE_GRID), units="Gy"), tmp_path / "x.dcm")


def test_frame_offsets_place_a_dose_or_are_refused(tmp_path):
    z, (x, y, _) = DOSE_GRID.centres(2), DOSE_GRID.origin
    feet_first = {"ImageOrientationPatient": [-1, 0, 0, 0, 1, 0]}
    feet_first["ImagePositionPatient"] = [DOSE_GRID.centres(0)[-1], y, z[-1]]
    downwards = {"ImagePositionPatient": [x, y, z[-1]]}

    def saved(gy, offsets, tags):
        return save_dose(tmp_path / "d", gy, DOSE_GRID, GridFrameOffsetVector=[*offsets], **tags)

    for gy, offsets, tags in (
        (ramp(AT)[::-1, :, ::-1], z - z[0], feet_first),
        (ramp(AT)[::-1], z[0] - z, downwards),
        (ramp(AT)[::-1], z[::-1], downwards),
        (ramp(AT), z + 0.04, {}),
    ):
        dose = read(saved(gy, offsets, tags))
        assert dose.grid.matches(DOSE_GRID)
        assert np.abs(dose.voxels[0] - ramp(AT)).max() < 1e-3
    for offsets, tags in ((z[::-1], feet_first), (-z[::-1], feet_first), (z - z[5], {})):
        with pytest.raises(DataError, match="in doubt"):
            read(saved(ramp(AT), offsets, tags))


def test_the_order_of_doses_is_not_guessed(caplog):
    def named(*names):
        dose = image(ramp(AT), DOSE_GRID)
        return [replace(dose, source=replace(dose.source, name=name)) for name in names]

    with pytest.raises(DataError, match="another order than their numbers"):
        sum_dose(MOTION, named("d2", "d1"), "50%", phases="0%,50%")
    for names in ("abc", "123"):
        with pytest.raises(DataError, match="in order by --from"):
            sum_dose(MOTION, named(*names), "50%", window="90%:10%")
    caplog.set_level("INFO", "fourdct")
    sum_dose(MOTION, named(*"abc"), "50%", phases="90%,0%,10%", window="90%:10%")
    assert "a: is taken for 90%" in caplog.text
