"""Which frames a motion model fails to explain."""

import numpy as np

from fourdct.data import Motion, Timeline

UNEXPLAINED = 1.8
"""In medians of the frames' misfit. Usual breaths stay below it, even at the diaphragm."""
LEAST_MISFIT_HU = 2.0


def _excess(misfit: np.ndarray) -> np.ndarray:
    return misfit / max(float(np.median(misfit)), LEAST_MISFIT_HU)


def frame_weights(misfit: np.ndarray) -> np.ndarray:
    """(moment): how much its slices count towards the reference."""
    return (np.maximum(_excess(misfit) / UNEXPLAINED, 1) ** -4).clip(0.01).astype(np.float32)


def _runs(bad: np.ndarray) -> np.ndarray:
    """(run, 2): from and up to."""
    return np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)


def _views(motion: Motion, first: int, last: int) -> str:
    which = f"view {last}" if last - first == 1 else f"views {first + 1} to {last}"
    when = "" if (times := motion.timeline.times) is None else f" at {times[first]:.1f} s"
    return f"{which}{when} (up to {motion.misfit[first:last].max():.0f} HU)"


def _stretches(timeline: Timeline, bad: np.ndarray) -> np.ndarray:
    """The couch positions; or, in a spiral scan, each run of bad moments with the levels it saw."""
    if timeline.seen is None:
        return timeline.positions
    stretches = []
    for first, last in _runs(bad):
        levels = np.flatnonzero((timeline.seen[:, 0] < last) & (timeline.seen[:, 1] > first))
        stretches.append((levels[0], levels[-1] + 1, first, last))
    return np.array(stretches)


def unexplained_moments(motion: Motion) -> np.ndarray:
    """(moment): whether the model fails to explain it; of a registration, any of its slices."""
    if found := motion.registration:
        return np.isin(np.arange(motion.timeline.count), found.moments[found.failed])
    return _excess(motion.misfit) > UNEXPLAINED


def unexplained_slabs(motion: Motion) -> list[str]:
    """A line for each slab with frames that the model does not explain."""
    timeline, z, lines = motion.timeline, motion.grid.centres(2), []
    bad = unexplained_moments(motion)
    if motion.cone_beam:
        return [_views(motion, *run) for run in _runs(bad)]
    for low, high, first, last in _stretches(timeline, bad):
        moments = first + np.flatnonzero(bad[first:last])
        if not len(moments):
            continue
        if timeline.phases is not None:
            when = ", ".join(f"{phase:g}%" for phase in timeline.phases[moments])
        elif timeline.times is not None:
            when = ", ".join(f"{time:.2f} s" for time in timeline.times[moments])
        else:
            when = ", ".join(f"frame {moment - first + 1}" for moment in moments)
        where = f"{z[low]:.1f}" if high - low == 1 else f"{z[low]:.1f} to {z[high - 1]:.1f}"
        lines.append(f"z = {where} mm at {when} (up to {motion.misfit[moments].max():.0f} HU)")
    return lines
