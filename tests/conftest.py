import os
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from subprocess import CompletedProcess
from types import ModuleType
from unittest.mock import patch

import pytest
from click.testing import CliRunner

from fourdct.cli.main import fourdct as cli
from fourdct.progress import log

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Test workers share the cores, so idle threads must not spin.
os.environ.update(OMP_WAIT_POLICY="passive", OPENBLAS_NUM_THREADS="1")


# The long files start first, so that both workers end together. Neighbours here need different
# kernels, so that the workers do not compile the same one at once.
FIRST = (
    "test_motion_model",
    "test_recon_fdk",
    "test_recon_fbp",
    "test_cone_beam_motion",
    "test_registration",
    "test_helical_motion",
    "test_main_job",
    "rtk",
    "test_manual",
    "test_instruction_sets",
    "test_mc_fdk",
    "test_breathing_in_views",
    "test_planning_dicom",
    "test_planning_itv",
    "test_dicom_reading",
)


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Each worker has a core. A test of threads asks for more."""
    import numba

    numba.set_num_threads(1)


@pytest.fixture
def on_all_threads():
    """Calls a function with as many threads as there are cores."""
    import numba

    def call(function):
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
        try:
            return function()
        finally:
            numba.set_num_threads(1)

    return call


@pytest.fixture
def quick_defaults():
    """Fits that this test runs in its own process take the settings of support/quick.py."""
    import quick

    with quick.as_defaults():
        yield


def _group(item):
    return "rtk" if "itk" in item.fixturenames else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file stays on one worker, for its fixtures; and RTK, which is slow to load, on one too."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item)))
    ranks = {group: rank for rank, group in enumerate(FIRST)}
    items.sort(key=lambda item: ranks.get(_group(item), len(FIRST)))


@pytest.fixture(scope="session")
def itk():
    """ITK with RTK, but without the Python wrappers of the filters that RTK only uses inside.

    RTK's binary has its own copy of those filters. Marking their wrappers as loaded spares ITK
    them and all that they depend on, which is half of the time that RTK takes to load.
    """
    module = pytest.importorskip("itk", reason="needs itk-rtk, the independent reconstruction")
    for unused in ("Convolution", "ImageNoise", "Optimizers", "RegistrationCommon", "Smoothing"):
        wrapper = sys.modules.setdefault(name := f"itk.ITK{unused}Python", ModuleType(name))
        vars(wrapper)["__templates_loaded"] = True
    return module


@pytest.fixture(autouse=True)
def _own_logging():
    """A command that runs in this process sets the log's level and handler."""
    yield
    _reset_logging()


def _reset_logging():
    log.setLevel("NOTSET")
    log.handlers.clear()


@pytest.fixture(scope="session")
def real_data():
    """Real scans and traces, which may not be redistributed with the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real scans and traces in ../shared/data")
    return SHARED / "data"


@pytest.fixture(scope="session")
def fourdct():
    """Runs a command in this process and checks its exit code; stdout is bytes and stderr text."""

    def run(*arguments, stdin=b"", code=0, cwd="."):
        words = list(map(str, arguments))
        with chdir(cwd), patch("sys.argv", ["fourdct", *words]):
            ran = CliRunner().invoke(cli, words, stdin, catch_exceptions=False, prog_name="fourdct")
        _reset_logging()
        return _checked(CompletedProcess(words, ran.exit_code, ran.stdout_bytes, ran.stderr), code)

    return run


@pytest.fixture(scope="session")
def fourdct_process():
    """As `fourdct`, in a new process: for pipes, signals, limits, threads and the environment."""

    def run(*arguments, stdin=b"", code=0, **options):
        command = [sys.executable, "-m", "fourdct", *map(str, arguments)]
        options.setdefault("env", os.environ | {"NUMBA_NUM_THREADS": "1"})
        done = subprocess.run(command, input=stdin, capture_output=True, check=False, **options)
        done.stderr = done.stderr.decode()
        return _checked(done, code)

    return run


def _checked(done, code):
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    assert "unexpected" not in done.stderr
    return done
