"""From a device's raw samples to a Signal: what every trace format has to clean up."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from fourdct.data import Signal, Source
from fourdct.data.signal import DAY_S
from fourdct.errors import DataError

MOST_FAULTY_TIMES = 0.05
SHORTEST_STEP_S = 1e-6


@dataclass(frozen=True, eq=False)
class Samples:
    """A trace as it stands in its file. NaN marks a lost time or value."""

    times: np.ndarray
    values: np.ndarray
    units: str = ""
    beam: np.ndarray | None = None
    """Whether each sample's flag says that the beam was on."""
    started: float | None = None
    notes: list[str] = field(default_factory=list)


def to_signal(samples: Samples, source: Source) -> Signal:
    """Leaves out lost samples and faulty times, and notes how many."""
    name, notes = source.name, list(samples.notes)
    timed = in_order(samples.times)
    faulty = len(samples.times) - len(timed)
    if faulty > max(1, MOST_FAULTY_TIMES * len(samples.times)):
        raise DataError(
            f"{name}: {faulty} of {len(samples.times)} times are missing, repeated or out of "
            "order; sort the rows by time, or give --signal-rate to ignore the times"
        )
    kept = timed[np.isfinite(samples.values[timed])]
    if len(kept) < 2:
        raise DataError(f"{name}: a trace needs two or more valid samples; this has {len(kept)}")
    times = samples.times[kept]
    if times[-1] - times[0] > DAY_S or np.diff(times).min() < SHORTEST_STEP_S:
        raise DataError(
            f"{name}: times from {times[0]:g} to {times[-1]:g} s, as little as "
            f"{np.diff(times).min():g} s apart, are not those of a breathing trace; "
            "check their unit and the first and last rows"
        )
    if faulty:
        notes.append(f"samples left out for a faulty time: {faulty}")
    if len(kept) < len(timed):
        notes.append(f"samples left out for lost tracking: {len(timed) - len(kept)}")
    beam_on = None
    if samples.beam is not None:
        beam_on = _intervals(samples.times[timed], samples.beam[timed])
        if beam_on is None:
            notes.append("the beam flag never changes, so it is not used")
    source = Source(name, source.path, notes=tuple(notes))
    return Signal(times, samples.values[kept], samples.units, beam_on, samples.started, source)


def in_order(times: np.ndarray) -> np.ndarray:
    """Indices of the longest strictly increasing subsequence, by patience sorting."""
    finite = np.flatnonzero(np.isfinite(times))
    if (np.diff(times[finite]) > 0).all():
        return finite
    tails: list[float] = []
    ends: list[int] = []
    before = {}
    for index, time in zip(finite.tolist(), times[finite].tolist(), strict=True):
        length = bisect_left(tails, time)
        if length == len(tails) or time < tails[length]:
            before[index] = ends[length - 1] if length else -1
            tails[length : length + 1], ends[length : length + 1] = [time], [index]
    chain = [ends[-1]]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return np.array(chain[::-1])


def _intervals(times: np.ndarray, on: np.ndarray) -> np.ndarray | None:
    if on.all() or not on.any():
        return None
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False))
    return times[np.minimum(edges, len(times) - 1)].reshape(-1, 2)
