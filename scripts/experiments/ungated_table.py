"""Scores the images in FOLDER, beside Kim et al. 2021.

Each moving scan is set against the FBP of its still twin, which has the same noise. Entropy and
positivity are means over regions of single slices, as in the paper. The RMSE is over them all.
"""

import itertools
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np

from fourdct import mc_recon
from fourdct.data import Grid, Image, Motion, ProjectionScan
from fourdct.data.image import AIR_HU
from fourdct.io import read_as
from fourdct.metrics.histogram import entropy_and_positivity
from fourdct.metrics.masks import lung_mask
from fourdct.recon.fan_beam.fbp import parallel_views
from fourdct.recon.fan_beam.planes import reconstruct_planes
from scripts.experiments import ungated_foam, ungated_heart
from scripts.tables import markdown_table, write_result

IMAGES = {
    "still-fbp": "Still, FBP",
    "still-corrected": "Still, corrected",
    "scan-fbp": "Moving, FBP",
    "scan-corrected": "Moving, corrected",
}
OTHERS = {
    "scan-true": "Moving, corrected by the true motion",
    "still-half": "Still, half-turn FBP",
    "scan-half": "Moving, half-turn FBP",
}
PAPER_FOAM = {
    "3.6": {"scan-fbp": (6.019, 200.1), "scan-corrected": (5.878, 172.9)},
    "7.1": {"scan-fbp": (6.117, 281.6), "scan-corrected": (5.859, 167.3)},
    "10.7": {"scan-fbp": (6.437, 366.4), "scan-corrected": (5.863, 169.9)},
}
PAPER_STILL = {"still-fbp": (5.866, 170.2), "still-corrected": (5.866, 169.2)}
PAPER_HEART = {
    "12 worst regions": {"scan-fbp": (6.0885, 738.3), "scan-corrected": (5.9580, 476.1)},
    "still regions": {"scan-fbp": (5.6808, 418.0), "scan-corrected": (5.6748, 409.8)},
}
"""Entropy and normalised positivity, from its results and table 2."""
SQUARE_MM, SLICE_STEP = 25.0, 3
MOVING_MM, STILL_MM = 1.0, 0.3
PARENCHYMA_HU = -750

Region = tuple[Any, ...]
"""Indexes a volume."""
Rows = dict[str, dict[str, float]]


def compared(measures: dict[str, tuple[float, float]]) -> Rows:
    rows = {
        image: {"positivity": positivity, "entropy": entropy}
        for image, (entropy, positivity) in measures.items()
    }
    if still := dict(rows.get("still-fbp", {})):
        for row, name in itertools.product(rows.values(), still):
            row[f"{name}_error_percent"] = 100 * (row[name] / still[name] - 1)
    return rows


def scored(volumes: dict[str, np.ndarray], regions: list[Region]) -> Rows:
    means = {
        image: tuple(np.mean([entropy_and_positivity(volume[at]) for at in regions], axis=0))
        for image, volume in volumes.items()
    }
    rows = compared(means)
    for image, volume in volumes.items():
        errors = np.concatenate([volume[at] - volumes["still-fbp"][at] for at in regions])
        rows[image]["rmse_hu"] = float(np.sqrt(np.mean(errors**2)))
    return rows


def volumes_in(folder: Path, still: Path | None = None) -> dict[str, np.ndarray]:
    """The twin's images are those of the scan in the folder `still`, if that is given."""
    paths = {image: folder / f"{image}.mha" for image in IMAGES}
    if still:
        paths |= {f"still-{n}": still / f"scan-{n}.mha" for n in ("fbp", "corrected")}
    return {name: read_as(path, Image).voxels[0].astype(float) for name, path in paths.items()}


def foam(folder: Path, travel: str) -> Rows:
    grid, half = ungated_foam.GRID, ungated_foam.REGION_MM / 2
    x, y = grid.centres(0), grid.centres(1)[:, None]
    squares = [(abs(x - a) < half) & (abs(y - b) < half) for a, b in ungated_foam.REGIONS]
    regions = [(k, np.any(squares, axis=0)) for k in range(grid.size[2])]
    own, still = folder / f"foam-{travel}", folder / "foam-0"
    volumes = volumes_in(own, still)
    for name, case in (("scan", own), ("still", still)):
        volumes[f"{name}-half"] = half_turn_fbp(case / "phantom/scan", grid)
    volumes["scan-true"] = with_true_motion(own, float(travel), grid)
    return scored(volumes, regions)


