"""The three experiments of Xu et al. 2006 on fourdct's phantom, beside the paper's figures.

Usage: python -m scripts.experiments.slice_registration_table FOLDER
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fourdct import Grid, Image, SliceScan, mc_recon, register_2d3d, simulate_scan
from fourdct.metrics.masks import lung_mask
from fourdct.metrics.score import SLAB_BOUNDARY, artifact_score
from fourdct.simulate.breaths import USUAL_PERIOD_S
from fourdct.simulate.phantom import Phantom
from scripts.experiments.known_deformation import FRAME_S, KnownBreath, slice_grid
from scripts.tables import markdown_table, write_result

Figures = dict[str, Any]
METHODS = ("quadratic", "refined")
THORAX = Grid((300, 220, 240), (1.2, 1.2, 1.25), (-179.4, -131.4, -130))
LUNGS = Grid((240, 176, 90), (1.5, 1.5, 2), (-179.25, -131.25, -69))
PHASES = np.arange(10) / 10
NOISE_HU = 12.0
PAPER = {
    "unregistered": 148.55,
    "known_10": 71.26,
    "known_20": 74.41,
    "quadratic_10": 80.74,
    "quadratic_20": 81.07,
}


def noisy(voxels: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(voxels, NOISE_HU).astype(np.float32)


def extremes(phantom: Phantom) -> tuple[float, float]:
    """The times of an end-inhale and an end-exhale."""
    times = np.arange(1, 2, 0.01) * USUAL_PERIOD_S
    heights = phantom.tumour_centres(times)[:, 2]
    return times[heights.argmin()], times[heights.argmax()]


def known_deformation(reference: Image) -> Figures:
    """Figure 8."""
    known = KnownBreath(reference)
    scan = known.scan(slice_grid(reference.grid, known.z_at(0.35)), PHASES.tolist(), noise=NOISE_HU)
    figures = {}
    for method in METHODS:
        errors, moved = known.errors(register_2d3d(scan, reference, method=method), PHASES.tolist())
        figures[method] = {
            "worst_mean_error_mm": errors.max(),
            "percent_of_motion": 100 * errors[moved.argmax()] / moved.max(),
        }
    return figures


def resliced(phantom: Phantom, reference: Image) -> Figures:
    """Table 1: 6 mm slices of ten phases, and the residual in the lungs at end-inhale."""
    inhale = extremes(phantom)[0]
    truth = phantom.volume(LUNGS, inhale)
    lungs = lung_mask(truth, LUNGS)

    def residual(volume: np.ndarray) -> float:
        return float(np.abs(volume - truth)[lungs].mean())

    figures = {"unregistered": residual(phantom.volume(LUNGS, extremes(phantom)[1]))}
    for interval in (10, 20):
        grid = LUNGS.resized(spacing=(*LUNGS.spacing[:2], interval))
        count, slices = grid.size[2], []
        for z in grid.centres(2):
            thick = Grid((*grid.size[:2], 1), (*grid.spacing[:2], 6), (*grid.origin[:2], z))
            slices.append(
                phantom.slices(thick, np.zeros(10, int), inhale + USUAL_PERIOD_S * PHASES)
            )
        pixels = noisy(np.array(slices), interval)
        starts = np.random.default_rng(0).integers(10, size=count)
        rolled = np.concatenate(
            [np.roll(*pair, axis=0) for pair in zip(pixels, starts, strict=True)]
        )
        order = np.arange(10 * count)
        unsorted = SliceScan(rolled, grid, order // 10, FRAME_S * order + order // 10, 6.0)
        in_step = Image(pixels.swapaxes(0, 1), grid, tuple(100 * PHASES))
        runs: dict[str, tuple[Image | SliceScan, str]] = {
            "known": (in_step, "quadratic"),
            **{m: (unsorted, m) for m in METHODS},
        }
        for name, (scan, method) in runs.items():
            motion = register_2d3d(scan, reference, method=method, thickness=6)
            result = mc_recon(motion, scan, reference=reference, grid=LUNGS)
            figures[f"{name}_{interval}"] = residual(result.voxels[0])
    return figures


def irregular(reference: Image) -> Figures:
    """Figure 9, which the paper judges by eye: artifacts between couch positions."""
    grid = replace(LUNGS.resized(spacing=(1.5, 1.5, 4)), size=(240, 176, 40))
    case = simulate_scan(grid=grid, slab=4, moments=1)
    images = {"sorted": case.sorted}
    assert case.cine is not None
    for method in METHODS:
        motion = register_2d3d(case.cine, reference, method=method)
        images[method] = mc_recon(motion, case.cine, reference=reference, grid=grid)
    return {
        name: artifact_score(image).summary(SLAB_BOUNDARY)["mean"] for name, image in images.items()
    }


def table(result: Figures) -> str:
    known, residual, artifacts = (
        result[name] for name in ("known_deformation", "residual_hu", "slab_boundary")
    )
    lines = []

    def row(title: str, paper: str, values: list[float | None], form: str) -> None:
        cells = ["" if value is None else format(value, form) for value in values]
        lines.append([title, paper, *cells])

    row(
        "Known deformation: mean error in the worst frame, mm",
        "under 0.6",
        [known[m]["worst_mean_error_mm"] for m in METHODS],
        ".2f",
    )
    row(
        "At end-inhale, percent of the motion",
        "under 5",
        [known[m]["percent_of_motion"] for m in METHODS],
        ".1f",
    )
    row(
        "Residual in the lungs, unregistered, HU",
        f"{PAPER['unregistered']:.1f}",
        [residual["unregistered"]] * 2,
        ".1f",
    )
    for interval in (10, 20):
        given, found = f"known_{interval}", [residual[f"{m}_{interval}"] for m in METHODS]
        paper, title = PAPER[f"quadratic_{interval}"], f"Slices {interval} mm apart"
        row(f"{title}, phases given, HU", f"{PAPER[given]:.1f}", [residual[given], None], ".1f")
        row(f"{title}, phases found, HU", f"{paper:.1f}", found, ".1f")
        row(
            "Its fall",
            f"{1 - paper / PAPER['unregistered']:.0%}",
            [1 - v / residual["unregistered"] for v in found],
            ".0%",
        )
    row(
        f"Irregular breathing: `slab_boundary`, {artifacts['sorted']:.3f} if sorted",
        "smoother",
        [artifacts[m] for m in METHODS],
        ".3f",
    )
    return markdown_table(["Measure", "Paper", "`quadratic`", "`refined`"], lines)


def main(folder: str) -> None:
    phantom = simulate_scan(
        grid=replace(LUNGS, size=(8, 8, 8)), irregularity=0, slab=1, moments=1
    ).phantom
    reference = Image(noisy(phantom.volume(THORAX, extremes(phantom)[1]), 0)[None], THORAX)
    result = {
        "known_deformation": known_deformation(reference),
        "residual_hu": resliced(phantom, reference),
        "slab_boundary": irregular(reference),
        "paper_residual_hu": PAPER,
    }
    write_result(result, table, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
