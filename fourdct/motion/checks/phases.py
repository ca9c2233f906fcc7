"""Phases of a sorted scan that are shuffled, missing, or made up from others."""

from itertools import combinations

import numpy as np

from fourdct.data.check import Finding
from fourdct.motion.checks.held_out import HeldOut

LONGEST_DETOUR, LONGEST_ZIGZAG = 1.15, 1.3
"""Phases are shuffled if the way through their images is longer by the first than the shortest, and
the fitted breathing rises and falls by the second times its range. Either alone may be chance."""
WIDEST_GAP = 1.6
"""In the usual steps between phases."""
LEAST_OWN_NOISE = 0.3
"""What its neighbours leave of a phase, as a share of what is usual."""


def phase_findings(held: HeldOut) -> list[Finding]:
    timeline, box, found = held.motion.timeline, held.grid.box, []
    if timeline.phases is None:
        return []
    phases = timeline.phases[timeline.moments_by_position[0]]
    steps = np.diff(phases, append=phases[0] + 100)
    for before, step in zip(phases, steps, strict=True):
        if step > WIDEST_GAP * np.median(steps):
            ends = float(before), float((before + step) % 100)
            message = "the scan has no phase between these, so the result's there are a guess"
            found.append(Finding.in_box("missing phase", "review", box, message, phases=ends))
    if len(phases) < 5 or not held.body.any():
        return found
    stack = held.stack
    volumes = np.array([stack.pixels[slices][held.body] for slices in stack.table.T], np.float32)
    volumes -= volumes.mean(axis=0)
    breathing = np.median(held.amplitude[held.moments], axis=0)
    zigzag = np.abs(breathing - np.roll(breathing, 1)).sum() / (2 * np.ptp(breathing) or 1)
    if zigzag > LONGEST_ZIGZAG and _detour(volumes) > LONGEST_DETOUR:
        message = "the volumes are not in the order of a breath; put them in order and fit again"
        found.append(Finding.in_box("shuffled phases", "fail", box, message))
    if (made := _made_up(volumes)).any():
        message = "these have no noise of their own, so they are copies or blends of the next"
        which = tuple(phases[made].tolist())
        found.append(Finding.in_box("interpolated phase", "review", box, message, phases=which))
    return found


def _detour(volumes: np.ndarray) -> float:
    """Reverses stretches of the cycle while that shortens it."""
    products = (volumes @ volumes.T).astype(float)
    apart = np.sqrt((products.diagonal() + products.diagonal()[:, None] - 2 * products).clip(0))
    order = np.arange(len(volumes))
    given = apart[order, np.roll(order, 1)].sum()
    for _ in order:
        for i, j in combinations(range(1, len(order) + 1), 2):
            a, b, c, d = order[i - 1], order[i], order[j - 1], order[j % len(order)]
            if apart[a, c] + apart[b, d] < apart[a, b] + apart[c, d]:
                order[i:j] = order[i:j][::-1]
    return float(given / (apart[order, np.roll(order, 1)].sum() or 1))


def _made_up(volumes: np.ndarray) -> np.ndarray:
    """(phase): whether it lies on the line between its neighbours, noise and all."""
    left = []
    for index, volume in enumerate(volumes):
        own, step = (v - volumes[index - 1] for v in (volume, volumes[(index + 1) % len(volumes)]))
        share = np.clip(own @ step / (step @ step or 1), 0, 1)
        left.append(np.abs(own - share * step).mean())
    return np.array(left) < LEAST_OWN_NOISE * np.quantile(left, 0.75)