def with_true_motion(folder: Path, travel: float, grid: Grid) -> np.ndarray:
    """The best that any estimate of the motion could give."""
    motion, turns = read_as(folder / "scan.npz", Motion), np.linspace(-0.5, 0.5, 21)
    parabola = np.linalg.lstsq(np.c_[turns, turns**2], ungated_foam.shift(turns, travel))[0]
    fields = np.zeros_like(motion.deformation.fields) + np.float32(parabola[..., None, None, None])
    motion = replace(motion, deformation=replace(motion.deformation, fields=fields))
    scan = read_as(folder / "phantom/scan", ProjectionScan)
    return mc_recon(motion, scan, grid=grid).voxels[0].astype(float)


@cache
def half_turn_fbp(folder: Path, grid: Grid) -> np.ndarray:
    """The paper's kind of FBP, in HU. It has more noise, and shades where a whole turn blurs."""
    views, _ = parallel_views(read_as(folder, ProjectionScan), grid)
    helix, zs = views.helix, grid.centres(2)
    count = len(helix.heights)
    if helix.feed:
        from_middle = (helix.heights - zs[:, None]) / helix.feed
    else:
        from_middle = np.tile(np.arange(count) - (count - 1) / 2, (len(zs), 1))
    gates = 1.0 * (abs(from_middle) <= helix.views_per_turn / 4)
    return AIR_HU * (1 - reconstruct_planes(views, grid, zs, gates) / views.water)


def heart(folder: Path) -> dict[str, Rows]:
    """The paper's regions were chosen by eye, for their artifacts in FBP.

    Here they are those that FBP shades darkest. The corrected images have no part in the choice.
    """
    volumes, grid = volumes_in(folder), ungated_heart.GRID
    still, travel = volumes["still-fbp"], ungated_heart.travel(grid)
    lungs, side = lung_mask(still, grid), round(SQUARE_MM / grid.spacing[0])
    parenchyma = lungs & (still < PARENCHYMA_HU)
    squares = []
    for k, j, i in itertools.product(*map(range, (0, 0, 0), grid.shape, (SLICE_STEP, side, side))):
        rows, columns = np.nonzero(lungs[k, j : j + side, i : i + side])
        if parenchyma[at := (k, rows + j, columns + i)].sum() > side**2 / 2:
            squares.append(at)
    moving = [at for at in squares if travel[at].mean() > MOVING_MM]
    for scan in ("still", "scan"):
        volumes[f"{scan}-half"] = half_turn_fbp(folder / "phantom" / scan, grid)

    def worst(fbp: str) -> list[Region]:
        shading = np.minimum(volumes[f"scan-{fbp}"] - volumes[f"still-{fbp}"], 0) ** 2 * parenchyma
        return sorted(moving, key=lambda at: -shading[at].mean())[:12]

    chosen = {
        "12 worst regions": worst("fbp"),
        "12 worst in half a turn": worst("half"),
        "all moving regions": moving,
        "still regions": [at for at in squares if travel[at].mean() < STILL_MM],
    }
    return {name: scored(volumes, regions) for name, regions in chosen.items()}


def breathing(folder: Path) -> Rows:
    volumes, grid = volumes_in(folder), read_as(folder / "still-fbp.mha", Image).grid
    return scored(volumes, [(lung_mask(volumes["still-fbp"], grid),)])


def markdown(result: dict[str, Any]) -> str:
    titles = {
        "foam": "Foam, {} mm a turn",
        "paper_foam": "Paper's foam, {} mm a turn",
        "heart": "Breath-hold, {}",
        "paper_heart": "Paper's patients, {}",
        "breathing": "Free breathing, {}",
    }
    forms = {
        "positivity": "{:.1f}",
        "positivity_error_percent": "{:+.1f}%",
        "entropy": "{:.3f}",
        "entropy_error_percent": "{:+.1f}%",
        "rmse_hu": "{:.1f}",
    }
    lines = [
        [title.format(case), (IMAGES | OTHERS)[image]]
        + [form.format(row[name]) if name in row else "" for name, form in forms.items()]
        for part, title in titles.items()
        for case, rows in result[part].items()
        for image, row in rows.items()
    ]
    headings = "Positivity", "From still", "Entropy", "From still", "RMSE from still, HU"
    return markdown_table(["Case", "Image", *headings], lines)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    result = {
        "foam": {travel: foam(folder, travel) for travel in PAPER_FOAM},
        "paper_foam": {travel: compared(PAPER_STILL | rows) for travel, rows in PAPER_FOAM.items()},
        "heart": heart(folder / "heart"),
        "paper_heart": {regions: compared(rows) for regions, rows in PAPER_HEART.items()},
        "breathing": {"the lungs": breathing(folder / "breathing")},
    }
    write_result(result, markdown, folder)


if __name__ == "__main__":
    main()
