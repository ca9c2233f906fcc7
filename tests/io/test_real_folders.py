"""What machines' folders hold besides ideal views: shade, stray files, a patient's position."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from cone_beam import binning_of
from projection_files import obi, truebeam, xim, xvi
from test_ctpd import AXES

from fourdct.data import Binning, ProjectionScan, ScanSettings, Signal
from fourdct.errors import DataError, OptionError
from fourdct.io import read, read_as, write
from fourdct.io.linked import read_linked_scan

ANGLES = np.arange(16) * 22.5
UNDEFINED = 3.4028235e38
# A bowtie, and a patient whose middle is darker than any shade.
LIT = np.rint(1e5 * np.exp(-(np.linspace(-1.5, 1.5, 24) ** 2)) * np.ones((16, 20, 1)))
LIT[:, :, 9:15] = 200
INI = (
    "[IDENTIFICATION]\nFirstName=Jo\n[RECONSTRUCTION]\nTubeMA=40.0000\nTubeKVLength=40.0000\n"
    "KVFilter=F1\nFloodImageOpenNorm=43302.0000\nFloodImageOpenMA=20\nFloodImageOpenMS=20\n"
    "FloodImageFilterNorm=34054.0000\nFloodImageFilterMA=25\nFloodImageFilterMS=20\n"
)


def with_xml(folder, **elements):
    (path,) = folder.glob("*.xml")
    start, _, end = path.read_text().rpartition("</")
    added = "".join(f"<{tag}>{value}</{tag}>" for tag, value in elements.items())
    path.write_text(f"{start}{added}</{end}")
    return folder


def with_ini(folder, text, encoding="utf-8", name="1.3.INI"):
    (folder / "Reconstruction").mkdir(exist_ok=True)
    (folder / "Reconstruction" / name).write_bytes(text.encode(encoding))
    return folder


def centred(folder, views, **properties):
    still = {f"KVDetector{axis}": [0.0] * len(views) for axis in ("Lat", "Lng")}
    return truebeam(folder, views, ANGLES[: len(views)], **still | properties)


def shaded(level=300.0):
    views = LIT.copy()
    views[:, :4], views[:, -2:], views[:, :, :2] = (
        np.minimum(part, level) for part in (views[:, :4], views[:, -2:], views[:, :, :2])
    )
    return views


@pytest.mark.parametrize("settings", [ScanSettings(), ScanSettings(negate_u_offset=True)])
def test_shade_and_its_penumbra_are_left_out_and_old_results_still_open(
    tmp_path, settings, monkeypatch
):
    views = shaded()
    views[:, 4] = np.rint(0.6 * views[:, 4])
    scan = read(truebeam(tmp_path, views, ANGLES), settings=settings)
    (left, right), rows = scan.shaded
    assert rows == (5, 2) and 2 <= left <= 4 and right == 0
    with monkeypatch.context() as patch:
        patch.setattr("fourdct.io.linac.folders.without_shade", lambda scan, _: scan)
        whole = read(tmp_path, settings=settings)
    lit = np.s_[5:-2, left:]
    np.testing.assert_allclose(scan.geometry.pixel_centres(3), whole.geometry.pixel_centres(3)[lit])
    np.testing.assert_array_equal(scan.views(np.array([3]))[0], whole.views(np.array([3]))[0][lit])
    assert read_linked_scan(binning_of(whole, np.ones((1, 16)))).shaded == scan.shaded


def test_a_patient_who_covers_one_side_is_no_shade(tmp_path):
    views = LIT.copy()
    views[:, :, :15] = 200
    assert read(centred(tmp_path, views)).shaded == ((0, 0), (0, 0))


def test_stated_blades_find_a_shade_too_bright_for_the_pixels_to_show(tmp_path, caplog):
    views = np.full(LIT.shape, 3000.0)
    views[:, :4] = views[:, -2:] = views[:, :, :2] = 1500
    blades = {"BladeX1": -80 / 1.5, "BladeX2": 200, "BladeY1": -48 / 1.5, "BladeY2": 36 / 1.5}
    assert read(centred(tmp_path / "a", views)).shaded == ((0, 0), (0, 0))
    assert read(with_xml(tmp_path / "a", **blades)).shaded == ((2, 0), (4, 2))
    in_cm = with_xml(centred(tmp_path / "b", LIT), **{k: v / 10 for k, v in blades.items()})
    assert read(in_cm).shaded == ((0, 0), (0, 0))
    assert "lit beyond a blade" in caplog.text


def test_the_current_air_is_taken_and_undefined_values_are_not(tmp_path):
    lateral = [1.0, UNDEFINED, 1.0]
    others = {name: [UNDEFINED] * 3 for name in ("KVNormChamber", "KVDetectorLng")}
    centred(
        tmp_path, LIT[:3], KVDetectorLat=lateral, KVSourceRtn=[90.0, UNDEFINED, 135.0], **others
    )
    for place, value in (("A/Factory", 5e5), ("B/Current", 2e5), ("B/Factory", 6e5)):
        xim(tmp_path / f"Calibrations/AIR-{place}/Filter.xim", np.full((20, 24), value))
    scan = read(tmp_path)
    np.testing.assert_allclose(scan.views(np.arange(3)), np.log(2e5 / LIT[:3]), atol=1e-5)
    np.testing.assert_allclose(scan.geometry.offsets, [(10, 0)] * 3, atol=1e-9)
    np.testing.assert_allclose(scan.geometry.angles, 90 - ANGLES[:3])
    shutil.copytree(tmp_path / "Calibrations/AIR-B", tmp_path / "Calibrations/AIR-C")
    with pytest.raises(DataError, match="more than one air calibration"):
        read(tmp_path)


@pytest.mark.parametrize("save", [truebeam, obi])
def test_an_incomplete_last_view_is_left_out(tmp_path, save):
    last = max(save(tmp_path, LIT[:4], ANGLES[:4]).rglob("Proj_*"))
    for length in (last.stat().st_size - 30, 500, 0):
        os.truncate(last, length)
        scan = read(tmp_path)
        assert len(scan.geometry) == 3 and last.name in " ".join(scan.source.notes)


def test_the_breathing_in_the_headers_is_a_trace(tmp_path):
    centred(tmp_path, LIT[:4], MMAmplitude0=[0.5, UNDEFINED, 1.5, 1.0])
    trace = read_as(tmp_path, Signal, invert=True)
    assert (trace.times * 8).tolist() == [0, 2, 3] and trace.values.tolist() == [-0.5, -1.5, -1]
    with pytest.raises(DataError, match="record no breathing"):
        read_as(centred(tmp_path, LIT[:4], MMAmplitude0=[UNDEFINED] * 4), Signal)


@pytest.mark.parametrize(
    ("text", "encoding", "air"),
    [
        (INI, "utf-8", 108972.8),
        (INI.replace("F1", "F0"), "utf-8", 173208),
        (
            INI.lower().replace("\n", "\r\n").replace("=", " = ").replace(".", ","),
            "utf-16",
            108972.8,
        ),
    ],
)
def test_elektas_open_beam_comes_from_its_ini(tmp_path, text, encoding, air):
    stored = np.full((1, 16, 16), 60000)
    stored[0, 4, 4:6] = 0, 65535
    (view,) = read(with_ini(xvi(tmp_path, stored, [0]), text, encoding)).views(np.arange(1))
    np.testing.assert_allclose(view[0, :3], [0, 0, np.log(air / 5536)], atol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("F1", "F2", "KVFilter must be F0 or F1"),
        ("FilterMA=25", "FilterMA=0", "FloodImageFilterMA is missing"),
        ("34054.0000", "34,054", "not a number"),
        ("FirstName=Jo", "TubeMA=20", "TubeMA is given twice"),
    ],
)
def test_a_faulty_ini_is_named(tmp_path, old, new, message):
    with_ini(xvi(tmp_path, np.full((1, 16, 16), 60000), [0]), INI.replace(old, new))
    with pytest.raises(DataError, match=f"1.3.INI: .*{message}"):
        read(tmp_path)
    assert read(tmp_path, settings=ScanSettings(air=7e4, scatter="none"))


@pytest.mark.parametrize("position", AXES)
def test_a_position_turns_the_room_to_the_patients_axes(tmp_path, position, caplog):
    folder = truebeam(tmp_path / "scan", LIT[:2], ANGLES[:2])
    guessed = read(folder)
    assert "is a guess" in caplog.text and guessed.source.position is None
    room = guessed.geometry.pixel_centres(1) @ np.array(AXES["HFS"])
    caplog.clear()
    given = read(folder, settings=ScanSettings(position=position))
    stated = read(with_xml(folder, PatientPosition=position))
    write(stated, tmp_path / "scan.npz")
    write(stated, tmp_path / "rtk")
    for scan in (given, stated, read(tmp_path / "scan.npz"), read(tmp_path / "rtk")):
        assert scan.source.position == position
        found = scan.geometry.pixel_centres(1).reshape(-1, 3) @ np.array(AXES[position])
        np.testing.assert_allclose(np.sort(found, 0), np.sort(room.reshape(-1, 3), 0), atol=1e-6)
    assert "is a guess" not in caplog.text
    undone = read(tmp_path / "scan.npz", settings=ScanSettings(position="HFS"))
    np.testing.assert_allclose(undone.geometry.sources, guessed.geometry.sources, atol=1e-9)


def test_a_result_remembers_the_position_and_an_older_one_keeps_its_axes(tmp_path, caplog):
    folder = with_xml(obi(tmp_path / "scan", LIT[:2], ANGLES[:2]), PatientPosition="HeadFirstProne")
    assert read(folder).source.position == "HFP"
    as_then = read_as(folder, ProjectionScan, settings=ScanSettings(position="HFS"))
    for scan, warned in ((as_then, False), (replace(as_then, settings=ScanSettings()), True)):
        write(binning_of(scan, np.ones((1, 2))), tmp_path / "bins.npz")
        again = read_linked_scan(read_as(tmp_path / "bins.npz", Binning))
        np.testing.assert_allclose(again.geometry.sources, as_then.geometry.sources, atol=1e-9)
        assert ("keeps those axes" in caplog.text) == warned
    with pytest.raises(OptionError, match="--position is one of"):
        read(folder, settings=ScanSettings(position="standing"))
