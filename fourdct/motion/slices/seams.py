"""Finds the runs of a sorted helical 4D CT: from its tags, its noise or its images.

A blend of two breaths has less noise than its neighbours, and so has a slice that was interpolated
across a gap. The dips give the seams roughly. A model of the beam, fitted to the noise of all the
slices, then gives where each breath began and how the scanner blended them. A scanner that does not
blend leaves steps in the images instead.
"""

import numpy as np
import scipy
from scipy import ndimage

from fourdct.data import SortedHelical, Timeline
from fourdct.motion.slices.initial import body_and_solid
from fourdct.motion.slices.runs import beam_weights
from fourdct.motion.slices.settings import RunSettings
from fourdct.motion.stack import TISSUE_HU, Stack
from fourdct.progress import log
from fourdct.threads import in_threads


def find_runs(
    stack: Stack, timeline: Timeline, settings: RunSettings, name: str
) -> SortedHelical | None:
    """None if the slices show no seams that move steadily with the phase."""
    assert timeline.phases is not None
    (count, period), slice_mm = stack.table.shape, stack.grid.spacing[2]
    clue, path = "times", None
    if timeline.times is not None:
        jumps = np.abs(np.diff(timeline.times.reshape(count, period), axis=0))
        path = _steady_path(jumps, slice_mm, settings)
    if path is None:
        noise = _relative_noise(stack, round(settings.noise_window_mm / slice_mm) | 1)
        dips = (1 - noise).clip(0)
        clue, path = "noise", _steady_path(dips[1:] + dips[:-1], slice_mm, settings)
    if path is None:
        steps = _steps(stack.near(settings.step_pixel_mm))
        clue, path = "images", _steady_path(steps, slice_mm, settings)
    if path is None:
        return None
    first, upward = path
    runs, window = first[:, None] + (np.arange(period) - first[:, None]) % period, np.zeros(2)
    if clue == "noise":
        fractions = (timeline.phases[:period] - timeline.phases[0]) / 100
        centres, window = _Beam(noise[upward], fractions, settings).fitted(first)
        breaths = np.abs(np.arange(count)[:, None, None] - centres).argmin(axis=1)
        runs = breaths * period + np.arange(period)
        centres = centres.ravel()[runs.min() : runs.max() + 1]
    else:
        centres = _centres(first, np.arange(runs.min(), runs.max() + 1), period)
    log.info("%s: found the seams of %.0f breaths, from its %s", name, len(centres) / period, clue)
    centres = centres if upward.step > 0 else count - 1 - centres
    return SortedHelical(timeline, (runs - runs.min())[upward].ravel(), centres, window)


def _steady_path(
    clues: np.ndarray, slice_mm: float, settings: RunSettings
) -> tuple[np.ndarray, slice] | None:
    """(z) each slice's first run, and the order of slices in which time runs; or None.

    `clues` (z, phase) are high where there is a seam between a slice and the next.
    """
    evidence, period = _standardised(clues), clues.shape[1]
    rates = period * slice_mm / np.geomspace(*settings.travel_mm, 24)
    rates = rates[rates < period / 2]
    if not len(rates):
        return None
    # Time runs up the scan or down it. The wrong way shows what chance alone gives.
    orders = slice(None, None, 1), slice(None, None, -1)
    ways = [
        max((_best_path(evidence[order], rate, settings) for rate in rates), key=lambda way: way[0])
        for order in orders
    ]
    best = int(ways[1][0] > ways[0][0])
    (score, first), (chance, _) = ways[best], ways[1 - best]
    if np.ptp(first) < period or score - chance < settings.least_evidence * np.sqrt(np.ptp(first)):
        return None
    return first, orders[best]


def _centres(first: np.ndarray, runs: np.ndarray, period: int) -> np.ndarray:
    """The slice indices on which `runs` were centred, given (z) each slice's first run."""
    z, pace = np.arange(len(first)), (len(first) - 1) / np.ptp(first)
    # Smoothing gives the run in the middle of each slice's as a fraction that always rises.
    strays = ndimage.gaussian_filter1d(first - z / pace, 1.0, mode="nearest")
    middles = np.maximum.accumulate(strays + z / pace) + (period - 1) / 2 + 1e-3 * z
    return np.interp(runs, middles, z) + pace * (runs - runs.clip(middles[0], middles[-1]))


