"""MetaImage, NRRD and NIfTI headers as other programs write them, and as people type them."""

import bz2
import gzip
import os
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import GRID, VOLUMES

from fourdct import DataError, Image, allowance, memory, read, write
from fourdct.io import read_grid

RAW = VOLUMES[0].astype("<i2").tobytes()
MHD = """ObjectType = Image
NDims = 3
DimSize = 7 5 6
ElementSpacing = 1.5 2 2.5
Offset = -10.0 20 -30
TransformMatrix = 1 0 0 0 1 0 0 0 1
ElementType = MET_SHORT
ElementDataFile = ct.raw
"""
NHDR = """NRRD0004
type: short
dimension: 3
sizes: 7 5 6
space: left-posterior-superior
space directions: (1.5,0,0) (0,2,0) (0,0,2.5)
space origin: (-10.0,20,-30)
endian: little
encoding: raw
data file: ct.raw
"""
BOTH = pytest.mark.parametrize("header", [MHD, NHDR], ids=["mhd", "nhdr"])


def changed(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture
def load(tmp_path):
    def save_and_read(header, raw=RAW):
        (tmp_path / "ct.raw").write_bytes(raw)
        (tmp_path / "ct.txt").write_bytes(header if isinstance(header, bytes) else header.encode())
        return read(tmp_path / "ct.txt")

    return save_and_read


def assert_right(image, count=1):
    assert image.grid.matches(GRID)
    np.testing.assert_array_equal(image.voxels, VOLUMES[:count])


TYPED = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "a Latin-1 comment": lambda text: text.replace("\n", "\n# für\n", 1).encode("latin-1"),
    "a comment first": lambda text: f"# by hand\n{text}",
    "a comment after numbers": lambda text: text.replace("5 6", "5 6  # x y z"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "spaces": lambda text: text.replace(" ", " \t ").replace("\n", "  \n "),
    "lower case": str.lower,
    "upper case": str.upper,
    "quotes": lambda text: text.replace("ct.raw", '".\\ct.raw"').replace("7 5 6", '"7 5 6"'),
    "a typographic minus": lambda text: text.replace("-10", "\u221210"),
}


@BOTH
@pytest.mark.parametrize("way", TYPED)
def test_a_typed_header_gives_the_same_image(load, header, way):
    assert_right(load(TYPED[way](header)))


@pytest.mark.parametrize(
    "header",
    [
        changed(MHD, "1.5 2 2.5", "1,5 2 2,5", "-10.0", "-10,0"),
        changed(MHD, "1.5 2 2.5", "1.5, 2, 2.5", "7 5 6", "7,5,6"),
        changed(MHD, "1.5 2 2.5", ".15 .2 .25\nDistanceUnits = cm", "-10.0 20 -30", "-1 2 -3"),
        changed(MHD, "ElementSpacing", "ElementSize", "Offset", "Position"),
        changed(MHD, "7 5 6", "7 5 6 1", "2 2.5", "2 2.5 1", "-30", "-30 0"),
        changed(MHD, "1 0 0 0 1 0 0 0 1", "1 0 0\n0 1 0\n0 0 1"),
        changed(NHDR, "left-posterior-superior", "LeftPosteriorSuperior"),
        changed(
            NHDR,
            *("space directions: (1.5,0,0) (0,2,0) (0,0,2.5)", "axis maxs: -1 28 -17.5"),
            *("space origin: (-10.0,20,-30)", "axis mins: -10 20 -30\ncenters: node node node"),
        ),
        changed(
            NHDR,
            *("(1.5,0,0) (0,2,0) (0,0,2.5)", "(.15,0,0) (0, .2, 0) (0,0,.25)"),
            *("(-10.0,20,-30)", '(-1,2,-3)\nspace units: "cm" "cm" "cm"'),
        ),
        changed(NHDR, "left-posterior-superior", "LAS", "(0,2,0)", "(0,-2,0)", ",20,", ",-20,"),
        changed(
            NHDR,
            "space: left-posterior-superior\n",
            'units: "cm" "cm" "cm"\n',
            *("space directions: (1.5,0,0) (0,2,0) (0,0,2.5)", "spacings: 0,15 0,2 0,25"),
            *("space origin: (-10.0,20,-30)", "axis mins: -1.075 1.9 -3.125"),
        ),
    ],
    ids=range(11),
)
def test_what_a_header_states_is_obeyed(load, header):
    assert_right(load(header))


def test_metaimages_rescale_is_applied(load):
    header = "ElementToIntensityFunctionSlope = 0.5\nElementToIntensityFunctionOffset = -900\n"
    assert_right(load(header + MHD, (2 * (VOLUMES[0] + 900)).tobytes()))


@pytest.mark.parametrize(
    ("space", "axes", "order"),
    [
        ("RAST", "(-1.5,0,0,0) (0,-2,0,0) (0,0,2.5,0) (0,0,0,1)", "sizes: 7 5 6 2"),
        ("RAS", "(-1.5,0,0) (0,-2,0) (0,0,2.5) none", "sizes: 7 5 6 2"),
        (
            "RAS",
            "none (-1.5,0,0) (0,-2,0) (0,0,2.5)",
            "sizes: 2 7 5 6\nkinds: time space space space",
        ),
    ],
)
def test_nrrd_with_time_beside_a_named_space(load, space, axes, order):
    origin = "(10,-20,-30,0)" if space == "RAST" else "(10,-20,-30)"
    header = changed(
        NHDR,
        *("left-posterior-superior", space, "dimension: 3", "dimension: 4", "sizes: 7 5 6", order),
        *("(1.5,0,0) (0,2,0) (0,0,2.5)", axes, "(-10.0,20,-30)", origin),
    )
    stored = np.moveaxis(VOLUMES[:2], 0, -1) if "kinds" in order else VOLUMES[:2]
    assert_right(load(header, stored.tobytes()), 2)


def shorts(raw):
    return tuple(np.frombuffer(raw, "<i2"))


TEXT = " ".join(map(str, VOLUMES[0].flat)).encode()
PACKINGS = [
    ("CompressedData = True\n" + MHD, zlib.compress),
    ("BinaryData = False\n" + MHD, lambda raw: b" ".join([TEXT] * (len(raw) // len(RAW)))),
    ("HeaderSize = 3\n" + MHD, lambda raw: b"abc" + raw),
    (changed(NHDR, ": raw", ": text"), lambda raw: b"%d.0, " * (len(raw) // 2) % shorts(raw)),
    (changed(NHDR, ": raw", ": gzip"), lambda raw: gzip.compress(RAW) * (len(raw) // len(RAW))),
    (MHD, lambda raw: raw + b"\r\n"),
    (NHDR, bytes),
    (changed(NHDR, ": raw", ": gz\nbyte skip: 3"), lambda raw: gzip.compress(b"abc" + raw)),
    (changed(NHDR, ": raw", ": bzip2"), bz2.compress),
    (changed(NHDR, ": raw", ": hex"), lambda raw: raw.hex("\n", 40).encode()),
    (changed(NHDR, ": raw", ": raw\nline skip: 2"), lambda raw: b"a\nb\n" + raw),
]


@pytest.mark.parametrize(("header", "pack"), PACKINGS, ids=range(len(PACKINGS)))
def test_voxels_must_be_as_many_as_the_header_says(load, header, pack):
    assert_right(load(header, pack(RAW)))
    with pytest.raises(DataError, match="more voxels than its header says: 7 x 5 x 6 of int16"):
        load(header, pack(RAW * 4))
    with pytest.raises(DataError, match="cut short"):
        load(changed(header, "7 5 6", "7 5 7"), pack(RAW))


def test_voxels_at_the_end_of_a_file_or_in_many(load, tmp_path):
    for header in ("HeaderSize = -1\n" + MHD, NHDR + "byte skip: -1\n"):
        assert_right(load(header, b"some other header" + RAW))
    assert_right(load(NHDR + "byte skip: -3\n", b"head" + RAW + b"xy"))
    packed = changed(NHDR, ": raw", ": gzip")
    assert_right(load(packed + "byte skip: -1\n", gzip.compress(b"head" + RAW)))
    assert_right(load(packed, RAW))
    for number, plane in enumerate(VOLUMES[0], 1):
        plane.tofile(tmp_path / f"s{number:02d}.raw")
        (tmp_path / f"t{number}.raw").write_bytes(b"x" * number + b"\r" + plane.tobytes())
    assert_right(load(changed(NHDR, "ct.raw", "t%d.raw 1 6 1\nline skip: 1")))
    listed = "LIST\n" + "\n".join(f"s{number:02d}.raw" for number in range(1, 7))
    for header in (MHD, NHDR):
        for place in (listed, "s%02d.raw 1 6 1", "s%.2u.raw 1 6 1"):
            assert_right(load(changed(header, "ct.raw", place)))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (changed(MHD, "1.5 2 2.5", "1,500 2,000 2,500"), "decimals or thousands"),
        (changed(MHD, "-10.0 20 -30", "-10,5 20"), "3 numbers for Offset"),
        (MHD + "Origin = 0 0 0\n", "Offset twice"),
        (changed(MHD, "1.5 2", "1.5 0"), "axes have no length"),
        ("CompressedData = perhaps\n" + MHD, "True or False"),
        (changed(NHDR, "(-10.0,20,-30)", "(-10,5,20,-30)"), "3 numbers for space origin"),
        (NHDR + 'space units: "in" "in" "in"\n', "lengths are in 'in'"),
        (changed(NHDR, "left-posterior-superior", "3D-left-handed"), "which side"),
        (changed(NHDR, "endian: little\n", ""), "little or big"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_doubtful_header_is_refused_with_its_cause(load, header, cause):
    with pytest.raises(DataError, match=f"ct.txt: .*{cause}"):
        load(header)


def test_what_a_header_leaves_out_is_said(load, caplog):
    assert load(MHD).source.notes == ("MetaImage",)
    bare = changed(MHD, "Transform", "#", "ElementSpacing", "#")
    for header in (bare, changed(NHDR, "space", "#")):
        notes = " ".join(load(header).source.notes)
        assert "assumed: voxels of 1 mm" in notes and "gives no orientation" in notes
    load("AnatomicalOrientation = RAS\n" + bare)
    assert "AnatomicalOrientation is RAS" in caplog.text


@pytest.mark.parametrize(
    ("space", "frame", "vector"),
    [
        ("LPS", "", (1, 2, 5)),
        ("RAS", "", (-1, -2, 5)),
        ("LPS", "measurement frame: (0,1,0) (0,0,1) (1,0,0)\n", (2, 5, 1)),
    ],
)
def test_a_sequence_of_fields_in_the_patients_space(load, tmp_path, space, frame, vector):
    sign = -1 if space == "RAS" else 1
    header = frame + changed(
        NHDR,
        *("short", "float", "dimension: 3", "dimension: 5", "left-posterior-superior", space),
        *("sizes: 7 5 6", "sizes: 3 7 5 6 2\nkinds: vector domain domain domain list"),
        *(
            "(1.5,0,0) (0,2,0) (0,0,2.5)",
            f"none ({sign * 1.5},0,0) (0,{sign * 2},0) (0,0,2.5) none",
        ),
        *("(-10.0,20,-30)", f"({sign * -10},{sign * 20},-30)"),
    )
    stored = np.float32(VOLUMES[:2, ..., None]) * np.float32(vector)
    field = load("NRRD0005\n" + header, stored.tobytes())
    assert field.grid == GRID == read_grid(tmp_path / "ct.txt")
    np.testing.assert_array_equal(field.vectors, [[v, 2 * v, 5 * v] for v in VOLUMES[:2]])


def nifti(path, *edits):
    """SimpleITK's file, with (offset, layout, values...) written over it."""
    image = sitk.GetImageFromArray(VOLUMES[0])
    image.SetSpacing(GRID.spacing)
    image.SetOrigin(GRID.origin)
    sitk.WriteImage(image, path)
    content = bytearray(path.read_bytes())
    for offset, layout, *values in edits:
        struct.pack_into(layout, content, offset, *values)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    "edits",
    [
        [(252, "<2h", 0, 2), (304, "<f", 2.5e-4)],
        [(252, "<2h", 1, 0), (280, "<12f", *[9] * 12)],
        [(40, "<6h", 5, 7, 5, 6, 1, 0)],
        [(280, "<12f", *[0] * 12)],
        [
            (254, "<h", 0),
            (123, "B", 1),
            (80, "<3f", 0.0015, 0.002, 0.0025),
            (268, "<3f", 0.01, -0.02, -0.03),
        ],
    ],
    ids=["a nearly square sform", "a qform alone", "five axes", "an empty sform", "metres"],
)
def test_sound_nifti_files(tmp_path, edits):
    assert_right(read(nifti(tmp_path / "a.nii", *edits)))


@pytest.mark.parametrize(
    ("edits", "cause"),
    [
        ([(268, "<f", 30)], "qform and its sform put a voxel 20 mm apart"),
        ([(76, "<f", -1)], "qform and its sform put a voxel 25 mm apart"),
        ([(40, "<4h", 3, 7, 5, 3)], "more voxels than its header says"),
        ([(40, "<6h", 5, 7, 5, 3, 1, 2)], "2 values a voxel"),
        ([(40, "<7h", 6, 7, 5, 1, 2, 1, 3)], "5 dimensions"),
        ([(344, "4x")], "Analyze"),
    ],
)
def test_doubtful_nifti_files(tmp_path, edits, cause):
    path = nifti(tmp_path / "a.nii", *edits)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(path.read_bytes()))
    for each in tmp_path.iterdir():
        with pytest.raises(DataError, match=f"{each.name}: .*{cause}"):
            read(each)


@pytest.mark.parametrize(
    "edits",
    [
        [(252, "<2h", 2, 1), (268, "<f", 30)],
        [(256, "<6f", *[0] * 6)],
        [(252, "<2h", 1, 4), (292, "<f", 30)],
    ],
)
def test_of_two_forms_that_differ_the_scanners_is_taken(tmp_path, caplog, edits):
    assert_right(read(nifti(tmp_path / "a.nii", *edits)))
    assert "mm apart" in caplog.text


@pytest.mark.parametrize("ending", [".mha", ".mhd", ".nrrd", ".nhdr", ".nii", ".nii.gz"])
def test_every_type_that_simpleitk_writes(tmp_path, ending):
    values = VOLUMES[:2] % 101
    for number, code in enumerate("bBhHiIlLfd" * 2):
        image = sitk.GetImageFromArray(values.astype(code), isVector=False)
        sitk.WriteImage(image, path := tmp_path / f"{number}{ending}", number >= 10)
        np.testing.assert_array_equal(read(path).voxels, values)


@pytest.mark.parametrize(
    "header",
    [changed(MHD, "ct.raw", "LOCAL"), changed(NHDR, "data file: ct.raw", "")],
    ids=["mha", "nrrd"],
)
def test_a_short_header_over_small_values_is_not_taken_for_utf_16(load, header):
    mask = np.ones(GRID.shape, "<i2")
    np.testing.assert_array_equal(load(header.encode() + mask.tobytes()).voxels[0], mask)


def test_nifti_as_a_pair_and_in_version_2(tmp_path):
    assert_right(read(nifti(tmp_path / "a.hdr")))
    with pytest.raises(DataError, match=r"give their header, a\.hdr"):
        read(tmp_path / "a.img")
    header = bytearray(544)
    struct.pack_into(
        ">i8s2h8q", header, 0, 540, b"n+2\0\r\n\x1a\n", 4, 16, 3, *GRID.size, 1, 1, 1, 1
    )
    struct.pack_into(">8dq", header, 104, 1, *GRID.spacing, 1, 1, 1, 1, 544)
    struct.pack_into(">2i", header, 344, 0, 1)
    struct.pack_into(">12d", header, 400, -1.5, 0, 0, 10, 0, -2, 0, -20, 0, 0, 2.5, -30)
    (tmp_path / "b.nii").write_bytes(header + VOLUMES[0].astype(">i2").tobytes())
    assert_right(read(tmp_path / "b.nii"))


@pytest.mark.parametrize("ending", [".mha", ".nii.gz", ".nrrd", "/"])
def test_a_folder_whose_name_is_not_utf_8(fourdct, tmp_path, ending):
    (folder := tmp_path / os.fsdecode(b"M\xfcller")).mkdir()
    write(Image(VOLUMES[:1], GRID), f"{folder}/a{ending}")
    # Quietly, as pytest's workers cannot pass on a log that holds such a name.
    fourdct("convert", f"{folder}/a{ending}", "-q", "-o", folder / "b.mha")
    assert_right(read(folder / "b.mha"))


@pytest.mark.parametrize(
    ("names", "index"),
    [({"phases": (0, 12.5)}, "0 12.5"), ({"labels": ("40% In", "a\nb")}, "40%25%20In a%0Ab")],
)
def test_a_slicer_sequence(tmp_path, names, index):
    write(Image(VOLUMES[:2], GRID, **names), path := tmp_path / "a.seq.nrrd")
    other = sitk.ReadImage(path)
    assert (other.GetOrigin()[:3], other.GetSpacing()[:3]) == (GRID.origin, GRID.spacing)
    stored = sitk.GetArrayFromImage(other)
    stored = np.moveaxis(stored, -1, 0) if other.GetDimension() == 3 else stored
    np.testing.assert_array_equal(stored, VOLUMES[:2])
    assert other.GetMetaData("axis 3 index values") == index
    assert b"\nkinds: domain domain domain list\n" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"fourdct_", b"another_"))
    assert_right(image := read(path), 2)
    assert {key: getattr(image, key) for key in names} == names


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_own_limit_on_memory(tmp_path, monkeypatch, line, limit):
    (tmp_path / "own").write_text(f"1:cpu:/\n{line}\n")
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text(f"{210 << 20}\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(allowance, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(allowance, "GROUPS", tmp_path)
    assert memory.available_bytes() == 210 << 20
    grid = replace(GRID, size=(300, 300, 100))
    for name in ("a.mha", "a.npz"):
        write(Image(np.zeros((1, *grid.shape), np.int16), grid), tmp_path / name)
        with pytest.raises(DataError, match=rf"{name}: its values take .* 0\.2 GiB is free"):
            read(tmp_path / name)
