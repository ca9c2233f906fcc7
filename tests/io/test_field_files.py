"""Displacement fields in NPZ and MetaImage, and things that no format holds."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from planning_cases import run

import fourdct
from fourdct import DataError, Field, Grid, OptionError, mc_fdk, read, summarise, write, write_field
from fourdct.data import Source

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID = Grid((4, 3, 2), (5, 6, 7), (-1, 2, 3))
COUNT = np.arange(24, dtype=np.float32).reshape(GRID.shape)
VECTORS = np.stack([-COUNT, COUNT + 0.1, COUNT * 3])
HISTORY = ("fourdct fit-motion-model",)
FIELD = Field(
    VECTORS, GRID, "50%", "0%", (COUNT - 1) / 8, COUNT < 2, COUNT < 21, Source(history=HISTORY)
)


def assert_whole(found):
    assert (found.grid, found.fixed, found.moving) == (GRID, "50%", "0%")
    assert found.source.history[0] == HISTORY[0]
    for name in ("vectors", "jacobian", "folded", "known"):
        np.testing.assert_array_equal(getattr(found, name), getattr(FIELD, name), strict=True)


def rewrite(source, target, **arrays):
    """A copy of an NPZ file, without the arrays that are given as None."""
    with np.load(source) as old:
        members = dict(old) | arrays
    np.savez(target, **{name: value for name, value in members.items() if value is not None})
    return target


@pytest.mark.parametrize("writer", [write, write_field])
def test_npz_keeps_everything(writer, tmp_path):
    writer(FIELD, tmp_path / "a.npz")
    run("convert", tmp_path / "a.npz", "-o", tmp_path / "b.npz")
    assert_whole(read(tmp_path / "b.npz"))
    with np.load(tmp_path / "a.npz") as new, np.load(FIXTURES / "fields-v2.npz") as old:
        assert json.loads(str(new["header"])) == json.loads(str(old["header"]))
        assert new.files == old.files and new["vectors"].shape == (1, 3, 2, 3, 4)


def test_the_second_version_stays_readable():
    field = read(FIXTURES / "fields-v2.npz")
    assert_whole(field)
    expected = {"fields": 1, "fixed": "50%", "folded_voxels": 2, "unknown_voxels": 3}
    assert summarise(field).items() >= expected.items()
    assert summarise(field)["jacobian_range"] == [-0.125, 2.75]


@pytest.mark.parametrize("writer", [write, write_field])
def test_metaimage_keeps_the_vectors_in_lps_and_the_states(writer, tmp_path):
    writer(FIELD, tmp_path / "a.mha")
    image = sitk.ReadImage(tmp_path / "a.mha")
    assert (image.GetOrigin(), image.GetSpacing()) == (GRID.origin, GRID.spacing)
    assert sitk.GetArrayFromImage(image).tobytes() == np.moveaxis(VECTORS, 0, -1).tobytes()
    run("info", tmp_path / "a.mha", "-o", tmp_path / "info.txt")
    assert "folded voxels: 2" in (tmp_path / "info.txt").read_text()
    for name in ("b.mha", "b.npz"):
        run("convert", tmp_path / "a.mha", "-o", tmp_path / name)
        found = read(tmp_path / name)
        assert found.vectors.tobytes() == VECTORS.tobytes() and found.grid == GRID
        assert (found.fixed, found.moving, found.source.history[0]) == ("50%", "0%", *HISTORY)
        assert found.jacobian is found.folded is found.known is None
    with pytest.raises(DataError, match=r"b\.npz: a \.dcm file needs"):
        write_field(found, tmp_path / "a.dcm", study=object())


def test_a_cycle_is_written_in_rtks_axes(tmp_path):
    cycle = read(FIXTURES / "fields-v1.npz")
    run("convert", FIXTURES / "fields-v1.npz", "-o", tmp_path / "a.mha")
    image = sitk.ReadImage(tmp_path / "a.mha")
    # The voxel (3, 0, 1) lies at L, P, S = 14, 2, 10, and IEC's axes are L, S and -P.
    left, posterior, superior = cycle.vectors[1, :, 1, 0, 3]
    assert image[image.TransformPhysicalPointToIndex((14, 10, -2, 1))] == (
        left,
        superior,
        -posterior,
    )
    run("convert", tmp_path / "a.mha", "-o", tmp_path / "a.npz")
    found = read(tmp_path / "a.npz")
    assert found.is_cycle and found.grid == GRID and found.fixed is None
    np.testing.assert_array_equal(found.vectors, cycle.vectors, strict=True)


def test_vectors_whose_axes_are_in_doubt_are_refused(tmp_path):
    write(FIELD, tmp_path / "a.mha")
    ours = sitk.ReadImage(tmp_path / "a.mha")
    bare = sitk.GetImageFromArray(sitk.GetArrayFromImage(ours), True)
    joined = sitk.JoinSeries([ours, ours])
    joined.SetMetaData("fourdct_000", ours.GetMetaData("fourdct_000"))
    for image, name, cause in [
        (bare, "bare.mha", "3 values a voxel"),
        (joined, "joined.mha", "which is in LPS"),
        (sitk.JoinSeries([bare, bare]), "cycle.nii", "not read from NIfTI"),
        (sitk.Flip(ours, [True, False, False]), "flipped.mha", "direction matrix"),
    ]:
        if name == "flipped.mha":
            image.SetMetaData("fourdct_000", ours.GetMetaData("fourdct_000"))
        sitk.WriteImage(image, tmp_path / name)
        with pytest.raises(DataError, match=f"{name}: .*{cause}"):
            read(tmp_path / name)


def test_one_field_is_not_taken_for_a_cycle(tmp_path):
    write(FIELD, tmp_path / "a.mha")
    old = rewrite(FIXTURES / "fields-v1.npz", tmp_path / "old.npz", vectors=VECTORS[None])
    np.testing.assert_array_equal(read(old).vectors, VECTORS, strict=True)
    scan = FIXTURES / "projections-v1.npz"
    for path in (tmp_path / "a.mha", FIXTURES / "fields-v2.npz", old):
        message = run("mc-recon", path, "--scan", scan, "-o", tmp_path / "x.mha", code=1)
        assert f"{path}: is one field between two states" in message
        with pytest.raises(DataError, match="not a breathing cycle"):
            mc_fdk(read(path), read(scan))


@pytest.mark.parametrize(
    "damage",
    [
        {"known": None},
        {"folded": COUNT[0] < 2},
        {"jacobian": COUNT * np.nan},
        {"vectors": VECTORS},
        {"vectors": np.stack([VECTORS, VECTORS])},
    ],
)
def test_a_damaged_field_is_refused(damage, tmp_path):
    with pytest.raises(DataError, match=r"a\.npz: a damaged NPZ"):
        read(rewrite(FIXTURES / "fields-v2.npz", tmp_path / "a.npz", **damage))


def test_what_could_not_be_read_back_is_not_written(tmp_path):
    for ending in (".nrrd", ".nii.gz", ".csv", ".dcm", "/"):
        with pytest.raises(OptionError, match=r"a displacement field cannot .* use \.npz, \.mha"):
            write(FIELD, f"{tmp_path}/a{ending}")
    with pytest.raises(DataError, match="NaN"):
        write(replace(FIELD, vectors=VECTORS * np.nan), tmp_path / "a.mha")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", ["Paths", "Target", "Structure", "Moments", "Grid", "ndarray", "str"]
)
def test_a_thing_of_no_kind_is_refused_by_name(name, tmp_path):
    plain = {"ndarray": COUNT, "str": "text"}
    thing = plain[name] if name in plain else object.__new__(getattr(fourdct, name))
    for target in (None, tmp_path / "a.npz", tmp_path / "a.mha", tmp_path / "a"):
        for writer in (write, write_field):
            with pytest.raises(DataError, match=name):
                writer(thing, target)
    with pytest.raises(DataError, match=f"no summary of {name}"):
        summarise(thing)
    assert not list(tmp_path.iterdir())
