"""The cache of compiled kernels, shared between jobs."""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile

import numba
import pytest
from numba.core import caching

from fourdct.kernels import cache
from fourdct.kernels.compile import inline

SOURCE = "from fourdct.kernels.compile import serial\n\n@serial\ndef twice(x):\n    return x + x\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Gives the kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "doubling.py").write_text(SOURCE)

    def start():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.twice

    return start


@pytest.fixture
def private(tmp_path, monkeypatch):
    """Neither the install nor the home folder can be written, even by root."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / f"fourdct-kernels-{os.getuid()}"


def was_loaded(kernel, value=3):
    before = kernel.stats.cache_hits.total()
    assert kernel(value) == 2 * value
    return kernel.stats.cache_hits.total() > before


def test_jobs_that_compile_different_forms_at_once_keep_both(job, tmp_path):
    assert not was_loaded(job(), 3)
    first = {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}
    for path in first:
        path.unlink()
    # The second job sees an empty cache, and the first one's files land after its own.
    assert not was_loaded(job(), 0.25)
    for path, content in first.items():
        path.write_bytes(content)
    later = job()
    assert was_loaded(later, 0.25) and was_loaded(later, 3)


def test_a_damaged_or_outdated_file_is_compiled_again(job, tmp_path, monkeypatch):
    was_loaded(job())
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:500])
    assert not was_loaded(job()) and was_loaded(job())
    monkeypatch.setattr(cache, "_edition", lambda path: bytes(32))
    assert not was_loaded(job())


def test_with_nowhere_else_to_write_a_private_folder_is_used(job, private):
    assert not was_loaded(job()) and was_loaded(job())
    assert private.stat().st_mode & 0o777 == 0o700


def test_a_folder_that_others_can_write_is_not_used(job, private):
    was_loaded(job())
    private.chmod(0o777)
    assert not was_loaded(job())


def test_a_file_with_any_block_zeroed_is_not_loaded(job, tmp_path):
    was_loaded(job())
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    for start in range(0, len(whole) - 512, 2048):
        damaged = whole[:start] + bytes(512) + whole[start + 512 :]
        path.write_bytes(damaged)
        assert was_loaded(job()) == (damaged == whole)
    assert was_loaded(job())


def test_the_edition_follows_the_files_that_a_kernel_imports_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "KERNELS", tmp_path)
    (tmp_path / "warping").mkdir()
    files = {
        "top.py": "from fourdct.kernels.warping.rows import (\n    STEP,\n)\n",
        "warping/rows.py": "from fourdct.kernels import lanes, other\n",
        "lanes.py": "",
        "other.py": "",
        "unused.py": "",
    }

    def edition(changed=None):
        for name, text in files.items():
            (tmp_path / name).write_text(text + "STEP = 2" * (name == changed))
        cache._edition.cache_clear()
        return cache._edition(tmp_path / "top.py")

    assert [name for name in files if edition(name) == edition()] == ["unused.py"]


def test_kernels_import_each_other_in_the_one_form_that_the_edition_follows():
    for path in cache.KERNELS.rglob("*.py"):
        for line in path.read_text().splitlines():
            if re.match(r"\s*(from|import) (fourdct\.kernels|fourdct\s|\.)", line):
                assert re.fullmatch(r"from fourdct\.kernels(\.\S+ import .*| import [\w, ]+)", line)


def test_modules_of_one_name_in_two_folders_keep_their_own_kernels(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def kernel(factor):
        path = tmp_path / f"by{factor}/rows.py"
        path.parent.mkdir(exist_ok=True)
        # Only a constant differs, which numba's key for a compiled form does not see.
        path.write_text(SOURCE.replace("x + x", f"x * {factor}.0"))
        spec = importlib.util.spec_from_file_location(f"by{factor}.rows", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        return module.twice

    for hits in (0, 1):
        for factor in (2, 3):
            scaled = kernel(factor)
            assert scaled(5) == 5 * factor and scaled.stats.cache_hits.total() == hits


def fail(*args):
    raise TypeError("takes other arguments now")


@pytest.mark.parametrize("name", ["__init__", "load", "save"])
def test_after_a_failure_numbas_own_cache_serves_until_the_edition_changes(
    job, tmp_path, monkeypatch, name
):
    monkeypatch.setattr(cache.KernelFiles, name, fail)
    assert not was_loaded(job()) and was_loaded(job())
    assert list(tmp_path.rglob("*.nbi"))
    monkeypatch.setattr(cache, "_edition", lambda path: bytes(32))
    assert not was_loaded(job())


def test_a_numba_that_renamed_its_way_of_loading_still_caches(job, monkeypatch):
    load = caching.Cache._load_overload
    monkeypatch.delattr(caching.Cache, "_load_overload")
    monkeypatch.setattr(caching.Cache, "load_overload", load)
    assert not was_loaded(job()) and was_loaded(job())


def test_a_numba_without_the_private_names_still_imports_and_caches(job, tmp_path):
    script = """
import numba.core.caching, numba.core.cpu
numba.njit(lambda: 0)()  # numba itself takes these names on its first use.
del numba.core.caching.FunctionCache, numba.core.caching.NullCache, numba.core.cpu.CPUTargetOptions
from doubling import twice
print(twice(3), twice.stats.cache_hits.total())
"""
    command = [sys.executable, "-c", script]
    runs = [subprocess.check_output(command, cwd=tmp_path, text=True).split() for _ in range(2)]
    assert runs == [["6", "0"], ["6", "1"]]


def test_the_run_that_compiles_a_kernel_gets_the_same_numbers_as_later_ones(tmp_path):
    """Left to numba, this kernel's parallel loop rounds differently in the two."""
    script = """
import numpy as np
from rounding_kernel import warp
shapes = (7, 9, 40), (2, 3, 7, 9, 40), (3, 4), (2, 5, 9, 40)
pixels, fields, linear, out = (np.random.default_rng(0).random(s, np.float32) for s in shapes)
warp(pixels, 1, fields, 1, np.tile([0, 40], (9, 1)), *linear / 9, out)
print(warp.stats.cache_hits.total(), out.tobytes().hex())
"""
    command = [sys.executable, "-c", script]
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    first, later = (subprocess.check_output(command, env=empty).split() for _ in range(2))
    assert (first[0], later[0]) == (b"0", b"1")
    assert first[1] == later[1]


def test_inlined_pieces_count_no_references():
    assert inline(lambda x: x).targetoptions["_nrt"] is False
