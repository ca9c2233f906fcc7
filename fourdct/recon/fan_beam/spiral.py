"""Gating a low-pitch spiral scan, and finding the slices that a gate leaves without data."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fourdct.data import ProjectionScan
from fourdct.errors import DataError
from fourdct.progress import log
from fourdct.recon.fan_beam.helix import Helix, classify_helix

TAPER_TURNS = 0.25
"""A gate fades over this, because a sudden end makes streaks of whatever moved."""
Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Spiral:
    """A fan-beam scan's table positions in time. Moments are counted in views."""

    helix: Helix
    times: np.ndarray
    name: str

    @classmethod
    def of(cls, scan: ProjectionScan) -> "Spiral":
        name = scan.source.name
        if scan.times is None or not np.ptp(scan.times):
            raise DataError(f"{name}: its views have no times, so they cannot be set to breathing")
        helix = classify_helix(scan.geometry, name)
        if not helix.feed:
            raise DataError(f"{name}: is an axial scan; breathing states need a spiral one")
        return cls(helix, scan.times, name)

    @property
    def view_s(self) -> float:
        return float(np.ptp(self.times) / (len(self.times) - 1))

    @property
    def half_turn(self) -> float:
        return self.helix.views_per_turn / 2

    @property
    def feed(self) -> float:
        """The table's travel in mm a view."""
        return abs(self.helix.feed)

    @property
    def longest_breath(self) -> float:
        """The longest breath, in views, that leaves no gap on the axis.

        This is the data sufficiency condition (Werner et al. 2017, A3): a slice needs half a turn
        about each state while the detector passes it.
        """
        return min(2 * self.helix.reach / self.feed, len(self.times)) - self.half_turn

    def gate(self, moments: Iterable[float]) -> np.ndarray:
        """Weights the views: 1 for half a turn about each moment, the least that makes a slice."""
        gate, taper = np.zeros(len(self.times), np.float32), TAPER_TURNS * 2 * self.half_turn
        reach = self.half_turn / 2 + taper
        for moment in moments:
            views = np.arange(max(int(moment - reach), 0), min(int(moment + reach) + 1, len(gate)))
            inside = np.clip((reach - np.abs(views - moment)) / taper, 0, 1)
            gate[views] = np.maximum(gate[views], np.sin(np.pi / 2 * inside) ** 2)
        return gate

    def gaps(self, gate: np.ndarray) -> list[Range]:
        """The parts of `passed_range` that no half turn of the gate's views saw, on the axis."""
        heights = np.sort(self.helix.heights[gate > 0.999])
        reach = self.helix.reach - self.feed * self.half_turn
        low, high = passed_range(self.helix)
        starts = np.append(low, np.maximum(heights + reach, low))
        ends = np.append(np.minimum(heights - reach, high), high)
        return [(float(a), float(b)) for a, b in zip(starts, ends, strict=True) if b > a]


def passed_range(helix: Helix) -> Range:
    """Gives the z range that the whole detector passed, if any. Beyond it, slices get less time."""
    low, high = helix.heights.min() + helix.reach, helix.heights.max() - helix.reach
    return (float(low), float(high)) if helix.feed and low < high else helix.z_range


def report_ends(helix: Helix, zs: np.ndarray, name: str) -> None:
    """Warns of slices at these heights that a binning cannot serve."""
    low, high = passed_range(helix)
    if brief := np.count_nonzero(helix.covers(zs) & ((zs < low) | (zs > high))):
        log.warning(
            "%s: %d slices lie outside %s, so the scan began or ended while it saw them; where "
            "that left out a state, the views nearest in time stand in",
            *(name, brief, describe((low, high))),
        )


def describe(z_range: Range) -> str:
    return "z = {:.1f} to {:.1f} mm".format(*z_range)
