"""States of a motion by name. Whatever `mc_recon` calls a volume is such a name."""

import re
from dataclasses import dataclass

import numpy as np

from fourdct.data import Image, Moments, Motion, Structure
from fourdct.data.structures import SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import breath_at
from fourdct.motion.states import StateSpace, choose_states, doubtful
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


def usual_names(motion: Motion) -> tuple[str, ...]:
    """Of the volumes that `mc_recon` gives by default."""
    return choose_states(motion).names


def phase_named(name: str) -> float | None:
    """In percent. A phase given as a fraction of the breath must not pass for half a percent."""
    found, plain = PHASE.fullmatch(name), "%" in name or "." not in name
    return float(found[1]) % 100 if found and plain and 0 <= float(found[1]) <= 100 else None


def find_state(motion: Motion, name: str) -> State | None:
    name, space = name.strip(), StateSpace.of(motion)
    if (breath := space.breaths.representative) is None:
        if name in (frames := space.every_moment()).names:
            return State(name, frames.values[frames.names.index(name)])
    elif (phase := phase_named(name)) is not None:
        return State(f"{phase:g}%", breath_at(breath, np.array([phase / 100]))[0])
    if name in space.named:
        return State(name, space.named[name])
    if found := TIME.fullmatch(name):
        if motion.timeline.times is None:
            return None
        at = Moments(np.array([float(found[1])]), name=motion.source.name)
    elif (found := SLICE.fullmatch(name)) and motion.timeline.phases is not None:
        phase, z = float(found[1]), float(found[2])
        at = Moments(phases=np.array([phase]), z=np.array([z]), name=motion.source.name)
    else:
        return None
    states = choose_states(motion, at)
    assert states.labels is not None
    if doubtful(motion, states)[0]:
        log.warning("%s: does not explain the slices of %s; distrust it", motion.source.name, name)
    return State(states.labels[0], states.values[0])


def choices(motion: Motion) -> str:
    """For messages."""
    has_breath = motion.representative_breath is not None
    kinds = ["a phase such as 50%"] if has_breath else list(usual_names(motion))
    kinds += StateSpace.of(motion).named
    if has_breath and (times := motion.timeline.times) is not None:
        kinds.append(f"a time from t={times.min():g} to t={times.max():g}")
    return f"{', '.join(kinds[:-1])} or {kinds[-1]}"


def state_named(motion: Motion, name: str) -> State:
    if state := find_state(motion, name):
        return state
    raise OptionError(f"{motion.source.name} has no state {name!r}; give {choices(motion)}")


def drawn_state(motion: Motion, drawn: Structure | Image, given: str | None) -> str:
    """The name of the state that a structure or mask shows."""
    name, told = drawn.source.name, drawn.state if isinstance(drawn, Structure) else None
    scanned = bool(told and told.startswith(SCANNED) and motion.timeline.phases is not None)
    if told and not scanned and not find_state(motion, told):
        if given is None:
            raise DataError(
                f"{name}: was drawn on {told!r}, which is no state of {motion.source.name}; draw "
                "it on one phase, or say by --drawn-on which state it shows"
            )
        told = None
    if given is None:
        if told is None:
            raise OptionError(
                f"the state that {name} shows is not known; give --drawn-on with {choices(motion)}"
                + "; or give the images that it was drawn on by --ct" * isinstance(drawn, Structure)
            )
        return told
    if not given.startswith(SCANNED):
        given = state_named(motion, given).name
    if told and given in (told, told.removeprefix(SCANNED)):
        return told
    if told:
        log.warning("%s: was drawn on %s, but is taken to show %s", name, told, given)
    return given
