"""Time, memory and size of the report of a full-size scan, with its image before.

A coarse phantom is scanned and cleaned, and both images are enlarged to 512 x 512 x 150 voxels of
ten phases. They get white noise, which is what fills a page, and are read as DICOM. The inputs are
kept in FOLDER, if one is given, for the next run.
"""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from measure import FOURDCT, measured

from fourdct.data import Image, SliceTags
from fourdct.io import read_as, write
from fourdct.resampling import resample

FULL_SIZE = (512, 512, 150)
COARSE_GRID = ("--size", "128,128,75", "--spacing", "3.90625,3.90625,5")
NOISE_HU = 20


def enlarge(source: Path, target: Path, seed: int) -> None:
    image, random = read_as(source, Image), np.random.default_rng(seed)
    image = resample(image, image.grid.resized(FULL_SIZE))
    for volume in image.voxels:
        volume += np.rint(NOISE_HU * random.standard_normal(volume.shape, "f4")).astype(np.int16)
    write(replace(image, tags=SliceTags()), f"{target}/")


def prepare(work: Path) -> None:
    phantom, motion, clean = work / "phantom", work / "motion.npz", work / "clean.npz"
    measured(
        [*FOURDCT, "simulate", "-q", "--moments", "1", *COARSE_GRID, "-o", f"{phantom}/"],
        [*FOURDCT, "fit-motion-model", phantom / "cine", "-q", "-o", motion],
        [*FOURDCT, "mc-recon", motion, "-q", "-o", clean],
    )
    enlarge(phantom / "sorted", work / "before", seed=0)
    enlarge(clean, work / "after", seed=1)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path), required=False)
def main(folder: Path | None) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        work = folder or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        if not (work / "after").exists():
            prepare(work)
        tumour = np.loadtxt(work / "phantom/tumour.csv", delimiter=",", skiprows=1)[1:]
        command = [
            *(*FOURDCT, "report", f"{work}/after", "-q", f"--before={work}/before"),
            *(f"--motion={work}/motion.npz", f"--signal={work}/phantom/trace.csv"),
            f"--point={','.join(map(str, tumour))}",
        ]
        for name in ("report.html", "report.png", "report.gif"):
            run = measured([*command, "-o", work / name])
            megabytes = round((work / name).stat().st_size / 1e6, 2)
            print(json.dumps({"output": name, **run, "megabytes": megabytes}), flush=True)


if __name__ == "__main__":
    main()
