"""The state of a motion model at each view of a scan that it was not fitted to."""

import numpy as np

from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.breathing.view_clock import view_times
from fourdct.data import Breaths, Grid, ProjectionScan, Signal, Timeline
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.breath import STEPS, breath_at
from fourdct.motion.states import StateSpace
from fourdct.motion.surrogates import signal_and_rate
from fourdct.progress import log

_PIECES = 12
"""The trace's usual breath is piecewise linear, with so many pieces."""
_PHASE_SHIFTS = np.arange(-50, 50) / 100


def diaphragm_mode(breath: np.ndarray, moves: np.ndarray) -> PrincipalMode:
    """The motion along z that a cone beam's views show, weighted to where it is greatest.

    `moves` (surrogate, axis, z, y, x) say where each surrogate takes the tissue.
    """
    rises = moves[:, 2].reshape(len(moves), -1)
    covariance = np.atleast_2d(np.cov(breath.T, bias=True)).astype(np.float32)
    variances = np.einsum("ki,ki->i", covariance @ rises, rises).clip(0)
    weighted = rises * np.sqrt(variances / max(variances.mean(), 1e-12))
    return PrincipalMode.of(breath, weighted[:, None], inhale=np.array(-1))


def states_from_trace(
    breath: np.ndarray, mode: PrincipalMode, signal: Signal, times: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """(view, surrogate): the trace's usual breath is the model's, and others differ in proportion.

    `seen` is the best evidence of the diaphragm at each view. The model's breath is timed by it,
    as a trace from the chest may be half a second ahead.
    """
    phases, amplitudes, shift = phase_at(signal, times), mode.amplitude(breath)[:, None], 0.0
    if np.ptp(amplitudes) > 0.1:
        fits = [(seen - seen.mean()) @ breath_at(amplitudes, phases + s) for s in _PHASE_SHIFTS]
        shift = _PHASE_SHIFTS[np.argmax(fits)]
    log.info("%s: peaks at %.0f%% of the model's breath", signal.source.name, 100 * shift % 100)
    usual = breath_at(breath, phases + shift)
    values, rate = signal_and_rate(signal, times).T
    terms = np.column_stack([values - values.mean(), rate]) / (values.std() or 1)
    pieces = breath_at(np.eye(_PIECES), phases)
    expected = pieces @ np.linalg.lstsq(pieces, terms)[0]
    gains = np.linalg.lstsq(expected - expected.mean(axis=0), usual - usual.mean(axis=0))[0]
    return usual + (terms - expected) @ gains


def view_state_space(
    breath: np.ndarray, mode: PrincipalMode, states: np.ndarray, scan: ProjectionScan, grid: Grid
) -> StateSpace:
    """The model's representative breath, with this scan's own moments and extreme inhales."""
    times, amplitudes = view_times(scan), mode.amplitude(states)
    peaks = np.abs(times - end_inhales(Signal(times, amplitudes))[:, None]).argmin(axis=1)
    # A motion that hardly moves gives no peak, and then any view will do.
    by_depth = peaks[np.argsort(amplitudes[peaks])] if len(peaks) else [amplitudes.argmax()]
    usual = breath_at(breath, np.arange(STEPS) / STEPS)  # RTK's fields have only a few phases.
    breaths = Breaths(usual, breath.mean(axis=0), states[by_depth[-1]], states[by_depth[0]])
    timeline = Timeline.at_one_position(grid.size[2], len(states), scan.times)
    return StateSpace(states, timeline, breaths, grid, own_reference=True)
