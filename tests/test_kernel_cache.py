"""The cache of compiled kernels, shared between jobs."""

import importlib.util
import os
import sys
import tempfile

import numba
import pytest

from fourdct.kernels import cache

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
    monkeypatch.setattr(cache, "_edition", lambda: bytes(32))
    assert not was_loaded(job())


def test_with_nowhere_else_to_write_a_private_folder_is_used(job, private):
    assert not was_loaded(job()) and was_loaded(job())
    assert private.stat().st_mode & 0o777 == 0o700


def test_a_folder_that_others_can_write_is_not_used(job, private):
    was_loaded(job())
    private.chmod(0o777)
    assert not was_loaded(job())
