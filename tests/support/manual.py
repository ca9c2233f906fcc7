"""The manual's examples, and a small clinic's files under the names that they use."""

import os
import re
import shlex
import shutil
from contextlib import chdir
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import SimpleITK as sitk
from planning_cases import ball_contours, places_of, save_dose, save_structure_set
from projection_files import truebeam
from pydicom import dcmread

from fourdct import Grid, Image, Signal, read, simulate_scan, write
from fourdct.cli.main import fourdct
from fourdct.metrics.masks import ball_mask

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLICES = Grid((60, 44, 4), (6, 6, 10), (-177, -129, -48))
FLUORO = Grid((90, 66, 3), (4, 4, 5), (-178, -130, -30))
"""Finer, since only the tumour's surroundings are registered."""
HELD = Grid((96, 72, 36), (3.8, 3.8, 3), (-180, -135, -90))
COARSE = Grid((45, 33, 10), (8, 8, 8), (-176, -128, -66))
MAIN_JOB = "fourdct fit-motion-model 4dct/ | tee motion.npz | fourdct mc-recon - -o clean/"
WRITING = {"-o", "--report", "tee"}
SLOW = {"fit-motion-model", "register-2d3d", "bin-reference", "sort-projections"}


def blocks(page, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", page.read_text(), re.S)


def examples(page):
    """Each block's command lines. Those of a block may need each other's results."""
    found = (re.findall(r"^ *(fourdct .*)", block, re.M) for block in blocks(page, "sh|text"))
    return [lines for lines in found if lines]


def is_batch(line):
    """A batch starts real commands, so only its options are checked here; test_batch.py runs it."""
    return line.startswith("fourdct batch ")


def stages(line):
    return [shlex.split(stage, comments=True) for stage in line.split(" | ")]


class Clinic:
    def __init__(self, folder):
        self.folder, self._results, self._done = folder, {}, set()
        with chdir(folder):
            _make_scans()
            self.run(MAIN_JOB)
            _make_drawings()

    def lay_out(self, words):
        """Links what a command reads into the working directory, and frees what it writes."""
        for before, word in pairwise(["", *words]):
            here = Path(word.split("/")[0])
            if Path.cwd() == self.folder or word.startswith("-"):
                continue
            if before in WRITING:
                if here.is_symlink():
                    here.unlink()
            elif not here.exists() and (self.folder / here).exists():
                here.symlink_to(self.folder / here)

    def run_block(self, lines):
        """An example that stands twice runs once, unless a later line names what it writes."""
        for number, line in enumerate(lines):
            commands = stages(line)
            if is_batch(line):
                fourdct.get_command(None, "batch").make_context("batch", commands[0][2:])
                continue
            written = {
                after for words in commands for word, after in pairwise(words) if word in WRITING
            }
            later = " ".join(lines[number + 1 :])
            if str(commands) not in self._done or any(name in later for name in written):
                self.run(line)
            self._done.add(str(commands))

    def run(self, line):
        """As a shell would, but in this process: starting each command would take minutes."""
        piped = None
        for number, words in enumerate(stages(line)):
            self.lay_out(words)
            if words[0] == "tee":
                shutil.copy(piped, words[1])
                continue
            assert words[0] == "fourdct"
            arguments, target = words[1:], None
            if "-o" in arguments:
                target = arguments[arguments.index("-o") + 1]
            if words[1] in SLOW and not number and "--report" not in words:
                piped = self._result(arguments[: arguments.index("-o") if target else None])
                if target:
                    write(read(piped), target)
                continue
            _call(arguments, piped)
            assert target is None or Path(target).exists()

    def _result(self, arguments):
        """Many examples start alike, and their inputs are the clinic's."""
        key = tuple(arguments)
        if key not in self._results:
            self._results[key] = self.folder / f"result-{len(self._results)}.npz"
            _call([*arguments, "-o", str(self._results[key])])
        return self._results[key]


def _call(arguments, piped=None):
    with open(piped or os.devnull) as stream, patch("sys.stdin", stream):
        assert not fourdct.main(arguments, standalone_mode=False)


def _make_scans():
    times = np.arange(0, 150, 0.04)
    values = (1 + 0.2 * np.sin(times / 3)) * np.cos(np.pi * times / 4) ** 4
    trace = Signal(times, values)
    write(trace, "trace.csv")
    rows = (f"{-v:.4f},0,{1000 * t:.0f},0,1," for t, v in zip(times, values, strict=True))
    layout = "Data_layout=amplitude,phase,timestamp,validflag,ttlin,mark"
    header = "[Header]", layout, "Samples_per_second=25", "Scale_factor=10.0", "[Data]"
    Path("rpm.vxp").write_text("\n".join([*header, *rows, ""]))

    case = simulate_scan(grid=SLICES, slab=2, frames=10, moments=1, trace=trace)
    write(case.sorted, "4dct/")
    write(case.cine, "cine/")
    write(simulate_scan(grid=FLUORO, slab=3, frames=10, moments=1, trace=trace).cine, "fluoro/")
    hold = Image(case.phantom.volume(HELD, 2.0)[None], HELD)
    for name in ("hold.mha", "hold/", "gated.mha", "clean.mha", "truth.mha"):
        write(hold, name)
    centre = case.phantom.tumour_centres(np.array([2.0]))[0]
    write(Image(ball_mask(HELD, centre, 8)[None].astype(np.int16), HELD), "gtv.mha")
    Path("markers.csv").write_text("name,x,y,z\ntumour,-85,10,-30\n")
    Path("moments.csv").write_text("phase,z\n0,-30\n50,-30\n")

    quick = {"grid": COARSE, "trace": trace}
    orbit = {"views": 90, "duration": 18, "detector": (32, 10)}
    linac = simulate_scan("cbct", moments=1, **orbit, **quick).scan
    write(linac, "cbct/")
    counts = np.rint(139_000 * np.exp(-read("cbct").views(np.arange(90))))
    truebeam(Path("truebeam"), counts, linac.geometry.angles)
    np.savetxt("phases.txt", linac.times / 4 % 1)
    _write_rtk_fields("dvf.mha")
    fan = {"detector": (48, 4), "turn_views": 48, "collimation": 16}
    spiral = simulate_scan("spiral", moments=1, size=(45, 33, 3), spacing=(8, 8, 6), **fan, **quick)
    write(spiral.scan, "raw/")
    write(
        simulate_scan("ungated", size=(45, 33, 4), spacing=(8, 8, 8), **fan, **quick).scan,
        "ungated/",
    )


def _write_rtk_fields(path):
    """Four phases, each a shift of the whole patient."""
    shifts = [np.full((3, 3, 3, 3), mm, np.float32) for mm in np.arange(4) / 4]
    fields = sitk.JoinSeries([sitk.GetImageFromArray(shift, isVector=True) for shift in shifts])
    fields.SetOrigin((-130, -80, -130, 0))
    fields.SetSpacing((130, 80, 130, 1))
    sitk.WriteImage(fields, path)


def _make_drawings():
    image = dcmread(next(Path("clean/50").glob("*.dcm")))
    contours = {"GTV": ball_contours((-85, 10, -30), 8, SLICES.centres(2))}
    save_structure_set("gtv.dcm", contours, image.SeriesInstanceUID, image.FrameOfReferenceUID)
    near = Grid((12, 10, 8), (5, 5, 5), (-112, -12, -48))
    dose = 50 * np.exp(-(((places_of(near) - (-85, 10, -30)) / 15) ** 2).sum(axis=-1))
    save_dose("dose.dcm", dose, near, image.FrameOfReferenceUID)
