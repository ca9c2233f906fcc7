"""Everything that slides within the ribs: lungs, heart, upper abdomen and the tumour."""

from collections.abc import Callable

import numpy as np

from fourdct.data import Grid
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.simulate import outline
from fourdct.simulate.canvas import Canvas, ellipsoid, tube_along
from fourdct.simulate.tissues import BLOOD, FAT, FLUID, LIVER, LUNG, MUSCLE, TUMOUR

TUMOUR_CENTRE = (-90.0, 38.0, -42.0)
TUMOUR_RADIUS = 8.5
CARINA = (-2.0, 14.0, 54.0)
TRACHEA = tube_along([(0, -8, 190), (-1, 0, 125), CARINA], 8)
TARGETS_A_LUNG = 1024
AIRWAY_BRANCHES = 15


def paint_organs(
    grid: Grid, texture: np.ndarray, random: np.random.Generator
) -> tuple[Canvas, np.ndarray]:
    return paint_viscera(grid, texture, random, _paint_abdominal_details, TUMOUR_CENTRE)


def paint_viscera(
    grid: Grid,
    texture: np.ndarray,
    random: np.random.Generator,
    paint_details: Callable[[Canvas, np.random.Generator], None],
    lung_tumour: Triple | None,
) -> tuple[Canvas, np.ndarray]:
    """The organs with the lung's fine tissue left as air, and the HU that this tissue adds."""
    canvas = Canvas(grid, FAT + 9 * texture)
    lung_tissue = np.empty_like(texture)
    for sheet, slices in canvas.sheets():
        x, y, z = sheet.points
        if z.min() < outline.RIGHT_DOME_Z + 15:
            _paint_abdomen(sheet, texture[slices])
        sheet.fill(outline.heart(x, y, z), BLOOD + 4 * texture[slices])
        lungs = outline.lungs(x, y, z)
        sheet.fill(lungs, AIR_HU)
        # Lying on the back, the lung is denser behind.
        lung_tissue[slices] = sheet.cover(lungs) * (LUNG - AIR_HU + 0.35 * y + 13 * texture[slices])
    paint_details(canvas, random)
    airways = _paint_lung_trees(canvas, random)
    _paint_great_vessels(canvas)
    canvas.tubes(airways, MUSCLE, thicker=1.1)
    if lung_tumour:
        # A clear margin lets a threshold find the tumour without its neighbours.
        canvas.blob(lung_tumour, (TUMOUR_RADIUS + 5,) * 3, AIR_HU)
        canvas.blob(lung_tumour, (TUMOUR_RADIUS,) * 3, TUMOUR)
    lung_tissue *= np.clip(canvas.values / AIR_HU, 0, 1)
    canvas.tubes(airways, AIR_HU)
    return canvas, lung_tissue


def _paint_abdomen(canvas: Canvas, texture: np.ndarray) -> None:
    x, y, z = canvas.points
    below = outline.abdomen(x, y, z)
    canvas.fill(np.abs(below + 2) - 2.5, MUSCLE)
    liver = ellipsoid(x, y + 0.2 * (x + 60), z - 0.42 * (x + 60), (-66, -8, -92), (108, 94, 68))
    canvas.fill(np.maximum(liver, below + 2), LIVER + 5 * texture)
    spleen = ellipsoid(x, y + 0.5 * (x - 95), z, (95, 38, -122), (36, 26, 50))
    canvas.fill(np.maximum(spleen, below + 2), MUSCLE + 4 * texture)
    stomach = ellipsoid(x + 0.25 * (z + 110), y, z, (62, -24, -112), (36, 38, 44))
    canvas.fill(stomach, MUSCLE - 8)
    canvas.fill(stomach + 5, FLUID + 12 * texture)
    canvas.fill(np.maximum(stomach + 5, y + 20), AIR_HU)


