"""DICOM folders as clinics export them: two scans, copies, odd labels and clocks, or zipped."""

import io
import re
import shlex
import shutil
import struct
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import (
    GRID,
    PHASES,
    VOLUMES,
    Z,
    cine,
    clock,
    headers,
    save,
    slice_dataset,
    timed,
    volume,
)
from motions import made_motion
from projection_files import xvi
from pydicom import uid

from fourdct import DataError, OptionError, read, read_study, write
from fourdct.data import Timeline
from fourdct.io import zipped
from fourdct.io.dicom.labels import parse_label
from fourdct.io.linked import read_linked_scan
from fourdct.motion.stack import any_stack, is_linked, link_to


def scan(first, template="Thorax {}%", number=201, names=(0, 50), prefix="", **tags):
    """Three slices of the volumes from `first` on, a series each."""
    slices = []
    for n, name in enumerate(names):
        own = {"SeriesInstanceUID": f"1.2.7.{first}.{n}", "SeriesNumber": number and number + n}
        for level in range(3):
            pixels, text = VOLUMES[first + n, level], prefix + template.format(name)
            slices.append(slice_dataset(pixels, Z[level], text, InstanceNumber=level, **own | tags))
    return slices


def assert_scan(image, first, count=2):
    np.testing.assert_array_equal(image.voxels, VOLUMES[first : first + count, :3])


def loaded(folder, slices, **options):
    save(folder, slices)
    return read(folder, **options)


SECOND_SCANS = {
    "another description": {"prefix": "Sharp ", "number": 301},
    "only other numbers": {"number": 301},
    "another kernel": {"ConvolutionKernel": "B70f"},
    "another day": {"StudyInstanceUID": "1.2.4", "StudyDate": "20240102"},
    "another study": {"StudyInstanceUID": "1.2.4"},
}


@pytest.mark.parametrize("template", ["Thorax {}%", "Bin {}"])
@pytest.mark.parametrize("other", SECOND_SCANS)
def test_two_scans_are_listed_with_the_option_that_picks_each(fourdct, tmp_path, other, template):
    usual = {"ConvolutionKernel": "B30f"}
    save(tmp_path, scan(0, template, **usual) + scan(4, template, **usual | SECOND_SCANS[other]))
    if (other, template) == ("only other numbers", "Bin {}"):
        keys = ["201-202", "301-302"]  # Nothing shows that these four volumes are two scans.
    else:
        said = fourdct("info", tmp_path, code=1).stderr
        keys = [shlex.split(key)[0] for key in re.findall(r"\n  --series (.*?)  ", said)]
    firsts = sorted(read(tmp_path, series=key).voxels[:, 0, 0, 0].tolist() for key in keys)
    assert firsts == [VOLUMES[0:2, 0, 0, 0].tolist(), VOLUMES[4:6, 0, 0, 0].tolist()]


def test_any_scan_of_a_folder_can_be_named(fourdct, tmp_path):
    others = scan(8, "Breath hold", 7, [""]) + scan(9, "Thorax MIP", 8, [""])
    save(folder := tmp_path / "ct", scan(0) + cine(stamp=timed) + others)
    for key, first, count in (("202", 0, 2), ("THORAX", 0, 2), ("hold", 8, 1), (8, 9, 1)):
        assert_scan(read(folder, series=key), first, count)
    assert len(read(folder, series="CT").levels) == 24
    with pytest.raises(OptionError, match=r"no scans fit --series 5; .*\n  --series"):
        read(folder, series=5)
    like = ("convert", folder, "--series", "hold", "--like", folder, "-o", tmp_path / "a.mha")
    assert "--series like=201" in fourdct(*like, code=1).stderr
    fourdct(*like, "--series", "like=CT")
    assert read(tmp_path / "a.mha").grid == GRID
    assert (
        "--series is for a DICOM"
        in fourdct("info", tmp_path / "a.mha", "--series=1", code=2).stderr
    )
    assert "is not given" in fourdct("convert", folder, "--series", "like=1", code=2).stderr


def packed(folder, target, *more):
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in folder.rglob("*"):
            archive.write(path, path.relative_to(folder.parent))
        for name in more:
            archive.writestr(name, bytes(128) + b"DICM")
    return target


