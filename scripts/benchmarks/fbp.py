"""The helical backprojectors beside a plain numba loop, on the same filtered views in one run.

A voxel update is one view's share in one voxel that it sees. The run fails if an image is not the
plain loop's, since its time would then mean nothing.
"""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numba
import numpy as np

from fourdct.data import Deformation, Grid, fan_geometry
from fourdct.motion.spline import control_grid_over
from fourdct.motion.ungated.moving_views import backproject_moving
from fourdct.motion.ungated.settings import ReconstructionSettings
from fourdct.recon.fan_beam.fbp import parallel_views
from fourdct.recon.fan_beam.planes import PlaneProjector
from fourdct.simulate.solids import scan_solids
from scripts.benchmarks.fdk import PHANTOM, WATER
from scripts.tables import markdown_table

F32 = np.float32
SCANS = {"pitch 1": (1.0, 64, 0.625, 1000), "pitch 0.1": (0.1, 16, 1.5, 500)}
"""The pitch, the rows, their height at the axis, and the views in a turn."""
COLUMNS, COLUMN_MM, MAGNIFICATION = 480, 1.75, 1085.6 / 595
MOST_DIFFERENCE_HU = 3.0
HEADINGS = "Scan", "Run", "Seconds", "RMS from plain, HU", "10^9 updates a second", "Times plain"


@numba.njit(parallel=True, fastmath=True)
def plain_loop(
    ring: np.ndarray,
    table: np.ndarray,
    sides: np.ndarray,
    heights: np.ndarray,
    beam: Any,
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    out: np.ndarray,
) -> int:
    """Stierstorfer et al. 2004 into (y, x, z), from views as (channel, row), with z innermost.

    It gives the number of updates.
    """
    updates, channels, top = 0, ring.shape[1], F32(ring.shape[2] - 3)
    distance, climb, spacing, bottom, row_height, middle, half, _ = beam
    centre, per_half, one, step = F32(middle), F32(1 / half), F32(1), zs[1] - zs[0]
    for j in numba.prange(len(ys)):
        values, weights = np.zeros(len(zs), F32), np.zeros(len(zs), F32)
        for direction in range(len(table)):
            angle = np.pi * direction / len(table)
            cos, sin = np.cos(angle), np.sin(angle)
            for i in range(len(xs)):
                p, s = xs[i] * cos + ys[j] * sin, ys[j] * cos - xs[i] * sin
                channel = p / spacing + (channels - 1) / 2
                c, u = int(channel), F32(channel - int(channel))
                fan, middle_length = np.arcsin(p / distance), np.sqrt(distance**2 - p**2)
                values[:], weights[:] = 0, 0
                for view in table[direction]:
                    if view < 0:
                        break
                    rise = zs[0] - heights[view] - sides[view] * climb * fan
                    scale = distance / (middle_length + sides[view] * s) / row_height
                    first, slope = F32(rise * scale - bottom / row_height), F32(step * scale)
                    low = max(int(np.ceil((middle - half - first) / slope)), 0)
                    high = min(int(np.floor((middle + half - first) / slope)) + 1, len(zs))
                    updates += max(high - low, 0)
                    left, right = ring[view % len(ring), c], ring[view % len(ring), c + 1]
                    for k in range(low, high):
                        row = first + slope * F32(k)
                        edge = min((one - abs(row - centre) * per_half) * F32(2.5), one)
                        w = edge * edge * (F32(3) - F32(2) * edge)
                        row = min(max(row, F32(0)), top) + one
                        r = np.uint32(row)
                        above = r + np.uint32(1)
                        a = left[r] + u * (right[r] - left[r])
                        b = left[above] + u * (right[above] - left[above])
                        values[k] += w * (a + (row - F32(r)) * (b - a))
                        weights[k] += w
                for k in range(len(zs)):
                    out[j, i, k] += values[k] / max(weights[k], F32(1e-30))
    return updates


def timed(work: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        image = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), image


def compare(scanner: tuple[float, int, float, int], grid: Grid, repeats: int) -> dict[str, Any]:
    pitch, rows, row_mm, turn = scanner
    end = grid.centres(2)[-1] + 0.7 * rows * row_mm
    heights = np.arange(-end, end, pitch * rows * row_mm / turn)
    angles, pixel = np.arange(len(heights)) * 360 / turn, (COLUMN_MM, row_mm * MAGNIFICATION)
    geometry = fan_geometry(angles, heights, (COLUMNS, rows), pixel, offset=COLUMN_MM / 4)
    views, _ = parallel_views(scan_solids(PHANTOM, geometry, water=WATER), grid)
    xs, ys, zs = (grid.centres(axis) for axis in range(3))
    held = views.seeing(zs[0], zs[-1])
    ring = views.stream(len(held))
    ring.cover(held[0], held[-1] + 1)
    projector, control_grid = PlaneProjector(views, grid), control_grid_over(grid, (12, 12, 12))
    fields = np.zeros((2, 3, *control_grid.shape), np.float32)
    still = Deformation(np.zeros((1, 2)), fields, np.zeros((2, control_grid.size[2])), control_grid)
    updates, by_channel = [], np.ascontiguousarray(ring.items.swapaxes(1, 2))

    def plain(lines: np.ndarray = ys) -> np.ndarray:
        out, table = np.zeros((len(lines), len(xs), len(zs)), F32), views.by_direction(held)
        arguments = table, views.sides, views.heights, tuple(map(float, views.beam)), xs, lines, zs
        updates.append(plain_loop(by_channel, *arguments, out))
        return np.moveaxis(out, 2, 0)

    runs = {"fourdct": lambda: projector.backproject(ring.items, held, zs)}
    if pitch > 0.5:
        runs["fourdct, through motion"] = lambda: backproject_moving(
            views, ring.items, held, grid, still, ReconstructionSettings()
        )
    plain(ys[:1])
    base, reference = timed(plain, 1)
    results = {"plain numba": {"seconds": base, "difference_hu": 0.0}}
    for name, run in runs.items():
        run()
        seconds, image = timed(run, repeats)
        difference = 1000 * float(np.sqrt(np.mean((image - reference) ** 2))) / WATER
        if not difference <= MOST_DIFFERENCE_HU:
            raise click.ClickException(f"{name} is {difference:.1f} HU from the plain loop")
        results[name] = {"seconds": seconds, "difference_hu": difference}
    for figures in results.values():
        figures["gups"] = updates[-1] / figures["seconds"] / 1e9
        figures["times_plain"] = base / figures["seconds"]
    return results


@click.command(help=__doc__)
@click.option("--pixels", default=300, show_default=True, help="Of 1 mm, along each side.")
@click.option("--repeats", default=3, show_default=True, help="The median counts.")
@click.option("--json", "record", type=click.Path(path_type=Path), help="Also write figures here.")
def main(pixels: int, repeats: int, record: Path | None) -> None:
    grid = Grid((1, 1, 1), (1, 1, 1), (0, 0, 0)).resized((pixels, pixels, 32), (1, 1, 1.5))
    results = {name: compare(scanner, grid, repeats) for name, scanner in SCANS.items()}
    if record:
        record.write_text(json.dumps(results, indent=2) + "\n")
    click.echo(f"Helical backprojection into {grid}\n")
    rows = (
        [scan, name, *(f"{value:.2f}" for value in figures.values())]
        for scan, runs in results.items()
        for name, figures in runs.items()
    )
    click.echo(markdown_table(HEADINGS, rows), nl=False)


if __name__ == "__main__":
    main()