def _paint_abdominal_details(canvas: Canvas, random: np.random.Generator) -> None:
    """The liver's veins, the kidneys and loops of bowel."""
    targets = random.uniform((-115, -60, -125), (-20, 45, -80), (64, 3))
    canvas.tubes(grow_tree((-30, -2, -122), targets, 6), BLOOD - 12)
    for kidney in ((-60, 44, -188), (56, 44, -176)):
        canvas.blob(kidney, (29, 27, 48), FAT)
        canvas.blob(kidney, (24, 22, 43), BLOOD - 6)
    for x0, y0, z0 in random.uniform((-5, -62, -185), (95, 0, -165), (9, 3)).tolist():
        canvas.blob((x0, y0, z0), (15, 11, 12), MUSCLE - 15)
        canvas.blob((x0, y0 - 4, z0), (7, 4, 6), AIR_HU)


def _paint_lung_trees(canvas: Canvas, random: np.random.Generator) -> np.ndarray:
    """Paints arteries and veins, and returns the airways, which run beside the arteries."""
    vessels, airways = [], [TRACHEA]
    for side in (-1, 1):
        points = random.uniform((0, -90, -130), (130, 90, 136), (16 * TARGETS_A_LUNG, 3))
        points[:, 0] *= side
        inside = points[np.maximum(outline.lungs(*points.T), outline.cavity(*points.T)) < 3]
        hilum = (32.0 * side, 8.0, 34.0 + 4 * side)
        arteries = grow_tree(hilum, inside[:TARGETS_A_LUNG], 6.5)
        veins = grow_tree((26.0 * side, 6.0, 0.0), inside[-TARGETS_A_LUNG:], 5.8)
        vessels += [arteries, veins, tube_along([(14, -20, 38), hilum], 9)]
        bronchi = arteries[:AIRWAY_BRANCHES].copy()
        beside = np.array([0, 8, 3])
        bronchi[:, :6] += np.tile(beside, 2)
        bronchi[:, 6] *= 0.65
        airways += [tube_along([CARINA, hilum + beside], 6), bronchi]
    canvas.tubes(np.concatenate(vessels), BLOOD)
    return np.concatenate(airways)


def _paint_great_vessels(canvas: Canvas) -> None:
    turn = np.linspace(0, np.pi, 9)
    arch = np.column_stack([11 - 15 * np.cos(turn), 3 - 35 * np.cos(turn), 58 + 28 * np.sin(turn)])
    aorta = [(6, -28, 10), *arch, (23, 36, -40), (12, 22, -120), (6, 8, -190)]
    vena_cava = [(-22, -20, 0), (-24, -16, 70), (-18, -14, 125)]
    pulmonary_trunk = [(24, -46, 10), (20, -26, 40)]
    oesophagus = [(4, 14, 140), (5, 27, 40), (3, 22, -40), (34, -4, -88)]
    tubes = zip((aorta, vena_cava, pulmonary_trunk, oesophagus), (13, 9, 12, 5.5), strict=True)
    canvas.tubes(np.concatenate([tube_along(path, radius) for path, radius in tubes]), BLOOD)


def grow_tree(root: Triple, targets: np.ndarray, radius: float) -> np.ndarray:
    """Tubes from `root` towards all `targets`, whose number is a power of two; trunk first.

    Each branch grows part of the way to the centre of the targets that it feeds, then halves
    them across their longest direction. Radii shrink about as Murray's law says.
    """
    tips, fed = np.array([root], float), targets[None]
    generations = []
    while True:
        centres = fed.mean(axis=1)
        ends = tips + (0.55 if len(tips) > 1 else 0.25) * (centres - tips)
        generations.append(np.column_stack([tips, ends, np.full(len(tips), radius)]))
        if fed.shape[1] == 1:
            return np.concatenate(generations)
        spread = fed - centres[:, None]
        longest = np.linalg.eigh(spread.mT @ spread).eigenvectors[..., -1:]
        order = np.argsort(spread @ longest, axis=1)
        fed = np.take_along_axis(fed, order, axis=1).reshape(2 * len(fed), -1, 3)
        tips, radius = np.repeat(ends, 2, axis=0), radius * 0.81
