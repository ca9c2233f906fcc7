"""Results that version 0.1.0 made from Varian's folders, which it read mirrored head to foot."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from projection_files import obi, truebeam, xim

from fourdct import DataError, read, write
from fourdct.data import Binning, ScanLink, ScanSettings
from fourdct.io.linked import check_not_mirrored, read_linked_scan

MOTION = Path(__file__).parents[1] / "fixtures/motion-v3-cone-beam.npz"
VIEWS = 1000 + 97 * np.arange(6 * 12 * 16).reshape(6, 12, 16)
ANGLES = np.array([-170.0, -100, -30.5, 40, 110, 175])
PLAIN, FLIPPED = ScanSettings(), ScanSettings(flip_rows=True)
FLIPPED_AND_NEGATED = replace(FLIPPED, negate_v_offset=True)
# As version 0.1.0 printed them. Never make them again: they stand for files that users have kept.
FINGERPRINTS = {
    (truebeam, PLAIN): "a196c0ec924c35d4f1c0f0b97577cd41",
    (truebeam, FLIPPED): "60a84922b54d2f1981a205a45c6389e0",
    (truebeam, FLIPPED_AND_NEGATED): "9ba61aacc97a2c6d26311b90ddebb733",
    (obi, PLAIN): "cc8fa0da2d32c707d4a48e2e9dd2e563",
    (obi, FLIPPED): "1c5a3c741fe6e12a66cfc10d79eaffd6",
    (obi, FLIPPED_AND_NEGATED): "2b14220968f892921bb8df0b3351f3b8",
}
both_formats = pytest.mark.parametrize("save", [truebeam, obi])


def stored(kind, link, path):
    """A result with this link, after it has been through a file."""
    if kind == "motion":
        write(replace(read(MOTION), scan=link), path)
    else:
        write(Binning(np.ones((1, 6), np.float32), ("all",), None, "all", link), path)
    return read(path)


def released(kind, save, settings, tmp_path):
    folder = save(tmp_path / "scan", VIEWS, ANGLES)
    link = ScanLink(FINGERPRINTS[save, settings], (folder,), settings=settings)
    return stored(kind, link, tmp_path / "old.npz")


@both_formats
def test_a_binning_gets_the_upright_scan_and_a_warning(save, tmp_path, caplog):
    scan = read_linked_scan(released("binning", save, PLAIN, tmp_path))
    assert scan.fingerprint() == read(tmp_path / "scan").fingerprint()
    assert "0.1.0" in caplog.text and "inhale and exhale exchanged" in caplog.text


@both_formats
@pytest.mark.parametrize(
    "command",
    [
        "mc-recon old.npz -o a.mha",
        "track old.npz --point 0,0,0",
        "field old.npz --fixed 0% --moving 50% -o a.mha",
    ],
)
def test_a_motion_is_refused_for_the_true_cause(fourdct, save, command, tmp_path):
    released("motion", save, PLAIN, tmp_path)
    said = fourdct(*command.split(), code=1, cwd=tmp_path).stderr.splitlines()[-1]
    assert "old.npz: was fitted by fourdct 0.1.0" in said
    assert "mirrored" in said and "fit it again" in said


@both_formats
@pytest.mark.parametrize("kind", ["binning", "motion"])
@pytest.mark.parametrize("settings", [FLIPPED, FLIPPED_AND_NEGATED], ids=str)
def test_flip_rows_keeps_the_upright_views_that_it_gave(save, kind, settings, tmp_path, caplog):
    result = released(kind, save, settings, tmp_path)
    scan = read_linked_scan(result)
    assert scan.fingerprint() == FINGERPRINTS[save, settings]
    first_row, *_, last_row = scan.geometry.pixel_centres(0)[:, 0, 2]
    assert first_row > last_row
    assert "leave that option out" in caplog.text
    # A new result made from this scan stores its settings, so they must give it again.
    assert read(tmp_path / "scan", settings=scan.settings).fingerprint() == scan.fingerprint()
    if kind == "motion":
        check_not_mirrored(result)


@pytest.mark.parametrize("settings", [PLAIN, FLIPPED], ids=str)
def test_a_result_of_today_is_not_taken_for_an_old_one(settings, tmp_path, caplog):
    scan = read(truebeam(tmp_path / "scan", VIEWS, ANGLES), settings=settings)
    motion = stored("motion", ScanLink.to(scan), tmp_path / "new.npz")
    check_not_mirrored(motion)
    assert read_linked_scan(motion).fingerprint() == scan.fingerprint()
    assert "0.1.0" not in caplog.text


def test_a_changed_scan_is_still_refused(tmp_path):
    binning = released("binning", truebeam, PLAIN, tmp_path)
    truebeam(tmp_path / "scan", VIEWS + 1, ANGLES)
    with pytest.raises(DataError, match="is not the scan"):
        read_linked_scan(binning)


def test_a_damaged_scan_does_not_stop_a_command_that_needs_none(tmp_path):
    scan = read(truebeam(tmp_path / "scan", VIEWS, ANGLES))
    motion = stored("motion", ScanLink.to(scan), tmp_path / "new.npz")
    xim(tmp_path / "scan/Acquisitions/77/Proj_00009.xim", VIEWS[0])
    with pytest.raises(DataError, match="is missing"):
        read_linked_scan(motion)
    check_not_mirrored(motion)


def test_the_mirror_image_of_another_format_is_another_scan(tmp_path):
    write(read(truebeam(tmp_path / "scan", VIEWS, ANGLES)), tmp_path / "scan.npz")
    scan = read(tmp_path / "scan.npz")
    mirrored = replace(scan, geometry=replace(scan.geometry, v_axes=-scan.geometry.v_axes))
    with pytest.raises(DataError, match="is not the scan"):
        read_linked_scan(stored("binning", ScanLink.to(mirrored), tmp_path / "bins.npz"))
