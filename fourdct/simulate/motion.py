"""How the phantom moves: for a point at a time, where its tissue lies at end-exhale.

This is deliberately not the model that fourdct fits. It is not linear in the depth of the
breath, no few surrogates span it, and it is not continuous at the pleura.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fourdct.data.grid import Triple
from fourdct.simulate.breaths import Breathing
from fourdct.simulate.outline import APEX_Z, BACK_Y, HEART_CENTRE, RIB_CAGE, RIGHT_DOME_Z

Points = tuple[np.ndarray, np.ndarray, np.ndarray]

DIAPHRAGM_MM = 16.0
STERNUM_MM = 4.0
LONGEST_LAG_S = 0.35
HEARTBEAT_MM = 1.2
HEARTBEAT_S = 0.87
FASTEST_MM_S = 25.0


class LayerMotion(Protocol):
    """Where the tissue at a point and time lies in each of a phantom's two layers."""

    @property
    def fastest(self) -> float:
        """The greatest speed of tissue in a usual breath, in mm/s."""

    def wall(self, points: Points, times: np.ndarray) -> Points: ...

    def organs(self, points: Points, times: np.ndarray) -> Points: ...

    def locate(self, at_rest: tuple[float, float, float], times: np.ndarray) -> np.ndarray: ...


def located(motion: LayerMotion, at_rest: Triple, times: np.ndarray) -> np.ndarray:
    """(time, xyz): where the organs' point `at_rest` is. The inverse of `organs`."""
    target = np.array(at_rest, float)[:, None]
    guess = np.repeat(target, len(times), axis=1)
    for _ in range(50):
        guess += target - motion.organs((guess[0], guess[1], guess[2]), times)
    return guess.T


@dataclass(frozen=True)
class PhantomMotion:
    """The maps of the wall and the organs. Their points and times broadcast together."""

    breathing: Breathing
    depth: float

    @property
    def fastest(self) -> float:
        return FASTEST_MM_S * self.depth

    def wall(self, points: Points, times: np.ndarray) -> Points:
        """The ribs swing forward, outward and up, while the back stays on the couch."""
        x, y, z = points
        swing = STERNUM_MM * self.depth * self.breathing.chest.at(times).astype(z.dtype)
        forward = np.maximum(BACK_Y - 40 - y, 0) / 180
        low = 0.7 - 0.3 * np.tanh((z - 70) / 60)
        return (
            x / (1 + swing * low * np.sqrt(forward + 0.02) / 260),
            y + swing * low * forward,
            z - 0.5 * swing * forward,
        )

    def organs(self, points: Points, times: np.ndarray) -> Points:
        """The organs go with the wall, and slide down its inside as the diaphragm descends."""
        x, y, z = self.wall(points, times)
        descent = self._descent(points, times)
        # The lung's length includes the descent, and a deeper breath reaches further up it.
        way_down = np.maximum(APEX_Z - z, 0) / (APEX_Z - RIGHT_DOME_Z + descent)
        reach = 0.25 + 0.25 * np.tanh(descent / DIAPHRAGM_MM)
        slide = descent * np.tanh(way_down * (reach + 1.1 * way_down))

        # Tissue keeps its place within the cross-section, which narrows towards the apex.
        height = points[2]
        width, depth, middle = RIB_CAGE.section(height)
        width_above, depth_above, middle_above = RIB_CAGE.section(height + 10)
        across, behind = x / width, (y - middle) / depth
        x = x + slide / 10 * across * (width_above - width)
        y = y + slide / 10 * (behind * (depth_above - depth) + middle_above - middle)
        # The core also rolls forward, the more so in a deep breath.
        core = np.maximum(1 - across**2 - behind**2, 0)
        y = y + core**2 * slide * (0.1 + 0.3 * reach)
        return self._with_heartbeat((x, y, z + slide), times)

    def locate(self, at_rest: tuple[float, float, float], times: np.ndarray) -> np.ndarray:
        return located(self, at_rest, times)

    def _descent(self, points: Points, times: np.ndarray) -> np.ndarray:
        """Gives the diaphragm's descent in mm: earliest and greatest at the right base, behind."""
        x, y, z = points
        lag = LONGEST_LAG_S * (0.5 + 0.3 * np.tanh(z / 70) - 0.2 * np.tanh(y / 60))
        right, left = (
            self.breathing.diaphragm.at(times - lag - later).astype(z.dtype) for later in (0, 0.1)
        )
        leftness = 0.5 + 0.5 * np.tanh(x / 50)
        beside_heart = 1 - 0.3 * np.exp(-(((x - 10) / 45) ** 2))
        strength = DIAPHRAGM_MM * self.depth * (1 + 0.25 * np.tanh(y / 70)) * beside_heart
        return strength * (right + leftness * (0.85 * left - right))

    def _with_heartbeat(self, points: Points, times: np.ndarray) -> Points:
        squeeze = (np.sin(np.pi * times / HEARTBEAT_S) ** 4).astype(points[2].dtype)
        x, y, z = ((p - c) / 55 for p, c in zip(points, HEART_CENTRE, strict=True))
        inward = HEARTBEAT_MM * self.depth * squeeze * np.exp(1 - (x**2 + y**2 + z**2))
        return points[0] + inward * x, points[1] + inward * y, points[2] + inward * z
