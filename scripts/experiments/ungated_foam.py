"""Writes FOLDER/scan/ and truth.mha: the phantom of Kim et al. 2021, at TRAVEL mm a turn.

A rigid ring holds lung foam, with air columns and airway tubes, after the COPDGene phantom. It
swings in the plane of one axial turn, which has 64 rows of 0.625 mm. The line integrals are exact,
and every scan has the same noise.
"""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from fourdct import write
from fourdct.data import Grid, Image, ProjectionScan, fan_geometry
from fourdct.data.image import AIR_HU, USUAL_WATER
from fourdct.simulate.helical import SOURCE_TO_AXIS_MM, SOURCE_TO_DETECTOR_MM, add_noise
from fourdct.simulate.solids import Solid, draw_solids, line_integrals
from fourdct.simulate.views import SIMULATED

TURN_S, VIEWS, DETECTOR, PIXEL_MM = 0.5, 900, (560, 64), (0.7, 0.625)
"""The pixel is at the axis."""
PHOTONS = 1.2e5
RAYS = 2
"""Across a column, so that its width blurs the thin walls as a real one does."""
GRID = Grid((512, 400, 17), (360 / 512, 360 / 512, 0.625), (-179.6, -140.3, -5))
STROKE_MM = np.array([15.0, 40.0, 0])
"""The actuator's, from end to end."""
FOAM, PLASTIC = 0.144, 1.1
"""Relative to water."""
REGIONS = ((-62, -38), (0, -48), (62, -38), (-48, 34), (48, 34))
REGION_MM = 40.0
"""The centres and the side of the five squares that are scored."""


def _rod(x: float, y: float, radius: float, contrast: float, tilt: float = 0) -> Solid:
    return Solid((x, y, 0), (radius, radius, 60), contrast * USUAL_WATER, True, (tilt, 0, 0))


def _tube(x: float, y: float, bore: float, wall: float, tilt: float = 0) -> list[Solid]:
    outer = _rod(x, y, bore / 2 + wall, PLASTIC - FOAM, tilt)
    return [outer, _rod(x, y, bore / 2, -PLASTIC, tilt)]


PHANTOM = (
    Solid((0, 0, 0), (175, 125, 60), USUAL_WATER, True),
    Solid((0, 0, 0), (125, 85, 61), (FOAM - 1) * USUAL_WATER, True),
    *_tube(-70, -38, 6, 1.5),
    *_tube(-54, -38, 6, 1.2, 30),
    *_tube(-8, -48, 6, 0.9),
    *_tube(8, -48, 3, 0.6, 30),
    *_tube(54, -38, 3, 0.6),
    *_tube(70, -38, 2.5, 0.4),
    _rod(-48, 34, 10, 1 - FOAM),
    _rod(48, 34, 10, 1.12 - FOAM),
    _rod(0, 0, 15, -FOAM),
    *(_rod(x, 62, radius, -FOAM) for x, radius in ((-15, 1.5), (0, 2.5), (15, 4))),
)


def shift(turns: np.ndarray, travel: float) -> np.ndarray:
    """(time, xyz): a swing that is a sine, and covers `travel` mm in the turn about time 0.

    The turn comes an eighth of a swing after the fastest moment, so the phantom is also slowing.
    """
    stroke = np.linalg.norm(STROKE_MM)
    rate = 2 * np.arcsin(travel / stroke / np.cos(np.pi / 4))
    return np.outer(np.sin(np.pi / 4 + rate * turns) - np.sin(np.pi / 4), STROKE_MM / 2)


@click.command(help=__doc__)
@click.argument("travel", type=click.FloatRange(0, 20))
@click.argument("folder", type=click.Path(path_type=Path))
def main(travel: float, folder: Path) -> None:
    turns = (np.arange(VIEWS) - (VIEWS - 1) / 2) / VIEWS
    width, height = np.multiply(PIXEL_MM, SOURCE_TO_DETECTOR_MM / SOURCE_TO_AXIS_MM)
    geometry = fan_geometry(360 * turns, 0 * turns, DETECTOR, (width, height), offset=width / 4)
    fine = replace(
        geometry,
        size=(RAYS * DETECTOR[0], DETECTOR[1]),
        pitch=(width / RAYS, height),
        corners=geometry.corners - (width * (1 - 1 / RAYS) / 2, 0),
    )
    views = np.empty((VIEWS, *DETECTOR[::-1]), np.float32)
    for index, moved in enumerate(shift(turns, travel)):
        solids = [replace(solid, centre=solid.centre + moved) for solid in PHANTOM]
        rays = line_integrals(solids, fine, index)
        views[index] = sum(rays[:, ray::RAYS] for ray in range(RAYS)) / RAYS
        add_noise(views[index], PHOTONS, (0, index))
    times = TURN_S * (turns - turns[0])
    scan = ProjectionScan(geometry, views.__getitem__, times, water=USUAL_WATER, source=SIMULATED)
    truth = AIR_HU * (1 - draw_solids(PHANTOM, GRID) / USUAL_WATER)
    folder.mkdir(exist_ok=True)
    write(scan, f"{folder}/scan/")
    write(Image(np.rint(truth[None]).astype(np.int16), GRID), folder / "truth.mha")


if __name__ == "__main__":
    main()
