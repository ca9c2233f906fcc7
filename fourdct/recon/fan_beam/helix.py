"""What path a fan-beam scan's source took: a helix, or circles at one couch position after another.

Angles are those of `Geometry.angles`, in radians. They and the heights are those of the focal
centre, about which a flying focal spot moves.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fourdct.data import Geometry
from fourdct.errors import DataError

HIGHEST_PITCH = 1.55
_LEAST_COUCH_STEP_MM = 0.1
_SAME_SPOT_MM = 0.02
_SPOT_CYCLES = 1, 2, 4
_ANGLE_TOLERANCE_STEPS = 0.3
_FEED_TOLERANCE = 0.25
_SMALLEST_DETECTOR = 8
_FEWEST_VIEWS_A_TURN = 16


class Run(NamedTuple):
    """Views taken without a break: all of a helix, or those at one couch position."""

    first: int
    length: int
    start: float
    """The angle of the first view."""


class Spot(NamedTuple):
    """The rays from one place of the flying focal spot."""

    fans: np.ndarray
    """(column): the ray's direction, less the view's angle."""
    offsets: np.ndarray
    """(column): how far from the axis it passes, in mm along (cos, sin) of its direction."""
    row_heights: np.ndarray
    """(row): how far above the focal centre the central ray passes the axis, in mm."""


@dataclass(frozen=True, eq=False)
class Helix:
    """The source's path and the beam's shape, for a helical or an axial scan."""

    heights: np.ndarray
    """(view): z in mm."""
    runs: tuple[Run, ...]
    step: float
    """Radians from one view to the next; of either sign."""
    feed: float
    """Along z, in mm a view; 0 for an axial scan."""
    distance: float
    """From the focal centre to the axis, in mm."""
    spots: tuple[Spot, ...]
    """The places of the focal spot, which a run's views take in turn."""
    flat: bool
    row_height: float
    """At the axis, in mm."""

    @property
    def views_per_turn(self) -> float:
        return 2 * np.pi / abs(self.step)

    @property
    def reach(self) -> float:
        """Half the collimation at the axis, in mm."""
        return len(self.spots[0].row_heights) * self.row_height / 2

    @cached_property
    def middle(self) -> float:
        """How far above the focal centre the beam's middle passes the axis, in mm."""
        return float(np.mean([spot.row_heights for spot in self.spots]))

    @property
    def pitch(self) -> float:
        return abs(self.feed) * self.views_per_turn / (2 * self.reach)

    @property
    def pixel(self) -> float:
        """A column's width at the axis, in mm."""
        return float(np.abs(np.diff(self.spots[0].offsets)).max())

    @property
    def radius(self) -> float:
        """The radius of the field of view, in mm."""
        return float(min(min(spot.offsets.max(), -spot.offsets.min()) for spot in self.spots))

    @cached_property
    def margin(self) -> float:
        """How many fan-beam views to either side a parallel view takes its rays from."""
        return float(max(np.abs(spot.fans).max() for spot in self.spots) / abs(self.step))

    def closes(self, run: Run) -> bool:
        """Whether the run's end can be continued by views from a turn before."""
        turn = self.views_per_turn
        whole = abs(turn - round(turn)) < 0.01 and round(turn) % len(self.spots) == 0
        return not self.feed and whole and run.length >= round(turn)

    @property
    def z_ranges(self) -> list[tuple[float, float]]:
        """Where slices have enough data, from the lowest up."""
        if not self.feed:
            ranges: list[tuple[float, float]] = []
            for z in sorted(self.heights[run.first] + self.middle for run in self.runs):
                joins = ranges and z - self.reach <= ranges[-1][1] + self.row_height / 2
                ranges.append((ranges.pop()[0] if joins else z - self.reach, z + self.reach))
            return ranges
        # Every direction must still see the slice, at the rim of the field, where the beam is thin.
        thinnest = self.reach * (1 - self.radius / self.distance)
        inset = abs(self.feed) * (self.views_per_turn / 2 + self.margin) - thinnest
        centres = self.heights + self.middle
        return [(float(centres.min() + inset), float(centres.max() - inset))]

    @property
    def z_range(self) -> tuple[float, float]:
        return self.z_ranges[0][0], self.z_ranges[-1][1]

    def covers(self, zs: np.ndarray) -> np.ndarray:
        return np.any([(zs >= low) & (zs <= high) for low, high in self.z_ranges], axis=0)

    def __str__(self) -> str:
        if self.feed:
            kind = f"helical scan of pitch {self.pitch:.3g}, towards the "
            kind += "head" if self.feed > 0 else "feet"
        else:
            kind = f"axial scan at {len(self.runs)} couch position{'s' * (len(self.runs) > 1)}"
        spot = f", {len(self.spots)} focal spots" if len(self.spots) > 1 else ""
        ranges = " and ".join(f"{low:.1f} to {high:.1f}" for low, high in self.z_ranges)
        rows = len(self.spots[0].row_heights)
        return (
            f"{kind}, with {rows} rows of {self.row_height:.3g} mm{spot} and "
            f"{self.views_per_turn:.0f} views a turn; its field of view is {2 * self.radius:.0f} "
            f"mm wide, and it has enough data from z = {ranges} mm"
        )


