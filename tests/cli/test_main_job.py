"""fit-motion-model and mc-recon as a user runs them."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
import quick
import SimpleITK as sitk
from cone_beam import rms
from dicom_files import tool

from fourdct import DataError, Grid, fit_motion_model, mc_recon, read, simulate_scan, write
from fourdct.motion.spline import displacement
from scripts.experiments.real_scan_figures import kept_figures, planted_error_left

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def case():
    return simulate_scan(size=(45, 34, 16), spacing=(8, 8, 8), slab=4, moments=3, seed=3)


@pytest.fixture(scope="module")
def work(case, tmp_path_factory, fourdct):
    folder = tmp_path_factory.mktemp("job")
    write(case.sorted, f"{folder}/4dct/")
    with quick.as_defaults():
        done = fourdct("fit-motion-model", folder / "4dct", "-o", folder / "motion.npz")
    assert "slabs of 4 slices" in done.stderr
    assert "of the change between frames" in done.stderr
    return folder


def voxels(done, tmp_path):
    (tmp_path / "out.npz").write_bytes(done.stdout)
    return read(tmp_path / "out.npz").voxels


def test_a_piped_scan_on_one_thread_gives_the_same_voxels(
    work, fourdct, fourdct_process, quick_defaults, on_all_threads, tmp_path
):
    scan = fourdct("convert", work / "4dct").stdout
    motion = fourdct("fit-motion-model", "-", "--threads", 1, "-q", stdin=scan)
    assert not motion.stderr
    piped = voxels(fourdct_process("mc-recon", "-", "--threads", 1, stdin=motion.stdout), tmp_path)
    stored = read(work / "4dct")
    threaded = on_all_threads(lambda: mc_recon(fit_motion_model(stored), stored))
    assert np.array_equal(piped, threaded.voxels)


def test_the_portable_kernels_give_the_same_image(work, fourdct, fourdct_process, tmp_path):
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    plain["NUMBA_OPT"] = "0"  # Optimising takes far longer than it saves here.
    fast = voxels(fourdct("mc-recon", work / "motion.npz"), tmp_path)
    portable = voxels(fourdct_process("mc-recon", work / "motion.npz", env=plain), tmp_path)
    assert np.abs(fast - portable).max() <= 1


def test_cine_with_a_trace_at_given_times(case, fourdct, quick_defaults, tmp_path):
    write(case.cine, f"{tmp_path}/cine/")
    write(case.trace, tmp_path / "trace.csv")
    (tmp_path / "at.csv").write_text("Time\n" + "\n".join(map(str, case.moment_times)))
    motion = fourdct("fit-motion-model", "cine", "--signal", "trace.csv", cwd=tmp_path)
    assert "optimised" in motion.stderr
    fourdct("mc-recon", "-", "--at", "at.csv", "-o", "at.mha", stdin=motion.stdout, cwd=tmp_path)
    result = read(tmp_path / "at.mha")
    errors = [[rms(a - b) for b in case.truth.voxels] for a in result.voxels]
    assert np.argmin(errors, axis=1).tolist() == [0, 1, 2]
    assert [line.split()[1] for line in result.source.history] == ["fit-motion-model", "mc-recon"]
    early = fourdct(
        "fit-motion-model",
        "cine",
        "--signal",
        "trace.csv",
        "--signal-offset",
        40,
        code=1,
        cwd=tmp_path,
    )
    assert "trace.csv: does not cover the scan" in early.stderr
    assert not early.stdout


def test_a_moved_scan_is_found_and_a_changed_one_refused(case, work, fourdct, tmp_path):
    write(case.sorted, tmp_path / "scan.npz")
    (tmp_path / "a").mkdir()
    linked = replace(read(work / "motion.npz").scan, paths=(tmp_path / "scan.npz",))
    write(replace(read(work / "motion.npz"), scan=linked), tmp_path / "motion.npz")
    for name in ("scan.npz", "motion.npz"):
        shutil.move(tmp_path / name, tmp_path / "a")
    motion, out = tmp_path / "a/motion.npz", tmp_path / "out.mha"
    fourdct("mc-recon", motion, "--state", "deepest")
    assert (
        "also an input" in fourdct("mc-recon", motion, "-o", tmp_path / "a/scan.npz", code=1).stderr
    )
    (tmp_path / "a/scan.npz").unlink()
    assert "point --scan at it" in fourdct("mc-recon", motion, "-o", out, code=1).stderr
    fourdct("mc-recon", motion, "--scan", work / "4dct", "--state", "deepest")
    changed = case.sorted.voxels.copy()
    changed[4, 5, 6, 7] += 1
    with pytest.raises(DataError, match="has changed"):
        mc_recon(read(motion), replace(case.sorted, voxels=changed))
    assert not out.exists()


def test_bad_input_gives_one_message_and_no_output(case, work, fourdct, tmp_path):
    write(case.sorted.volume(0), tmp_path / "one.mha")
    whole, out = (work / "motion.npz").read_bytes(), f"{tmp_path}/out/"
    for arguments, stdin, message in (
        (["fit-motion-model", tmp_path / "one.mha"], b"", "one.mha: is a single 3D scan"),
        (
            ["mc-recon", "-", "-o", out],
            whole[: len(whole) // 2],
            "standard input: the NPZ data is cut short",
        ),
        (["mc-recon", "-", "-o", out], b"", "standard input: is empty"),
        (["mc-recon", work / "4dct", "-o", out], b"", "this needs a motion model"),
    ):
        done = fourdct(*arguments, "-q", stdin=stdin, code=1)
        assert message in done.stderr
        assert (done.stdout, done.stderr.count("\n")) == (b"", 1)
    assert os.listdir(tmp_path) == ["one.mha"]
    fourdct("mc-recon", work / "motion.npz", "--state", "deepest", "--at", "x.csv", code=2)


def test_info_describes_a_motion(work, fourdct):
    facts = json.loads(fourdct("info", work / "motion.npz", "--json").stdout)
    assert (facts["kind"], facts["method"], facts["scan"]) == ("motion", "free", str(work / "4dct"))
    assert b"time courses" in fourdct("info", work / "motion.npz").stdout


def test_version_1_motion():
    motion = read(FIXTURES / "motion-v1.npz")
    assert (motion.method, motion.explained, motion.residuals.tolist()) == ("free", 0.5, [3, 4])
    assert motion.grid == Grid((8, 8, 2), (1, 1, 3), (0, 0, 0))
    assert (motion.timeline.times.tolist(), motion.timeline.phases.tolist()) == ([0, 2], [0, 50])
    shift = displacement(motion.deformation, motion.breaths.deepest, motion.grid)
    assert shift[:, 1, 2, 3] == pytest.approx([1, 0, 0])
    # The scan that it holds is a ramp of 100 HU a millimetre, moved by 1 mm each way.
    ramps = mc_recon(motion, motion.scan.held).voxels[:, 0, 4, 3]
    assert ramps.tolist() == pytest.approx([400] * 5 + [200] * 5, abs=10)


def test_help_imports_no_numerical_library():
    probe = "import sys, runpy; sys.argv[1:] = ['--help']\ntry: runpy.run_module('fourdct')\n"
    probe += "finally: print({'numpy', 'numba', 'pydicom'} & set(sys.modules))"
    out = subprocess.check_output([sys.executable, "-c", probe], text=True)
    assert "fit-motion-model" in out
    assert out.endswith("set()\n")


@pytest.fixture(scope="module")
def popi(real_data, tmp_path_factory, fourdct):
    scan, clean = real_data / "popi-4dct", tmp_path_factory.mktemp("popi") / "clean"
    fourdct("mc-recon", "-", "-o", f"{clean}/", stdin=fourdct("fit-motion-model", scan).stdout)
    return scan, clean


def test_a_real_scan_keeps_its_breathing_and_its_ct_numbers(popi):
    figures = kept_figures(*map(read, popi))
    assert 0.9 <= figures["lung_volume_change_kept"] <= 1.1
    assert figures["worst_lung_shift_hu"] <= 10
    assert figures["worst_muscle_shift_hu"] <= 10


def test_an_artifact_planted_in_a_real_scan_is_undone(popi):
    """At mid-breath, where the opposite phase differs least, the most of it is left."""
    assert planted_error_left(*map(read, popi), phase=3) <= 0.4


def test_a_real_scan_comes_out_as_valid_dicom_on_its_own_grid(popi, tmp_path):
    scan, clean = popi
    phases = sorted(path for path in clean.iterdir() if path.is_dir())
    assert len(phases) == 10
    old, new = (pydicom.dcmread(next(p.glob("*.dcm"))) for p in (scan / "00", phases[0]))
    assert (new.StudyInstanceUID, new.FrameOfReferenceUID) == (
        old.StudyInstanceUID,
        old.FrameOfReferenceUID,
    )
    report = tool("dciodvfy", next(clean.rglob("*.dcm")), check=False).stderr
    assert "CTImage" in report
    assert "Error" not in report, report
    tool("plastimatch", "convert", "--input", phases[0], "--output-img", tmp_path / "p.mha")
    before, *after = (
        *(
            sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(p)))
            for p in (scan / "00", phases[0])
        ),
        sitk.ReadImage(tmp_path / "p.mha"),
    )
    for image in after:
        for part in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
            assert getattr(image, part)() == pytest.approx(getattr(before, part)())
