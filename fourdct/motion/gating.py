"""Which states of a motion lie in a gating window."""

import numpy as np

from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Motion, Signal
from fourdct.errors import OptionError
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.breath import breath_at, phases_from_amplitude
from fourdct.motion.state_names import Window
from fourdct.motion.states import States, checked_breaths

_SHIFTS = np.arange(100) / 100


def whole_breath(motion: Motion) -> np.ndarray:
    """(step, surrogate): the representative breath. It refuses a motion that has none."""
    if (breath := checked_breaths(motion).representative) is None:
        raise OptionError(f"{motion.source.name} has too few frames to show a breath")
    return breath


def window_states(motion: Motion, window: Window, step: float) -> States:
    """The representative breath through a window, every `step` percent and at both ends."""
    phases = window.phases(step)
    labels = tuple(f"{phase:g}%" for phase in phases)
    return States(breath_at(whole_breath(motion), phases / 100), labels=labels)


def moment_phases(motion: Motion) -> np.ndarray:
    """(moment): its percentage of its own breath, by which a phase gate would open."""
    timeline, breath = motion.timeline, whole_breath(motion)
    if timeline.phases is not None:
        return timeline.phases
    fields = motion.deformation.fields.reshape(breath.shape[1], 3, -1)
    mode = PrincipalMode.of(breath, fields, np.tensordot(breath[0] - breath.mean(0), fields, 1))
    amplitude, usual = mode.amplitude(motion.surrogates), mode.amplitude(breath)[:, None]
    # A couch position seldom sees two peaks, so its frames are put in order round the cycle.
    phases, centred = phases_from_amplitude(amplitude, timeline), amplitude - amplitude.mean()
    phases += _SHIFTS[np.argmax([centred @ breath_at(usual, phases + s) for s in _SHIFTS])]
    for frames in timeline.moments_by_position if timeline.times is not None else ():
        clock = np.asarray(timeline.times)[frames]
        if len(clock) > 2 and (np.diff(clock) > 0).all():
            trace = Signal(clock, amplitude[frames])
            if len(end_inhales(trace)) > 1:
                phases[frames] = phase_at(trace, clock)
    return 100 * (phases % 1)
