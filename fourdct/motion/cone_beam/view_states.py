"""The state of a motion model at each view of a scan that it was not fitted to."""

import numpy as np

from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Moments, ProjectionScan, Signal
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import breath_at
from fourdct.motion.states import NAMED_STATES, PHASES, SAME_TIME_S, States
from fourdct.motion.surrogates import signal_and_rate
from fourdct.progress import log

_PIECES = 12
"""Of the trace's usual breath."""
_SHIFTS = np.arange(-50, 50) / 100


def depth_of(breath: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """(surrogate): mm towards the feet that each surrogate takes the tissue that breathes most."""
    rises = moves[:, 2].reshape(len(moves), -1)
    covariance = np.atleast_2d(np.cov(breath.T, bias=True)).astype(np.float32)
    swings = np.einsum("ki,ki->i", covariance @ rises, rises).clip(0)
    return -(rises @ swings) / max(swings.sum(), 1e-12)


def states_from_trace(
    breath: np.ndarray, depth: np.ndarray, signal: Signal, times: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """(view, surrogate): the trace's usual breath is the model's, and others differ in proportion.

    `seen` is the best evidence of the diaphragm at each view. The model's breath is timed by it,
    as a trace from the chest may be half a second ahead.
    """
    phases, depths, shift = phase_at(signal, times), (breath @ depth)[:, None], 0.0
    if np.ptp(depths) > 0.1:
        fits = [(seen - seen.mean()) @ breath_at(depths, phases + s)[:, 0] for s in _SHIFTS]
        shift = _SHIFTS[np.argmax(fits)]
    log.info("%s: peaks at %.0f%% of the model's breath", signal.source.name, 100 * shift % 100)
    usual = breath_at(breath, phases + shift)
    values, rate = signal_and_rate(signal, times).T
    terms = np.column_stack([values - values.mean(), rate]) / (values.std() or 1)
    pieces = breath_at(np.eye(_PIECES), phases)
    expected = pieces @ np.linalg.lstsq(pieces, terms)[0]
    gains = np.linalg.lstsq(expected - expected.mean(axis=0), usual - usual.mean(axis=0))[0]
    return usual + (terms - expected) @ gains


def wanted_states(
    breath: np.ndarray,
    depth: Signal,
    states: np.ndarray,
    scan: ProjectionScan,
    at: Moments | None,
    state: str | None,
) -> States:
    """As `choose_states`, but moments and extremes are this scan's. `depth` is at its views."""
    if at is not None and state is not None:
        raise OptionError("give --at or --state, not both")
    if at is not None:
        return _at_times(states, scan, at)
    if state is None:
        return States(breath_at(breath, np.divide(PHASES, 100)), tuple(map(float, PHASES)))
    if state not in (known := (*NAMED_STATES, "reference")):
        raise OptionError(f"there is no state {state!r}; choose from {', '.join(known)}")
    if state in ("mid-position", "reference"):
        return States(breath.mean(axis=0, keepdims=True) * (state != "reference"), labels=(state,))
    if not len(peaks := end_inhales(depth)):
        raise DataError(f"{scan.source.name}: the motion gives it no inhale, so no {state} one")
    views = np.abs(depth.times - peaks[:, None]).argmin(axis=1)
    order = views[np.argsort(depth.values[views])]
    return States(states[order[[-1 if state == "deepest" else 0]]], labels=(state,))


def _at_times(states: np.ndarray, scan: ProjectionScan, at: Moments) -> States:
    times = scan.times
    if at.times is None:
        raise DataError(f"{at.name}: asks for slices, but the scan has views; give a column time")
    if times is None:
        raise DataError(f"{at.name}: asks for times, but {scan.source.name} has none")
    outside = at.times[(at.times < times[0] - SAME_TIME_S) | (at.times > times[-1] + SAME_TIME_S)]
    if len(outside):
        raise DataError(
            f"{at.name}: {outside[0]:g} s is outside {scan.source.name}, "
            f"which runs from {times[0]:g} to {times[-1]:g} s"
        )
    values = np.column_stack([np.interp(at.times, times, surrogate) for surrogate in states.T])
    return States(values, labels=tuple(f"t={t:g} s" for t in at.times))
