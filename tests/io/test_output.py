import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from dicom_files import GRID, VOLUMES

from fourdct.data import Image, Signal, SliceScan
from fourdct.errors import DataError, OptionError
from fourdct.io import atomic, check_target, read, write, write_text

IMAGE = Image(VOLUMES, GRID)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", ["a.mha", "a.nii.gz", "a.nrrd", "a.npz", "a/"])
def test_a_full_disk_keeps_the_old_output(tmp_path, name):
    target = f"{tmp_path}/{name}"
    write(IMAGE.volume(0), target)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (900, limits[1]))
    try:
        with pytest.raises(DataError, match=f"{name}: cannot be written: File too large"):
            write(IMAGE, target)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("sink", ["/dev/full", "closed pipe"])
def test_standard_output_that_fails_gives_one_message(tmp_path, sink):
    write(IMAGE, tmp_path / "a.npz")
    if sink == "closed pipe":
        reader, out = os.pipe()
        os.close(reader)
    elif Path(sink).exists():
        out = os.open(sink, os.O_WRONLY)
    else:
        pytest.skip(f"needs {sink}")
    command = [sys.executable, "-m", "fourdct", "convert", "-q", tmp_path / "a.npz"]
    done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True, check=False)
    os.close(out)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: standard output: ") and done.stderr.count("\n") == 1


def test_a_signal_leaves_nothing_behind(tmp_path):
    write(IMAGE, tmp_path / "a.npz")
    script = (
        "import os, pathlib, signal; from fourdct.cli.main import main\n"
        "plain = pathlib.Path.write_bytes\n"
        "pathlib.Path.write_bytes = lambda *a: (plain(*a), os.kill(os.getpid(), signal.SIGTERM))\n"
        "main()"
    )
    command = [sys.executable, "-c", script, "convert", "-q", "a.npz", "-o", "out/"]
    assert subprocess.run(command, cwd=tmp_path, check=False).returncode == 128 + signal.SIGTERM
    assert os.listdir(tmp_path) == ["a.npz"]


@pytest.mark.parametrize("name", ["a.mha", "a/"])
def test_sigkill_keeps_the_old_output_and_a_rerun_clears_up(tmp_path, name):
    write(IMAGE, tmp_path / "in.npz")
    (tmp_path / "out").mkdir()
    target = f"{tmp_path}/out/{name}"
    write(IMAGE.volume(0), target)
    before = contents(tmp_path)
    # The limit on a file's size picks a moment in the middle of a write.
    script = (
        "import os, resource, signal; from fourdct.cli.main import main\n"
        "signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900))\n"
        "main()"
    )
    command = [sys.executable, "-B", "-c", script, "convert", tmp_path / "in.npz", "-o", target]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    left = contents(tmp_path)
    assert before.items() < left.items()
    assert all("/.fourdct-" in str(path) for path in left.keys() - before.keys())
    write(IMAGE, target)
    assert os.listdir(tmp_path / "out") == [name.rstrip("/")]
    assert len(read(target).voxels) == len(VOLUMES)


def test_a_running_writer_is_left_alone_and_a_dead_one_is_no_obstacle(tmp_path):
    with atomic.file(tmp_path / "a.txt") as slow:
        slow.write(b"slow")
        write_text("quick", tmp_path / "a.txt")
    assert (tmp_path / "a.txt").read_text() == "slow"
    write(IMAGE, tmp_path / "out")
    (tmp_path / "out/.fourdct-0123-abcd.tmp").mkdir()
    (tmp_path / "out/.fourdct-0123-abcd.tmp/new").write_text("half")
    write(IMAGE, tmp_path / "out")
    assert not list(tmp_path.rglob("*.tmp"))


def test_messages_send_no_codes_to_the_terminal(fourdct, tmp_path):
    (tmp_path / "at.csv").write_text("\x1b]0;title\x1b\\\n1\n")
    said = fourdct("mc-recon", "m.npz", "--at", tmp_path / "at.csv", code=1).stderr
    assert "title" in said and "\x1b" not in said


def test_its_own_folder_is_replaced_whole_and_no_other_is(tmp_path):
    out = tmp_path / "out"
    write(IMAGE, out)
    write(IMAGE.volume(1), out)
    assert len(read(out).voxels) == 1
    assert os.listdir(tmp_path) == ["out"]
    (out / "plan.txt").write_text("mine")
    before = contents(out)
    with pytest.raises(DataError, match=r"holds plan\.txt, which fourdct did not write"):
        write(IMAGE, out)
    assert contents(out) == before


def test_a_folder_of_mixed_files_is_its_own_until_one_is_edited(tmp_path):
    for text in ("first", "second"):
        with atomic.folder(tmp_path / "out") as folder:
            write_text(text, folder / "trace.csv")
    assert (tmp_path / "out" / "trace.csv").read_text() == "second"
    (tmp_path / "out" / "trace.csv").write_text("edited since")
    with pytest.raises(DataError, match=r"trace\.csv"):
        check_target(tmp_path / "out", kind=Path)


def test_links_modes_and_pipes_are_kept(tmp_path):
    real, link, pipe = (tmp_path / name for name in ("real", "link", "pipe"))
    real.touch(0o600)
    link.symlink_to(real)
    write_text("new", link)
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_text("through", pipe)
        assert reader.read() == "through"


@pytest.mark.parametrize(
    ("target", "kind", "error", "message"),
    [
        ("a.png", None, OptionError, "ending"),
        ("clean", Image, OptionError, "a DICOM folder"),
        ("a.mha", SliceScan, OptionError, "a cine scan cannot"),
        ("a/", Signal, OptionError, "use .npz, .csv"),
        ("./given.mha", Image, DataError, "also an input"),
        ("link.mha", Image, DataError, "also an input"),
        ("scans/in/a.mha", Image, DataError, "lies inside the input"),
        ("scans/", Image, DataError, "holds the input"),
        ("nowhere/a.mha", Image, DataError, "no folder"),
        ("other.mha/", Image, DataError, "is a file"),
        ("folder.mha", Image, DataError, "is a folder"),
    ],
)
def test_targets_are_checked(tmp_path, monkeypatch, target, kind, error, message):
    monkeypatch.chdir(tmp_path)
    for name in ("scans/in", "folder.mha"):
        Path(name).mkdir(parents=True)
    for name in ("given.mha", "other.mha"):
        Path(name).touch()
    Path("link.mha").symlink_to("given.mha")
    with pytest.raises(error, match=message):
        check_target(target, ["given.mha", "scans/in", None, "-"], kind)


def test_a_terminal_gets_text_only_and_gives_no_input(monkeypatch):
    controller, terminal = os.openpty()
    with open(controller), open(terminal, "w") as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stdin", stream)
        check_target(None, kind=str)
        with pytest.raises(OptionError, match="binary"):
            check_target(None, kind=Image)
        with pytest.raises(OptionError, match="nothing is piped"):
            read("-")
