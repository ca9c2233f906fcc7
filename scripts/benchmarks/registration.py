"""One 512 x 512 slice of a known deformation: error and time, beside SimpleITK.

Usage: python -m scripts.benchmarks.registration THORAX, a CT volume of about 1 mm voxels.

The peer fits B-splines of 24 mm to the same slice by L-BFGS-B. It has no slice-to-volume method,
so it is given four copies of the slice across its thickness. It takes over a minute, wherever the
slice is, so it is timed once.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import SimpleITK as sitk

from fourdct import Grid, Image, SliceScan, read, register_2d3d
from scripts.experiments.known_deformation import KnownBreath, slice_grid
from scripts.tables import markdown_table

HEIGHTS, PHASES, NOISE_HU = (0.15, 0.35, 0.6, 0.85), np.arange(10) / 10, 12.0
HEADINGS = (
    "Up the lung", "Method", "Mean error, mm", "Worst frame", "Alone, s", "Of the peer's",
    "In a series of ten, s",
)  # fmt: skip


def as_itk(voxels: np.ndarray, grid: Grid) -> sitk.Image:
    image = sitk.GetImageFromArray(voxels.astype(np.float32))
    image.SetSpacing(grid.spacing)
    image.SetOrigin(grid.origin)
    return image


def peer(scan: SliceScan, volume: Image) -> None:
    fixed = as_itk(scan.pixels.repeat(4, axis=0), scan.grid.resized((*scan.grid.size[:2], 4)))
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMeanSquares()
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(0.1, 1)
    method.SetOptimizerAsLBFGSB(numberOfIterations=30)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetInitialTransform(sitk.BSplineTransformInitializer(fixed, [16, 16, 1]))
    method.Execute(fixed, as_itk(volume.voxels[0], volume.grid))


def seconds(work: Callable[[], object], runs: int = 3) -> float:
    """The median, so that loading the kernels does not count."""
    ends = [time.perf_counter()]
    for _ in range(runs):
        work()
        ends.append(time.perf_counter())
    return float(np.median(np.diff(ends)))


def main(path: str) -> None:
    volume = read(path)
    assert isinstance(volume, Image)
    known, phases, theirs = KnownBreath(volume), PHASES.tolist(), 0.0
    rows = []
    for height in HEIGHTS:
        grid = slice_grid(volume.grid, known.z_at(height))
        one, series = (known.scan(grid, at, noise=NOISE_HU) for at in ([0.5], phases))
        theirs = theirs or seconds(partial(peer, one, volume), 1)
        for method in ("quadratic", "refined"):
            register = partial(register_2d3d, reference=volume, method=method)
            alone, together = (seconds(partial(register, scan)) for scan in (one, series))
            errors, _ = known.errors(register(series), phases)
            figures = errors.mean(), errors.max(), alone, alone / theirs, together / len(phases)
            cells = map(format, figures, (".2f", ".2f", ".2f", ".3f", ".2f"))
            rows.append([f"{height:.0%}", method, *cells])
    print(markdown_table(HEADINGS, rows), end="")


if __name__ == "__main__":
    main(*sys.argv[1:])
