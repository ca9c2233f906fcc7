import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import GRID, VOLUMES, assert_same_image, phases, save, tool

from fourdct.data import Grid, Image, Source
from fourdct.errors import DataError
from fourdct.io import read, read_grid, write

FIXTURES = Path(__file__).parents[1] / "fixtures"
ENDINGS = (".mha", ".nii", ".nii.gz", ".nrrd")
IMAGE = Image(VOLUMES[:2], GRID, (0, 50))


def itk_volume(voxels=VOLUMES[0]):
    image = sitk.GetImageFromArray(voxels)
    image.SetSpacing(GRID.spacing)
    image.SetOrigin(GRID.origin)
    return image


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(("count", "dtype"), [(1, np.int16), (3, np.float32)])
def test_simpleitk_reads_what_is_written(tmp_path, ending, count, dtype):
    voxels = VOLUMES[:count].astype(dtype)
    write(Image(voxels, GRID), tmp_path / f"a{ending}")
    volumes = [itk_volume(volume) for volume in voxels]
    expected = sitk.JoinSeries(volumes) if count > 1 else volumes[0]
    assert_same_image(sitk.ReadImage(tmp_path / f"a{ending}"), expected)


@pytest.mark.parametrize("ending", [".mha", ".nii.gz", ".nrrd"])
def test_plastimatch_reads_a_file_with_a_long_history(tmp_path, ending):
    path, copy = tmp_path / f"a{ending}", tmp_path / "b.mha"
    write(Image(VOLUMES[:1], GRID, source=Source(history=("x" * 40000,))), path)
    tool("plastimatch", "convert", "--input", path, "--output-img", copy)
    assert_same_image(sitk.ReadImage(copy), itk_volume())


@pytest.mark.parametrize("ending", [*ENDINGS, ".mhd", ".nhdr"])
@pytest.mark.parametrize("axes", ["LPS", "RAS", "PIL", "SRA"])
def test_any_straight_axes_become_lps_whatever_the_name(tmp_path, ending, axes):
    volumes = [sitk.DICOMOrient(itk_volume(volume), axes) for volume in VOLUMES[:2]]
    for count, stored in enumerate((volumes[0], sitk.JoinSeries(volumes)), start=1):
        sitk.WriteImage(stored, tmp_path / f"a{ending}", useCompression=count == 2)
        path = (tmp_path / f"a{ending}").rename(tmp_path / "misnamed.csv")
        image = read(path)
        assert image.grid.matches(GRID)
        assert read_grid(path) == image.grid
        np.testing.assert_array_equal(image.voxels, VOLUMES[:count])


@pytest.mark.parametrize("ending", [*ENDINGS, ".npz"])
def test_text_stays_text(tmp_path, ending):
    hostile = "é '\\n\nElementSpacing = 9 9 9\n\nspace origin: (1,1,1)\r" * 30
    image = replace(IMAGE, labels=(hostile, " b "), units="1/mm", source=Source(history=(hostile,)))
    write(image, tmp_path / f"a{ending}")
    back = read(tmp_path / f"a{ending}")
    assert (back.grid, back.phases, back.labels) == (GRID, (0, 50), image.labels)
    assert (back.units, back.source.history) == ("1/mm", (hostile,))


def test_phases_that_another_program_carried_into_one_volume_are_dropped(tmp_path):
    write(IMAGE, tmp_path / "a.mha")
    one = itk_volume()
    one.SetMetaData("fourdct_000", sitk.ReadImage(tmp_path / "a.mha").GetMetaData("fourdct_000"))
    sitk.WriteImage(one, tmp_path / "b.mha")
    assert read(tmp_path / "b.mha").phases is None


@pytest.mark.parametrize("ending", [*ENDINGS, ".npz", ".compressed.mha", ".compressed.nrrd"])
def test_a_file_cut_short_is_refused_in_one_message(tmp_path, capfd, ending):
    path = tmp_path / f"a{ending}"
    if "compressed" in ending:
        sitk.WriteImage(itk_volume(), path, useCompression=True)
    else:
        write(IMAGE, path)
    whole = path.read_bytes()
    for length in range(0, len(whole) - 10, 23):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match=path.name):
            read(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("ending", ENDINGS)
def test_non_finite_voxels_are_neither_read_nor_written(tmp_path, ending):
    voxels = VOLUMES[:1].astype(np.float32)
    voxels[0, 1, 2, 3] = np.nan
    path = tmp_path / f"a{ending}"
    with pytest.raises(DataError, match="NaN"):
        write(Image(voxels, GRID), path)
    sitk.WriteImage(itk_volume(voxels[0]), path)
    with pytest.raises(DataError, match="NaN"):
        read(path)


def test_oblique_flat_and_vector_images_are_refused(tmp_path):
    oblique = itk_volume()
    oblique.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0, 0, np.radians(3)).GetMatrix())
    vectors = sitk.Compose([itk_volume()] * 3)
    for message, image in {
        "3 degrees": oblique,
        "2 dim": oblique[:, :, 0],
        "3 val": vectors,
    }.items():
        sitk.WriteImage(image, tmp_path / "a.mha")
        with pytest.raises(DataError, match=message):
            read(tmp_path / "a.mha")


