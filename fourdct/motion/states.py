"""The states of a motion model that a user can ask for, with their names."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from fourdct.data import Breaths, Grid, Moments, Motion, Timeline
from fourdct.data.structures import REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import breath_at
from fourdct.motion.outliers import unexplained_moments
from fourdct.progress import log

NAMED_STATES = ("mid-position", "deepest", "shallowest")
PHASES = tuple(range(0, 100, 10))
SAME_TIME_S, SAME_PHASE = 0.02, 0.5
"""A time or a percentage that a user gives may miss the scan's own by so much."""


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

    @classmethod
    def of(cls, motion: Motion) -> "StateSpace":
        states, own_reference = motion.deformation.surrogates, motion.registration is not None
        return cls(states, motion.timeline, checked_breaths(motion), motion.grid, own_reference)

    @property
    def named(self) -> dict[str, np.ndarray]:
        breaths = self.breaths
        states = breaths.mid_position, breaths.deepest, breaths.shallowest
        reference = {REFERENCE: np.zeros_like(breaths.deepest)} if self.own_reference else {}
        return dict(zip(NAMED_STATES, states, strict=True)) | reference

    def choose(self, at: Moments | None = None, state: str | None = None) -> States:
        """Ten phases of the representative breath, unless `at` or `state` asks for others.

        A scan that is too short to show a breath gives all its moments instead.
        """
        if at is not None and state is not None:
            raise OptionError("give --at or --state, not both")
        if state is not None:
            if state not in (named := self.named):
                raise OptionError(f"there is no state {state!r}; choose from {', '.join(named)}")
            return States(named[state][None], labels=(state,))
        if at is not None:
            return self._at_slices(at) if at.times is None else self._at_times(at.times, at.name)
        if (breath := self.breaths.representative) is None:
            return self.every_moment()
        steps = np.array(PHASES) * len(breath) // 100
        return States(breath[steps], phases=tuple(map(float, PHASES)))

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
            smooth = CubicSpline(times, states, bc_type="natural")
            values = smooth(within) + smooth(within, 1) * (wanted - within)[:, None]
        else:
            _warn_of_gaps(times, wanted, name)
            values = PchipInterpolator(times, states)(within)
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
        misses = np.abs((timeline.phases[moments] - phase + 50) % 100 - 50)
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
