"""Couch positions put in step from the slices alone (Xu 2006, "4D lung reconstruction")."""

import numpy as np

from fourdct.data import Timeline
from fourdct.motion.breath import STEPS, fourier_basis
from fourdct.motion.slices.initial import cosine, initial_surrogates
from fourdct.motion.slices.settings import InitialSettings
from fourdct.motion.stack import Stack

LEAST_MEASURED, LEAST_SWING_MM = 0.6, 0.5
"""Of a position's frames, and of its gross motion, for that to tell its breathing."""
LEAST_FRAMES_TO_TELL, STILL_POWER = 4, 1.5
LEAST_AGREEMENT = 0.7
"""With the slices' main mode of change. One frame that was matched wrongly spoils that."""
NEIGHBOURS_MM = 50.0
LEAST_FRAMES_A_BREATH, LONGEST_BREATH = 3.5, 1.3
"""The latter is in lengths of a position's series, which should cover a breath."""


def is_still(coarse: Stack, timeline: Timeline) -> bool:
    """Whether frames differ by noise alone, whose modes are all about equally strong."""
    for low, high, first, last in timeline.slabs:
        if last - first < LEAST_FRAMES_TO_TELL:
            return False
        frames = np.hstack(
            [coarse.frames_at(z).reshape(last - first, -1) for z in range(low, high)]
        )
        changes = frames - frames.mean(axis=0)
        powers = np.linalg.eigvalsh(changes @ changes.T)[1:]
        if powers[-1] > STILL_POWER * np.median(powers) + 1:
            return False
    return True


def completed(
    gross: np.ndarray, timeline: Timeline, coarse: Stack, initial: InitialSettings
) -> np.ndarray:
    """(moment, xyz): the lungs' mean displacement about each position's mean.

    `gross` is NaN where no lung was registered. The paper leaves out positions without any, or
    with hardly any motion; here the slices' main mode of change stands in.
    """
    swings, sure = np.zeros_like(gross), np.zeros(len(timeline.positions), bool)
    for index, visit in enumerate(timeline.moments_by_position):
        known, frames = np.isfinite(gross[visit, 0]), np.arange(visit.stop - visit.start)
        if known.any():
            filled = [np.interp(frames, frames[known], axis[known]) for axis in gross[visit].T]
            swings[visit] = np.transpose(filled) - np.mean(filled, axis=1)
            sure[index] = known.mean() >= LEAST_MEASURED
    axis = principal_axis(swings)
    sure &= [
        (swings[visit] @ axis).std() >= LEAST_SWING_MM for visit in timeline.moments_by_position
    ]
    if len(sure) == 1:
        return swings
    guess = initial_surrogates(coarse, timeline, initial)[:, 0]
    agrees = np.array(
        [cosine(guess[visit], swings[visit] @ axis) for visit in timeline.moments_by_position]
    )
    sure &= np.abs(agrees) >= LEAST_AGREEMENT
    agrees = agrees[sure]
    for index in np.flatnonzero(~sure).tolist():
        flip = sure.any() and agrees[np.abs(np.flatnonzero(sure) - index).argmin()] < 0
        visit = timeline.moments_by_position[index]
        swings[visit] = np.outer(-guess[visit] if flip else guess[visit], LEAST_SWING_MM * axis)
    return swings


def principal_axis(swings: np.ndarray) -> np.ndarray:
    """Towards inhale, when a slice shows tissue from higher up and further back."""
    axis = np.linalg.eigh(swings.T @ swings)[1][:, -1]
    return axis if axis[1] + axis[2] >= 0 else -axis


def respiration_signal(swings: np.ndarray, timeline: Timeline, step_mm: float) -> np.ndarray:
    """(moment): along the principal axis (figure 5); 0 at exhale, and 1 at a usual inhale.

    A breath's depth is judged against those at the positions around it, as motion grows towards
    the diaphragm. `step_mm` is the distance between levels.
    """
    signal = swings @ principal_axis(swings)
    rises = [
        signal[visit] - np.quantile(signal[visit], 0.15) for visit in timeline.moments_by_position
    ]
    depths = np.array([rise.max() for rise in rises]) + 1e-6
    z = step_mm * timeline.positions[:, :2].mean(axis=1)
    sure = np.array([rise.std() > 1.01 * LEAST_SWING_MM for rise in rises])
    for index in np.flatnonzero(sure):
        near = sure & (np.abs(z - z[index]) <= NEIGHBOURS_MM)
        # As many on either side, or the slope along z would pass for a deeper breath.
        side = min(near[:index].sum(), near[index + 1 :].sum())
        around = np.flatnonzero(near)[near[:index].sum() - side :][: 2 * side + 1]
        rises[index] *= depths[index] / np.median(depths[around])
    return np.concatenate([rise / depth for rise, depth in zip(rises, depths, strict=True)])


def synchronised(swings: np.ndarray, timeline: Timeline) -> np.ndarray:
    """(moment): its fraction of a breath from end-inhale.

    Each position's series is stretched to one length of breath, and shifted to match the one
    before it by eq. 4.
    """
    turns, cycles, steps = np.empty(timeline.count), [], np.arange(STEPS) / STEPS
    for visit in timeline.moments_by_position:
        clock = (
            np.arange(visit.start, visit.stop) if timeline.times is None else timeline.times[visit]
        )
        turns[visit], series = _periodic(swings[visit], clock)
        cycles.append(fourier_basis(steps, len(series) // 2) @ series)
    for index, visit in enumerate(timeline.moments_by_position[1:], start=1):
        products = [(cycles[index - 1] * np.roll(cycles[index], -j, 0)).sum() for j in range(STEPS)]
        shift = int(np.argmax(products))
        cycles[index] = np.roll(cycles[index], -shift, 0)
        turns[visit] -= steps[shift]
    inhale = (np.sum(cycles, axis=0) @ principal_axis(swings)).argmax()
    return (turns - steps[inhale]) % 1


def _periodic(swings: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames' turns at the pace that repeats best, and the Fourier series of that cycle."""
    count, harmonics = len(clock), 1 + (len(clock) >= 8)
    along = (clock - clock[0]) / (np.ptp(clock) or 1) * (count - 1) / count
    # Without the penalty, half the true pace would fit as well by its second harmonic.
    penalty = 0.01 * count * np.diag(np.arange(-harmonics, harmonics + 1) ** 4.0)
    fits = []
    breaths = 1 / LONGEST_BREATH, max(count / LEAST_FRAMES_A_BREATH, 1)
    for pace in np.linspace(*breaths, max(100, 5 * count)):
        design = fourier_basis(pace * along, harmonics)
        series = np.linalg.solve(design.T @ design + penalty, design.T @ swings)
        fits.append(((series * (design.T @ swings)).sum(), pace, series))
    _, pace, series = max(fits, key=lambda fit: fit[0])
    series[harmonics] = 0
    return pace * along, series