def test_a_metaimage_header_that_would_abort_itk_is_refused(tmp_path):
    path = tmp_path / "a.mha"
    write(IMAGE, path)
    path.write_bytes(path.read_bytes().replace(b"NDims = 4", b"NDims = 94"))
    with pytest.raises(DataError, match="damaged"):
        read(path)


@pytest.mark.parametrize("axis", [0, 3])
def test_nrrd_with_a_list_of_volumes(tmp_path, axis):
    sizes, kinds = ["7", "5", "6"], ["domain"] * 3
    steps = ["(-1.5,0,0)", "(0,-2,0)", "(0,0,2.5)"]
    header = "NRRD0005\ntype: short\ndimension: 4\nspace: right-anterior-superior\n"
    for key, values, extra in (
        ("sizes", sizes, "2"),
        ("kinds", kinds, "list"),
        ("space directions", steps, "none"),
    ):
        header += f"{key}: {' '.join([*values[:axis], extra, *values[axis:]])}\n"
    header += "endian: little\nencoding: raw\nspace origin: (10,-20,-30)\n\n"
    stored = np.moveaxis(VOLUMES[:2], 0, 3 - axis)
    (tmp_path / "a.nrrd").write_bytes(header.encode() + stored.tobytes())
    image = read(tmp_path / "a.nrrd")
    assert image.grid == GRID
    np.testing.assert_array_equal(image.voxels, VOLUMES[:2])


def test_unsigned_values_beyond_int16_survive(tmp_path):
    sitk.WriteImage(itk_volume(np.full(GRID.shape, 60000, np.uint16)), tmp_path / "a.nii")
    assert (read(tmp_path / "a.nii").voxels == 60000).all()


def test_nifti_scaling_is_applied(tmp_path):
    path = tmp_path / "a.nii"
    sitk.WriteImage(itk_volume(), path)
    content = path.read_bytes()
    path.write_bytes(content[:112] + np.float32([0.5, -10]).tobytes() + content[120:])
    np.testing.assert_array_equal(read(path).voxels[0], VOLUMES[0] / 2 - 10)


def test_npz_is_plain_numpy_and_does_not_name_the_patient(tmp_path):
    save(tmp_path / "in", phases())
    write(read(tmp_path / "in"), tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz", allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["voxels"], VOLUMES[:4])
        header = str(arrays["header"])
    assert json.loads(header)["phases"] == [0, 25, 50, 75]
    assert "PHANTOM" not in header and "ID4711" not in header
    assert read_grid(tmp_path / "a.npz") == GRID


def _rewritten(path, header=(), **members):
    with np.load(FIXTURES / "image-v1.npz") as old:
        text = json.dumps(json.loads(str(old["header"])) | dict(header))
        np.savez(path, **{**old, "header": text, **members})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"version": 2}}, "newer fourdct"),
        ({"header": {"kind": "hologram"}}, "newer fourdct"),
        ({"header": {"format": "other"}}, "did not write"),
        ({"header": {"phases": [1]}}, "damaged"),
        ({"header": {"grid": {"size": [1, 2]}}}, "damaged"),
        ({"times": np.zeros(3)}, "damaged"),
        ({"voxels": np.array([{}])}, "pickled"),
        ({"voxels": np.array(["a"])}, "not plain real numbers"),
    ],
)
def test_npz_headers_are_checked(tmp_path, change, message):
    _rewritten(tmp_path / "a.npz", **change)
    with pytest.raises(DataError, match=message):
        read(tmp_path / "a.npz")


def test_an_npz_array_cannot_claim_more_than_the_file_holds(tmp_path):
    _rewritten(tmp_path / "a.npz")
    claim = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("extra.npy", claim.getvalue())
    with pytest.raises(DataError, match="does not hold"):
        read(tmp_path / "a.npz")


def test_version_1_image():
    image = read(FIXTURES / "image-v1.npz")
    assert image.voxels.tolist() == [[[[1, 2]]], [[[3, 4]]]]
    assert image.grid == Grid((2, 1, 1), (1, 2, 3), (4, 5, 6))
    assert (image.phases, image.labels, image.units) == ((0, 50), ("in", "out"), "HU")
    assert (image.tags.thickness, image.tags.helical, image.tags.started) == (3, False, 60)
    assert (image.tags.times.tolist(), image.tags.acquisitions.tolist()) == ([[0], [2]], [[7], [8]])
    assert image.source.history == ("first", "second")


def test_version_1_slices():
    scan = read(FIXTURES / "slices-v1.npz")
    assert scan.pixels.tolist() == [[[1, 2]], [[3, 4]]]
    assert (scan.levels.tolist(), scan.times.tolist()) == ([0, 0], [0, 0.5])
    assert (scan.grid.origin, scan.thickness, scan.started) == ((4, 5, 6), 3, 60)


def test_version_1_signal():
    signal = read(FIXTURES / "signal-v1.npz")
    assert (signal.times.tolist(), signal.values.tolist()) == ([0, 0.5], [1, -2])
    assert (signal.units, signal.beam_on.tolist(), signal.started) == ("mm", [[0.1, 0.4]], 60)


@pytest.mark.parametrize("kind", ["image", "slices", "signal"])
def test_the_writer_still_writes_version_1(tmp_path, kind):
    write(read(FIXTURES / f"{kind}-v1.npz"), tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as new, np.load(FIXTURES / f"{kind}-v1.npz") as old:
        np.testing.assert_equal(dict(new), dict(old))
