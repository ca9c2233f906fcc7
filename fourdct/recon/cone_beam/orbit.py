"""What kind of circle a cone-beam scan ran, and how much each of its views and rays counts.

Angles are those of `Geometry.angles`. A ray's fan angle turns the same way, from the line
between the source and the axis, so the ray (angle, fan) is seen again at
(angle + 180 + 2 fan, -fan). Nothing here depends on the order of the views.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fourdct.data import Geometry
from fourdct.errors import DataError

WIDE_GAP_DEGREES = 30.0
"""Beyond this, streaks give way to a distorted image."""
_LEAST_OPENING_DEGREES = 10.0
_ARC_TOLERANCE_DEGREES = 1.0
_STEEPEST_ORBIT_DEGREES = 10.0
_STEEPEST_ROLL_DEGREES = 15.0
_LEAST_OVERLAP_PIXELS = 2
_SAME_ANGLE_DECIMALS = 2
_PARKER_STEP_DEGREES = 2.5


class Gap(NamedTuple):
    """An arc without views, from `start` through increasing angles."""

    degrees: float
    start: float

    def __str__(self) -> str:
        start, end = (round(angle) % 360 for angle in (self.start, self.start + self.degrees))
        return f"{self.degrees:.1f} degrees, from {start} to {end}"


@dataclass(frozen=True, eq=False)
class Orbit:
    """A whole scan's orbit. Gating picks among its views and never changes its kind."""

    kind: Literal["full", "short", "half-fan"]
    start: float
    arc: float
    """Degrees from `start` to the last view; 360 unless the scan is short."""
    positions: np.ndarray
    """(view): degrees from `start`."""
    fan: tuple[float, float]
    """The lowest and highest fan angle, in degrees, that every view holds."""
    radius: float
    """Of the field of view, in mm."""

    def __str__(self) -> str:
        return (
            f"{self.kind} scan of {len(self.positions)} views over {self.arc:.0f} degrees, "
            f"with a field of view {2 * self.radius:.0f} mm wide"
        )

    def angular_weights(self, gate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives the radians (view) that each view stands for, and that arc's ends (view, 2).

        `gate` says how much each view counts, from 0 to 1. A chosen view stands for half the way to
        the chosen view on either side. A fraction is read as the chance of being chosen, and gives
        the mean of that arc.
        """
        gate = np.asarray(gate, np.float64) / np.max(gate)
        places, place = np.unique(self.positions.round(_SAME_ANGLE_DECIMALS), return_inverse=True)
        chances = np.zeros(len(places))
        np.maximum.at(chances, place, gate)
        behind = self._reach(places, chances)
        ahead = self._reach(self.arc - places[::-1], chances[::-1])[::-1]
        shares = gate / np.maximum(np.bincount(place, gate), np.finfo(float).tiny)[place]
        arcs = np.column_stack([places - behind, places + ahead])
        return np.radians(chances * (behind + ahead))[place] * shares, arcs[place]

    def _reach(self, places: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Gives how far back each place's arc runs: halfway to a chosen one, or to the start."""
        halves = np.diff(places, prepend=places[-1] - 360) / 2
        misses, reach = 1 - np.roll(chances, 1), np.zeros(len(places))
        if self.kind == "short":
            unclaimed = np.cumprod(np.append(1, misses[1:]))
            halves[0] = misses[0] = 0
        # On a circle, the second lap starts from what the first has found.
        for index in 2 * list(range(len(places))):
            reach[index] = halves[index] + misses[index] * reach[index - 1]
        return reach + unclaimed * places / 2 if self.kind == "short" else reach

    def redundancy(self, arc: np.ndarray, fans: np.ndarray) -> np.ndarray:
        """Gives the redundancy weights, by fan angle, of a view that stands for this arc.

        The weights of all the rays along one line add up to 1.
        """
        if self.kind == "half-fan":
            # Wang, Med Phys 29:1634 (2002): a sine across the part that both sides see.
            low, high = self.fan
            overlap = -low if high > -low else -high
            return _rise((fans / overlap + 1) / 2)
        if self.kind == "short":
            # Parker, Med Phys 9:254 (1982), widened to use all of the arc.
            # Across a bin's gap they change so much that their value at the view would shift HU.
            count = int(np.ptp(arc) / _PARKER_STEP_DEGREES) + 1
            positions = np.linspace(arc[0], arc[1], 2 * count + 1)[1::2, None]
            first, last = (np.maximum(self.arc - 180 + side * 2 * fans, 1e-6) for side in (-1, 1))
            return (_rise(positions / first) * _rise((self.arc - positions) / last)).mean(axis=0)
        return np.full(fans.shape, 0.5)

    def largest_gap(self, gate: np.ndarray) -> Gap:
        """Finds the widest arc with no view of the gate. A short scan's open side is no gap."""
        chosen = np.sort(self.positions[np.asarray(gate) > 0])
        if self.kind == "short" or not len(chosen):
            edges = np.concatenate([[0], chosen, [self.arc]])
        else:
            edges = np.append(chosen, chosen[0] + 360)
        widest = np.diff(edges).argmax()
        return Gap(float(np.diff(edges)[widest]), float(self.start + edges[widest]) % 360)

    def harmful_gap(self, gate: np.ndarray) -> Gap | None:
        """Gives the largest gap if it is wide or, in an ungated scan, far above the usual step."""
        gap, limit = self.largest_gap(gate), WIDE_GAP_DEGREES
        if np.all(gate):
            limit = min(limit, _widest_step(np.sort(np.diff(np.sort(self.positions)))[:-1]))
        return gap if round(gap.degrees, _SAME_ANGLE_DECIMALS) > limit else None


def _rise(fraction: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def fan_angles(sources: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Gives the fan angles in degrees of the rays from `sources` to `points`, both (..., 3)."""
    x, y = -sources[..., 0], -sources[..., 1]
    dx, dy = points[..., 0] + x, points[..., 1] + y
    return np.degrees(np.arctan2(x * dy - y * dx, x * dx + y * dy))


def detector_corners(geometry: Geometry) -> np.ndarray:
    """(view, 4, 3): the centres of the four outermost pixels."""
    far = np.multiply(np.subtract(geometry.size, 1), geometry.pitch)
    u, v = np.moveaxis(geometry.corners[:, None] + far * [(0, 0), (1, 0), (0, 1), (1, 1)], -1, 0)
    bulge = np.zeros_like(u)
    if radius := geometry.radius:
        u, bulge = radius * np.sin(u / radius), radius * (1 - np.cos(u / radius))
    axes = np.stack([geometry.u_axes, geometry.v_axes, geometry.normals], axis=1)
    return geometry.origins[:, None] + np.stack([u, v, bulge], axis=-1) @ axes


def classify_orbit(geometry: Geometry, name: str = "the scan", is_binned: bool = False) -> Orbit:
    """Finds whether a scan is full, short or half-fan; refuses one that FDK cannot reconstruct.

    One that `is_binned` for a coarse step was judged on its own pixels.
    """
    angles = geometry.angles
    corners = detector_corners(geometry)
    _check_flat(geometry, corners, name)
    _check_roll(geometry, name)
    fans = np.sort(fan_angles(geometry.sources[:, None], corners), axis=1)
    low, high = float(fans[:, 1].max()), float(fans[:, 2].min())
    narrow, wide = sorted((-low, high))
    # Half-fan weights that rise within a pixel or two leave a bright spot on the axis.
    least = _LEAST_OVERLAP_PIXELS * (narrow + wide) / max(geometry.size)
    if narrow <= (0 if is_binned else max(least, 0)) or np.abs(fans).max() >= 80:
        raise DataError(
            f"{name}: the axis of rotation does not fall well within the detector in every view; "
            "check the offsets and distances of its geometry"
        )
    opening = _opening(angles)
    offset = wide - narrow > 0.1 * (wide + narrow)
    # Parker's weights serve a slightly offset detector, within the reach of its narrow side.
    one_sided = narrow < 0.7 * wide
    distance = float(np.hypot(*geometry.sources[:, :2].T).min())
    if opening is None or (one_sided and opening.degrees <= WIDE_GAP_DEGREES):
        radius = distance * np.sin(np.radians(wide if offset else narrow))
        return Orbit("half-fan" if offset else "full", 0, 360, angles % 360, (low, high), radius)
    start, arc = (opening.start + opening.degrees) % 360, 360 - opening.degrees
    needed = 360 if one_sided else 180 + 2 * narrow
    if arc + _ARC_TOLERANCE_DEGREES < needed:
        why = "its offset detector needs" if one_sided else "half a turn plus its fan is"
        raise DataError(
            f"{name}: its arc of {arc:.1f} degrees is too short, as {why} {needed:.1f}; "
            f"there are no views over {opening}"
        )
    positions = np.clip((angles - start + opening.degrees / 2) % 360 - opening.degrees / 2, 0, arc)
    return Orbit("short", start, arc, positions, (low, high), distance * np.sin(np.radians(narrow)))


def _opening(angles: np.ndarray) -> Gap | None:
    """Finds the gap that makes a circle an arc, if one stands out from the usual step."""
    ordered = np.sort(angles % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = gaps.argmax()
    if gaps[widest] < 180 and gaps[widest] <= _widest_step(np.delete(gaps, widest)):
        return None
    return Gap(float(gaps[widest]), float(ordered[widest]))


def _widest_step(steps: np.ndarray) -> float:
    """Gives the widest gap that could pass for one of these steps between views."""
    # Weighted by length, so that views in bunches have the step of their bunches.
    return max(3 * (steps**2).sum() / max(steps.sum(), 1e-9), _LEAST_OPENING_DEGREES)


def _check_roll(geometry: Geometry, name: str) -> None:
    """Lines across the axis must run the width of the detector, or nearly all are cut short."""
    rises = np.sort(np.abs([geometry.u_axes[:, 2], geometry.v_axes[:, 2]]), axis=0)
    if (roll := np.degrees(np.arctan2(*rises)).max()) > _STEEPEST_ROLL_DEGREES:
        raise DataError(
            f"{name}: its detector's edges are turned {roll:.0f} degrees from the axis of "
            f"rotation, and FDK allows {_STEEPEST_ROLL_DEGREES:.0f}; check its InPlaneAngle"
        )


def _check_flat(geometry: Geometry, corners: np.ndarray, name: str) -> None:
    """The source's height may wobble, or follow a slightly tilted circle, but not drift."""
    x, y, z = geometry.sources.T
    turns = geometry.angles / 360
    if np.ptp(turns) < 0.45 or len(z) < 6:
        return
    terms = np.column_stack([turns - turns.mean(), x, y, np.ones_like(z)])
    inverse = np.linalg.pinv(terms)
    fit = inverse @ z
    standard_error = (
        np.linalg.norm(inverse[0]) * np.linalg.norm(z - terms @ fit) / np.sqrt(len(z) - 4)
    )
    drift = abs(fit[0]) * np.ptp(turns)
    shrink = np.hypot(x, y) / np.linalg.norm(geometry.sources - geometry.origins, axis=1)
    height = np.median(np.ptp(corners[..., 2], axis=1) * shrink)
    if drift > 0.1 * height and abs(fit[0]) > 5 * standard_error:
        raise DataError(
            f"{name}: is a helical scan: the source travels {drift:.0f} mm along the axis, from "
            f"z = {z.min():.0f} to {z.max():.0f} mm; FDK needs a circular one, so use recon-fbp"
        )
    tilt = np.degrees(np.arctan(np.hypot(fit[1], fit[2])))
    if tilt > _STEEPEST_ORBIT_DEGREES:
        raise DataError(
            f"{name}: its source circles an axis {tilt:.0f} degrees off the patient's long axis; "
            "check the axes of its geometry"
        )
