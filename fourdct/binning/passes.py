"""The moments at which breathing passes a state: the two baselines of Werner et al. 2017.

A spiral scan's bin is half a turn about each such moment, however narrow the state.
"""

from itertools import pairwise

import numpy as np

from fourdct.binning.rule import percent

Passes = dict[str, np.ndarray]
"""By label: the view at each pass."""
NEARLY = 0.01
"""An amplitude this close to a level reaches it; as a share of the peak-to-peak amplitude."""


def phase_passes(phases: np.ndarray, count: int) -> Passes:
    """Phase binning: `count` moments of each breath, at equal steps of time."""
    breaths = np.maximum.accumulate(np.unwrap(phases, period=1))
    passes = {}
    for phase in np.arange(count) / count:
        reached = phase + np.arange(np.ceil(breaths[0] - phase), breaths[-1] - phase)
        passes[f"{percent(phase)}%"] = np.searchsorted(breaths, reached)
    return passes


def amplitude_levels(count: int) -> dict[str, tuple[float, bool]]:
    """Labels `count` evenly spaced amplitudes, from end-inhale, and says which are on inhaling."""
    half = count // 2
    levels = [(abs(n - half) / half, not 0 < n <= half) for n in range(count)]
    return {f"{percent(level)}% {'In' if up else 'Ex'}": (level, up) for level, up in levels}


def amplitude_passes(amplitudes: np.ndarray, inhaling: np.ndarray, count: int) -> Passes:
    """Amplitude binning: in each half breath, the moment nearest to each of its levels."""
    turns = [0, *(np.flatnonzero(np.diff(inhaling)) + 1), len(inhaling)]
    passes = {}
    for label, (level, up) in amplitude_levels(count).items():
        found = []
        for first, end in pairwise(turns):
            misses = np.abs(amplitudes[first:end] - level)
            view = first + int(misses.argmin())
            # Where the scan cuts a half breath short, the level may have come outside it.
            cut_short = view in (0, len(inhaling) - 1) and misses.min() > NEARLY
            if inhaling[first] == up and not cut_short:
                found.append(view)
        passes[label] = np.array(found, int)
    return passes


def window_moments(inside: np.ndarray, half_turn: float) -> np.ndarray:
    """Gives the moments whose half turns just cover each run of views `inside` a window."""
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    moments: list[float] = []
    for first, end in edges:
        spare = max(end - 1 - first - half_turn, 0)
        steps = np.linspace(-spare / 2, spare / 2, int(np.ceil(spare / half_turn)) + 1)
        moments.extend((first + end - 1) / 2 + steps)
    return np.array(moments)
