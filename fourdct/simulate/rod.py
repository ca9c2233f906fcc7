"""A rigid QA phantom: a still plastic body, through which a rod with a ball slides along z."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fourdct.data import Grid, Signal
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.simulate.canvas import Canvas
from fourdct.simulate.motion import Points
from fourdct.simulate.outline import BACK_Y
from fourdct.simulate.phantom import Body
from fourdct.simulate.tissues import CORTEX, LUNG

BALL_CENTRE = (-70.0, 10.0, 0.0)
"""At the middle of its travel."""
ROD_RADIUS, HALF_LENGTH = 32.0, 90.0
PLASTIC, CEDAR, BALL = 10.0, -700.0, 50.0


@dataclass(frozen=True)
class RodMotion:
    """The rod moves towards the feet by `travel` mm as `drive` goes from 0 to 1."""

    drive: Signal
    travel: float

    @property
    def fastest(self) -> float:
        return self.travel * np.abs(np.gradient(self.drive.values, self.drive.times)).max()

    def wall(self, points: Points, times: np.ndarray) -> Points:
        x, y, z, _ = np.broadcast_arrays(*points, times)
        return x, y, z

    def organs(self, points: Points, times: np.ndarray) -> Points:
        x, y, z = self.wall(points, times)
        return x, y, z + self._descent(times).astype(z.dtype)

    def locate(self, at_rest: Triple, times: np.ndarray) -> np.ndarray:
        return at_rest - np.outer(self._descent(times), (0, 0, 1))

    def _descent(self, times: np.ndarray) -> np.ndarray:
        return self.travel * (self.drive.at(times) - 0.5)


def rod_phantom(diameter: float) -> Body:
    return Body(_paint_body, partial(_paint_rod, diameter), BALL_CENTRE, _bore)


def _oval(x: np.ndarray, y: np.ndarray, width: float, depth: float) -> np.ndarray:
    return (np.hypot(x / width, y / depth) - 1) * min(width, depth)


def _bore(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.hypot(x - BALL_CENTRE[0], y - BALL_CENTRE[1]) - ROD_RADIUS + np.zeros_like(z)


def _paint_body(grid: Grid, texture: np.ndarray) -> Canvas:
    canvas = Canvas.blank(grid, AIR_HU)
    x, y, z = canvas.points
    for shape, value in (
        (np.maximum(_oval(x, y - 20, 150, 105), y - BACK_Y), PLASTIC),
        (_oval(x + 70, y - 12, 54, 66), LUNG),
        (_oval(x - 76, y - 22, 42, 52), LUNG),
        (_oval(x - 4, y - 76, 17, 17), CORTEX),
    ):
        canvas.fill(np.maximum(shape, np.abs(z) - HALF_LENGTH), value)
    canvas.blob((28, -46, 24), (7, 7, 7), CORTEX)  # A bead tells the head from the feet.
    return canvas


def _paint_rod(
    diameter: float, grid: Grid, texture: np.ndarray, random: np.random.Generator
) -> tuple[Canvas, np.ndarray]:
    canvas = Canvas(grid, CEDAR + 10 * texture)
    canvas.fill(HALF_LENGTH + 40 - np.abs(canvas.points[2]), AIR_HU)
    canvas.blob(BALL_CENTRE, (diameter / 2,) * 3, BALL)
    return canvas, np.zeros_like(texture)
