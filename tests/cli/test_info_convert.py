import json
import os
import threading

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import GRID, VOLUMES, cine, itk_series, phases, save, timed, volume

from fourdct.data import Grid, Image
from fourdct.errors import DataError
from fourdct.io import read, write
from fourdct.resampling import resample

IMAGE = Image(VOLUMES[:2], GRID, (0, 50))
TRACE = "time,amplitude\n" + "".join(f"{t / 10},{np.sin(t / 6):.3f}\n" for t in range(200))


@pytest.fixture
def run(fourdct, tmp_path, monkeypatch):
    """Runs a command line in this process, in a folder with a few inputs."""
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "4dct", phases() + volume(9, "MIP"))
    save(tmp_path / "cine", cine((5, 4), timed))
    (tmp_path / "trace.csv").write_text(TRACE)

    def invoke(line, code=0):
        done = fourdct(*line.split(), code=code)
        return done.stderr if code else done.stdout.decode()

    return invoke


def test_info_says_what_it_is_and_how_it_was_grouped(run):
    text = run("info 4dct")
    for part in (str(GRID), "0, 25, 50, 75", "from 4 series", "left out series: 'MIP'"):
        assert part in text
    assert "PHANTOM" not in text and "ID4711" not in text
    facts = json.loads(run("info cine --json"))
    assert (facts["kind"], facts["frames_range"], facts["duration_s"]) == ("slices", [4, 5], 11.5)
    assert json.loads(run("info trace.csv --json --signal-rate 20"))["duration_s"] == 9.95


def test_info_keeps_a_label_on_its_line(run):
    write(Image(VOLUMES[:1], GRID, labels=("a\nkind  b\x1b[2J",)), "a.npz")
    assert "a\\nkind  b\\x1b[2J\n" in run("info a.npz")


def test_every_format_leads_to_every_other_and_the_history_grows(run):
    names = ("4dct", "a.mha", "a.nii.gz", "a.nrrd", "a.npz", "out/")
    for number in range(1, len(names)):
        run(f"convert {names[number - 1]} -o {names[number]}")
    image = read("out")
    np.testing.assert_array_equal(image.voxels, VOLUMES[:4])
    assert (image.grid, image.phases, len(image.source.history)) == (GRID, (0, 25, 50, 75), 5)


def test_a_trace_converts(run):
    run("convert trace.csv --signal-invert -o a.npz")
    run("convert a.npz -o b.csv")
    np.testing.assert_allclose(read("b.csv").values, -read("trace.csv").values)


@pytest.mark.parametrize("name", ["50%", "2"])
def test_one_volume_is_picked(run, name):
    run(f"convert 4dct --volume {name} -o a.mha")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage("a.mha")), VOLUMES[2])
    assert read("a.mha").phases == (50,)


def test_like_lands_on_the_grid_of_the_other_image(run):
    run("convert 4dct --volume 0% --spacing 1,1,4 -o moved.mha")
    run("convert moved.mha --like 4dct -o out/")
    assert sitk.ReadImage("moved.mha").GetSpacing() == (1, 1, 4)
    back = itk_series("out")
    assert Grid(back.GetSize(), back.GetSpacing(), back.GetOrigin()) == GRID


@pytest.mark.parametrize(
    "line",
    [
        "convert 4dct --like 4dct --size 5 -o a.mha",
        "convert 4dct --volume 10% -o a.mha",
        "convert 4dct --signal-invert -o a.mha",
        "convert cine --spacing 2 -o a.npz",
        "convert cine --fill-gaps -o a.npz",
        "convert cine -o a.mha",
        "convert trace.csv --fill-gaps -o a.npz",
    ],
)
def test_an_option_that_cannot_apply_is_a_usage_error(run, line):
    run(line, code=2)
    assert sorted(os.listdir()) == ["4dct", "cine", "trace.csv"]


def test_a_pipe_between_commands(fourdct, fourdct_process, tmp_path):
    save(tmp_path, cine(stamp=timed))
    piped = fourdct("convert", tmp_path).stdout
    printed = fourdct_process("info", "-", stdin=piped).stdout.decode()
    assert f"fourdct convert {tmp_path}" in printed
    assert "standard input: is empty" in fourdct("info", "-", code=1).stderr
    assert "cut short" in fourdct("info", "-", stdin=piped[:-50], code=1).stderr


@pytest.mark.parametrize("ending", [".npz", ".mha", ".nii.gz", ".nrrd", ".csv"])
def test_a_named_pipe(tmp_path, ending):
    path, pipe = tmp_path / f"a{ending}", tmp_path / "pipe"
    path.write_text(TRACE) if ending == ".csv" else write(IMAGE, path)
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[path.read_bytes()], daemon=True).start()
    part = "values" if ending == ".csv" else "voxels"
    np.testing.assert_array_equal(getattr(read(pipe), part), getattr(read(path), part))


def test_finer_grids_match_simpleitk_with_air_outside():
    voxels = np.random.default_rng(0).normal(0, 300, (1, *GRID.shape)).astype(np.float32)
    grid = Grid((19, 12, 15), (0.7, 1.1, 1.3), (-11.6, 18.1, -32.2))
    given = sitk.GetImageFromArray(voxels[0])
    given.SetSpacing(GRID.spacing)
    given.SetOrigin(GRID.origin)
    arguments = (grid.size, sitk.Transform(), sitk.sitkLinear, grid.origin, grid.spacing)
    expected = sitk.GetArrayFromImage(sitk.Resample(given, *arguments, defaultPixelValue=-1000))
    assert (expected == -1000).any()
    np.testing.assert_allclose(resample(Image(voxels, GRID), grid).voxels[0], expected, atol=0.01)


def test_coarser_grids_average_and_do_not_alias():
    fine = Grid((12, 6, 9), (1, 1, 1), (0, 0, 0))
    voxels = np.random.default_rng(0).integers(-1000, 1000, (1, *fine.shape), np.int16)
    coarse = resample(Image(voxels, fine), fine.resized(spacing=(3, 3, 3))).voxels
    assert coarse.dtype == np.int16
    means = voxels.reshape(3, 3, 2, 3, 4, 3).mean(axis=(1, 3, 5))
    np.testing.assert_array_equal(coarse[0], np.rint(means))


def test_a_grid_elsewhere_is_refused():
    with pytest.raises(DataError, match="wholly outside"):
        resample(IMAGE, Grid(GRID.size, GRID.spacing, (500, 20, -30)))
