"""What a user must be told about a fit."""

import numpy as np

from fourdct.data import Motion, Signal, Timeline
from fourdct.motion.outliers import unexplained_slabs
from fourdct.progress import log

POOR_FIT = 0.4
GOOD_MATCH, LONGEST_DELAY_S, SEARCHED_S = 0.6, 1.0, 10.0
MOST_LINES = 12


def announce(motion: Motion, name: str) -> None:
    parts, part, change = "slices", "frame", "the change between frames"
    if motion.cone_beam:
        parts, part, change = "views", "view", "what a still image does not"
    if not motion.explained:
        log.warning(
            "%s: no motion found that explains the %s; the patient is taken to be still",
            name,
            parts,
        )
        return
    log.info(
        "%s: %s model with %d time courses explains %.0f%% of %s; misfit %.1f HU, worst %s %.1f HU",
        *(name, motion.method, motion.breath.shape[1], 100 * motion.explained, change),
        *(np.median(motion.misfit), part, motion.misfit.max()),
    )
    if motion.explained < POOR_FIT:
        log.warning(
            "%s: the motion explains only %.0f%% of %s; the rest is noise, or motion that the "
            "model misses and that would blur the result",
            *(name, 100 * motion.explained, change),
        )
    if lines := unexplained_slabs(motion):
        log.warning(
            "%s: the model does not explain these %s, so they count less:\n  %s",
            *(name, parts, listed(lines)),
        )


def check_end_inhale(motion: Motion, depth: np.ndarray, name: str) -> None:
    timeline = motion.timeline
    if timeline.phases is None or not motion.explained:
        return
    by_phase = np.median(depth.reshape(len(timeline.positions), -1), axis=0)
    if 25 < (fullest := timeline.phases[by_phase.argmax()]) < 75:
        log.warning(
            "%s: end-inhale is at %g%%, not at 0%%; the result keeps the scan's phases",
            *(name, fullest),
        )


def listed(lines: list[str]) -> str:
    more = [f"and {len(lines) - MOST_LINES} more, which `fourdct info` lists"]
    return "\n  ".join(lines[:MOST_LINES] + more * (len(lines) > MOST_LINES))


def check_signal(signal: Signal, seen: np.ndarray, timeline: Timeline) -> None:
    """Warns if the trace does not rise and fall with the breathing `seen` in the slices."""
    times = timeline.times
    if times is None:
        return

    def pattern(values: np.ndarray) -> np.ndarray:
        swings = [values[visit] - values[visit].mean() for visit in timeline.moments_by_position]
        return np.concatenate([swing / (swing.std() or 1) for swing in swings])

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
