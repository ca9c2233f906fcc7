"""How a sorted helical 4D CT was made: which slices of a phase come from the same breath.

The table moves on while the patient breathes, so each phase is a stack of runs, one from each
breath, and the seams between them move along z with the phase. Numbered in the order of time, the
runs are the scan's true moments, and each slice saw as many consecutive ones as there are phases.
"""

import numpy as np

from fourdct.data import SortedHelical, Timeline
from fourdct.motion.slices.settings import RunSettings
from fourdct.motion.stack import Stack


def beam_weights(offsets: np.ndarray, window: np.ndarray) -> np.ndarray:
    """A run's weight in the slices that lie so far from its centre, before the weights of a slice
    are scaled to a sum of one. It tapers as that of a detector row does in weighted FBP."""
    full, none = window
    taper = ((np.abs(offsets) - full) / (none - full)).clip(0, 1)
    return np.where(taper < 1, np.cos(np.pi / 2 * taper) ** 2 + 1e-3, 0)


def by_runs(stack: Stack, scan: SortedHelical, settings: RunSettings) -> tuple[Stack, Timeline]:
    """The slices and the timeline whose moments are the runs.

    A blend is in the table once for each of its runs. A slice that no run saw, which the scanner
    interpolated, has no share in any.
    """
    count, period = stack.table.shape
    own, runs = scan.runs.reshape(count, period), np.arange(len(scan.centres))
    phase_of = (runs - own[0, 0]) % period
    shares = (nearest := own[:, phase_of] == runs).astype(float)
    if scan.window.any():
        weights = beam_weights(np.arange(count)[:, None] - scan.centres, scan.window)
        same_phase = (phase_of[:, None] == phase_of).astype(float)
        weights *= weights >= settings.least_share * (weights @ same_phase)
        shares = weights / (weights @ same_phase).clip(1e-9)
    listed = nearest | (shares > 0)
    first, last = listed.argmax(axis=1), len(runs) - listed[:, ::-1].argmax(axis=1)
    seen = first[:, None] + np.arange((last - first).max())
    spare, seen = seen >= last[:, None], seen.clip(max=len(runs) - 1)
    table = np.where(spare, -1, np.take_along_axis(stack.table, phase_of[seen], axis=1))
    shares = np.where(spare, 0, np.take_along_axis(shares, seen, axis=1)).astype(np.float32)
    clock = np.abs(scan.centres - scan.centres[0])
    timeline = Timeline.at_one_position(count, len(runs), clock, np.column_stack([first, last]))
    return stack.blended(table, shares), timeline