def test_a_motion_remembers_how_its_zipped_scan_was_read(fourdct, tmp_path, monkeypatch):
    def still(scan, *arguments, **options):
        fields, timeline = (
            np.zeros((1, 3, *GRID.shape)),
            Timeline.at_one_position(scan.grid.size[2], 2),
        )
        link = link_to(scan, any_stack(scan))
        return made_motion(scan.grid, GRID, fields, [[0], [1]], timeline, None, scan=link)

    monkeypatch.setattr("fourdct.motion.methods.fit_motion_model", still)
    tilted = {"ImageOrientationPatient": [1, 0, 0, 0, 0.996195, 0.087156]}
    save(tmp_path / "ct", scan(0, number=301, **tilted) + scan(4, FrameOfReferenceUID="1.2.8"))
    path = packed(tmp_path / "ct", tmp_path / "study.zip")
    options = "--series", "301", "--hu-offset", "24", "--resample"
    (tmp_path / "m.npz").write_bytes(fourdct("fit-motion-model", path, *options).stdout)
    fourdct("convert", path, *options, "-o", tmp_path / "a.mha")
    again = read_linked_scan(motion := read(tmp_path / "m.npz"))
    assert is_linked(motion.scan, again, motion.grid)
    np.testing.assert_array_equal(again.voxels, read(tmp_path / "a.mha").voxels)
    assert is_linked(motion.scan, read_linked_scan(motion, tmp_path / "a.mha"), motion.grid)
    study = read_study(path, again, series="301")
    assert (study.frames, len(study.volumes)) == ({"1.2.3.2"}, 2)
    assert study.volumes[0].source.patient[1] == "ID4711"


