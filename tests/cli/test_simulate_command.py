"""fourdct simulate, as a user runs it."""

import os

import numpy as np
import pytest

from fourdct.data import Image, Signal, SliceScan
from fourdct.io import read_as
from fourdct.io.tables.moments import read_moments
from fourdct.simulate import simulate_scan

TINY = ("--size", "45,34,8", "--spacing", "8,8,13", "--slab", 4)
TINY_SCAN = {"size": (45, 34, 8), "spacing": (8, 8, 13), "slab": 4}


def test_the_folder_holds_the_simulation_and_can_be_replaced(fourdct, tmp_path):
    folder = tmp_path / "phantom"
    fourdct("simulate", *TINY, "--moments", 3, "--seed", 2, "-o", f"{folder}/")
    made = simulate_scan(**TINY_SCAN, moments=3, seed=2)

    cine = read_as(folder / "cine", SliceScan)
    assert (cine.pixels == made.cine.pixels).all()
    assert cine.times == pytest.approx(made.cine.times, abs=1e-3)
    for name, image in (("sorted", made.sorted), ("truth.mha", made.truth)):
        written = read_as(folder / name, Image)
        assert written.grid.matches(image.grid)
        assert (written.voxels == image.voxels).all()
    assert read_as(folder / "trace.csv", Signal).values == pytest.approx(made.trace.values)
    assert read_moments(folder / "moments-time.csv").times == pytest.approx(made.moment_times)
    assert read_moments(folder / "moments-slice.csv").z == pytest.approx(made.slice_moments.z)
    tumour = np.loadtxt(folder / "tumour.csv", delimiter=",", skiprows=1)
    assert tumour[:, 1:] == pytest.approx(made.tumour_centres, abs=1e-3)

    fourdct("simulate", "helical-sorted", *TINY, "--moments", 1, "-o", f"{folder}/")
    assert read_as(folder / "sorted", Image).tags.helical
    assert not (folder / "cine").exists()


def test_the_scan_goes_to_standard_output_whatever_the_threads(fourdct_process, tmp_path):
    plain = {name: value for name, value in os.environ.items() if name != "NUMBA_NUM_THREADS"}
    done = fourdct_process("simulate", *TINY, "--threads", 3, env=plain)
    (tmp_path / "3.npz").write_bytes(done.stdout)
    three = read_as(tmp_path / "3.npz", SliceScan).pixels
    # This process has one thread.
    one, other_seed = (simulate_scan(**TINY_SCAN, seed=seed).cine.pixels for seed in (0, 1))
    assert (one == three).all()
    assert (one != other_seed).any()


def test_a_short_trace_is_one_message_and_no_output(fourdct, tmp_path):
    times, trace = np.arange(0, 20, 0.05), tmp_path / "short.csv"
    np.savetxt(trace, np.c_[times, np.cos(1.5 * times)], delimiter=",", header="time,amplitude")
    done = fourdct("simulate", "--signal", trace, "-o", f"{tmp_path}/phantom/", code=1)
    assert "short.csv: the trace lasts" in done.stderr
    assert list(tmp_path.iterdir()) == [trace]


@pytest.mark.parametrize(
    "arguments",
    [
        ("helical-sorted", "--frames", "14"),
        ("--moments", "5"),
        ("--signal", "trace.csv", "--irregularity", "1"),
        ("--signal-rate", "25"),
        ("--depth", "-1"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(fourdct, arguments):
    assert f"Error: {arguments[-2]} " in fourdct("simulate", *arguments, code=2).stderr
