"""DICOM-CT-PD folders. pydicom writes those that are read, and reads those that are written."""

import json
import shutil
import struct
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from cone_beam import binning_of, geometry_of
from helical import helical_scan, helix_of
from pydicom import Dataset, uid

from fourdct.data import Binning, Grid, Image, ProjectionScan, ScanSettings
from fourdct.errors import DataError, OptionError
from fourdct.io import read, read_as, write
from fourdct.io.ctpd import headers
from fourdct.io.linked import read_linked_scan
from fourdct.simulate.solids import scan_solids

COLUMNS, ROWS, VIEWS = 12, 4, 14
RADIUS, DISTANCE, WIDTH, HEIGHT, CENTRE = 595.0, 1085.5, 30.0, 4.0, (6.75, 2.25)
PIXELS = np.random.default_rng(0).integers(0, 30000, (VIEWS, ROWS, COLUMNS)).astype("<u2")
# Left, posterior and superior, in the room's right, up and into the gantry.
AXES = {
    "HFS": [(1, 0, 0), (0, -1, 0), (0, 0, 1)],
    "FFS": [(-1, 0, 0), (0, -1, 0), (0, 0, -1)],
    "HFP": [(-1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "FFP": [(1, 0, 0), (0, 1, 0), (0, 0, -1)],
    "HFDL": [(0, -1, 0), (-1, 0, 0), (0, 0, 1)],
    "FFDR": [(0, 1, 0), (-1, 0, 0), (0, 0, -1)],
}
TINY = {"size": (24, 4), "pixel": (17.0, 14.0), "views_a_turn": 24, "z_range": (25, -25)}


def place(n):
    """Angle, z, and the spot's three shifts."""
    return (
        (5.9 + 0.2 * n) % (2 * np.pi),
        10 - 0.5 * n,
        0.001 * (n % 2),
        -0.66 * (n % 2),
        5.45 * (n % 2),
    )


def view_file(n, position="HFS", explicit=False, transposed=True, shape="CYLINDRICAL"):
    view = Dataset()
    view.ensure_file_meta()
    syntax = uid.ExplicitVRLittleEndian if explicit else uid.ImplicitVRLittleEndian
    view.file_meta.TransferSyntaxUID = syntax
    view.SOPClassUID, view.SOPInstanceUID = uid.RawDataStorage, f"1.2.{7**n}"
    view.StudyInstanceUID, view.SeriesInstanceUID, view.FrameOfReferenceUID = "1.3", "1.4", "1.5"
    view.PatientName, view.PatientID, view.PatientPosition = "Doe^Jo", "17", position
    view.InstanceNumber, view.BitsAllocated, view.PixelRepresentation = n + 1, 16, 0
    view.RescaleSlope, view.RescaleIntercept = f"{1 + n % 3}e-4", f"-0.{n}"
    stored = PIXELS[n].T if transposed else PIXELS[n]
    view.Rows, view.Columns = stored.shape
    view.add_new("PixelData", "OW", stored.tobytes())
    numbers = (0x70311001, 0x70311002, 0x7033100B, 0x7033100C, 0x7033100D)
    floats = dict(zip(numbers, place(n), strict=True))
    floats |= {0x70291002: WIDTH, 0x70291006: HEIGHT, 0x70311003: RADIUS, 0x70311031: DISTANCE}
    for tag, value in (floats | {0x70311033: list(CENTRE), 0x70331067: 500 + 20.0 * n}).items():
        view.add_new(tag, "FL", value)
    view.add_new(0x70291010, "US", ROWS)
    view.add_new(0x70291011, "US", COLUMNS)
    view.add_new(0x7029100B, "CS", shape)
    view.add_new(0x7033100E, "CS", "FFSXYZ")
    view.add_new(0x70411001, "DS", "0.0192")
    return view


def folder_of(folder, change=lambda view, n: None, **layout):
    """The names are out of order."""
    folder.mkdir()
    for n in range(VIEWS):
        view = view_file(n, **layout)
        change(view, n)
        view.save_as(folder / f"{5 * n % VIEWS}.dcm", enforce_file_format=True)
    return folder


def everything(scan):
    return scan.views(np.arange(len(scan.geometry)))


def assert_same_rays(scan, other, within=1e-4):
    """Whichever way their pixels are numbered."""
    for n in (0, 1, len(scan.geometry) - 1):
        assert scan.geometry.sources[n] == pytest.approx(other.geometry.sources[n], abs=1e-3)
        places, others = (s.geometry.pixel_centres(n).reshape(-1, 3) for s in (scan, other))
        apart = np.linalg.norm(places[:, None] - others, axis=-1)
        assert apart.min(axis=1).max() < 1e-3
        values, other_values = (s.views(np.array([n])).ravel() for s in (scan, other))
        assert values == pytest.approx(other_values[apart.argmin(axis=1)], abs=within)


@pytest.mark.parametrize(
    "layout",
    [{"position": position} for position in AXES]
    + [{"explicit": True}, {"transposed": False}, {"shape": "FLAT"}],
    ids=str,
)
def test_each_pixel_is_where_the_format_puts_it(tmp_path, layout):
    scan = read_as(folder_of(tmp_path / "scan", **layout), ProjectionScan)
    to_patient = np.transpose(AXES[layout.get("position", "HFS")])
    views = everything(scan)
    assert views.dtype == np.float32
    assert views.flags.c_contiguous
    for n in range(VIEWS):
        angle, z, turn, rise, reach = place(n)
        spot = -(RADIUS + reach) * np.sin(angle + turn), (RADIUS + reach) * np.cos(angle + turn)
        assert scan.geometry.sources[n] == pytest.approx((*spot, z + rise) @ to_patient, abs=1e-3)
        row, column = n % ROWS, 5 * n % COLUMNS
        fan, length = (column + 1 - CENTRE[0]) * WIDTH / DISTANCE, DISTANCE
        if "shape" in layout:
            fan, length = np.arctan(fan), DISTANCE * np.hypot(1, fan)
        element = (
            -RADIUS * np.sin(angle) + length * np.sin(angle + fan),
            RADIUS * np.cos(angle) - length * np.cos(angle + fan),
            z - (row + 1 - CENTRE[1]) * HEIGHT,
        )
        there = (
            np.linalg.norm(scan.geometry.pixel_centres(n) - element @ to_patient, axis=-1) < 1e-3
        )
        value = int(PIXELS[n, row, column]) * (1 + n % 3) * 1e-4 - float(f"0.{n}")
        assert views[n][there] == pytest.approx([value], abs=1e-5)
    assert (scan.geometry.v_axes == (0, 0, 1)).all()
    assert scan.times == pytest.approx(0.02 * np.arange(VIEWS))
    assert scan.water == 0.0192

    write(scan, f"{tmp_path}/copy/")
    assert_same_rays(read(tmp_path / "copy"), scan, within=2e-4)
    copy, original = pydicom.dcmread(tmp_path / "copy/000002.dcm"), view_file(1, **layout)
    for tag in (0x70311001, 0x70311002, 0x70311033, 0x7033100B, 0x7033100C, 0x7033100D):
        assert np.frombuffer(copy[tag].value, "<f4") == pytest.approx(original[tag].value, abs=1e-5)
    pixels = copy.pixel_array.T * copy.RescaleSlope + copy.RescaleIntercept
    assert pixels == pytest.approx(PIXELS[1] * 2e-4 - 0.1, abs=1e-4)
    assert (copy.PatientID, copy.PatientPosition) == ("17", original.PatientPosition)


@pytest.mark.parametrize(
    "scanner",
    [
        {},
        {"flat": True, "backwards": True, "offset": 4.0},
        {"spots": [(0.1, -0.3, 2), (-0.1, 0.3, -2)]},
        {"flat": True, "spots": [(0.1, -0.3, 2), (-0.1, 0.3, -2)]},
        {"pitch": 0},
    ],
    ids=str,
)
def test_a_scan_survives_a_folder(tmp_path, scanner):
    scan = replace(helical_scan(helix_of(**TINY, **scanner)), started=3600.0)
    write(scan, f"{tmp_path}/scan/")
    again = read(tmp_path / "scan")
    assert again.source.notes[0].startswith("DICOM-CT-PD")
    assert_same_rays(again, scan)
    assert again.times == pytest.approx(scan.times, abs=1e-6)
    assert (again.water, again.started) == (scan.water, 3600)
    kind = pydicom.dcmread(tmp_path / "scan/000001.dcm")[0x70371009].value
    assert kind == (b"AXIAL " if "pitch" in scanner else b"HELICAL ")


def test_mirrored_views_are_written_the_formats_way(tmp_path):
    scan = helical_scan(helix_of(**TINY, offset=4.0).flipped(True, True))
    write(scan, f"{tmp_path}/scan/")
    assert_same_rays(read(tmp_path / "scan"), scan)


def test_a_narrow_beam_that_the_format_cannot_hold_goes_to_rtk(tmp_path):
    write(scan_solids((), geometry_of("wobbling", size=(8, 2), radius=1500)), f"{tmp_path}/scan/")
    assert (tmp_path / "scan/geometry.xml").exists()


def test_few_headers_are_parsed(tmp_path, monkeypatch):
    scan = helical_scan(helix_of(**TINY | {"views_a_turn": 200}))
    write(scan, f"{tmp_path}/scan/")
    parsed, parse = [], headers.read_header
    monkeypatch.setattr(headers, "read_header", lambda file: parsed.append(1) or parse(file))
    monkeypatch.setattr(headers, "FILES_AT_ONCE", 200)
    assert everything(read(tmp_path / "scan")) == pytest.approx(everything(scan), abs=1e-4)
    assert len(parsed) < len(scan.geometry) / 8


def test_other_files_and_other_layouts_do_no_harm(tmp_path):
    def change(view, n):
        view.ImageComments = "long " * 100 * (n % 4)
        if n == 3:
            view.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian

    plain, folder = read(folder_of(tmp_path / "plain")), folder_of(tmp_path / "scan", change)
    (folder / "LICENSE").write_text("free")
    write(
        Image(np.zeros((1, 2, 4, 4), np.int16), Grid((4, 4, 2), (1, 1, 1), (0, 0, 0))), folder / "0"
    )
    scan = read(folder)
    assert (everything(scan) == everything(plain)).all()
    assert scan.source.notes[1] == "left out files: CT image (2), not DICOM (1)"


@pytest.mark.parametrize(("pause", "within"), [(0, 1), (100, 8)])
def test_a_coarse_clock_is_read_between_its_ticks(tmp_path, pause, within):
    true = 2.5 * np.arange(VIEWS) + pause * (np.arange(VIEWS) > 6)
    folder = folder_of(
        tmp_path / "scan", lambda view, n: view.add_new(0x70331067, "FL", 8e7 + true[n])
    )
    times = 1000 * read(folder).times
    assert (np.diff(times) > 0).all()
    assert times == pytest.approx(true, abs=within)


def setting(tag, vr, value, only=None):
    return lambda view, n: view.add_new(tag, vr, value) if only in (None, n) else None


def removing(tag, only=None):
    return lambda view, n: view.pop(tag) if only in (None, n) else None


def test_identical_copies_of_views_are_dropped(tmp_path):
    for n in range(4):
        view_file(n).save_as(tmp_path / f"{n}.dcm", enforce_file_format=True)
    views = read(tmp_path).views(np.arange(4))
    shutil.copytree(tmp_path, tmp_path / "again")
    scan = read(tmp_path)
    np.testing.assert_array_equal(scan.views(np.arange(len(scan.geometry))), views)
    assert "left out: 4 identical copies" in scan.source.notes


def skipping_an_angle(view, n):
    view[0x70311001].value = place(n + (n > 6))[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (setting("SeriesInstanceUID", "UI", "1.6", 4), r"6.dcm: is of another scan .* the series"),
        (setting("InstanceNumber", "IS", 3, 13), r"repeats view 3, which is also in"),
        (skipping_an_angle, r"missing or repeated: the gantry turns 22.9 degrees from \S+2.dcm"),
        (removing(0x70311002), r"private tag \(7031,1002\), the focal centre's z"),
        (removing(0x70311031, 4), r"6.dcm: has no valid private tag \(7031,1031\)"),
        (removing(0x7033100C), r"private tag \(7033,100C\)"),
        (removing(0x70331067, 4), r"6.dcm: has no valid private tag \(7033,1067\)"),
        (lambda view, n: view.remove_private_tags(), "private tag .* anonymised"),
        (setting(0x70311001, "FL", np.nan, 4), r"6.dcm: has no valid private tag \(7031,1001\)"),
        (setting(0x70331067, "FL", 0.0, 4), "view 4 .* is not later"),
        (setting(0x7029100B, "CS", "SPHERICAL"), "'SPHERICAL'; fourdct reads only"),
        (setting(0x70391009, "CS", "NO"), "logarithm"),
        (setting(0x70331061, "US", 2), "2 spectra"),
        (setting("PatientPosition", "CS", "LFS"), "'LFS'"),
        (setting("Rows", "US", 5), "12 x 4 elements"),
    ],
)
def test_bad_headers_are_named(tmp_path, change, message):
    with pytest.raises(DataError, match=message):
        read(folder_of(tmp_path / "scan", change))


def test_a_file_cut_anywhere_is_named(tmp_path):
    folder = folder_of(tmp_path / "scan")
    for name in ("0.dcm", "9.dcm"):
        whole = (folder / name).read_bytes()
        for length in (*range(0, len(whole), 37), len(whole) - 1):
            (folder / name).write_bytes(whole[:length])
            with pytest.raises(DataError, match=f"{name}: the DICOM file is truncated"):
                read(folder)
        (folder / name).write_bytes(whole)


def test_the_wrong_input_is_one_message_and_no_output(fourdct, tmp_path):
    folder = folder_of(tmp_path / "scan")

    def refusal(*arguments):
        return fourdct(*arguments, code=1).stderr

    assert "is a projection scan; this needs an image" in refusal("artifact-score", folder)
    assert "give the scan's folder" in refusal("info", folder / "3.dcm")
    with pytest.raises(OptionError, match="is for a cone beam"):
        read(folder, settings=ScanSettings(negate_v_offset=True))
    (folder / "6.dcm").unlink()
    assert "view 5 is missing (1 in all)" in refusal("convert", folder, "-o", f"{tmp_path}/copy/")
    assert list(tmp_path.iterdir()) == [folder]


def test_a_binning_finds_its_scan_and_notices_a_change(tmp_path):
    folder = folder_of(tmp_path / "scan")
    write(binning_of(read(folder), np.ones((1, VIEWS))), tmp_path / "bins.npz")
    binning = read_as(tmp_path / "bins.npz", Binning)
    moved = shutil.copytree(folder, tmp_path / "moved")
    assert len(read_linked_scan(binning, moved).geometry) == VIEWS
    (folder / "6.dcm").write_bytes((folder / "6.dcm").read_bytes()[:-2] + struct.pack("<H", 31000))
    with pytest.raises(DataError, match="has changed"):
        read_linked_scan(binning)


def test_an_image_of_the_scan_keeps_its_patient(tmp_path):
    folder = folder_of(tmp_path / "scan", position="FFS")
    voxels, grid = np.zeros((1, 2, 4, 4), np.int16), Grid((4, 4, 2), (1, 1, 1), (0, 0, 0))
    for name in "ab":
        write(Image(voxels, grid, source=read(folder).source), tmp_path / name)
    one, other = (pydicom.dcmread(tmp_path / name / "00001.dcm") for name in "ab")
    assert (one.PatientName, one.StudyInstanceUID, one.PatientPosition) == ("Doe^Jo", "1.3", "FFS")
    assert one.FrameOfReferenceUID == other.FrameOfReferenceUID != "1.5"


def test_info_describes_a_helix_that_came_through_a_pipe(fourdct, tmp_path):
    geometry = helix_of(0.8, spots=[(0, 0, 0), (0, -0.5, 4)], offset=4.0, **TINY)
    write(helical_scan(geometry), f"{tmp_path}/scan/")
    piped = fourdct("convert", tmp_path / "scan")
    assert "warning" not in piped.stderr
    facts = json.loads(fourdct("info", "-", "--json", stdin=piped.stdout).stdout)
    assert "towards the feet" in facts["orbit"]
    assert facts["helical_pitch"] == pytest.approx(0.8, rel=0.01)
    assert facts["turn_time_s"] == pytest.approx(0.5)
    assert facts["focal_spots"] == 2
    assert facts["detector_offset_mm"] == pytest.approx([4, 0], abs=1e-3)
    assert -25 < facts["z_range_mm"][0] < facts["z_range_mm"][1] < 25


@pytest.mark.parametrize("water", [b"0.192 ", b"0.0192"])
def test_the_edition_of_2016_gives_the_same_scan(tmp_path, water, caplog):
    def as_in_2016(view, n):
        view[0x7033100B].value, view[0x7033100C].value = place(n)[3], place(n)[2]
        del view[0x70411001], view[0x70331067], view.PatientPosition
        view.add_new(0x00180061, "OB", water)

    folder = folder_of(tmp_path / "2016", as_in_2016)
    scan = read(folder, settings=ScanSettings(position="FFS"))
    assert_same_rays(scan, read(folder_of(tmp_path / "later", position="FFS")))
    assert scan.water == pytest.approx(0.0192) and not caplog.text
    assert scan.source.dicom.values["PatientPosition"] == "FFS"
    write(read(folder), f"{tmp_path}/copy/")
    assert read(tmp_path / "copy").source.position is None
    assert caplog.text.count("head first and supine is a guess") == 2
