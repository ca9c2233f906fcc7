from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import (
    GRID,
    POSITIONS,
    VOLUMES,
    assert_same_image,
    cine,
    headers,
    itk_series,
    phases,
    save,
    timed,
    tool,
    turned,
    volume,
)

from fourdct.data import Grid, Image, SliceTags, Source
from fourdct.errors import DataError
from fourdct.io import read, write

IMAGE = Image(VOLUMES[:2], GRID, (0, 50))


def assert_valid(folder):
    report = tool("dciodvfy", next(folder.rglob("*.dcm")), check=False).stderr
    assert "CTImage" in report
    assert "Error" not in report, report


def copied(tmp_path, slices):
    save(tmp_path / "in", slices)
    write(read(tmp_path / "in"), tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize("position", POSITIONS, ids=lambda position: position[2])
def test_simpleitk_reads_the_output_onto_the_grid_of_the_input(tmp_path, position):
    out = copied(tmp_path, turned(volume(0), *position))
    assert_same_image(itk_series(out), itk_series(tmp_path / "in"))
    assert headers(out)[0].PatientPosition == position[2]


@pytest.mark.parametrize("position", POSITIONS[:3], ids=lambda position: position[2])
def test_plastimatch_reads_the_output_onto_the_grid_of_the_input(tmp_path, position):
    copied(tmp_path, turned(volume(0), *position))
    for name in ("in", "out"):
        mha = tmp_path / f"{name}.mha"
        tool("plastimatch", "convert", "--input", tmp_path / name, "--output-img", mha)
    assert_same_image(sitk.ReadImage(tmp_path / "out.mha"), sitk.ReadImage(tmp_path / "in.mha"))


def test_identity_is_inherited_and_series_are_new(tmp_path):
    identity = {
        "SpecificCharacterSet": "ISO_IR 192",
        "PatientName": "Fantôme^胸部",
        "Manufacturer": "Maker",
        "StationName": "CT2",
        "KVP": 120,
        "StudyDate": "20250102",
    }
    out = copied(tmp_path, phases(**identity))
    written, original = headers(out), headers(tmp_path / "in")
    for keyword in (*identity, "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert all(ds[keyword].value == original[0][keyword].value for ds in written)
    assert sorted(path.name for path in out.iterdir()) == ["00", "25", "50", "75"]
    assert written[6].SeriesDescription == "fourdct research, Gated, 25.0%"
    assert written[0].ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
    assert len({ds.SeriesInstanceUID for ds in written + original}) == 8
    assert_valid(out)


def test_a_second_export_has_fresh_uids_and_no_decimal_is_too_long(tmp_path):
    grid = Grid(GRID.size, (1 / 3, 2e-3 / 7, np.pi), (-1e-5 / 3, -1234 / 7, 1e3 / 3))
    for name in "ab":
        write(replace(IMAGE, grid=grid), tmp_path / name)
    written = headers(tmp_path)
    assert len({ds.SOPInstanceUID for ds in written}) == 24
    decimals = [ds.get_item(tag) for ds in written for tag in list(ds.keys())]
    lengths = [
        len(v.strip()) for e in decimals if e.VR == "DS" and e.value for v in e.value.split(b"\\")
    ]
    assert 14 <= max(lengths) <= 16
    assert read(tmp_path / "a").grid.matches(grid)
    assert_valid(tmp_path)


@pytest.mark.filterwarnings("ignore")
def test_invalid_tags_are_not_passed_on(tmp_path, caplog):
    bad = {
        "PatientSex": "unknown",
        "PatientBirthDate": "19991399",
        "StudyDate": "2025.01.02",
        "StudyTime": "10:20:30",
        "StudyID": "x" * 30,
        "PatientName": "Fantôme^b^c^d^e^f",
        "InstitutionName": "two\nlines",
        "PatientPosition": "",
        "FrameOfReferenceUID": "1.02.x",
    }
    out = copied(tmp_path, volume(0, **bad))
    assert_valid(out)
    ds = headers(out)[0]
    assert (ds.StudyDate, ds.PatientName.family_name) == ("20250102", "Fantôme")
    assert "no valid frame of reference" in caplog.text


@pytest.mark.parametrize("scan", ["popi-4dct", "4d-lung-113"])
def test_real_scans_export_without_errors(real_data, tmp_path, scan):
    write(read(real_data / scan), tmp_path / "out")
    assert_valid(tmp_path / "out")


@pytest.mark.parametrize(
    "names",
    [
        {"phases": (0, 100 / 3, 200 / 3)},
        {"labels": ("mean\\é\n50%", "t=3 s", "t=3 s")},
        {"phases": (0, 50, 100), "labels": ("a", "b", "c")},
        {},
    ],
)
def test_names_times_and_history_come_back(tmp_path, names):
    times = np.arange(3)[:, None] / 4 + np.arange(6) // 2 * 5
    tags = SliceTags(3.0, False, times, 86399.0, times.astype(int))
    image = Image(VOLUMES[:3] - 2000, GRID, **names, tags=tags, source=Source(history=("é\n",)))
    write(image, tmp_path / "out")
    back = read(tmp_path / "out")
    np.testing.assert_array_equal(back.voxels, image.voxels)
    np.testing.assert_equal(vars(back.tags), vars(tags))
    assert (back.phases, back.labels, back.source.history) == (image.phases, image.labels, ("é\n",))
    assert_valid(tmp_path / "out")


@pytest.mark.parametrize("unknown", [{}, {"started": None}, {"started": None, "times": None}])
def test_a_cine_scan_comes_back(tmp_path, unknown):
    save(tmp_path / "in", cine((5, 4), timed))
    scan = replace(read(tmp_path / "in"), **unknown)
    write(scan, tmp_path / "out")
    back = read(tmp_path / "out")
    for name in ("pixels", "levels", "times", "started", "thickness"):
        np.testing.assert_equal(getattr(back, name), getattr(scan, name))
    assert_valid(tmp_path / "out")


def test_fractions_are_rounded_to_the_nearest(tmp_path):
    write(replace(IMAGE, voxels=IMAGE.voxels + np.float32(0.7)), tmp_path / "out")
    np.testing.assert_array_equal(read(tmp_path / "out").voxels, IMAGE.voxels + 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"voxels": IMAGE.voxels * np.float32(100)}, "do not fit 16 bits"), ({"units": "mu"}, "HU")],
)
def test_what_ct_cannot_hold_is_refused(tmp_path, change, message):
    with pytest.raises(DataError, match=message):
        write(replace(IMAGE, **change), tmp_path / "out")
    assert not list(tmp_path.iterdir())
