"""The states of a motion model that a user can ask for, with their names."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from fourdct.data import Moments, Motion
from fourdct.errors import DataError, OptionError
from fourdct.motion.outliers import unexplained_moments
from fourdct.progress import log

NAMED_STATES = ("mid-position", "deepest", "shallowest")
PHASES = tuple(range(0, 100, 10))
SAME_TIME_S, SAME_PHASE = 0.02, 0.5


@dataclass(frozen=True, eq=False)
class States:
    values: np.ndarray
    """(state, surrogate)"""
    phases: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    moments: np.ndarray | None = None
    """The nearest of the scan's own, if they belong to any."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels or tuple(f"{phase:g}%" for phase in self.phases or ())


def choose_states(motion: Motion, at: Moments | None = None, state: str | None = None) -> States:
    """Ten phases of the representative breath, unless `at` or `state` asks for others."""
    if at is not None and state is not None:
        raise OptionError("give --at or --state, not both")
    if state is not None:
        known = dict(
            zip(NAMED_STATES, (0 * motion.deepest, motion.deepest, motion.shallowest), strict=True)
        )
        if motion.registration:
            known |= {"mid-position": motion.breath.mean(axis=0), "reference": 0 * motion.deepest}
        if state not in known:
            raise OptionError(f"there is no state {state!r}; choose from {', '.join(known)}")
        return States(known[state][None], labels=(state,))
    if at is None and len(motion.breath) == 1:
        return every_moment(motion)
    if at is None:
        steps = np.array(PHASES) * len(motion.breath) // 100
        return States(motion.breath[steps], phases=tuple(map(float, PHASES)))
    if at.times is not None:
        values, times = _at_times(motion, at.times, at.name), motion.timeline.times
        assert times is not None
        nearest = np.array([np.abs(times - time).argmin() for time in at.times])
        labels = tuple(f"t={t:g} s" for t in at.times)
        return States(values, labels=labels, times=at.times, moments=nearest)
    assert at.phases is not None and at.z is not None
    pairs = list(zip(at.phases, at.z, strict=True))
    moments = [_moment_of_slice(motion, phase, z, at.name) for phase, z in pairs]
    labels = tuple(f"phase {phase:g} at z={z:g} mm" for phase, z in pairs)
    return States(motion.deformation.surrogates[moments], labels=labels, moments=np.array(moments))


def every_moment(motion: Motion) -> States:
    """In the order of time."""
    surrogates, times, phases = (
        motion.deformation.surrogates,
        motion.timeline.times,
        motion.timeline.phases,
    )
    if times is not None:
        order = np.argsort(times, kind="stable")
        labels = tuple(f"t={t:g} s" for t in times[order])
        return States(surrogates[order], labels=labels, times=times[order], moments=order)
    order = np.arange(len(surrogates))
    labels = tuple(f"frame {m + 1}" if phases is None else f"{phases[m]:g}%" for m in order)
    return States(surrogates, labels=labels, moments=order)


def doubtful(motion: Motion, states: States) -> np.ndarray:
    """(state): whether it rests on slices that the motion does not explain."""
    if states.moments is None:
        return np.zeros(len(states.values), bool)
    return unexplained_moments(motion)[states.moments]


def _at_times(motion: Motion, wanted: np.ndarray, name: str) -> np.ndarray:
    if motion.timeline.times is None:
        raise DataError(f"{name}: asks for times, but the scan has no clock; give columns phase,z")
    times, which = np.unique(motion.timeline.times, return_inverse=True)
    # A spiral scan runs on for up to a turn beyond the middles of its first and last frames.
    spare = SAME_TIME_S if motion.timeline.seen is None else 2 * np.diff(times).max(initial=0)
    outside = wanted[(wanted < times[0] - spare) | (wanted > times[-1] + spare)]
    if len(outside):
        raise DataError(
            f"{name}: {outside[0]:g} s is outside the scan, "
            f"which runs from {times[0]:g} to {times[-1]:g} s"
        )
    states = np.zeros((len(times), motion.breath.shape[1]))
    np.add.at(states, which, motion.deformation.surrogates / np.bincount(which)[which, None])
    if len(times) == 1:
        return np.repeat(states, len(wanted), axis=0)
    if motion.timeline.seen is not None:
        smooth, within = CubicSpline(times, states, bc_type="natural"), wanted.clip(*times[[0, -1]])
        return smooth(within) + smooth(within, 1) * (wanted - within)[:, None]
    unseen = np.abs(wanted[:, None] - times).min(axis=1) > max(np.median(np.diff(times)), 0.3)
    if unseen.any():
        log.warning(
            "%s: no slice was taken near %s s; the motion there is only interpolated",
            *(name, ", ".join(f"{time:g}" for time in wanted[unseen][:8])),
        )
    return PchipInterpolator(times, states)(wanted.clip(times[0], times[-1]))


def _moment_of_slice(motion: Motion, phase: float, z: float, name: str) -> int:
    timeline, grid = motion.timeline, motion.grid
    if timeline.phases is None:
        raise DataError(f"{name}: asks for phases, but the scan is not sorted; give a column time")
    level = round((z - grid.origin[2]) / grid.spacing[2])
    if not 0 <= level < grid.size[2]:
        low, high = grid.centres(2)[[0, -1]]
        raise DataError(
            f"{name}: z = {z:g} mm is outside the scan, which runs from {low:g} to {high:g} mm"
        )
    visit = timeline.moments_by_position[
        np.searchsorted(timeline.positions[:, 1], level, side="right")
    ]
    misses = np.abs((timeline.phases[visit] - phase + 50) % 100 - 50)
    if misses.min() > SAME_PHASE:
        known = ", ".join(f"{each:g}" for each in timeline.phases[visit])
        raise DataError(f"{name}: the scan has no phase {phase:g}; it has {known}")
    return visit.start + int(misses.argmin())


def breath_at(breath: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(phase, surrogate): between the (step, surrogate) of a cycle, at fractions of it."""
    steps = np.arange(len(breath)) / len(breath)
    return np.column_stack(
        [np.interp(phases, steps, surrogate, period=1) for surrogate in breath.T]
    )
