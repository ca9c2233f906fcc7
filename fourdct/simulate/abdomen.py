"""The thorax's patient further down: a liver with a faint lesion, kidneys and bowel.

Places are in the coordinates of `outline`.
"""

import numpy as np

from fourdct.data import Grid
from fourdct.data.image import AIR_HU
from fourdct.simulate.canvas import Canvas, tube_along
from fourdct.simulate.chest_wall import FIRST_RIB_Z, VERTEBRA_MM, paint_chest_wall, processes
from fourdct.simulate.motion import PhantomMotion, Points
from fourdct.simulate.organs import grow_tree, paint_viscera
from fourdct.simulate.outline import BACK_Y, spine_y
from fourdct.simulate.phantom import Body
from fourdct.simulate.tissues import BLOOD, CORTEX, FAT, FLUID, LIVER, MUSCLE

LESION_CENTRE, LESION_RADIUS, LESION_HU = (-84.0, 12.0, -104.0), 11.0, LIVER - 30
BELLY_MM = 9.0
BOWEL_LOOPS = 26


class AbdomenMotion(PhantomMotion):
    def wall(self, points: Points, times: np.ndarray) -> Points:
        """Below the ribs, the wall makes room for what the diaphragm pushes down."""
        x, y, z = super().wall(points, times)
        push = self.depth * self.breathing.diaphragm.at(times).astype(z.dtype)
        swell = BELLY_MM * push * np.exp(-(((points[2] + 230) / 105) ** 2))
        forward = np.maximum(BACK_Y - 100 - y, 0) / 116
        return x / (1 + swell * forward / 500), y + swell * forward, z

    def _descent(self, points: Points, times: np.ndarray) -> np.ndarray:
        """It fades towards the pelvis."""
        return super()._descent(points, times) * (0.5 + 0.5 * np.tanh((points[2] + 230) / 80))


def _paint_wall(grid: Grid, texture: np.ndarray) -> Canvas:
    canvas = paint_chest_wall(grid, texture)
    lumbar = [tube for n in range(13, 20) for tube in processes(FIRST_RIB_Z - VERTEBRA_MM * n)]
    canvas.tubes(np.concatenate(lumbar), CORTEX - 200)
    return canvas


def _paint_organs(
    grid: Grid, texture: np.ndarray, random: np.random.Generator
) -> tuple[Canvas, np.ndarray]:
    return paint_viscera(grid, texture, random, _paint_details, None)


def _paint_details(canvas: Canvas, random: np.random.Generator) -> None:
    liver = np.abs(canvas.values - LIVER) < 20
    _paint_bowel(canvas, random)
    for x, y, z in ((-68, 40, -196), (66, 40, -182)):
        inward = -np.sign(x)
        canvas.blob((x, y, z), (30, 27, 52), FAT)
        canvas.blob((x, y, z), (26, 23, 48), BLOOD - 6)
        canvas.blob((x + 11 * inward, y - 6, z), (15, 9, 21), FAT)
        canvas.tubes(tube_along([(x + 6 * inward, y - 3, z), (-10 * inward, -4, z + 8)], 3), BLOOD)
    # The aorta, the vena cava and the psoas muscles.
    heights = np.linspace(-180, -330, 8)
    for x, before, radius in ((6, 22, 10), (-20, 22, 10), (-33, -4, 11), (33, -4, 11)):
        path = np.column_stack([np.full(8, x), spine_y(heights) - before, heights])
        canvas.tubes(tube_along(path, radius), BLOOD if before > 0 else MUSCLE)
    veins = Canvas(canvas.grid, canvas.values.copy())
    for root in ((-30, -2, -128), (-28, 8, -70)):
        targets = random.uniform((-120, -65, -140), (-10, 50, -70), (64, 3))
        veins.tubes(grow_tree(root, targets, 5), BLOOD - 12)
    canvas.values[liver] = veins.values[liver]
    canvas.blob(LESION_CENTRE, (LESION_RADIUS,) * 3, LESION_HU)


def _paint_bowel(canvas: Canvas, random: np.random.Generator) -> None:
    """The colon frames loops of small bowel. Gas lies at the front of both."""
    frame = [(-92, -8, -320), (-90, -22, -215), (-45, -56, -200), (20, -58, -205), (80, -36, -172)]
    colon = np.array([*frame, (100, 0, -200), (96, 4, -320)], float)
    starts = random.uniform((-55, -58, -320), (65, -30, -235), (BOWEL_LOOPS, 1, 3))
    loops = starts + np.cumsum(random.normal(0, (11, 4, 9), (BOWEL_LOOPS, 4, 3)), axis=1)
    tubes = np.concatenate([tube_along(colon, 17), *(tube_along(loop, 9) for loop in loops)])
    canvas.tubes(tubes, MUSCLE - 10)
    canvas.tubes(tubes, FLUID, thicker=-3)
    for tube in tubes[(tubes[:, 6] > 9) | (random.random(len(tubes)) < 0.25)]:
        x, y, z = tube[:3] + random.random() * (tube[3:6] - tube[:3])
        radius = tube[6] - 3
        canvas.blob((x, y - 0.3 * radius, z), (0.9 * radius, 0.65 * radius, radius), AIR_HU)


ABDOMEN = Body(_paint_wall, _paint_organs, LESION_CENTRE, isocentre_z=-120.0)
