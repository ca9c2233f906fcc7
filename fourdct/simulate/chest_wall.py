"""Everything outside the pleura: skin, fat, muscle and bone."""

import numpy as np

from fourdct.data import Grid
from fourdct.data.image import AIR_HU
from fourdct.simulate.canvas import Canvas, ellipsoid, tube_along
from fourdct.simulate.outline import RIB_CAGE, SKIN, spine_y
from fourdct.simulate.tissues import CARTILAGE, CORTEX, FAT, FLUID, MARROW, MUSCLE

VERTEBRA_MM = 24.0
FIRST_RIB_Z = 146.0


def paint_chest_wall(grid: Grid, texture: np.ndarray) -> Canvas:
    canvas = Canvas.blank(grid, AIR_HU)
    for sheet, slices in canvas.sheets():
        _paint_flesh(sheet, texture[slices])
        _paint_spine(sheet, texture[slices])
    _paint_bones(canvas)
    return canvas


def _paint_flesh(canvas: Canvas, texture: np.ndarray) -> None:
    x, y, z = canvas.points
    skin, ribs = SKIN.distance(x, y, z), RIB_CAGE.distance(x, y, z)
    muscle = MUSCLE + 9 * texture
    canvas.fill(skin, MUSCLE)
    canvas.fill(skin + 2.5, FAT + 7 * texture)
    fat_mm = 10 - y / 30 + 2 * np.sin(x / 31 + z / 43)
    canvas.fill(skin + fat_mm + 0.3 * texture, muscle)
    # Planes of fat part the outer muscles from the ribs, and from each other.
    armpit = ellipsoid(np.abs(x), y, z, (128, -4, 78), (24, 30, 50))
    canvas.fill(np.maximum(armpit + texture, 11 - ribs), FAT)
    for outside, wave in ((13, np.sin(y / 27 + z / 50)), (31, np.cos(x / 23 - z / 37))):
        plane = np.abs(ribs - outside - 0.4 * texture) - 0.6 - 1.2 * wave
        canvas.fill(np.maximum(plane, skin + 4), FAT)


def _paint_spine(canvas: Canvas, texture: np.ndarray) -> None:
    x, y, z = canvas.points
    behind = y - spine_y(z)
    from_disc = np.abs((z - FIRST_RIB_Z + VERTEBRA_MM / 2) % VERTEBRA_MM - VERTEBRA_MM / 2)
    column = np.hypot(x / 1.1, behind) - (16.5 - z / 70 - 0.17 * from_disc)
    canvas.fill(column, CARTILAGE - 30)
    vertebra = np.maximum(column, 2.2 - from_disc)
    canvas.fill(vertebra, CORTEX - 150)
    canvas.fill(vertebra + 1.8, MARROW + 28 * texture)
    canal = np.hypot(x, behind - 23) - 7.5
    canvas.fill(np.maximum(canal - 4.5, 4 - from_disc), CORTEX - 200)
    canvas.fill(canal, FLUID)


def processes(z: float) -> list[np.ndarray]:
    """The spinous and transverse processes of the vertebra at `z`."""
    y = float(spine_y(np.array(z)))
    sides = ([(9 * side, y + 29, z - 10), (29 * side, y + 39, z - 5)] for side in (-1, 1))
    spinous = tube_along([(0, y + 35, z - 12), (0, y + 47, z - 28)], 3.6)
    return [spinous, *(tube_along(path, 4) for path in sides)]


def _paint_bones(canvas: Canvas) -> None:
    bones, cartilages = [], []
    for number in range(13):
        z = FIRST_RIB_Z - VERTEBRA_MM * number
        y = float(spine_y(np.array(z)))
        bones += processes(z)
        for side in (-1, 1):
            if number < 12:
                bone, cartilage = _rib(number, z - 3, side)
                neck = [(17 * side, y + 12, z), bone[0]]
                # Two tubes, one above the other, make a rib taller than it is thick.
                bones += [
                    tube_along(neck, 4),
                    *(tube_along(np.add(bone, (0, 0, dz)), 3.8) for dz in (-2.5, 2.5)),
                ]
                cartilages.append(tube_along(cartilage, 4))
    heights = np.linspace(-52, 98, 12)
    sternum = RIB_CAGE.surface(np.full(12, np.pi), heights, 6)
    bones += [tube_along(np.add(sternum, (dx, 0, 0)), 5) for dx in range(-9, 10, 2)]
    for side in (-1, 1):
        mirror = np.array([side, 1, 1])
        clavicle = [(17, -50, 108), (55, -46, 121), (95, -20, 137), (132, 2, 148)]
        bones.append(tube_along(mirror * clavicle, 6))
        bones.append(tube_along(mirror * [(137, 14, 126), (138, 14, 124)], 17))
        for angle in np.linspace(0.5, 1.05, 22):
            blade = np.linspace(18 + 260 * (angle - 0.62) ** 2 + 40 * abs(angle - 0.62), 122, 8)
            bones.append(tube_along(RIB_CAGE.surface(np.full(8, side * angle), blade, 21), 2.2))
    tubes = np.concatenate(bones)
    canvas.tubes(np.concatenate(cartilages), CARTILAGE)
    canvas.tubes(tubes, CORTEX)
    canvas.tubes(tubes[tubes[:, -1] > 3], MARROW, thicker=-2)


def _rib(number: int, z: float, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The paths of a rib, which falls on its way forward, and of its cartilage, which rises."""
    bony_end = 2.65 - 0.028 * max(number - 4, 0) ** 2
    angles = np.linspace(0.3, bony_end, 24)
    heights = z - (15 + 2.2 * min(number, 6)) * (angles - 0.3)
    bone = RIB_CAGE.surface(side * angles, heights, 4.5)
    end = 3.05 if number < 7 else bony_end + 0.4
    rise = np.linspace(0, 1, 8) ** 1.5 * min(1.1 * number**1.7, 30)
    return bone, RIB_CAGE.surface(side * np.linspace(bony_end, end, 8), heights[-1] + rise, 4.5)