class _Beam:
    """The `noise` (z, phase) of a scan whose time runs up z, as a beam's weights explain it.

    The unknowns are the `window`'s flat share and width, then the slice at which each breath began.
    A phase lies a given one of the `fractions` of the way to the next breath.
    """

    def __init__(self, noise: np.ndarray, fractions: np.ndarray, settings: RunSettings) -> None:
        self._noise, self._fractions, self._settings = noise, fractions, settings
        self._z = np.arange(len(noise))

    def fitted(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres (breath, phase) and the window, given (z) each slice's first run."""
        count = len(self._fractions)
        runs = count * np.arange(first[0] // count - 1, first[-1] // count + 4)
        starts, travel = _centres(first, runs, count), count * (len(first) - 1) / np.ptp(first)
        guesses = (np.array([0.5, width * travel, *starts]) for width in (0.45, 0.6, 0.8))
        cost, best = min(map(self._polished, guesses), key=lambda fit: fit[0])
        # Where breaths are so short that every slice is a blend, the dips miscount them.
        for _ in range(len(starts) // 4):
            trials = [self._polished(guess) for guess in self._recounted(best)]
            least, other = min(trials, key=lambda fit: fit[0])
            if least > cost - self._settings.breath_cost:
                break
            cost, best = least, other
        return self._parts(best)

    def _parts(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat, width, starts = (
            min(abs(unknowns[0]), 0.95),
            max(unknowns[1], 1),
            np.sort(unknowns[2:]),
        )
        # A breath has a slice of its own in every phase.
        starts = starts[0] + np.append(0, np.cumsum(np.diff(starts).clip(1.1)))
        centres = starts[:-1, None] + np.outer(np.diff(starts), self._fractions)
        return centres, np.array([flat * width, width])

    def _misses(self, unknowns: np.ndarray) -> np.ndarray:
        centres, window = self._parts(unknowns)
        # Only the five nearest breaths can have seen a slice.
        first = (np.searchsorted(centres[:, 0], self._z) - 3).clip(0, max(len(centres) - 5, 0))
        offsets = self._z[:, None] - centres[first + np.arange(min(5, len(centres)))[:, None]]
        weights = beam_weights(offsets, window)
        # In a gap, the weights of linear interpolation between the slices at its edges.
        beyond = (np.abs(offsets) - window[1]).clip(0) + 0.5
        nearest = np.partition(beyond, 1, axis=0)[:2]
        total = weights.sum(axis=0)
        noise = np.where(
            total > 0,
            np.sqrt((weights**2).sum(axis=0)) / (total + 1e-12),
            np.hypot(*nearest) / nearest.sum(axis=0),
        )
        # Fine anatomy adds to the measured noise, and an unblended slice's may not be known.
        noise, measured = noise - noise.mean(), self._noise - self._noise.mean()
        gain = np.clip((noise * measured).sum() / ((noise * noise).sum() + 1e-12), 0.4, 1.3)
        return (gain * noise - measured) / self._settings.noise_error

    def _polished(self, guess: np.ndarray) -> tuple[float, np.ndarray]:
        def misses(unknowns: np.ndarray) -> np.ndarray:
            # Breaths of like length, for those that no dip shows.
            return np.append(self._misses(unknowns), np.diff(unknowns[2:], 2) / unknowns[1])

        fit = scipy.optimize.least_squares(misses, guess, loss="soft_l1", ftol=3e-3, max_nfev=12)
        return 2 * fit.cost, np.append(fit.x[:2], np.sort(fit.x[2:]))

    def _recounted(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """Guesses with one breath more or fewer, where the noise is explained worst."""
        by_slice = (self._misses(unknowns) ** 2).mean(axis=1)
        worst = ndimage.uniform_filter1d(by_slice, max(round(2 * unknowns[1]), 1)).argmax()
        window, starts = unknowns[:2], unknowns[2:]
        near = np.searchsorted(starts, worst).clip(3, len(starts) - 3)
        guesses = []
        for low, high in ((near - 2, near), (near - 2, near + 1), (near - 1, near + 1)):
            for count in (high - low, high - low + 2):
                spread = np.linspace(starts[low], starts[high], count)
                guesses.append(np.concatenate([window, starts[:low], spread, starts[high + 1 :]]))
        return guesses


def _relative_noise(stack: Stack, window: int) -> np.ndarray:
    """(z, phase): each slice's noise, as a share of that of the unblended slices around it."""
    noise = np.ones(stack.table.shape)
    ny, nx = (count - count % 2 for count in stack.grid.shape[1:])

    def measure(z: int) -> None:
        frames = stack.frames_at(z)
        a, b, c, d = (frames[:, y:ny:2, x:nx:2] for y in (0, 1) for x in (0, 1))
        # Soft tissue is plainest. Without any, whatever is not padding must do.
        plain = np.minimum(a, d).min(axis=0) > TISSUE_HU
        plain = plain if plain.mean() > 0.05 else np.ptp(a, axis=0) > 0
        if plain.any():
            # The diagonal Haar detail, as in Donoho and Johnstone's estimate of noise.
            detail = np.abs(a.astype(np.int32) - b - c + d).reshape(len(a), -1)
            detail = detail.compress(plain.ravel(), axis=1)
            median = np.searchsorted(np.bincount(detail.ravel()).cumsum(), detail.size / 2)
            noise[z] = np.minimum(detail, 3 * median).mean(axis=1) + 1e-3

    in_threads(measure, range(len(noise)))
    # Noise changes slowly with the anatomy and the tube current, and most slices are no blends.
    envelope = ndimage.percentile_filter(noise, 70, (window, 1), mode="mirror")
    return noise / np.median(envelope, axis=1, keepdims=True)


def _steps(stack: Stack) -> np.ndarray:
    """(z, phase): how much the breath seems to change from a slice to the next.

    Two things tell, as anatomy hardly sways them: how far a phase is from each of the others, and
    how far its cross-section departs from theirs.
    """
    distances, areas = [], []
    for z in range(len(stack.table)):
        frames = stack.frames_at(z).astype(np.float32)
        distances.append(
            scipy.spatial.distance.squareform(
                scipy.spatial.distance.pdist(frames.reshape(len(frames), -1), "sqeuclidean")
            )
        )
        areas.append(body_and_solid(frames)[0].sum(axis=(1, 2), dtype=float))
    apart = np.median(np.abs(np.diff(np.log(np.add(distances, 1e3)), axis=0)), axis=2)
    swelling = np.diff(areas, axis=0)
    swelling -= np.median(swelling, axis=1, keepdims=True)
    swelling = np.abs(swelling - ndimage.median_filter(swelling, (5, 1)))
    return np.log1p([clue / (2 * np.median(clue) + 1e-6) for clue in (apart, swelling)]).sum(axis=0)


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
