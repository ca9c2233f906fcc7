"""Writes FOLDER/scan/, still/ and truth.mha: a breath-hold, as in Kim et al. 2021 (cases A to C).

Only the heart of fourdct's thorax moves, and the lung that it drags along. The scanner has 128 rows
of 0.625 mm, a pitch of 0.9 and a turn of 0.25 s. It passes the heart's middle in mid-systole.
"""

from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np

from fourdct import simulate_scan, write
from fourdct.data import Grid
from fourdct.data.grid import Triple
from fourdct.simulate.motion import Points, located
from fourdct.simulate.outline import HEART_CENTRE

GRID = Grid((272, 184, 40), (1.25, 1.25, 1.25), (-169.5, -116.5, -45))
HEART_MM = 62.0, 44.0, 50.0
WALL_MM, FADING = 4.0, 0.55
"""How far the heart's wall moves, and the share of its radius over which that falls by 1/e."""
BEAT_S, SYSTOLE_S = 0.8, 0.2


@dataclass(frozen=True)
class Heartbeat:
    """A `LayerMotion`. The heart contracts and twists, apex first, within still ribs."""

    mid_systole: float
    fastest: float = WALL_MM * np.pi / 2 / SYSTOLE_S

    def wall(self, points: Points, times: np.ndarray) -> Points:
        return points

    def organs(self, points: Points, times: np.ndarray) -> Points:
        x, y, z = ((p - c) / r for p, c, r in zip(points, HEART_CENTRE, HEART_MM, strict=True))
        out = np.sqrt(x**2 + y**2 + z**2)
        reach = np.exp(-np.logaddexp(0, 8 * (out - 1)) / 8 / FADING) / (1 + out**8) ** (1 / 8)
        since = (times - self.mid_systole + SYSTOLE_S / 2 + 0.02 * np.tanh(x - z)) % BEAT_S
        phase = np.interp(since, [0, SYSTOLE_S, 0.3, 0.6], [0, np.pi, np.pi, 2 * np.pi])
        inward = (1.2 * WALL_MM * reach * (1 - np.cos(phase)) / 2).astype(np.float32)
        moves = x - 0.3 * y, y + 0.3 * x, z
        a, b, c = (p + inward * move for p, move in zip(points, moves, strict=True))
        return a, b, c

    def locate(self, at_rest: Triple, times: np.ndarray) -> np.ndarray:
        return located(self, at_rest, times)


def travel(grid: Grid) -> np.ndarray:
    """(z, y, x): how far in mm the tissue moves over a beat."""
    x, y, z = (grid.centres(axis) for axis in range(3))
    points = x, y[:, None], z[:, None, None]
    moved = Heartbeat(0).organs(points, np.array(0.15))
    return np.sqrt(sum((a - b) ** 2 for a, b in zip(moved, points, strict=True)))


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path))
def main(folder: Path) -> None:
    simulation = simulate_scan(
        "ungated",
        grid=GRID,
        detector=(384, 128),
        collimation=80,
        pitch=0.9,
        turn_time=0.25,
        turn_views=600,
        seed=1,
    )
    passed = simulation.scanner.passes(np.array(HEART_CENTRE[2]))
    simulation.phantom.motion = Heartbeat(float(passed))
    folder.mkdir(exist_ok=True)
    write(simulation.scan, f"{folder}/scan/")
    write(simulation.still, f"{folder}/still/")
    write(simulation.truth, folder / "truth.mha")


if __name__ == "__main__":
    main()
