"""Putting a trace on a scan's clock."""

from dataclasses import replace

import numpy as np

from fourdct.data import Signal
from fourdct.data.signal import DAY_S
from fourdct.errors import DataError, OptionError
from fourdct.progress import log

SLACK_S = 0.25
"""How far a scan may reach past the trace or a beam-on interval: about one slow sample."""
LONGEST_OVERRUN_S = 3.0
"""How much longer than the slices' times the beam can be on: a rotation, and helical overscan."""
LONGEST_GAP_S = 1.5
"""A straight line across more than this misses a good part of a breath."""


def align(
    signal: Signal, scan_times: np.ndarray, started: float | None, offset: float | None
) -> Signal:
    """Shifts a trace to the clock of `scan_times`, whose zero was at the time of day `started`.

    Beam-on flags decide, else the times of day, else the two are taken to share a clock.
    `offset` seconds are then added to the trace's times.
    """
    moments = np.unique(scan_times)
    if signal.beam_on is not None and len(signal.beam_on):
        shift, rule = _beam_shift(signal.beam_on, moments, signal.source.name), "its beam-on flags"
    elif signal.started is not None and started is not None:
        shift, rule = (signal.started - started + DAY_S / 2) % DAY_S - DAY_S / 2, "the time of day"
    else:
        shift, rule = 0.0, "taking it to share the scan's clock"
    if offset:
        shift, rule = shift + offset, f"{rule}, and an offset of {offset:+g} s"
    _check_coverage(signal, shift, moments, rule)
    log.info(
        "%s: aligned by %s; the scan starts at %.2f s of the trace",
        *(signal.source.name, rule, moments[0] - shift),
    )
    return replace(
        signal,
        times=signal.times + shift,
        beam_on=None if signal.beam_on is None else signal.beam_on + shift,
        started=None if signal.started is None else (signal.started - shift) % DAY_S,
    )


def _beam_shift(beam_on: np.ndarray, moments: np.ndarray, name: str) -> float:
    """Finds the shift that puts the scan within the trace's beam-on intervals.

    Each interval is tried as the scan's first, since a scout may come before it. A slice shows the
    middle of its rotation, whichever instant its tag names, so the scan is centred in the exposures
    that match it.
    """
    on, off = beam_on.T
    span = moments[-1] - moments[0]
    probes = moments[:: len(moments) // 500 + 1] - moments[0]
    last = np.minimum(np.searchsorted(off, on + span - SLACK_S), len(off) - 1)
    overrun = off[last] - on - span
    fits = (overrun >= -SLACK_S) & (overrun <= LONGEST_OVERRUN_S)
    starts = on + np.where(fits, overrun / 2, 0)

    def share_exposed(start: float) -> float:
        latest = np.searchsorted(on, start + probes + SLACK_S, side="right") - 1
        return float(np.mean(start + probes <= off[latest] + SLACK_S))

    exposed = np.array([share_exposed(start) for start in starts])
    matches = fits & (exposed > 0.98)
    best = np.lexsort((np.abs(overrun), -exposed, ~matches))[0]
    if not matches[best]:
        log.warning(
            "%s: the beam-on flags do not match the scan: they span %.1f s, the scan %.1f s, and "
            "%.0f%% of it falls within them; check that the trace is this scan's, or use "
            "--signal-invert-beam or --signal-offset",
            *(name, off[last[best]] - on[best], span, 100 * exposed[best]),
        )
    elif matches.sum() > 1:
        log.warning(
            "%s: the scan fits the beam-on flags from each of %s s; --signal-offset moves it",
            *(name, ", ".join(f"{start:.1f}" for start in starts[matches][:5])),
        )
    return float(moments[0] - starts[best])


def _check_coverage(signal: Signal, shift: float, moments: np.ndarray, rule: str) -> None:
    name, times = signal.source.name, signal.times + shift
    ranges = (
        f"the trace runs from {times[0]:.1f} to {times[-1]:.1f} s and the scan from "
        f"{moments[0]:.1f} to {moments[-1]:.1f} s"
    )
    if times[0] > moments[0] + SLACK_S or times[-1] < moments[-1] - SLACK_S:
        raise DataError(
            f"{name}: does not cover the scan: {ranges}, aligned by {rule}; "
            "check that it is this scan's trace, or shift it with --signal-offset"
        )
    before = np.clip(np.searchsorted(times, moments) - 1, 0, len(times) - 2)
    inside = (moments > times[before] + SLACK_S) & (moments < times[before + 1] - SLACK_S)
    gaps = np.where(inside, np.diff(times)[before], 0)
    if gaps.max() > LONGEST_GAP_S:
        lost = before[gaps.argmax()]
        raise DataError(
            f"{name}: has no samples from {times[lost]:.1f} to {times[lost + 1]:.1f} s, while "
            f"images were taken ({ranges}); fill the gap, or run without --signal"
        )
    during = signal.values[before[0] : before[-1] + 2]
    if moments[-1] > moments[0] and np.ptp(during) <= 1e-9 * np.abs(during).max():
        raise DataError(
            f"{name}: is flat throughout the scan ({ranges}); "
            "choose another --signal-column, or run without --signal"
        )


def check_offset(signal: Signal | None, offset: float | None) -> None:
    if signal is None and offset is not None:
        raise OptionError("--signal-offset needs --signal")
