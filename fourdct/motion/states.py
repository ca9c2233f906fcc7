"""The states of a motion model that a user can ask for, with their names."""

from dataclasses import dataclass

import numpy as np
import scipy

from fourdct.data import Breaths, Grid, Moments, Motion, Timeline
from fourdct.data.structures import REFERENCE, SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import breath_at, phases_apart
from fourdct.motion.outliers import unexplained_moments
from fourdct.motion.state_names import EVERY_PHASE, SLICE, TIME, phase_named
from fourdct.progress import log

NAMED_STATES = ("mid-position", "deepest", "shallowest")
PHASES = tuple(range(0, 100, 10))
SAME_TIME_S, SAME_PHASE = 0.02, 0.5
"""A time or a percentage that a user gives may miss the scan's own by so much."""


@dataclass(frozen=True, eq=False)
class State:
    name: str
    values: np.ndarray
    """(surrogate)"""
    phase: float | None = None
    """If it is one of the representative breath."""
    moment: int | None = None
    """The nearest of the scan's own moments, if it belongs to one."""
    by_slice: np.ndarray | None = None
    """(slice index, surrogate) of a phase as the scanner sorted it. `values` is their mean."""


@dataclass(frozen=True, eq=False)
class States:
    values: np.ndarray
    """(state, surrogate)"""
    phases: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    moments: np.ndarray | None = None
    """The nearest of the scan's own moments, if the states belong to any."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels or tuple(f"{phase:g}%" for phase in self.phases or ())

    @classmethod
    def of(cls, states: list[State]) -> "States":
        values = np.array([state.values for state in states])
        phases = [state.phase for state in states if state.phase is not None]
        if len(phases) == len(states) and (np.diff(phases) > 0).all():
            return cls(values, phases=tuple(phases))
        moments = [state.moment for state in states if state.moment is not None]
        known = np.array(moments) if len(moments) == len(states) else None
        return cls(values, labels=tuple(state.name for state in states), moments=known)

    def each(self) -> list[State]:
        nothing = [None] * len(self.values)
        moments = nothing if self.moments is None else self.moments.tolist()
        return list(map(State, self.names, self.values, self.phases or nothing, moments))


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states that a patient went through during one scan, from which a user chooses."""

    surrogates: np.ndarray
    """(moment, surrogate)"""
    timeline: Timeline
    breaths: Breaths
    grid: Grid
    own_reference: bool
    """Whether the reference may be another state than the mid-position, and so has a name."""
    name: str = "the motion"
    """For messages."""

    @classmethod
    def of(cls, motion: Motion) -> "StateSpace":
        states, own_reference = motion.deformation.surrogates, motion.registration is not None
        breaths, name = checked_breaths(motion), motion.source.name
        return cls(states, motion.timeline, breaths, motion.grid, own_reference, name)

    @property
    def named(self) -> dict[str, np.ndarray]:
        breaths = self.breaths
        states = breaths.mid_position, breaths.deepest, breaths.shallowest
        reference = {REFERENCE: np.zeros_like(breaths.deepest)} if self.own_reference else {}
        return dict(zip(NAMED_STATES, states, strict=True)) | reference

    def choose(self, at: Moments | None = None, state: str | None = None) -> States:
        """Ten phases of the representative breath, unless `at` or `state` asks for others.

        `state` is one name, or several with commas. A scan that is too short to show a breath gives
        all its moments instead of phases.
        """
        if at is not None and state is not None:
            raise OptionError("give --at or --state, not both")
        if state is not None and state not in EVERY_PHASE:
            states = self.several(state)
            if scanned := [one.name for one in states if one.by_slice is not None]:
                raise OptionError(
                    f"{scanned[0]} is the scanner's own image, with a state for each slab; it can "
                    "only be given alone, and has no uncertainty map"
                )
            return States.of(states)
        if at is not None:
            return self._at_slices(at) if at.times is None else self._at_times(at.times, at.name)
        if (breath := self.breaths.representative) is None:
            return self.every_moment()
        steps = np.array(PHASES) * len(breath) // 100
        return States(breath[steps], phases=tuple(map(float, PHASES)))

    def several(self, names: str) -> list[State]:
        """The states of a list with commas, or of "phases" or "scan:phases"."""
        if names in EVERY_PHASE:
            return self.choose().each()
        if names == f"{SCANNED}{EVERY_PHASE[0]}" and (phases := self.timeline.phases) is not None:
            names = ",".join(f"{SCANNED}{phase:g}%" for phase in np.unique(phases))
        states = [self.one(name) for name in names.split(",")]
        if len({state.name for state in states}) < len(states):
            raise OptionError(f"{names}: names a state twice")
        return states

    def one(self, name: str) -> State:
        if state := self.find(name):
            return state
        if name.strip().startswith(SCANNED):
            raise OptionError(
                f"{name!r} is no phase of a sorted scan in {self.name}; give {self.choices()}"
            )
        raise OptionError(f"{self.name} has no state {name!r}; give {self.choices()}")

    def find(self, name: str) -> State | None:
        name, timeline = name.strip(), self.timeline
        if self.breaths.representative is None:
            if frames := [frame for frame in self.every_moment().each() if frame.name == name]:
                return frames[0]
        elif (phase := phase_named(name)) is not None:
            return State(f"{phase:g}%", self.at_phase(phase), phase)
        if name in self.named:
            return State(name, self.named[name])
        if (found := TIME.fullmatch(name)) and timeline.times is not None:
            return self._at_times(np.array([float(found[1] or found[2])]), self.name).each()[0]
        if timeline.phases is None:
            return None
        if found := SLICE.fullmatch(name):
            at = Moments(None, np.array([float(found[1])]), np.array([float(found[2])]), self.name)
            return self._at_slices(at).each()[0]
        if name.startswith(SCANNED) and (phase := phase_named(name[len(SCANNED) :])) is not None:
            z = self.grid.centres(2)
            values = self._at_slices(Moments(None, np.full(len(z), phase), z, self.name)).values
            return State(f"{SCANNED}{phase:g}%", values.mean(axis=0), by_slice=values)
        return None

    def choices(self) -> str:
        """Lists the names that it takes, for a message."""
        has_breath = self.breaths.representative is not None
        kinds = ["a phase such as 50%"] if has_breath else list(self.every_moment().names)
        if (phases := self.timeline.phases) is not None:
            kinds.append(f"one as the scanner sorted it, such as {SCANNED}{phases[0]:g}%")
        kinds += self.named
        if has_breath and (times := self.timeline.times) is not None:
            kinds.append(f"a time from t={times.min():g} to t={times.max():g}")
        return f"{', '.join(kinds[:-1])} or {kinds[-1]}"

    def at_phase(self, percent: float) -> np.ndarray:
        """(surrogate): the state at any phase of the representative breath, which must exist."""
        assert self.breaths.representative is not None
        return breath_at(self.breaths.representative, np.array([percent / 100]))[0]

    def every_moment(self) -> States:
        """All the scan's moments, in the order of time if it has a clock."""
        times, phases = self.timeline.times, self.timeline.phases
        if times is not None:
            order = np.argsort(times, kind="stable")
            return _timed(self.surrogates[order], times[order], order)
        order = np.arange(len(self.surrogates))
        labels = tuple(f"frame {m + 1}" if phases is None else f"{phases[m]:g}%" for m in order)
        return States(self.surrogates, labels=labels, moments=order)

    def _at_times(self, wanted: np.ndarray, name: str) -> States:
        if (clock := self.timeline.times) is None:
            advice = "" if self.timeline.phases is None else "; give columns phase,z"
            raise DataError(f"{name}: asks for times, but the scan has no clock{advice}")
        times, which = np.unique(clock, return_inverse=True)
        # A spiral scan runs on for up to a turn beyond the middles of its first and last frames.
        continuous = self.timeline.seen is not None
        spare = 2 * np.diff(times).max(initial=0) if continuous else SAME_TIME_S
        outside = wanted[(wanted < times[0] - spare) | (wanted > times[-1] + spare)]
        if len(outside):
            raise DataError(
                f"{name}: {outside[0]:g} s is outside the scan, "
                f"which runs from {times[0]:g} to {times[-1]:g} s"
            )
        states = np.zeros((len(times), self.surrogates.shape[1]))
        np.add.at(states, which, self.surrogates / np.bincount(which)[which, None])
        within = wanted.clip(times[0], times[-1])
        if len(times) == 1:
            values = np.repeat(states, len(wanted), axis=0)
        elif continuous:
            smooth = scipy.interpolate.CubicSpline(times, states, bc_type="natural")
            values = smooth(within) + smooth(within, 1) * (wanted - within)[:, None]
        else:
            _warn_of_gaps(times, wanted, name)
            values = scipy.interpolate.PchipInterpolator(times, states)(within)
        return _timed(values, wanted, np.array([np.abs(clock - t).argmin() for t in wanted]))

    def _at_slices(self, at: Moments) -> States:
        assert at.phases is not None and at.z is not None
        pairs = list(zip(at.phases, at.z, strict=True))
        moments = np.array([self._moment_of_slice(phase, z, at.name) for phase, z in pairs])
        labels = tuple(f"phase {phase:g} at z={z:g} mm" for phase, z in pairs)
        return States(self.surrogates[moments], labels=labels, moments=moments)

    def _moment_of_slice(self, phase: float, z: float, name: str) -> int:
        timeline, grid = self.timeline, self.grid
        if timeline.phases is None:
            raise DataError(
                f"{name}: asks for slices by phase, but the scan is not sorted; give a column time"
            )
        index = round((z - grid.origin[2]) / grid.spacing[2])
        if not 0 <= index < grid.size[2]:
            low, high = grid.centres(2)[[0, -1]]
            raise DataError(
                f"{name}: z = {z:g} mm is outside the scan, which runs from {low:g} to {high:g} mm"
            )
        _, stops = timeline.slice_ranges.T
        moments = timeline.moments_by_position[np.searchsorted(stops, index, side="right")]
        misses = phases_apart(timeline.phases[moments], phase)
        if misses.min() > SAME_PHASE:
            known = ", ".join(f"{each:g}" for each in timeline.phases[moments])
            raise DataError(f"{name}: the scan has no phase {phase:g}; it has {known}")
        return moments.start + int(misses.argmin())


