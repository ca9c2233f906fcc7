"""`info` on RT objects and on fourdct's own tables; and commands in odd surroundings."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import GRID, VOLUMES, Z, save, slice_dataset, volume
from planning_cases import circle, item, save_structure_set
from projection_files import truebeam
from pydicom import dcmread, uid

from fourdct import DataError, Field, Paths, read, read_structure, read_study, write_field
from fourdct.io.tables.gating import format_phases, format_weights
from fourdct.io.tables.paths import paths_csv

FIXTURES = Path(__file__).parents[1] / "fixtures"
RINGS = [circle((0, 25), 4, z, 8) for z in Z[:3]]


@pytest.fixture
def info(fourdct):
    def facts(given, stdin=b""):
        assert fourdct("info", given, stdin=stdin).stdout.startswith(b"kind ")
        return json.loads(fourdct("info", given, "--json", stdin=stdin).stdout)

    return facts


def test_structure_sets(info, tmp_path):
    path = save_structure_set(tmp_path / "a.dcm", {"GTV": RINGS, "empty": []})
    gtv, empty = info(path)["structures"]
    assert (gtv["name"], gtv["contours"], gtv["z_range_mm"]) == ("GTV", 3, [-30, -25])
    assert empty["contours"] == 0
    (tmp_path / "b.dcm").write_bytes(path.read_bytes())
    assert [file["structures"] for file in info(tmp_path)["files"]] == [["GTV", "empty"]] * 2
    assert len(read_structure(tmp_path).contours) == 3


@pytest.mark.filterwarnings("ignore:.*(value length|Invalid value)")
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("INTERPOLATED_PLANAR", None),
        ("closed_planar", None),
        ("OPEN_PLANAR", "only an open contour at z = -27.5"),
        ("SPLINE", "unknown type 'SPLINE'"),
    ],
)
def test_no_contour_is_dropped(tmp_path, kind, cause):
    ds = dcmread(path := save_structure_set(tmp_path / "a.dcm", {"GTV": RINGS}))
    contours = ds.ROIContourSequence[0].ContourSequence
    contours[1].ContourGeometricType = kind
    ds.ROIContourSequence.append(item(ReferencedROINumber=3, ContourSequence=[contours.pop()]))
    ds.save_as(path)
    if cause:
        with pytest.raises(DataError, match=cause):
            read_structure(path)
    else:
        np.testing.assert_allclose(read_structure(path).contours, RINGS, atol=1e-3)


def test_a_dose(info, tmp_path):
    tags = {"DoseUnits": "GY", "DoseGridScaling": 0.01, "GridFrameOffsetVector": list(Z - Z[0])}
    ds = slice_dataset(VOLUMES[0], Z[0], SOPClassUID=uid.RTDoseStorage, Modality="RTDOSE", **tags)
    ds.FrameIncrementPointer = 0x3004000C
    del ds.RescaleSlope, ds.RescaleIntercept
    (path,) = save(tmp_path, [ds])
    facts, other = info(path), sitk.ReadImage(path)
    assert (facts["kind"], facts["units"]) == ("dose", "Gy")
    assert facts["range"] == pytest.approx([1.24, 3.33])
    expected = [other.GetSize(), other.GetSpacing(), other.GetOrigin()]
    np.testing.assert_allclose([*facts["grid"].values()], expected)


def test_registrations(fourdct, info, tmp_path):
    matrix = item(
        FrameOfReferenceTransformationMatrixType="RIGID",
        FrameOfReferenceTransformationMatrix=[0, -1, 0, 1, 1, 0, 0, 2, 0, 0, 1, 3, 0, 0, 0, 1],
    )
    ds = slice_dataset(VOLUMES[0, 0], 0, SOPClassUID=uid.SpatialRegistrationStorage)
    ds.RegistrationSequence = [item(MatrixRegistrationSequence=[item(MatrixSequence=[matrix])])]
    (found,) = info(save(tmp_path, [ds])[0])["matrices"]
    assert found == {"type": "rigid", "shift_mm": [1, 2, 3], "rotation_degrees": 90}
    fourdct("convert", FIXTURES / "image-v1.npz", "-o", f"{tmp_path}/ct/")
    known = VOLUMES[0] > -899
    vectors = np.float32([0, 3, 4])[:, None, None, None] * known
    field = Field(vectors, GRID, "in", "out", np.ones(GRID.shape), ~known, known)
    write_field(
        field, tmp_path / "reg.dcm", read_study(tmp_path / "ct", read(FIXTURES / "image-v1.npz"))
    )
    facts = info(tmp_path / "reg.dcm")
    assert (facts["longest_vector_mm"], facts["unknown_voxels"]) == (5, 2)
    assert facts["grid"]["origin"] == list(GRID.origin)


def test_tables_are_not_taken_for_traces(fourdct, info):
    binning = read(FIXTURES / "binning-v2.npz")
    paths = Paths(("a",), ("0%", "50%"), None, np.zeros((1, 2, 3)), np.zeros((1, 2), bool))
    summary = fourdct("info", FIXTURES / "image-v1.npz", "--json").stdout.decode()
    scores = {"image": "a.mha", "history": [], "summary": {"rmse": {}}, "volumes": [{}, {}]}
    for text, expected in (
        (format_weights(binning), {"kind": "weights", "rows": binning.weights.shape[1]}),
        (paths_csv(paths), {"kind": "paths", "rows": 2}),
        (format_phases(np.array([0.5, 0.9, 0.1])), {"kind": "view phases", "views": 3}),
        ("phase,z\n10,5\n", {"kind": "moments", "rows": 1}),
        (json.dumps(scores, indent=2), {"kind": "scores", "volumes": 2, "measures": ["rmse"]}),
        (summary, {"kind": "summary", "of": "image"}),
        ("time,belt\n0,1\n0.1,2\n", {"kind": "signal"}),
    ):
        assert info("-", text.encode()).items() >= expected.items()


def test_a_lone_view(fourdct, info, tmp_path):
    truebeam(tmp_path, VOLUMES[5, :2], [0, 90])
    path = min(tmp_path.rglob("Proj_*.xim"))
    path.write_bytes(b"other id" + path.read_bytes()[8:])
    assert info(path).items() >= {"detector": [7, 5], "range": [150, 184]}.items()
    assert "give the scan's folder" in fourdct("convert", path, code=1).stderr
    save(tmp_path / "ct", volume(0))
    path.rename(tmp_path / "ct" / path.name)
    assert read(tmp_path / "ct").grid == GRID


def test_an_option_given_twice_is_not_dropped_silently(fourdct):
    twice = "--roi", "0,0,0,9", "--roi", "5,0,0,9"
    said = fourdct("register-2d3d", "a", "--reference", "b", *twice, code=2).stderr
    assert "--roi is given 2 times" in said
    said = fourdct("convert", FIXTURES / "image-v1.npz", "--volume", "0", "--volume", "1").stderr
    assert "--volume is given 2 times; the last counts" in said


def test_closed_standard_streams(tmp_path):
    def run(closed, *arguments):
        command = [
            sys.executable,
            "-m",
            "fourdct",
            "convert",
            FIXTURES / "image-v1.npz",
            *arguments,
        ]
        close = lambda: [os.close(descriptor) for descriptor in closed]  # noqa: E731
        return subprocess.run(command, stderr=subprocess.PIPE, preexec_fn=close, check=False)

    assert run([0, 1, 2], "-o", tmp_path / "a.mha").returncode == 0
    assert read(tmp_path / "a.mha").voxels.ravel().tolist() == [1, 2, 3, 4]
    assert run([1]).stderr == b"Error: standard output: is closed; give -o\n"


def test_a_trace_with_a_nul_after_time_is_no_table_of_moments(fourdct, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(b"time\0,belt\0\n0,1\n0.1,2\n0.2,1\n")
    assert b"breathing from column 'belt'" in fourdct("info", path).stdout
