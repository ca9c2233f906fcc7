"""Input past a limit of docs/formats.md, and damaged input, under a cap on memory."""

import gzip
import io
import json
import resource
import struct
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import fuzz
import numpy as np
import pytest
from dicom_files import GRID, VOLUMES, save, volume
from projection_files import truebeam

from fourdct import DataError, Image, read, write
from fourdct.io import read_grid
from fourdct.io.dicom import listing
from fourdct.io.linac.markup import read_xml
from fourdct.io.tables.parsing import read_table
from fourdct.io.volumes.annotation import parse_annotation

IMAGE = Image(VOLUMES[:1], GRID)


@pytest.fixture(autouse=True)
def _capped():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    fuzz.cap_memory()
    yield
    resource.setrlimit(resource.RLIMIT_AS, limits)


def edited(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


def test_a_slice_of_the_fuzzer():
    command = [sys.executable, fuzz.__file__, "--count", "30"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    tallies = [line.split() for line in done.stdout.splitlines()]
    assert len(tallies) == len(fuzz.FORMATS)
    assert all(int(words[3]) > 0 for words in tallies), "a format's mutants were never refused"


def test_too_many_cells():
    with pytest.raises(DataError, match="more than 5,000,000 cells"):
        read_table((b"12," * 200 + b"\n") * 50_000, "wide.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<a>" * 33 + "</a>" * 33, "nested more than 32"),
        ("<a>" + "<b/>" * 500_000 + "</a>", "more than 500,000 elements"),
        ('<!DOCTYPE a [<!ATTLIST b c CDATA "d">]><a><b/></a>', "declares attributes"),
    ],
    ids=["deep", "many", "defaults"],
)
def test_xml(tmp_path, content, cause):
    (tmp_path / "a.xml").write_text(content)
    with pytest.raises(DataError, match=cause):
        read_xml(tmp_path / "a.xml", "a.xml")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("a.mha", b"7 5 6", b"9000 9000 9000", "the limit is 4,294,967,296"),
        ("a.mha", b"7 5 6", b"1500 1500 1500", "voxels are cut short; copy"),
        ("a.mha", b"LOCAL", b"gone.raw", "'gone.raw', which is missing"),
        ("a.mha", b"Offset", b"NDims = 2000000000\nOffset", "damaged"),
        ("a.mha", b"Offset", b"\n" * 2**20 + b"Offset", "limit of 1 MiB"),
        ("a.nrrd", b"7 5 6", b"1500 1500 1500", "voxels are cut short; copy"),
        ("a.nrrd", b"little", b"x" * 3000, "damaged"),
        ("a.nii", struct.pack("<3h", 7, 5, 6), struct.pack("<3h", *[9000] * 3), "the limit is"),
    ],
    ids=range(8),
)
def test_image_headers(tmp_path, name, old, new, cause):
    write(IMAGE, tmp_path / name)
    with pytest.raises(DataError, match=cause):
        read(edited(tmp_path / name, old, new))


def test_gzip_is_not_unpacked_far_beyond_the_voxels(tmp_path):
    write(IMAGE, path := tmp_path / "a.nii.gz")
    path.write_bytes(path.read_bytes() + gzip.compress(bytes(1 << 24)) * 200)
    assert np.array_equal(read(path).voxels, IMAGE.voxels)


def test_deep_json_in_an_image_header_counts_as_mangled():
    assert parse_annotation(b"fourdct_000 = '" + b"[" * 100_000 + b"'") == {}


def test_npz(tmp_path):
    write(IMAGE, path := tmp_path / "a.npz")
    members = dict(np.load(path))
    header = json.loads(members["header"].item())
    vast = header | {"grid": header["grid"] | {"size": [10**5] * 3}}
    for changes, cause in (
        ({"header": json.dumps(vast)}, "the limit is"),
        ({"header": "[" * 100_000}, "damaged"),
        ({"header": " " * 5_000_000}, "limit of 16 MiB"),
        ({f"a{n}": 0 for n in range(300)}, "did not write"),
    ):
        np.savez(path, **members | changes)
        with pytest.raises(DataError, match=cause):
            read_grid(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_BZIP2) as archive:
        np.save(saved := io.BytesIO(), members["header"])
        archive.writestr("header.npy", saved.getvalue())
    with pytest.raises(DataError, match="did not write"):
        read_grid(path)


def test_a_detector_of_absurd_pixels(tmp_path):
    truebeam(tmp_path, np.ones((2, 4, 4), int), [0, 90], PixelHeight=[1e-9] * 2)
    with pytest.raises(DataError, match="check their units"):
        read(tmp_path)


def test_dicom_folders(tmp_path, monkeypatch):
    save(tmp_path / "vast", volume(0, Rows=60000, Columns=60000, BitsAllocated=8))
    with pytest.raises(DataError, match="claims slices of 60000 x 60000"):
        read(tmp_path / "vast")
    Path(tmp_path, "deep", *"a" * 33).mkdir(parents=True)
    with pytest.raises(DataError, match="more than 32 folders deep"):
        read(tmp_path / "deep")
    monkeypatch.setattr(listing, "MOST_FILES", 5)
    with pytest.raises(DataError, match="more than 5 files"):
        read(tmp_path / "vast")


@pytest.mark.parametrize("arguments", ["info -", "track motion.npz --points -"])
def test_endless_text_from_a_pipe_is_not_read_to_its_end(arguments):
    command = [sys.executable, "-m", "fourdct", *arguments.split()]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as run:
        sent = 0
        with suppress(BrokenPipeError):
            while sent < 100 << 20:
                sent += run.stdin.write(b"1,2\n" * 2**18)
        run.stdin.close()
        assert b"standard input: larger than 32 MiB" in run.stderr.read()
    assert sent < 40 << 20
