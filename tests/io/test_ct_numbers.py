"""Padding, offsets and resampling follow one rule in every format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import GRID, VOLUMES, Z, cine, itk_series, save, slice_dataset, timed

from fourdct import DataError, Image, OptionError, read, write
from fourdct.data import ScanLink
from fourdct.io import read_grid
from fourdct.io.linked import read_linked_scan
from fourdct.scan_settings import ImageOptions

FORMATS = pytest.mark.parametrize("name", ["a.mha", "a.nii.gz", "a.nrrd", "dicom"])
THORAX = np.select([VOLUMES[0] % 7 < 2, VOLUMES[0] % 7 < 4], [-1000, -800], 20) + VOLUMES[0] % 23
CORNER = np.broadcast_to(np.add.outer(range(5), range(7)) < 2, GRID.shape)
CLEAN = np.where(CORNER, -1000, THORAX)


def saved(path, values):
    if path.suffix:
        sitk.WriteImage(sitk.GetImageFromArray(np.int16(values)), path)
        return path
    slices = [slice_dataset(VOLUMES[0, 0], z, RescaleIntercept=0) for z in Z]
    for ds, pixels in zip(slices, np.int16(values), strict=True):
        ds.set_pixel_data(pixels, "MONOCHROME2", 16)
    save(path, slices)
    return path


@FORMATS
def test_padding_is_air(tmp_path, name):
    image = read(saved(tmp_path / name, np.where(CORNER, -3024, THORAX)))
    np.testing.assert_array_equal(image.voxels[0], CLEAN)
    assert "padding turned to air" in image.source.notes


@FORMATS
@pytest.mark.parametrize("padding", [24, -1000, -2000])
def test_stored_values_are_not_taken_for_hu(fourdct, tmp_path, name, padding):
    path = saved(tmp_path / name, np.where(CORNER, padding, THORAX + 1024))
    said = fourdct("artifact-score", path, code=1).stderr
    assert "give --hu-offset -1024" in said and "is in stored values" in said
    np.testing.assert_array_equal(read(path, hu_offset=-1024).voxels[0], CLEAN)
    piped = fourdct("convert", path).stdout
    fourdct("convert", "-", "--hu-offset", "-1024", "-o", tmp_path / "b.mha", stdin=piped)
    image = read(tmp_path / "b.mha")
    assert (image.units, image.voxels[0].tolist()) == ("HU", CLEAN.tolist())


def test_an_offset_that_cannot_be_meant(tmp_path):
    with pytest.raises(OptionError, match="is added"):
        read(saved(tmp_path / "a.mha", THORAX + 1024), hu_offset=1024)
    assert read(tmp_path / "a.mha", hu_offset=0).units == "HU"
    with pytest.raises(OptionError, match="air near -1000 HU already"):
        read(saved(tmp_path / "b.mha", THORAX), hu_offset=-1024)
    (tmp_path / "a.csv").write_text("time,belt\n0,1\n0.1,2\n")
    with pytest.raises(OptionError, match="--hu-offset is for a CT image"):
        read(tmp_path / "a.csv", hu_offset=-1024)


def test_an_older_motions_scan_keeps_its_padding(tmp_path):
    """Its fingerprint was taken with the padding in it."""
    path = saved(tmp_path / "a.nii", np.where(CORNER, -3024, THORAX))
    old = read(Path(__file__).parents[1] / "fixtures" / "motion-v4.npz")
    for options, least in ((ImageOptions(as_first_released=True), -3024), (ImageOptions(), -1000)):
        write(replace(old, scan=ScanLink("", (path,), options=options)), tmp_path / "m.npz")
        with np.load(tmp_path / "m.npz") as stored:
            assert ("scan_options" in str(stored["header"])) == (least == -1000)
        assert read_linked_scan(read(tmp_path / "m.npz")).voxels.min() == least


SLOPE = np.array([7.0, -11.0, 13.0])
TURN = np.reshape(sitk.Euler3DTransform((0, 0, 0), 0.06, -0.04, 0.1).GetMatrix(), (3, 3)).T
TILT = np.array([[1, 0, 0], [0, np.cos(0.1), -np.sin(0.1)], [0, 0, 1]])
LAYOUTS = {
    "oblique": (TURN, 2.5 * np.arange(6)),
    "tilted gantry": (TILT, 2.5 * np.arange(6)),
    "sheared": (np.array([[1, 0, 0], [0, 1, 0], [0, 0.1, 1]]), 2.5 * np.arange(6)),
    "mixed spacing": (np.eye(3), np.array([0, 2.5, 5, 7.5, 8.75, 10, 12.5])),
    "both": (TILT, np.array([0, 2.5, 5, 7.5, 8.75, 10, 12.5])),
}


def assert_ramp(image):
    """The values are linear in the place, so interpolation is exact, but for three roundings."""
    places = image.grid.places(np.ones(image.grid.shape, bool)).reshape(*image.grid.shape, 3)
    inner = np.s_[2:-2, 2:-2, 2:-2]
    assert image.voxels[0][inner].size > 5
    np.testing.assert_allclose(image.voxels[0][inner], (places @ SLOPE)[inner], atol=1.5)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_slices_are_straightened_on_request(tmp_path, layout):
    axes, heights = LAYOUTS[layout]
    plane = np.add.outer(
        2.0 * np.arange(9) * (axes[1] @ SLOPE), 1.5 * np.arange(8) * (axes[0] @ SLOPE)
    )
    corners = (GRID.origin + np.outer(heights, axes[2])).round(4)
    tags = {"ImageOrientationPatient": axes[:2].round(6).ravel().tolist()}
    slices = [
        slice_dataset(np.rint(plane + c @ SLOPE), 0, ImagePositionPatient=c.tolist(), **tags)
        for c in corners
    ]
    save(folder := tmp_path / "ct", slices)
    paths = [folder]
    if layout == "oblique":
        paths += [tmp_path / name for name in ("a.mha", "a.nii", "a.nrrd")]
        for path in paths[1:]:
            sitk.WriteImage(itk_series(folder), path)
    for path in paths:
        with pytest.raises(DataError, match="--resample"):
            read(path)
        assert_ramp(image := read(path, resample=True))
        assert read_grid(path, ImageOptions(resample=True)) == image.grid


def test_a_straightened_mask_is_still_a_mask(tmp_path):
    mask = sitk.GetImageFromArray(np.uint8(255 * (VOLUMES[0] % 7 > 2)))
    mask.SetDirection(TURN.T.ravel().tolist())
    sitk.WriteImage(mask, tmp_path / "a.mha")
    assert np.unique(read(tmp_path / "a.mha", resample=True).voxels).tolist() == [0, 255]


def test_what_is_straight_stays_as_it_is_and_tilted_cine_is_refused(tmp_path):
    write(Image(VOLUMES[:1], GRID), tmp_path / "a.mha")
    np.testing.assert_array_equal(read(tmp_path / "a.mha", resample=True).voxels, VOLUMES[:1])
    slices = cine(stamp=timed)
    for ds in slices:
        ds.ImageOrientationPatient = TILT[:2].round(6).ravel().tolist()
    save(tmp_path / "cine", slices)
    with pytest.raises(DataError, match=r"tilted .* export straight axial slices$"):
        read(tmp_path / "cine", resample=True)


def test_a_slight_tilt_does_not_shift_the_slices_by_half_a_voxel(tmp_path):
    image = sitk.GetImageFromArray(VOLUMES[0])
    image.SetDirection(sitk.VersorTransform((1, 0, 0), 0.005).GetMatrix())
    sitk.WriteImage(image, path := tmp_path / "a.mha")
    np.testing.assert_allclose(read(path, resample=True).voxels[0], VOLUMES[0], atol=1)


def test_a_comma_in_an_offset_is_not_guessed_at(fourdct, tmp_path):
    fourdct("info", saved(tmp_path / "a.mha", THORAX + 1024), "--hu-offset=-1,024", code=2)
