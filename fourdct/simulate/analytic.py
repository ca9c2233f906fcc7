"""A thorax of ellipsoids and cylinders, as in Rit et al. 2007, section 2.1.

The paper gives only the tumour's size and lobe, so the other dimensions and the motion are ours.
"""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data import Geometry, Grid, Signal
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.simulate.solids import Solid, draw_solids, line_integrals

LUNG, BLOOD, BONE = 0.26, 1.05, 1.6
"""Attenuation relative to that of water, of which the body and the tumour are made."""
RIB_TILT = 15


@dataclass(frozen=True)
class Part:
    exhaled: Solid
    """Its attenuation is what it adds to the parts around it, relative to water."""
    shift: Triple = (0, 0, 0)
    growth: Triple = (0, 0, 0)
    """How far the centre moves and the radii grow, in mm, from end-exhale to end-inhale."""

    def at(self, amplitude: float) -> Solid:
        return replace(
            self.exhaled,
            centre=tuple(self.exhaled.centre + amplitude * np.array(self.shift)),
            radii=tuple(self.exhaled.radii + amplitude * np.array(self.growth)),
        )


def _rib_pair(z: float) -> list[Part]:
    """A ring that falls towards the front: a disc of bone, less its inside."""
    return [
        Part(Solid((0, 0, z), radii, contrast, True, (RIB_TILT, 0, 0)), (0, -4, 1), (0, 4, 0))
        for radii, contrast in (((165, 108, 6), BONE - 1), ((157, 100, 6), 1 - BONE))
    ]


TUMOUR = Part(Solid((-85, 0, -20), (15, 15, 15), 1 - LUNG), (0, -4, -20))
# The back stays on the couch, and the top of the lungs stays where it is.
BODY = Part(Solid((0, 0, 0), (175, 115, 250), 1, True), (0, -4, 0), (0, 4, 0))
RIGHT_LUNG = Part(Solid((-85, 0, 20), (60, 70, 130), LUNG - 1), (0, -4, -15), (0, 4, 15))
LEFT_LUNG = Part(Solid((92, 2, 30), (53, 66, 120), LUNG - 1), (0, -4, -13), (0, 4, 13))
HEART = Part(Solid((10, -52, 0), (30, 32, 45), BLOOD - 1), (0, -4, -8))
AORTA = Part(Solid((20, 38, -40), (11, 11, 130), BLOOD - 1, True))
SPINE = [Part(Solid((0, 70, z), (18, 18, 11), BONE - 1, True)) for z in range(-135, 140, 30)]
RIBS = [part for z in range(-87, 130, 30) for part in _rib_pair(z)]
PARTS = (BODY, RIGHT_LUNG, LEFT_LUNG, TUMOUR, HEART, AORTA, *SPINE, *RIBS)


def solids_at(amplitude: float) -> list[Solid]:
    """Moves every part in a straight line, from end-exhale at 0 to end-inhale at 1."""
    return [part.at(amplitude) for part in PARTS]


def volume_at(amplitude: float, grid: Grid) -> np.ndarray:
    """Draws the phantom as (z, y, x) in HU."""
    return AIR_HU * (1 - draw_solids(solids_at(amplitude), grid, samples=3))


@dataclass(frozen=True)
class AnalyticPhantom:
    """The solids, moving with one amplitude signal, behind the same methods as `Phantom`."""

    amplitude: Signal

    def volume(self, grid: Grid, time: float) -> np.ndarray:
        return volume_at(self._amplitude_at(time), grid)

    def water_lengths(self, geometry: Geometry, view: int, time: float) -> np.ndarray:
        return line_integrals(solids_at(self._amplitude_at(time)), geometry, view)

    def tumour_centres(self, times: np.ndarray) -> np.ndarray:
        return np.array([TUMOUR.at(amplitude).centre for amplitude in self.amplitude.at(times)])

    def _amplitude_at(self, time: float) -> float:
        return float(self.amplitude.at(np.array(time)))
