"""Whether a spiral scan is slow enough to show every breathing state."""

import numpy as np

from fourdct.breathing.align import align
from fourdct.breathing.cycles import whole_breaths
from fourdct.data import ProjectionScan, Signal
from fourdct.errors import DataError
from fourdct.recon.fan_beam.spiral import Spiral

USUAL_BREATH_S = 4.0
LEAST_SHARE = 0.5
"""A slice that is seen for less of a breath than this misses either exhale or inhale."""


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
    scan: ProjectionScan, spiral: Spiral, signal: Signal, offset: float | None
) -> Signal:
    """Aligns the trace with the scan; refuses it if its breaths are too long for the pitch."""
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
