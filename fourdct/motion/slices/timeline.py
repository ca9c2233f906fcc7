"""Which slices of a scan were taken together, and when."""

from dataclasses import replace

import numpy as np

from fourdct.breathing.align import align
from fourdct.data import Image, Signal, SliceScan, Timeline
from fourdct.errors import OptionError
from fourdct.motion.slices.settings import SlabSettings
from fourdct.motion.stack import Stack, timeline_over
from fourdct.progress import log


def find_timeline(
    scan: Image | SliceScan, coarse: Stack, settings: SlabSettings, series_mm: float | None = None
) -> Timeline:
    """The scan's couch positions and moments: from its tags, or else from `coarse`'s pixels.

    Volumes without phases are taken for a sorted breath. Given `series_mm`, they may instead be a
    series at one couch position: if they are one slab, or show none and are at most that long.
    """
    count = scan.grid.size[2]
    if coarse.table.shape[1] == 1:
        stamps = scan.times if isinstance(scan, SliceScan) else None
        return Timeline.at_one_position(count, 1, np.zeros(1) if stamps is None else stamps[:1])
    if isinstance(scan, Image):
        times = None if scan.tags.times is None else scan.tags.times.ravel()
        timed_cine = times is not None and not (scan.phases or scan.labels)
        phases = (
            None
            if timed_cine
            else scan.phases or np.linspace(0, 100, len(scan.voxels), endpoint=False)
        )
    else:
        times, phases = scan.times, None
    by_slice = None if times is None else np.where(coarse.table >= 0, times[coarse.table], 0)
    starts, how = _slab_starts(scan, coarse, by_slice, settings)
    if series_mm is not None and isinstance(scan, Image) and phases is not None:
        thin = scan.phases is None and np.ptp(scan.grid.box[2]) <= series_mm
        if starts is None and (thin or count == 1):
            starts, how = np.array([0]), "so thin a scan is one couch position"
        if scan.phases is None and starts is not None and len(starts) == 1:
            phases = None
    helical = starts is None and phases is not None
    starts = np.arange(count) if starts is None else starts
    timeline = timeline_over(starts, coarse)
    if len(starts) == count:
        log.info("%s: no slabs (%s); each slice has its own moments", scan.source.name, how)
    else:
        size = np.median(np.diff(timeline.slice_ranges))
        log.info("%s: %d slabs of %d slices (%s)", scan.source.name, len(starts), size, how)
    taken = coarse.table[starts] >= 0
    return replace(
        timeline,
        times=None if by_slice is None else by_slice[starts][taken],
        phases=None if phases is None else np.tile(np.asarray(phases, float), len(starts)),
        helical=helical,
    )


def on_scan_clock(
    signal: Signal, offset: float | None, scan: Image | SliceScan, timeline: Timeline
) -> Signal:
    """The trace, with its times counted as the scan's moments are."""
    if timeline.times is None:
        raise OptionError(
            f"{scan.source.name}: its tags do not say when each slice was taken, so no trace can "
            "be matched to it; leave out --signal"
        )
    return align(signal, timeline.times, scan.started, offset)


def _slab_starts(
    scan: Image | SliceScan, coarse: Stack, times: np.ndarray | None, settings: SlabSettings
) -> tuple[np.ndarray | None, str]:
    """The slice indices at which slabs begin, if there are any; and how that is known."""
    edges = np.diff(coarse.frame_counts) != 0

    def starts(more: np.ndarray) -> np.ndarray:
        return np.flatnonzero([True, *(edges | more)])

    if isinstance(scan, Image) and scan.tags.helical:
        return None, "the tags say helical"
    if not len(edges):
        return starts(edges), "there is one slice position"
    if isinstance(scan, SliceScan) and scan.slab_starts is not None:
        return scan.slab_starts, "from the files' numbering"
    if times is not None:
        # The slices of a frame may be stamped a little apart, but by far less than frames are.
        interval = np.median(np.ptp(times[:, :2], axis=1))
        apart = np.abs(np.diff(times, axis=0)).max(axis=1) > 0.25 * interval
        if isinstance(scan, SliceScan) or (
            apart.mean() <= 0.5 and (apart.any() or not (scan.phases or scan.labels))
        ):
            return starts(apart), "from the slices' times"
    if isinstance(scan, Image) and scan.tags.acquisitions is not None:
        apart = (np.diff(scan.tags.acquisitions, axis=1) != 0).any(axis=0)
        if 0 < apart.mean() <= 0.5:
            return starts(apart), "from the acquisition numbers"
    apart = _periodic_edges(_time_pattern_jumps(coarse), scan.grid.spacing[2], settings)
    if apart.any():
        return starts(apart), "from the pixels"
    return None, "neither the tags nor the pixels show any"


def _time_pattern_jumps(stack: Stack) -> np.ndarray:
    """How much the covariance between a slice's frames changes from one slice to the next.

    That pattern is set by the breath which a slice saw, and hardly by its anatomy.
    """
    size = stack.table.shape[1]
    patterns = np.zeros((stack.grid.size[2], size, size))
    for z, pattern in enumerate(patterns):
        frames = stack.frames_at(z).astype(np.float32)
        changes = (frames - frames.mean(axis=0)).reshape(len(frames), -1)
        power, modes = np.linalg.eigh(changes @ changes.T)
        root = (modes * np.sqrt(power.clip(0))) @ modes.T
        pattern[: len(root), : len(root)] = root / (np.linalg.norm(root) or 1)
    return np.linalg.norm(np.diff(patterns, axis=0), axis=(1, 2))


def _periodic_edges(jumps: np.ndarray, slice_mm: float, settings: SlabSettings) -> np.ndarray:
    """The evenly spaced jumps that stand out from their neighbours, if any clearly do."""
    edges = np.zeros(len(jumps), bool)
    if len(jumps) < 4:
        return edges
    logs = np.log(jumps + 1e-3)
    padded = np.pad(logs, 1, mode="reflect")
    rises = logs - np.maximum(padded[:-2], padded[2:])
    best, longest = settings.least_evidence, settings.thickest_mm / slice_mm
    for period in range(2, int(min(longest, len(jumps))) + 1):
        for first in range(period):
            comb = rises[first::period]
            # Most of the comb must rise, so that a few stray artifacts cannot pass for slabs.
            # And every other edge of the slabs that were found is no better answer.
            typical = np.quantile(comb, 0.25)
            if typical < settings.least_jump or edges[first::period].all():
                continue
            others = np.delete(logs, np.s_[first::period])
            if len(comb) <= settings.few_edges and logs[first::period].min() < np.quantile(
                others, 0.9
            ):
                continue
            noise = max(1.5 * np.median(np.abs(np.diff(others))), 0.1)
            evidence = typical * np.sqrt(max(len(comb) - 1, 0.3)) / noise
            if evidence > best:
                best, edges = evidence, np.arange(len(jumps)) % period == first
    return edges
