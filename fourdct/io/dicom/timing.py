"""When slices were taken."""

from collections.abc import Iterator

import numpy as np

from fourdct.data.signal import DAY_S
from fourdct.io.dicom.slices import Slice, grouped

COUCH_PAUSE = 1.5
"""A move of the couch takes at least this many of the intervals between frames."""
FRAME_SHARE = 0.4
"""The slices of one frame are stamped within this share of that interval."""


def _stated_clock(slices: list[Slice]) -> np.ndarray:
    """Times of day that run on past midnight; NaN where a slice has none.

    The date is not used: some scanners keep the day on which the scan began.
    """
    clock = np.array([one.time_of_day for one in slices], float)
    return clock + DAY_S * (clock < clock.max() - DAY_S / 2)


def stamped_by_export(slices: list[Slice]) -> bool:
    """Whether the times tick on from file to file, heedless of what the scanner was doing.

    A scanner takes the slices of a frame together, and pauses while the couch moves.
    """
    clock, z = _stated_clock(slices), np.array([one.z_key for one in slices])
    if slices[0].annotation or not np.ptp(clock) > 0 or len(set(z)) in (1, len(z)):
        return False
    series, instances = np.array([(one.series_number, one.instance) for one in slices]).T
    for order in map(np.lexsort, ((clock, instances, series), (clock, series, instances))):
        steps, moves = np.diff(clock[order]), np.sign(np.diff(z[order]))
        if steps.min() < 0:
            continue
        if (stays := moves == 0).mean() >= 0.5:
            return bool(steps[~stays].mean() < COUCH_PAUSE * steps[stays].mean())
        # Frame follows frame. Steps onto a new position would hold the couch's pauses.
        again = np.ones(len(z), bool)
        again[np.unique(z[order], return_index=True)[1]] = False
        in_frame = steps[again[1:] & (moves == moves[0])].sum()
        return bool(moves[0] and in_frame > FRAME_SHARE * steps[again[1:]].sum())
    return False


def _clock(slices: list[Slice]) -> np.ndarray:
    return np.full(len(slices), np.nan) if stamped_by_export(slices) else _stated_clock(slices)


def started(slices: list[Slice]) -> float | None:
    earliest = _clock(slices).min()
    return float(earliest % DAY_S) if np.isfinite(earliest) else None


def by_position(slices: list[Slice], values: np.ndarray) -> list[np.ndarray]:
    """Groups `values`, of which each slice has one, by the slices' z."""
    places = grouped(range(len(slices)), lambda index: slices[index].z_key)
    return [values[indices] for indices in places.values()]


def couch_moves(slices: list[Slice], times: np.ndarray) -> bool:
    """Whether each position was imaged during only a part of the scan."""
    return bool(np.median([np.ptp(t) for t in by_position(slices, times)]) < 0.75 * np.ptp(times))


def candidate_times(slices: list[Slice]) -> Iterator[tuple[np.ndarray, str]]:
    """Each slice's time since the earliest, and the tags that gave it; the best first."""
    clock = _clock(slices)
    mid_scan = np.array([one.mid_scan_time for one in slices], float)
    candidates = [(clock, "the acquisition time")]
    if np.isfinite(mid_scan).all():
        ge = (mid_scan, "GE's mid-scan time")
        if couch_moves(slices, mid_scan):
            candidates.insert(0, ge)
        elif not any(np.ptp(times) for times in by_position(slices, clock)):
            # It restarts at each couch position, whose start the acquisition time gives.
            candidates.insert(0, (clock + mid_scan, f"{ge[1]} and the acquisition time"))
    for times, origin in candidates:
        if np.isfinite(times).all():
            yield (times - times.min()).round(6), origin


def frame_times(slices: list[Slice]) -> tuple[np.ndarray, str] | None:
    """Times that tell the repeats of a position apart. A stray tie is a doubled slice."""
    for times, origin in candidate_times(slices):
        positions = by_position(slices, times)
        ties = sum(len(stamps) - len(set(stamps)) for stamps in positions)
        if ties <= 0.1 * (len(slices) - len(positions)):
            return times, origin
    return None


def phase_times(slices: list[Slice]) -> np.ndarray | None:
    """The times of a sorted 4D CT's slices, unless the tags only say when it was reconstructed."""
    for times, _ in candidate_times(slices):
        positions = by_position(slices, times)
        distinct = np.median([len(set(stamps)) for stamps in positions])
        # Whole seconds are too coarse, unless they do tell the phases apart.
        needed = max(2, len(positions[0]) / 2 if (times % 1).any() else len(positions[0]))
        if distinct >= needed and couch_moves(slices, times):
            return times
    return None
