"""Builds the wheel, and checks that it holds the whole package and runs outside the checkout.

It borrows this environment's libraries, and any kernels that the checkout has compiled.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PIP = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"
IMPORT_ALL = """
import importlib, pkgutil, sys, fourdct
for module in pkgutil.walk_packages(fourdct.__path__, "fourdct."):
    if module.name != "fourdct.__main__":
        path = importlib.import_module(module.name).__file__
        assert path.startswith(sys.argv[1]), f"{path} is not the wheel's"
"""
MAIN_JOB = """
"$0" simulate -q --spacing 8 --size 45,33,8 --slab 4 --moments 1 -o phantom/
"$0" fit-motion-model -q phantom/sorted/ | "$0" mc-recon -q - -o clean/
test -d clean/90
"""


def build(work: Path) -> Path:
    """From a copy, since what earlier builds left in the checkout would hide a missing file."""
    source = work / "source"
    unwanted = shutil.ignore_patterns("__pycache__", ".*")
    shutil.copytree(ROOT / "fourdct", source / "fourdct", ignore=unwanted)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", work, source], check=True)
    (wheel,) = work.glob("*.whl")
    return wheel


def check_contents(wheel: Path, package: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        held = set(archive.namelist())
    wanted = {p.relative_to(package.parent).as_posix() for p in package.rglob("*") if p.is_file()}
    if missing := sorted(wanted - held):
        sys.exit(f"the wheel lacks {', '.join(missing)}; see package-data in pyproject.toml")
    if not any(name.endswith("/LICENSE") for name in held):
        sys.exit("the wheel lacks the licence")


def check_runs(wheel: Path, work: Path) -> None:
    site = work / "site"
    install = "install", "--no-deps", "--no-index", "--no-compile", "--root-user-action=ignore"
    subprocess.run([*PIP, *install, "--target", site, wheel], check=True)
    for compiled in ROOT.glob("fourdct/kernels/**/*.nbc"):
        copy = site / compiled.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(compiled, copy)
    commands: list[list[str | Path]] = [
        [sys.executable, "-c", IMPORT_ALL, site],
        ["bash", "-euo", "pipefail", "-c", MAIN_JOB, site / "bin/fourdct"],
    ]
    for command in commands:
        subprocess.run(command, cwd=work, env=os.environ | {"PYTHONPATH": str(site)}, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        wheel = build(work)
        check_contents(wheel, work / "source/fourdct")
        check_runs(wheel, work)
        print(f"{wheel.name} is whole, and runs")


if __name__ == "__main__":
    main()
