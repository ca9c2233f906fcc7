"""How a sorted helical 4D CT was made: which slices of a phase come from the same breath.

The table moves on while the patient breathes, so each phase is a stack of runs, one from each
breath, and the seams between them move along z with the phase. Numbered in the order of time, the
runs are the scan's true moments, and each slice saw as many consecutive ones as there are phases.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct.data import SortedHelical, Timeline
from fourdct.motion.slices.settings import RunSettings
from fourdct.motion.stack import TISSUE_HU, Stack


def timeline_of_runs(scan: SortedHelical) -> Timeline:
    """The timeline whose moments are the runs."""
    runs = scan.runs.reshape(scan.timeline.slice_count, -1)
    seen = np.column_stack([runs.min(axis=1), runs.max(axis=1) + 1])
    return Timeline.at_one_position(len(runs), seen.max(), seen=seen)


def in_order_of_runs(stack: Stack, scan: SortedHelical) -> Stack:
    """With each slice's frames in the order of time, as `timeline_of_runs` has them."""
    order = scan.runs.reshape(stack.table.shape).argsort(axis=1)
    return replace(stack, table=np.take_along_axis(stack.table, order, axis=1))


def with_blend_weights(stack: Stack, scan: SortedHelical, settings: RunSettings) -> Stack:
    """A slice that is a blend of two breaths shows neither, and so counts less."""
    weights = np.empty(len(stack.pixels), np.float32)
    weights[stack.table.ravel()] = 1 / (1 + (scan.blends / settings.half_weight_blend) ** 2)
    return replace(stack, weights=weights)


def find_runs(stack: Stack, timeline: Timeline, settings: RunSettings) -> SortedHelical | None:
    """None if the slices show no seams that move steadily with the phase."""
    noise = _relative_noise(stack, round(settings.noise_window_mm / stack.grid.spacing[2]) | 1)
    dips = (1 - noise).clip(0)
    evidence = _standardised(dips[1:] + dips[:-1])
    count, slice_mm = stack.table.shape[1], stack.grid.spacing[2]
    rates = count * slice_mm / np.geomspace(*settings.travel_mm, 24)
    rates = rates[rates < count / 2]
    if not len(rates):
        return None
    # Time runs up the scan or down it. The wrong way shows what chance alone gives.
    ways = [
        max((_best_path(seams, rate, settings) for rate in rates), key=lambda path: path[0])
        for seams in (evidence, evidence[::-1])
    ]
    downward = ways[1][0] > ways[0][0]
    (score, first), (chance, _) = ways[::-1] if downward else ways
    if score - chance < settings.least_evidence * np.sqrt(np.ptp(first)):
        return None
    first = first[::-1] if downward else first
    moments = first[:, None] + (np.arange(count) - first[:, None]) % count
    # Shares b and 1 - b of two independent images leave b² + (1 - b)² of the variance.
    blends = (1 - np.sqrt((2 * noise**2 - 1).clip(0, 1))) / 2
    return SortedHelical(timeline, (moments - moments.min()).ravel(), blends.ravel())


def _relative_noise(stack: Stack, window: int) -> np.ndarray:
    """(z, phase): each slice's noise, as a share of that of the unblended slices around it."""
    noise = np.ones(stack.table.shape)
    ny, nx = (count - count % 2 for count in stack.grid.shape[1:])
    for z, row in enumerate(noise):
        frames = stack.frames_at(z)
        a, b, c, d = (frames[:, y:ny:2, x:nx:2].astype(np.float32) for y in (0, 1) for x in (0, 1))
        # Soft tissue is plainest. Without any, whatever is not padding must do.
        plain = np.minimum(a, d).min(axis=0) > TISSUE_HU
        plain = plain if plain.mean() > 0.05 else np.ptp(a, axis=0) > 0
        if plain.any():
            # The diagonal Haar detail, as in Donoho and Johnstone's estimate of noise.
            detail = np.abs(a - b - c + d)[:, plain]
            row[:] = np.minimum(detail, 3 * np.median(detail)).mean(axis=1) + 1e-3
    # Noise changes slowly with the anatomy and the tube current, and most slices are no blends.
    envelope = ndimage.percentile_filter(noise, 70, (window, 1), mode="mirror")
    return noise / np.median(envelope, axis=1, keepdims=True)


def _standardised(values: np.ndarray) -> np.ndarray:
    values = values - values.mean(axis=1, keepdims=True)
    return (values / (values.std() or 1)).clip(max=3)


def _best_path(
    evidence: np.ndarray, rate: float, settings: RunSettings
) -> tuple[float, np.ndarray]:
    """The score and (z) each slice's first moment, if those advance by about `rate` a slice.

    Passing from one slice to the next, the phases of the moments that are left behind have a seam,
    and collect its `evidence` (z, phase). The best path is found by dynamic programming.
    """
    count = evidence.shape[1]
    steps, phases = np.arange(count + 1), np.arange(count)
    costs = (steps - rate) ** 2 / (2 * (0.25 + (settings.irregularity * rate) ** 2))
    before = (phases[:, None] - steps) % count
    best, trail = np.zeros(count), []
    for seams in evidence:
        sums = np.append(0, np.cumsum(np.tile(seams, 2)))
        scores = best[before] + sums[before + steps] - sums[before] - costs
        best = scores.max(axis=1)
        trail.append(scores.argmax(axis=1))
    first = [int(best.argmax())]
    for taken in reversed(trail):
        first.append(first[-1] - taken[first[-1] % count])
    return float(best.max()), np.array(first[::-1])