def test_whatever_is_zipped_is_read_and_leaves_nothing_behind(fourdct, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    paths = save(tmp_path / "ct" / "deep", scan(0))
    whole = packed(tmp_path / "ct", tmp_path / "a.zip", "__MACOSX/ct/I1", "ct/._I1").read_bytes()
    assert_scan(read(tmp_path / "a.zip"), 0)
    assert b"0, 50" in fourdct("info", "-", stdin=whole).stdout
    (tmp_path / "raw").mkdir()
    sitk.WriteImage(sitk.GetImageFromArray(VOLUMES[0, :3]), tmp_path / "raw" / "a.mhd")
    assert_scan(read(packed(tmp_path / "raw", tmp_path / "b.zip")), 0, 1)
    assert not list(scratch.iterdir())
    xvi(tmp_path / "xvi", np.tile(VOLUMES[5, :4], (1, 3, 3)), [0, 90, 180, 270])
    shutil.copy(
        first := min((tmp_path / "xvi").glob("*.his")), first.with_stem(f"{first.stem} (1)")
    )
    views = read(packed(tmp_path / "xvi", tmp_path / "c.zip")).views(np.arange(4))
    np.testing.assert_array_equal(views, read(tmp_path / "xvi").views(np.arange(4)))
    paths[0].write_bytes(paths[0].read_bytes()[:-9])
    with pytest.raises(DataError, match=f"^{tmp_path}/a.zip/ct/deep/{paths[0].name}: .*truncated"):
        read(packed(tmp_path / "ct", tmp_path / "a.zip"))


def test_bad_archives(tmp_path, monkeypatch):
    save(folder := tmp_path / "ct", scan(0))
    path = tmp_path / "a.zip"
    for name, cause in (("../x", "lies outside it"), ("[Content_Types].xml", "spreadsheet")):
        with pytest.raises(DataError, match=f"a.zip: .*{cause}"):
            read(packed(folder, path, name))
    path.write_bytes(packed(folder, path).read_bytes()[:-30])
    with pytest.raises(DataError, match=r"a\.zip: the ZIP archive is cut short"):
        read(path)
    for limit, cause in (("MOST_BYTES", "would unpack to"), ("MOST_FILES", "more than 5 files")):
        monkeypatch.setattr(zipped, limit, 5)
        with pytest.raises(DataError, match=cause):
            read(packed(folder, path))


def test_identical_copies_are_dropped_and_changed_ones_are_not(tmp_path):
    save(tmp_path, slices := scan(0))
    slices[0].file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    save(tmp_path / "again", slices)
    assert_scan(image := read(tmp_path), 0)
    assert "left out: 6 identical copies" in image.source.notes
    slices[1].PixelData = slices[2].PixelData
    with pytest.raises(DataError, match="doubled slice"):
        loaded(tmp_path, slices[1:2])


def test_frames_without_functional_groups(tmp_path):
    ds = slice_dataset(VOLUMES[0], Z[0], SpacingBetweenSlices=2.5)
    (path,) = save(tmp_path / "a", [ds])
    image, other = read(path), sitk.ReadImage(path)
    assert (image.grid.origin, image.grid.spacing) == (other.GetOrigin(), other.GetSpacing())
    np.testing.assert_array_equal(image.voxels[0], sitk.GetArrayFromImage(other))
    for keyword, cause in (
        ("SpacingBetweenSlices", "where each"),
        ("NumberOfFrames", "more pixels"),
    ):
        del ds[keyword]
        with pytest.raises(DataError, match=cause):
            loaded(tmp_path / keyword, [ds])


def test_files_that_open_with_a_command_set(tmp_path):
    command = struct.pack("<2HI", 0, 2, 26) + uid.CTImageStorage.encode().ljust(26, b"\0")
    for number, ds in enumerate(scan(0)):
        del ds.file_meta
        ds.save_as(body := io.BytesIO(), implicit_vr=True, little_endian=True)
        start = struct.pack("<3I", 0, 4, len(command)) + command
        (tmp_path / str(number)).write_bytes(start + body.getvalue())
    assert_scan(read(tmp_path), 0)


@pytest.mark.parametrize(
    ("text", "name", "rank"),
    [
        ("Chest In 20%", "In 20%", 120),
        ("4D_Exp_80%", "Ex 80%", 20),
        ("Inspiration: 100 %", "In 100%", 0),
        ("Ex 80% - In 100%", "Ex 80% - In 100%", 20),
        ("80% Ex - 100% In", "80% Ex - 100% In", 20),
        ("20% Expiration", "20% Ex", 80),
        ("Bin 20%", "20%", 20),
        ("4DCT LowDose 20%", "20%", 20),
    ],
)
def test_labels(text, name, rank):
    assert (str(parse_label(text)), parse_label(text).rank) == (name, rank)


@pytest.mark.parametrize(
    "template", ["4DCT Dose {}%", "Gated {}% iDose 3 Level 50%", "Thorax 70%", ""]
)
def test_the_phase_is_the_percentage_that_steps_through_the_breath(tmp_path, template):
    slices = scan(0, template, None, PHASES)
    for n, ds in enumerate(slices * ("{}" not in template)):
        ds.private_block(0x01F1, "ELSCINT1", create=True).add_new(
            0x41, "LO", f"{PHASES[n // 3]}.0%"
        )
    image = loaded(tmp_path, slices)
    assert image.phases == PHASES
    assert_scan(image, 0, 4)


def test_an_order_is_credited_to_the_tag_that_gave_it(tmp_path):
    image = loaded(tmp_path / "a", scan(0, "Bin {}", None, (8, 9, 10))[::-1])
    assert_scan(image, 0, 3)
    assert "by the numbers in their descriptions" in image.source.notes[0]
    assert "in an arbitrary order" in loaded(tmp_path / "b", scan(0, "Bin", None)).source.notes[0]


@pytest.mark.parametrize("step", [0.2, 0.5, 3])
@pytest.mark.parametrize("by_position", [False, True])
def test_times_that_an_export_stamped_are_not_believed(tmp_path, step, by_position):
    slices = cine()
    slices.sort(key=lambda ds: by_position * ds.ImagePositionPatient[2])
    for n, ds in enumerate(slices):
        seconds = int(step * n) if step == 0.5 else step * n + 0.02 * (n % 3)
        ds.InstanceNumber, ds.AcquisitionTime = n, clock(54000 + seconds)
    found = loaded(tmp_path, slices)
    assert found.times is None
    assert (found.slab_starts is None) == by_position
    assert step == 0.5 or "not believed" in " ".join(found.source.notes)
    np.testing.assert_array_equal(found.pixels[:4], VOLUMES[:4, 0])


def test_without_times_the_numbering_shows_the_slabs(tmp_path):
    found = loaded(tmp_path / "ct", cine())
    for name in ("a.npz", "again"):
        write(found, tmp_path / name)
        assert read(tmp_path / name).slab_starts.tolist() == [0, 3]
        np.testing.assert_array_equal(read(tmp_path / name).pixels, found.pixels)


def test_slices_of_a_frame_may_be_stamped_a_little_apart(tmp_path):
    def stamp(ds, position, seconds):
        timed(ds, position, seconds + 0.01 * ((ds.InstanceNumber - 1) % 3))

    assert loaded(tmp_path, cine(stamp=stamp)).times[:4].tolist() == [10, 10.5, 11, 11.5]


def test_series_of_one_study_can_be_told_apart(fourdct, tmp_path):
    save(tmp_path / "4dct", volume(0, "0%") + volume(1, "50%"))
    scanned = read(tmp_path / "4dct")
    source = replace(scanned.source, path=None, history=("fourdct mc-recon -",))
    (tmp_path / "out").mkdir()
    write(replace(scanned, voxels=scanned.voxels + 1, source=source), tmp_path / "out" / "clean")
    for name, given in (("a", "4dct"), ("b", "out/clean")):
        fourdct("convert", given, "--combine", "mip", "-o", f"out/{name}/", cwd=tmp_path)
    fourdct("convert", "4dct", "-o", "out/c/", cwd=tmp_path)
    series = {ds.SeriesInstanceUID: ds for ds in headers(tmp_path / "out")}.values()
    assert (
        len({ds.SeriesNumber for ds in series}) == len({ds.SeriesDescription for ds in series}) == 6
    )
    assert read(tmp_path / "out", series="as scanned, MIP").voxels.tolist() == VOLUMES[1:2].tolist()


def test_phases_with_different_kernels_give_a_warning(tmp_path, caplog):
    soft, sharp = {"ConvolutionKernel": "B30f"}, {"ConvolutionKernel": "B70f"}
    loaded(tmp_path, scan(0, **soft) + scan(2, names=(25, 75), **sharp))
    assert "different kernels: B30f, B70f" in caplog.text
