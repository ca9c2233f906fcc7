"""Stacks of TIFF and PNG views, and the alignment of their panel."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from cone_beam import PHANTOM, binning_of
from dicom_files import slice_dataset

from fourdct.data import Binning, ScanSettings
from fourdct.errors import DataError, OptionError
from fourdct.io import read, read_as, write
from fourdct.io.inputs import format_of
from fourdct.io.linac.parameters import Parameters
from fourdct.io.linac.rtk_geometry import format_geometry
from fourdct.io.linked import read_linked_scan
from fourdct.io.scan_overrides import with_panel_aligned
from fourdct.simulate.solids import scan_solids

COUNTS = np.random.default_rng(0).integers(1000, 50000, (12, 4, 6)).astype(np.uint16)
GIVEN = ScanSettings(air=5e4, source_to_axis=300, source_to_detector=450, pixel_size=2)


def stack(folder, views, name="view{}.png"):
    folder.mkdir(exist_ok=True)
    for n, view in enumerate(views):
        sitk.WriteImage(sitk.GetImageFromArray(view), folder / name.format(n))
    return folder


@pytest.mark.parametrize("name", ["view{}.png", "2024_{:04d}_raw.TIF"])
def test_views_come_in_order_and_upright(tmp_path, name):
    stack(tmp_path, COUNTS, name)
    stack(tmp_path, COUNTS[:1] // 2 + 40000, "flat{}.tif")
    scan = read(tmp_path, settings=GIVEN)
    np.testing.assert_allclose(scan.views(np.arange(12)), np.log(5e4 / COUNTS), atol=1e-5)
    np.testing.assert_allclose(scan.geometry.angles, np.arange(12) * 30, atol=1e-9)
    # From the source, in front of the patient, the first pixel is at the top left.
    np.testing.assert_allclose(scan.geometry.pixel_centres(0)[0, 0], (-5, 150, 3), atol=1e-9)
    lying = replace(GIVEN, air=tmp_path / "flat0.tif", horizontal_axis=True, angle_step=-20)
    scan = read(tmp_path, settings=lying)
    expected = np.log((COUNTS[0] // 2 + 40000) / COUNTS[11]).T[::-1]
    np.testing.assert_allclose(scan.views(np.array([11]))[0], expected, atol=1e-5)
    assert scan.geometry.size == (4, 6) and scan.geometry.angles[11] == pytest.approx(-220)


def test_rtks_geometry_beside_the_pictures(tmp_path):
    parameters = Parameters(np.arange(12) * 17.0, 300, 450, 4, -1)
    (stack(tmp_path, COUNTS) / "geometry.xml").write_text(format_geometry(parameters, 0))
    scan = read(tmp_path, settings=ScanSettings(air=5e4, pixel_size=2))
    np.testing.assert_allclose(scan.geometry.pixel_centres(0)[0, 0], (-1, 150, -4), atol=1e-9)
    with pytest.raises(OptionError, match="gives the geometry"):
        read(tmp_path, settings=GIVEN)


def test_what_is_wrong_with_a_stack_is_named(tmp_path):
    stack(tmp_path, COUNTS)
    with pytest.raises(DataError, match="need --pixel-size, and --source-to-axis"):
        read(tmp_path)
    with pytest.raises(DataError, match="look like intensities"):
        read(tmp_path, settings=replace(GIVEN, air=None))
    path = tmp_path / "view5.png"
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match=r"view5\.png: is cut short"):
        read(tmp_path, settings=GIVEN).views(np.arange(12))
    path.unlink()
    with pytest.raises(DataError, match="view 5 is missing"):
        read(tmp_path, settings=GIVEN)
    slice_dataset(np.zeros((4, 4)), 0).save_as(tmp_path / "ct.dcm", enforce_file_format=True)
    assert format_of(tmp_path, "a study with screenshots") == "DICOM"


def test_a_panels_offset_and_turn_are_found_and_remembered(tmp_path):
    nominal = 110
    angles, size, pitch = np.arange(60) * 6.0, (80, 40), (4.5, 4.5)
    true = Parameters(angles, 1000, 1500, nominal + 7, in_plane_angle=2).geometry("", size, pitch)
    stated = Parameters(angles, 1000, 1500, nominal).geometry("", size, pitch)
    write(replace(scan_solids(PHANTOM, true), geometry=stated), tmp_path / "scan")
    asked = ScanSettings(refine_geometry=True)
    scan = read(tmp_path / "scan", settings=asked)
    # The panel's height cannot be found, and is not sought.
    misses = scan.geometry.pixel_centres(0) - true.pixel_centres(0)
    assert np.abs(misses[..., 0]).max() < pitch[0] / 5
    write(binning_of(scan, np.ones((1, 60))), tmp_path / "bins.npz")
    again = read_linked_scan(read_as(tmp_path / "bins.npz", Binning), settings=asked)
    np.testing.assert_array_equal(again.geometry.u_axes, scan.geometry.u_axes)


def test_views_that_agree_nowhere_are_not_aligned():
    geometry = Parameters(np.arange(24) * 15.0, 1000, 1500).geometry("", (40, 12), (8, 8))
    noise = np.random.default_rng(0).random((24, 12, 40), np.float32)
    scan = replace(scan_solids(PHANTOM, geometry), views=noise.__getitem__)
    with pytest.raises(DataError, match="agree at no offset"):
        with_panel_aligned(replace(scan, settings=ScanSettings(refine_geometry=True)))
