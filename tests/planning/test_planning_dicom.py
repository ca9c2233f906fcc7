"""From a clinic's DICOM to what a planning system imports, checked by other programs."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import headers, itk_series, tool
from planning_cases import (
    GRID,
    MIDDLE,
    affine_motion,
    as_registration,
    assert_valid,
    ball_contours,
    circle,
    from_reference,
    linked,
    places_of,
    run,
    save_structure_set,
    scan_in,
    state_at,
    to_reference,
    with_fields,
)
from pydicom import dcmread

from fourdct import DataError, mc_recon, propagate, read, read_structure, read_study, warp, write
from fourdct.data import Slabs, Source, Timeline

BALL, PLACES = ball_contours(MIDDLE, 8), places_of(GRID)
PATIENT = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Fantôme^A"}
IDENTITY = "PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("planning")
    scan = scan_in(home / "4dct", **PATIENT)
    motion = linked(affine_motion(), scan)
    write(motion, home / "m.npz")
    write(mc_recon(motion, scan), home / "clean")
    write(mc_recon(motion, scan, state="mid-position"), home / "mid")
    return home


def first(folder):
    return dcmread(min(folder.rglob("*.dcm"), default=None) or next(folder.iterdir()))


def drawn_on(folder, path, rois=None, **options):
    return save_structure_set(
        path, rois or {"GTV": BALL}, first(folder).SeriesInstanceUID, **options
    )


def assert_same_patient(dataset, home):
    assert all(dataset[key].value == first(home / "4dct")[key].value for key in IDENTITY)


def test_summary_images_are_labelled_series_of_the_same_study(home, tmp_path):
    phases, folders = read(home / "clean").voxels, {"mid-position": home / "mid"}
    for label, true in (
        ("MIP", phases.max(0)),
        ("MinIP", phases.min(0)),
        ("average", phases.mean(0)),
    ):
        folders[label] = tmp_path / label
        run("convert", home / "clean", "--combine", label.lower(), "-o", f"{folders[label]}/")
        assert np.abs(sitk.GetArrayFromImage(itk_series(folders[label])) - true).max() <= 0.5
    for label, folder in folders.items():
        assert first(folder).SeriesDescription == f"fourdct research, {label}"
        assert_same_patient(first(folder), home)
    series = [first(folder) for folder in (*folders.values(), *(home / "clean").iterdir())]
    assert len({s.SeriesNumber for s in series}) == len({s.SeriesInstanceUID for s in series}) == 14
    assert "one volume" in run("convert", home / "mid", "--combine", "mip", code=1)
    run("convert", home / "clean", "--combine", "mip", "--volume", "0", code=2)
    for folder in folders.values():
        assert_valid(folder / "00001.dcm", "CTImage")


def test_each_phase_gets_a_structure_set_on_its_own_images(home, tmp_path):
    given = drawn_on(home / "clean/30", tmp_path / "rs.dcm", {"Lung": BALL[:1], "腫瘍": BALL})
    start = (
        "itv",
        home / "m.npz",
        "--structure",
        given,
        "--ct",
        home / "clean",
        "--ct",
        home / "mid",
    )
    run(*start, "--roi", "腫瘍", "--phases", "-o", f"{tmp_path}/out/")
    paths = sorted((tmp_path / "out").iterdir())
    shown = {f"{p}%": (home / f"clean/{p:02d}", state_at(p)) for p in range(0, 100, 10)}
    shown["mid-position"] = home / "mid", np.zeros(2)
    for path, (name, (folder, state)) in zip(paths, shown.items(), strict=True):
        ds, images = dcmread(path), {image.SOPInstanceUID: image for image in headers(folder)}
        assert_same_patient(ds, home)
        assert [roi.ROIName for roi in ds.StructureSetROISequence] == ["ITV 腫瘍", f"{name} 腫瘍"]
        study = ds.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
        series = study.RTReferencedSeriesSequence[0]
        assert series.SeriesInstanceUID == first(folder).SeriesInstanceUID
        assert {image.ReferencedSOPInstanceUID for image in series.ContourImageSequence} == {
            *images
        }
        contours = ds.ROIContourSequence[1].ContourSequence
        for contour in contours:
            image = images[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
            assert set(contour.ContourData[2::3]) == {image.ImagePositionPatient[2]}
        points = np.concatenate([np.reshape(c.ContourData, (-1, 3)) for c in contours])
        back = from_reference(to_reference(points, state), state_at(30))
        assert np.median(np.abs(np.linalg.norm(back - MIDDLE, axis=1) - 8)) < 0.25
    assert read_structure(paths[2], "20% 腫瘍").state == "20%"
    assert "'Lung', '腫瘍'" in run(*start, "-o", tmp_path / "x.dcm", code=2)
    assert_valid(paths[0], "RTStructureSet")


def test_plastimatch_fills_the_structure_set_to_the_mask(home, tmp_path):
    """A tube, whose hole stays open as it moves, and an island."""
    rings = (MIDDLE - 8, 16), (MIDDLE - 8, 11), (MIDDLE + 17, 4)
    contours = [circle(c, r, z) for z in GRID.centres(2)[12:16] for c, r in rings]
    given = drawn_on(home / "clean/50", tmp_path / "rs.dcm", {"tube": contours})
    for name in ("itv.dcm", "itv.mha"):
        run(
            "itv",
            home / "m.npz",
            "--structure",
            given,
            "--ct",
            home / "clean",
            "-o",
            tmp_path / name,
        )
    mask = read(tmp_path / "itv.mha").voxels[0]
    assert mask[12].any() and not mask[:, 13, 17].any()
    tool(
        *("plastimatch", "convert", "--input", tmp_path / "itv.dcm"),
        *("--referenced-ct", home / "clean/50", "--output-prefix", tmp_path / "filled"),
    )
    (filled,) = (tmp_path / "filled").iterdir()
    assert np.count_nonzero(read(filled).voxels[0] != mask) <= 0.002 * mask.sum()


def test_the_state_is_that_of_the_images_drawn_on(home, tmp_path):
    scan = read(home / "4dct")
    study = read_study([home / "clean", home / "mid"], scan)
    states = [
        read_structure(drawn_on(home / name, tmp_path / "rs.dcm"), study=study).state
        for name in ("clean/70", "mid", "4dct")
    ]
    assert states[:2] == ["70%", "mid-position"] and states[2] in ("scan:0%", "scan:50%")
    given = save_structure_set(tmp_path / "rs.dcm", {"GTV": BALL})
    assert "--drawn-on" in run("itv", home / "m.npz", "--structure", given, code=2)


def test_the_scanners_own_image_is_moved_from_the_state_of_each_slab(home):
    scanned = read(home / "4dct").volume(1)
    bare = replace(scanned, source=Source())
    found, true, wrong = (
        warp(home / "m.npz", image, state, "0%", grid=GRID.resized(spacing=(6, 6, 2.5))).voxels
        for image, state in ((scanned, "50%"), (bare, "scan:50%"), (bare, "50%"))
    )
    assert np.array_equal(found, true) and not np.array_equal(found, wrong)


def test_a_mask_becomes_a_structure_set_on_one_series(home, tmp_path):
    ball = np.linalg.norm(PLACES - MIDDLE, axis=-1) < 8
    image = sitk.GetImageFromArray(np.uint8(ball))
    image.CopyInformation(itk_series(home / "mid"))
    sitk.WriteImage(image, tmp_path / "gtv.nii.gz")
    start = "itv", home / "m.npz", "--structure", tmp_path / "gtv.nii.gz", "--drawn-on", "deepest"
    run(*start, "--ct", home / "mid", "--phases", "-o", tmp_path / "rs.dcm")
    assert len(dcmread(tmp_path / "rs.dcm").StructureSetROISequence) == 11
    assert "one series" in run(*start, "--ct", home / "clean", "-o", tmp_path / "x.dcm", code=2)
    for ignored in (["--roi", "a"], ["--ct", home / "mid"], ["--phases", "--percentile", "90"]):
        run(*start, *ignored, "-o", tmp_path / "x.mha", code=2)
    assert not list(tmp_path.glob("x.*"))


def test_a_warning_about_the_structure_comes_once_for_the_itv_and_the_phases(home, tmp_path):
    given = drawn_on(home / "clean/30", tmp_path / "rs.dcm", {"GTV": BALL[::2]})
    start = "itv", home / "m.npz", "--structure", given, "--drawn-on", "40%", "--phases"
    said = run(*start, "--ct", home / "clean", "-o", tmp_path / "itv.dcm")
    assert said.count("is taken to show 40%") == said.count("are interpolated") == 1


def test_another_frame_of_reference_or_scan_is_refused(home, tmp_path):
    start = "itv", home / "m.npz", "--drawn-on", "0%", "-o", tmp_path / "x.dcm", "--structure"
    foreign = drawn_on(home / "mid", tmp_path / "foreign.dcm", frame="1.2.3.7")
    assert "another frame of reference" in run(*start, foreign, "--ct", home / "mid", code=1)
    given = drawn_on(home / "mid", tmp_path / "rs.dcm")
    scan_in(tmp_path / "other", (0, 40), FrameOfReferenceUID="1.2.3.7")
    assert "another frame of reference" in run(*start, given, "--ct", tmp_path / "other", code=1)
    moved = "--ct", tmp_path / "other", "--scan", tmp_path / "other"
    assert "has changed" in run(*start, foreign, *moved, code=1)
    shutil.copytree(home / "mid", tmp_path / "holed")
    (tmp_path / "holed/00009.dcm").unlink()
    assert "missing" in run(*start, given, "--ct", tmp_path / "holed", code=1)
    assert not (tmp_path / "x.dcm").exists()


def test_bad_structure_sets_are_refused(tmp_path):
    path, tilted = tmp_path / "rs.dcm", BALL[0].copy()
    tilted[:, 2] += tilted[:, 0]
    for rois, kind, cause in (
        ({"a": BALL}, "OPEN_PLANAR", "no closed contour"),
        ({"a": [tilted]}, "CLOSED_PLANAR", "not axial"),
        ({"a": [BALL[0] * 1e6]}, "CLOSED_PLANAR", "damaged points"),
    ):
        with pytest.raises(DataError, match=cause):
            read_structure(save_structure_set(path, rois, kind=kind))
    whole = save_structure_set(path, {"a": BALL}).read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match=r"rs\.dcm"):
            read_structure(path)


def vector_grid(path):
    ds = dcmread(path)
    grid = ds.DeformableRegistrationSequence[0].DeformableRegistrationGridSequence[0]
    assert grid.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    assert (grid.ImagePositionPatient, grid.GridResolution) == ([*GRID.origin], [*GRID.spacing])
    return ds, np.frombuffer(grid.VectorGridData, "<f4").reshape(*grid.GridDimensions[::-1], 3)


def test_a_registration_object_leads_from_the_fixed_images_to_the_moving(home, tmp_path):
    start = "field", home / "m.npz", "--fixed", "mid-position", "--moving", "20%"
    start += "-o", tmp_path / "reg.dcm", "--ct", home / "clean"
    assert "no series of mid-position" in run(*start, code=1)
    run(*start, "--ct", home / "mid")
    ds, vectors = vector_grid(tmp_path / "reg.dcm")
    true = from_reference(PLACES, state_at(20)) - PLACES
    assert np.abs(vectors - true)[3:-3, 4:-4, 4:-4].max() < 0.03
    assert_same_patient(ds, home)
    for item, folder in zip(ds.DeformableRegistrationSequence, ("clean/20", "mid"), strict=True):
        images = {image.ReferencedSOPInstanceUID for image in item.ReferencedImageSequence}
        assert images == {image.SOPInstanceUID for image in headers(home / folder)}
    assert_valid(tmp_path / "reg.dcm", "DeformableSpatialRegistration")


def test_a_breath_hold_scan_keeps_its_own_frame_of_reference(home, tmp_path):
    other = {"FrameOfReferenceUID": "1.2.3.7", "StudyInstanceUID": "1.2.3.8"}
    hold, region = scan_in(tmp_path / "hold", (0,), **other, **PATIENT), GRID.box
    region[2, 0] = -131
    motion = as_registration(linked(affine_motion(), read(home / "4dct")), hold, region)
    write(motion, tmp_path / "m.npz")
    given = drawn_on(tmp_path / "hold", tmp_path / "rs.dcm", frame="1.2.3.7")
    start = "itv", tmp_path / "m.npz", "--structure", given, "-o", tmp_path / "itv.dcm"
    assert "drawn on reference" in run(*start, "--ct", home / "mid")
    assert_same_patient(dcmread(tmp_path / "itv.dcm"), home)
    assert "where the slices are" in run(*start, "--ct", tmp_path / "hold", code=1)
    states = "--fixed", "0%", "--moving", "reference"
    run("field", tmp_path / "m.npz", *states, "--ct", home / "clean", "-o", tmp_path / "reg.dcm")
    ds, vectors = vector_grid(tmp_path / "reg.dcm")
    frames = [item.SourceFrameOfReferenceUID for item in ds.DeformableRegistrationSequence]
    assert frames == ["1.2.3.7", ds.FrameOfReferenceUID]
    assert np.isnan(vectors[:4]).all() and np.isfinite(vectors[4:]).all()
    assert_valid(tmp_path / "reg.dcm", "DeformableSpatialRegistration")


def test_a_real_structure_is_filled_as_plastimatch_fills_it(real_data, tmp_path):
    folder = real_data / "4d-lung-113"
    scan = read(folder / "ct_phase40")
    structure = read_structure(folder / "rtstruct", "ln_c40", read_study([], scan))
    assert structure.state == "scan:40%"
    motion = affine_motion(np.zeros((1, 2)), Timeline(np.array([[0, 28, 0, 1]])))
    motion = with_fields(motion, 0 * motion.deformation.fields)
    timeline = Timeline(np.array([[0, scan.grid.size[2], 0, 1]]), phases=np.array([40.0]))
    motion = replace(motion, grid=scan.grid, acquisition=Slabs(timeline))
    target = propagate(motion, structure, states=["0%"])
    tool(
        *("plastimatch", "convert", "--input", folder / "rtstruct/1-1.dcm"),
        *("--referenced-ct", folder / "ct_phase40", "--output-prefix", tmp_path),
    )
    theirs, ours = read(tmp_path / "LN_c40.mha").voxels > 0, target.mask.voxels > 0
    assert 2 * (theirs & ours).sum() / (theirs.sum() + ours.sum()) > 0.98


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_structure_is_as_thick_as_the_slices_that_it_was_drawn_on(home, tmp_path, count, caplog):
    motion, scan = read(home / "m.npz"), read(home / "4dct")
    thick = GRID.resized(spacing=(*GRID.spacing[:2], 10))
    write(mc_recon(motion, scan, state="mid-position", grid=thick), tmp_path / "thick")
    rod = [circle(MIDDLE, 8, z) for z in thick.centres(2)[2 : 2 + count]]
    given = drawn_on(tmp_path / "thick", tmp_path / "rs.dcm", {"rod": rod})
    structure = read_structure(given, study=read_study(tmp_path / "thick", scan))
    mask = propagate(motion, structure, states=["mid-position"]).mask.voxels
    disc = np.linalg.norm((PLACES[0] - MIDDLE)[..., :2], axis=-1) < 8
    assert np.array_equal(mask[0].sum(axis=0) * GRID.spacing[2], 10 * count * disc)
    assert not caplog.text


def test_images_from_another_motion_give_a_warning(home, tmp_path):
    motion, paths = read(home / "m.npz"), [tmp_path / "a.npz", tmp_path / "b.npz"]
    for path in paths:
        write(replace(motion, source=replace(motion.source, history=(path.name,))), path)
    run("mc-recon", paths[0], "-o", f"{tmp_path}/clean/")
    rest = "--fixed", "0%", "--moving", "50%", "--ct", tmp_path / "clean", "-o", tmp_path / "r.dcm"
    assert ["not made from" in run("field", path, *rest) for path in paths] == [False, True]


def test_each_roi_gets_an_itv_that_is_typed_as_one(home, tmp_path):
    rois = {"GTVp": ball_contours(MIDDLE, 4), "GTVn": ball_contours(MIDDLE - (18, 0, 0), 3)}
    given = drawn_on(home / "clean/30", tmp_path / "rs.dcm", rois)
    start = "itv", home / "m.npz", "--structure", given, "--ct", home / "clean/30", "--roi", "GTVp"
    for name in ("itv.dcm", "both.mha"):
        run(*start, "--roi", "GTVn", "-o", tmp_path / name)
    written = dcmread(tmp_path / "itv.dcm")
    assert [roi.ROIName for roi in written.StructureSetROISequence] == ["ITV GTVp", "ITV GTVn"]
    assert [roi.RTROIInterpretedType for roi in written.RTROIObservationsSequence] == ["CTV"] * 2
    x = PLACES[read(tmp_path / "both.mha").voxels[0] > 0][:, 0] - MIDDLE[0]
    assert x.min() < -18 and x.max() > 0
