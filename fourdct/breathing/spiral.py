"""Whether a spiral scan is slow enough to show every breathing state, and where it was not."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fourdct.breathing.align import align
from fourdct.breathing.cycles import whole_breaths
from fourdct.data import ProjectionScan, Signal
from fourdct.errors import DataError
from fourdct.progress import log
from fourdct.recon.helix import Helix, classify_helix

USUAL_BREATH_S = 4.0
LEAST_SHARE = 0.5
"""A slice that is seen for less of a breath than this misses either exhale or inhale."""
TAPER_TURNS = 0.25
"""A gate fades over this, because a sudden end makes streaks of whatever moved."""
FAR_FROM_STATE = 0.25
"""Of a breath's depth: about 4 mm at the diaphragm."""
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
        """In views: the data sufficiency condition (Werner et al. 2017, A3), on the axis.

        A slice needs half a turn about each state while the detector passes it.
        """
        return min(2 * self.helix.reach / self.feed, len(self.times)) - self.half_turn

    def gate(self, moments: Iterable[float]) -> np.ndarray:
        """Each view's weight: 1 for half a turn about each moment, the least that makes a slice."""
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
    """The slices that the whole detector passed, if any. Those beyond were seen for less time."""
    low, high = helix.heights.min() + helix.reach, helix.heights.max() - helix.reach
    return (float(low), float(high)) if helix.feed and low < high else helix.z_range


def check_pitch(spiral: Spiral, breath_s: float = USUAL_BREATH_S) -> None:
    """Refuses a scan that passes each slice too quickly to show it breathing."""
    seen_s = max(spiral.longest_breath, 0) * spiral.view_s
    if seen_s >= LEAST_SHARE * breath_s:
        return
    if spiral.longest_breath + spiral.half_turn >= len(spiral.times):
        cause = f"lasts only {np.ptp(spiral.times):.1f} s, too short for 4D CT"
    else:
        turn_s = spiral.helix.views_per_turn * spiral.view_s
        cause = (
            f"a pitch of {spiral.helix.pitch:.2f} is too high for 4D CT: it covers {seen_s:.1f}"
            f" s of breathing at each slice, and breaths of {breath_s:.1f} s need a pitch of "
            f"{turn_s / (breath_s + turn_s / 2):.2f} or less"
        )
    raise DataError(f"{spiral.name}: {cause}; reconstruct it without breathing states")


def checked_trace(
    scan: ProjectionScan, spiral: Spiral, signal: Signal | None, offset: float | None
) -> Signal:
    """The trace on the scan's clock, if it covers the scan and its breaths suit the pitch."""
    if signal is None:
        check_pitch(spiral)
        raise DataError(
            f"{spiral.name}: binning a spiral scan needs its breathing trace; give --signal, or "
            "use fit-motion-model"
        )
    signal = align(signal, spiral.times, scan.started, offset)
    check_pitch(spiral, float(np.median(np.diff(peaks_around(signal, spiral.times)))))
    return signal


def peaks_around(signal: Signal, times: np.ndarray) -> np.ndarray:
    """The end-inhales that bound the whole breaths during which the scan ran."""
    peaks = whole_breaths(signal)
    during = np.flatnonzero((peaks[1:] > times[0]) & (peaks[:-1] < times[-1]))
    if not len(during):
        raise DataError(
            f"{signal.source.name}: has no whole breath during the scan, from {times[0]:.1f} to "
            f"{times[-1]:.1f} s; check that it is this scan's trace, and its alignment"
        )
    return peaks[during[0] : during[-1] + 2]


def report_gaps(spiral: Spiral, gates: dict[str, np.ndarray]) -> None:
    """Warns of each stretch of the table where some bin has no data, and says what stands in."""
    allowed_s = spiral.longest_breath * spiral.view_s
    gaps = {label: spiral.gaps(gate) for label, gate in gates.items()}
    log.info(
        "%s: the pitch allows breaths of up to %.1f s, from %s",
        *(spiral.name, allowed_s, describe(passed_range(spiral.helix))),
    )
    # The bins' gaps in one long breath follow each other along the table.
    for low, high in merged((gap for found in gaps.values() for gap in found), spiral.helix.reach):
        lengths = {
            label: max(b - a for a, b in here)
            for label, found in gaps.items()
            if (here := [(a, b) for a, b in found if low <= a and b <= high])
        }
        lacking_s = max(lengths.values()) / spiral.feed * spiral.view_s
        log.warning(
            "%s: from %s a breath was too long for the pitch (%.1f s or more; it allows %.1f s), "
            "so there are gaps of up to %.1f mm in %s; the views nearest in time will fill "
            "them, and those may show other states",
            *(spiral.name, describe((low, high)), allowed_s + lacking_s, allowed_s),
            max(lengths.values()),
            "every bin" if len(lengths) == len(gates) else f"bin {', '.join(lengths)}",
        )


def report_stand_ins(spiral: Spiral, label: str, moments: np.ndarray, misses: np.ndarray) -> None:
    """Warns where a bin's moments are far from its state. `misses` are in breath depths."""
    if not len(moments):
        return
    order = np.argsort(spiral.helix.heights[moments])
    heights, misses = spiral.helix.heights[moments[order]], misses[order]
    # Each moment serves the slices that it sees, and that are nearer to it than to the next.
    low, high = passed_range(spiral.helix)
    edges = np.clip([low, *(heights[1:] + heights[:-1]) / 2, high], low, high)
    lows = np.maximum(edges[:-1], heights - spiral.helix.reach)
    highs = np.minimum(edges[1:], heights + spiral.helix.reach)
    far = (np.abs(misses) > FAR_FROM_STATE) & (lows < highs)
    if places := merged(zip(lows[far], highs[far], strict=True), 0):
        worst = max(misses[far], key=abs)
        log.warning(
            "%s: the breathing did not reach bin %s from %s; the nearest state stands in, up to "
            "%.0f%% of a breath %s",
            *(spiral.name, label, " and ".join(map(describe, places))),
            *(100 * abs(worst), "deeper" if worst > 0 else "shallower"),
        )


def report_ends(helix: Helix, zs: np.ndarray, name: str) -> None:
    """Warns of slices at these heights that a binning cannot serve."""
    low, high = passed_range(helix)
    if brief := np.count_nonzero(helix.covers(zs) & ((zs < low) | (zs > high))):
        log.warning(
            "%s: %d slices lie outside %s, so the scan began or ended while it saw them; where "
            "that left out a state, the views nearest in time stand in",
            *(name, brief, describe((low, high))),
        )


def merged(ranges: Iterable[Range], within: float) -> list[Range]:
    """In order, with those joined that are no more than `within` apart."""
    joined: list[Range] = []
    for low, high in sorted(ranges):
        if joined and low <= joined[-1][1] + within:
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    return joined


def describe(z_range: Range) -> str:
    return "z = {:.1f} to {:.1f} mm".format(*z_range)
