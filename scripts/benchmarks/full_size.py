"""Time and memory of the main job, its report and its planning outputs, on a full-size scan.

That is the phantom on 512 x 512 x 150 voxels of ten phases, as DICOM. It is kept in FOLDER, if one
is given, for the next run. motion_model.py has the peer, on a smaller scan.
"""

import json
import tempfile
from pathlib import Path

import click
import numpy as np

from fourdct import Image, write
from fourdct.io import read_grid
from fourdct.metrics.masks import ball_mask
from scripts.benchmarks.measure import FOURDCT, measured

FULL_SIZE = ("--size", "512,512,150", "--spacing", "0.9766,0.9766,2.5")
TARGET_RADIUS_MM = 10


def run(output: Path, *commands: list[str | Path]) -> None:
    figures = measured(*([*FOURDCT, *command, "-q"] for command in commands))
    size = {"megabytes": round(output.stat().st_size / 1e6, 1)} if output.is_file() else {}
    print(json.dumps({"output": output.name, **figures, **size}), flush=True)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path), required=False)
def main(folder: Path | None) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        work = folder or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        phantom, motion, clean = work / "phantom", work / "motion.npz", work / "clean"
        if not phantom.exists():
            run(phantom, ["simulate", *FULL_SIZE, "--moments", "4", "-o", f"{phantom}/"])
        scan = phantom / "sorted"
        run(
            clean, ["fit-motion-model", scan, "-o", motion], ["mc-recon", motion, "-o", f"{clean}/"]
        )

        x, y, z = np.loadtxt(phantom / "tumour.csv", delimiter=",", skiprows=1).mean(axis=0)[1:]
        shown = f"--before={scan}", f"--motion={motion}", f"--signal={phantom}/trace.csv"
        for name in ("report.html", "report.png", "report.gif"):
            run(work / name, ["report", clean, *shown, f"--point={x},{y},{z}", "-o", work / name])

        grid, mask = read_grid(scan), work / "gtv.mha"
        write(
            Image(ball_mask(grid, (x, y, z), TARGET_RADIUS_MM)[None].astype(np.int16), grid), mask
        )
        drawn = "--structure", str(mask), "--drawn-on", "mid-position", "--percentile", "95"
        itv, field = work / "itv", work / "field.mha"
        run(itv, ["itv", motion, *drawn, "--ct", clean, "--phases", "-o", f"{itv}/"])
        run(field, ["field", motion, "--fixed", "50%", "--moving", "0%", "-o", field])


if __name__ == "__main__":
    main()
