"""A breathing trace, with its cycles and bins, on the scan's clock if that is known."""

from dataclasses import dataclass

import numpy as np

from fourdct.breathing.align import align
from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Breaths, Deformation, Image, Motion, ProjectionScan, Signal, SliceScan
from fourdct.errors import OptionError
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.diagnostics import check_signal
from fourdct.motion.outliers import unexplained_moments
from fourdct.motion.states import PHASES, checked_breaths
from fourdct.progress import log

Scan = Image | SliceScan | ProjectionScan
AROUND_SCAN_S = 8.0


@dataclass(frozen=True, eq=False)
class Breathing:
    signal: Signal
    span: tuple[float, float]
    """The seconds that are shown."""
    peaks: np.ndarray
    """The times of the end-inhales within `span`."""
    phases: np.ndarray | None
    """(sample): percent of the breath, if the trace holds a whole one."""
    centres: tuple[float, ...]
    """The phase bins' centres, in percent."""
    moments: np.ndarray | None
    """When images were taken, if the trace is on their clock."""
    unexplained: np.ndarray
    """The times of the images that the motion does not explain."""

    @property
    def bins(self) -> np.ndarray | None:
        """(sample): the index of the nearest centre."""
        if self.phases is None:
            return None
        centres = np.array(self.centres)
        around = np.concatenate([centres - 100, centres, centres + 100])
        return np.searchsorted((around[1:] + around[:-1]) / 2, self.phases) % len(centres)


def needs_scan(signal: Signal, motion: Motion, images: list[Image]) -> bool:
    """Whether the trace is aligned by the time of day, which only the motion's scan knows."""
    flagged = signal.beam_on is not None and len(signal.beam_on) > 0
    timed = any(image.tags.times is not None for image in images)
    return not (flagged or timed or signal.started is None or motion.timeline.times is None)


def breathing(
    signal: Signal,
    offset: float | None,
    images: list[Image],
    motion: Motion | None,
    scan: Scan | None,
) -> Breathing:
    """Aligns a trace with the scan, and finds its cycles. `images` end with the report's own."""
    clock = motion.timeline.times if motion else None
    if timed := next((image for image in images if image.tags.times is not None), None):
        moments, started = timed.tags.times if clock is None else clock, timed.tags.started
    elif motion and clock is not None:
        scan = scan or motion.scan.held
        if scan is None and needs_scan(signal, motion, images):
            raise OptionError(
                f"{signal.source.name} is aligned by the time of day; give the scan of "
                f"{motion.source.name} too"
            )
        moments, started = clock, scan.started if scan else None
    else:
        moments = started = None
    span, unexplained = (float(signal.times[0]), float(signal.times[-1])), np.empty(0)
    if moments is not None:
        signal, moments = align(signal, moments, started, offset), np.unique(moments)
        span = (
            max(signal.times[0], moments[0] - AROUND_SCAN_S),
            min(signal.times[-1], moments[-1] + AROUND_SCAN_S),
        )
    elif offset is not None:
        raise OptionError("--signal-offset needs a clock; give a --motion or --before that has one")
    peaks = end_inhales(signal)
    if len(peaks) < 2:
        log.warning("%s: has no whole breath, so no cycles or bins are shown", signal.source.name)
    if motion and clock is not None:
        unexplained = clock[unexplained_moments(motion)]
        if motion.explained and motion.representative_breath is not None:
            amplitude = _amplitude(motion.deformation, checked_breaths(motion))
            check_signal(signal, amplitude, motion.timeline)
    centres = next((i.phases for i in reversed(images) if i.phases and len(i.phases) > 1), PHASES)
    return Breathing(
        signal,
        span,
        peaks[(peaks >= span[0]) & (peaks <= span[1])],
        100 * phase_at(signal, signal.times) if len(peaks) > 1 else None,
        centres,
        moments,
        unexplained,
    )


def _amplitude(deformation: Deformation, breaths: Breaths) -> np.ndarray:
    """(moment): the breathing amplitude of all the control points."""
    states = deformation.surrogates
    fields = deformation.fields.reshape(states.shape[1], 3, -1)
    inhale = np.tensordot(breaths.deepest - breaths.mid_position, fields, 1)
    return PrincipalMode.of(states, fields, inhale).amplitude(states)
