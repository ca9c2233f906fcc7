"""Parses the name of a state, such as "50%" or "t=3.2". `mc_recon` labels its volumes so."""

import re
from dataclasses import dataclass

import numpy as np

from fourdct.data import Moments, Motion
from fourdct.errors import OptionError
from fourdct.motion.states import StateSpace, doubtful
from fourdct.progress import log

NUMBER = r"(-?\d{1,9}(?:\.\d+)?(?:e-\d+)?)"
PHASE = re.compile(rf"{NUMBER} ?%?")
TIME = re.compile(rf"t={NUMBER}(?: ?s)?")
SLICE = re.compile(rf"phase {NUMBER} at z={NUMBER}(?: ?mm)?")


@dataclass(frozen=True, eq=False)
class State:
    name: str
    values: np.ndarray
    """(surrogate)"""


def phase_named(name: str) -> float | None:
    """The percentage in a phase's name. A bare "0.5" is refused: it may mean half a breath."""
    found, plain = PHASE.fullmatch(name), "%" in name or "." not in name
    return float(found[1]) % 100 if found and plain and 0 <= float(found[1]) <= 100 else None


def find_state(motion: Motion, name: str) -> State | None:
    name, space = name.strip(), StateSpace.of(motion)
    if space.breaths.representative is None:
        if name in (frames := space.every_moment()).names:
            return State(name, frames.values[frames.names.index(name)])
    elif (phase := phase_named(name)) is not None:
        return State(f"{phase:g}%", space.at_phase(phase))
    if name in space.named:
        return State(name, space.named[name])
    if (found := TIME.fullmatch(name)) and space.timeline.times is not None:
        at = Moments(np.array([float(found[1])]), name=motion.source.name)
    elif (found := SLICE.fullmatch(name)) and space.timeline.phases is not None:
        phase, z = float(found[1]), float(found[2])
        at = Moments(phases=np.array([phase]), z=np.array([z]), name=motion.source.name)
    else:
        return None
    states = space.choose(at)
    if doubtful(motion, states)[0]:
        log.warning("%s: does not explain the slices of %s; distrust it", motion.source.name, name)
    return State(states.names[0], states.values[0])


def choices(motion: Motion) -> str:
    """Lists the names that a motion takes, for a message."""
    space = StateSpace.of(motion)
    has_breath = space.breaths.representative is not None
    kinds = ["a phase such as 50%"] if has_breath else list(space.every_moment().names)
    kinds += space.named
    if has_breath and (times := space.timeline.times) is not None:
        kinds.append(f"a time from t={times.min():g} to t={times.max():g}")
    return f"{', '.join(kinds[:-1])} or {kinds[-1]}"


def state_named(motion: Motion, name: str) -> State:
    if state := find_state(motion, name):
        return state
    raise OptionError(f"{motion.source.name} has no state {name!r}; give {choices(motion)}")
