"""What a user must be told about a fit."""

import numpy as np

from fourdct.data import ConeBeamViews, Motion, Signal, Timeline
from fourdct.motion.outliers import unexplained_moments
from fourdct.progress import log

POOR_FIT = 0.4
"""A motion that explains a smaller share than this gets a warning."""
GOOD_MATCH, LONGEST_DELAY_S, SEARCHED_S = 0.6, 1.0, 10.0
"""A trace must correlate so well with the images at a delay within the first time; a better delay
is sought within the second."""
MOST_LINES = 12


def announce(motion: Motion, name: str, part: str, parts: str, change: str) -> None:
    """Logs how well a motion fits. The words are for one moment's data, for all of the data, and
    for what `motion.explained` is a share of."""
    if not motion.explained:
        log.warning(
            "%s: no motion found that explains the %s; the patient is taken to be still",
            *(name, parts),
        )
        return
    log.info(
        "%s: %s model with %d surrogates explains %.0f%% of %s; residual %.1f HU, worst %s %.1f HU",
        *(name, motion.method, len(motion.deformation.fields), 100 * motion.explained, change),
        *(np.median(motion.residuals), part, motion.residuals.max()),
    )
    if motion.explained < POOR_FIT:
        log.warning(
            "%s: the motion explains only %.0f%% of %s; the rest is noise, or motion that the "
            "model misses and that would blur the result",
            *(name, 100 * motion.explained, change),
        )
    if lines := unexplained_parts(motion):
        log.warning(
            "%s: the model does not explain these %s, so they count less:\n  %s",
            *(name, parts, listed(lines)),
        )


def unexplained_parts(motion: Motion) -> list[str]:
    """A line for each slab, or each run of views, that the model does not explain."""
    timeline, z, lines = motion.timeline, motion.grid.centres(2), []
    bad = unexplained_moments(motion)
    if isinstance(motion.acquisition, ConeBeamViews):
        return [_describe_views(motion, *run) for run in _runs(bad)]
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
        lines.append(f"z = {where} mm at {when} (up to {motion.residuals[moments].max():.0f} HU)")
    return lines


def _runs(bad: np.ndarray) -> np.ndarray:
    """(run, 2): half-open ranges."""
    return np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)


def _describe_views(motion: Motion, first: int, last: int) -> str:
    which = f"view {last}" if last - first == 1 else f"views {first + 1} to {last}"
    when = "" if (times := motion.timeline.times) is None else f" at {times[first]:.1f} s"
    return f"{which}{when} (up to {motion.residuals[first:last].max():.0f} HU)"


def _stretches(timeline: Timeline, bad: np.ndarray) -> np.ndarray:
    """The couch positions; or, in a spiral scan, each run of bad moments with the slices it saw."""
    if timeline.seen is None:
        return timeline.positions
    stretches, (starts, stops) = [], timeline.seen.T
    for first, last in _runs(bad):
        slices = np.flatnonzero((starts < last) & (stops > first))
        stretches.append((slices[0], slices[-1] + 1, first, last))
    return np.array(stretches)


def listed(lines: list[str]) -> str:
    more = [f"and {len(lines) - MOST_LINES} more, which `fourdct info` lists"]
    return "\n  ".join(lines[:MOST_LINES] + more * (len(lines) > MOST_LINES))


def check_signal(signal: Signal, seen: np.ndarray, timeline: Timeline) -> None:
    """Warns if the trace does not rise and fall with the breathing `seen` in the slices."""
    times = timeline.times
    if times is None:
        return

    def pattern(values: np.ndarray) -> np.ndarray:
        centred = [
            values[moments] - values[moments].mean() for moments in timeline.moments_by_position
        ]
        return np.concatenate([own / (own.std() or 1) for own in centred])

    delays, wanted = np.arange(-SEARCHED_S, SEARCHED_S + 0.05, 0.1), pattern(seen)
    matches = np.array([np.mean(pattern(signal.at(times - delay)) * wanted) for delay in delays])
    near = np.abs(delays) <= LONGEST_DELAY_S + 1e-6
    best, as_aligned = np.abs(matches).argmax(), matches[np.abs(delays).argmin()]
    if matches[near].max() >= max(GOOD_MATCH, abs(matches[best]) - 0.1):
        return
    if abs(matches[best]) < GOOD_MATCH:
        advice = "check that it is this scan's trace"
    else:
        changes = [f"{delays[best]:+.1f} s more of --signal-offset"] * (not near[best])
        changes += ["--signal-invert"] * bool(matches[best] < 0)
        advice = f"with {' and '.join(changes)} it would be {abs(matches[best]):.2f}"
    log.warning(
        "%s: the slices disagree with the trace (correlation %.2f); %s",
        signal.source.name,
        as_aligned,
        advice,
    )