def classify_helix(geometry: Geometry, name: str) -> Helix:
    if not geometry.upright or np.ptp(geometry.corners, axis=0).max() > _SAME_SPOT_MM:
        raise DataError(
            f"{name}: its detector is tilted or shifts from view to view; FBP is for a CT scanner "
            "with an upright gantry, and a cone-beam scan is for recon-fdk"
        )
    if geometry.size[0] < _SMALLEST_DETECTOR or len(geometry) < _FEWEST_VIEWS_A_TURN:
        raise DataError(
            f"{name}: {len(geometry)} views of {geometry.size[0]} columns are too few for FBP"
        )
    outward = geometry.normals
    angles = np.unwrap(np.arctan2(outward[:, 0], -outward[:, 1]))
    heights = geometry.origins[:, 2]
    rises = np.abs(np.diff(heights))
    moves = rises > _LEAST_COUCH_STEP_MM
    axial = moves.mean() < 1 / _FEWEST_VIEWS_A_TURN and rises[~moves].sum() < _LEAST_COUCH_STEP_MM
    edges = [0, *(np.flatnonzero(moves) + 1 if axial else ()), len(heights)]
    runs, step = _runs(angles, edges, name)
    feed = 0.0 if axial else _steady_feed(heights, round(2 * np.pi / abs(step)), name)
    spots, distance = _spots(geometry, angles, runs, name)
    to_detector = float(np.hypot(*geometry.origins[0, :2])) + distance
    row_height = geometry.pitch[1] * distance / to_detector
    helix = Helix(heights, runs, step, feed, distance, spots, not geometry.radius, row_height)
    _check_coverage(helix, name)
    return helix


def _runs(angles: np.ndarray, edges: list[int], name: str) -> tuple[tuple[Run, ...], float]:
    parts = [angles[first:end] for first, end in pairwise(edges)]
    step = sum(part[-1] - part[0] for part in parts) / max(len(angles) - len(parts), 1)
    if not 0 < abs(step) <= 2 * np.pi / _FEWEST_VIEWS_A_TURN:
        raise DataError(
            f"{name}: its views are {np.degrees(step):.3g} degrees apart; FBP cannot use them"
        )
    runs = []
    for first, part in zip(edges, parts, strict=False):
        starts = part - step * np.arange(len(part))
        if np.abs(starts - starts.mean()).max() > _ANGLE_TOLERANCE_STEPS * abs(step):
            worst = np.abs(np.diff(starts)).argmax()
            raise DataError(
                f"{name}: its views are not evenly spaced: the gantry turns "
                f"{np.degrees(np.diff(part)[worst]):.3g} degrees after view {first + worst + 1}, "
                f"and {np.degrees(step):.3g} on average; are views missing or repeated?"
            )
        runs.append(Run(int(first), len(part), float(starts.mean())))
    return tuple(runs), float(step)


def _steady_feed(heights: np.ndarray, turn: int, name: str) -> float:
    feed, lag = (heights[-1] - heights[0]) / (len(heights) - 1), min(turn, len(heights) - 1)
    local = (heights[lag:] - heights[:-lag]) / lag
    if np.abs(local - feed).max() >= _FEED_TOLERANCE * abs(feed):
        raise DataError(
            f"{name}: the couch's speed varies, from {turn * local.min():.3g} to "
            f"{turn * local.max():.3g} mm a turn; FBP needs a steady one"
        )
    return float(feed)


def _spots(
    geometry: Geometry, angles: np.ndarray, runs: tuple[Run, ...], name: str
) -> tuple[tuple[Spot, ...], float]:
    """Gives the places of the focal spot, and the distance from their centre to the axis."""
    x, y, z = geometry.sources.T
    sin, cos = np.sin(angles), np.cos(angles)
    places = np.column_stack([x * cos + y * sin, x * sin - y * cos, z - geometry.origins[:, 2]])
    within = np.concatenate([np.arange(run.length) for run in runs])
    for cycle in _SPOT_CYCLES:
        if np.abs(places - places[within % cycle]).max() < _SAME_SPOT_MM:
            spots = tuple(_spot(geometry, view, angles[view]) for view in range(cycle))
            return spots, float(places[:cycle, 1].mean())
    raise DataError(
        f"{name}: its source does not keep to one, two or four places in turn, as a CT scanner's "
        "does; a cone-beam scan is for recon-fdk"
    )


def _spot(geometry: Geometry, view: int, angle: float) -> Spot:
    source, pixels = geometry.sources[view], geometry.pixel_centres(view)
    rays = pixels[0] - source
    directions = np.arctan2(-rays[:, 0], rays[:, 1])
    offsets = source[0] * np.cos(directions) + source[1] * np.sin(directions)
    central = pixels[:, np.abs(offsets).argmin()] - source
    rises = central[:, 2] * np.hypot(*source[:2]) / np.hypot(*central[:, :2].T)
    fans = (directions - angle + np.pi) % (2 * np.pi) - np.pi
    return Spot(fans, offsets, source[2] - geometry.origins[view, 2] + rises)


def _check_coverage(helix: Helix, name: str) -> None:
    widest = max(np.abs(spot.offsets).max() for spot in helix.spots)
    if helix.radius < widest / 2:
        raise DataError(f"{name}: its detector lies far to one side; half-fan is for recon-fdk")
    if helix.pitch > HIGHEST_PITCH:
        raise DataError(
            f"{name}: its pitch of {helix.pitch:.3g} leaves gaps between the turns; FBP needs "
            f"{HIGHEST_PITCH:g} or less"
        )
    needed = helix.views_per_turn / 2 + 2 * helix.margin + 2
    for run in helix.runs:
        if run.length < needed and not helix.closes(run):
            raise DataError(
                f"{name}: the gantry turns only {360 * run.length / helix.views_per_turn:.0f} "
                f"degrees from view {run.first + 1}; FBP needs "
                f"{360 * needed / helix.views_per_turn:.0f}"
            )
    if helix.z_range[0] >= helix.z_range[1]:
        raise DataError(f"{name}: is so short that no slice is seen from every direction")