def checked_breaths(motion: Motion) -> Breaths:
    """Refuses a motion that has no states."""
    if motion.breaths is None:
        raise DataError(
            f"{motion.source.name}: is of an ungated scan, which saw each slice for a moment only, "
            "so no state of the breath is known for the whole patient; this needs a 4D scan"
        )
    return motion.breaths


def choose_states(motion: Motion, at: Moments | None = None, state: str | None = None) -> States:
    return StateSpace.of(motion).choose(at, state)


def state_named(motion: Motion, name: str) -> State:
    return _with_doubts_said(motion, [StateSpace.of(motion).one(name)])[0]


def states_named(motion: Motion, names: str | None, at: Moments | None = None) -> list[State]:
    """Those of a list with commas, or the rows of `at`, or else the usual phases."""
    space = StateSpace.of(motion)
    if names is None or at is not None:
        return _with_doubts_said(motion, space.choose(at, names).each())
    return _with_doubts_said(motion, space.several(names))


def _with_doubts_said(motion: Motion, states: list[State]) -> list[State]:
    unexplained = unexplained_moments(motion)
    if names := [s.name for s in states if s.moment is not None and unexplained[s.moment]]:
        log.warning(
            "%s: does not explain the slices of %s; distrust it",
            *(motion.source.name, ", ".join(names[:8])),
        )
    return states


def doubtful(motion: Motion, states: States) -> np.ndarray:
    """(state): whether it rests on slices that the motion does not explain."""
    if states.moments is None:
        return np.zeros(len(states.values), bool)
    return unexplained_moments(motion)[states.moments]


def _timed(values: np.ndarray, times: np.ndarray, moments: np.ndarray) -> States:
    return States(values, labels=tuple(f"t={t:g} s" for t in times), times=times, moments=moments)


def _warn_of_gaps(times: np.ndarray, wanted: np.ndarray, name: str) -> None:
    unseen = np.abs(wanted[:, None] - times).min(axis=1) > max(np.median(np.diff(times)), 0.3)
    if unseen.any():
        log.warning(
            "%s: nothing was imaged near %s s; the motion there is only interpolated",
            *(name, ", ".join(f"{time:g}" for time in wanted[unseen][:8])),
        )
