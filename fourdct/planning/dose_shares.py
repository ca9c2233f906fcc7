"""For a 4D dose: the states that the patient passes through, their shares of the time, and which
of the given doses holds in each."""

from typing import NamedTuple

import numpy as np

from fourdct.data import Motion
from fourdct.data.structures import SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import phases_apart
from fourdct.motion.gating import moment_phases, whole_breath
from fourdct.motion.outliers import unexplained_moments
from fourdct.motion.state_names import Window, phase_named
from fourdct.motion.states import State
from fourdct.planning.itv_states import StructureMotion
from fourdct.progress import log

WEIGHTS = ("breath", "scan")
SAME_STATE_MM, MOST_STATES = 1.0, 60
"""Moments that put the irradiated tissue so near together are one state, up to so many."""
_SAMPLES = 2000


class Share(NamedTuple):
    state: State
    weight: float
    dose: int


def breath_shares(phases: list[State], window: Window | None, name: str) -> list[Share]:
    """Each phase stands for the time of the representative breath that is nearest to it."""
    percents = percents_of(phases)
    gate = window or Window(0, 100)
    times = gate.start + gate.width * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    apart = phases_apart(times, percents)
    spacing = phases_apart(percents, percents)[~np.eye(len(phases), dtype=bool)].min(initial=50)
    if apart.min(axis=1).max() > spacing / 2 + 0.01:
        raise DataError(
            f"{name}: has doses for {', '.join(phase.name for phase in phases)}, and none near "
            f"{times[apart.min(axis=1).argmax()] % 100:.0f}%; give one for each phase, evenly "
            "spaced, or the --window that they cover"
        )
    weights = np.bincount(apart.argmin(axis=1), minlength=len(phases)) / _SAMPLES
    return [Share(phases[n], weight, n) for n, weight in enumerate(weights.tolist()) if weight]


def scan_shares(
    motion: Motion, phases: list[State], window: Window | None, places: np.ndarray
) -> list[Share]:
    """Every moment of the scan counts alike, in its own state and with the dose of the phase that
    is most like it. States are compared at `places` (xyz, place)."""
    name, sampled = motion.source.name, StructureMotion(motion, places)
    if motion.field_per_phase:
        raise OptionError(f"{name} is groupwise, so all its breaths are alike; fit it as free")
    whole_breath(motion)
    kept = window.holds(moment_phases(motion)) if window else np.ones(len(motion.surrogates), bool)
    if not kept.any():
        raise DataError(f"{name}: no moment of its scan lies in the window {window}; widen it")
    if count := np.count_nonzero(unexplained_moments(motion)[kept]):
        log.warning("%s: does not explain the slices of %d of %d moments", name, count, kept.sum())
    states = motion.surrogates[kept]
    # Farthest-point sampling keeps a sigh apart from the usual breaths.
    distances = [sampled.distances(states, states[0])]
    while len(distances) < MOST_STATES and (nearest := np.min(distances, 0)).max() > SAME_STATE_MM:
        distances.append(sampled.distances(states, states[nearest.argmax()]))
    groups = np.argmin(distances, axis=0)
    doses = np.argmin([sampled.distances(states, phase.values) for phase in phases], axis=0)
    shares: list[Share] = []
    for group, dose in np.unique([groups, doses], axis=1).T.tolist():
        own = (groups == group) & (doses == dose)
        state = State(f"state {len(shares) + 1}", states[own].mean(axis=0))
        shares.append(Share(state, float(own.mean()), dose))
    return shares


def percents_of(phases: list[State]) -> np.ndarray:
    """Whether they are the model's phases or the scanner's."""
    found = [phase_named(state.name.removeprefix(SCANNED)) for state in phases]
    if None in found:
        other = phases[found.index(None)].name
        raise OptionError(f"a 4D dose is summed over phases, such as 0%,10%; {other} is none")
    return np.array(found)
