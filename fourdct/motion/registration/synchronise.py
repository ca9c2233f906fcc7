"""Couch positions put in step from the slices alone (Xu 2006, "4D lung reconstruction")."""

import numpy as np

from fourdct.data import Timeline
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.breath import STEPS, fourier_basis
from fourdct.motion.registration.settings import SynchronisationSettings
from fourdct.motion.slices.initial import cosine
from fourdct.motion.stack import Stack


def is_still(coarse: Stack, timeline: Timeline, settings: SynchronisationSettings) -> bool:
    """Whether frames differ by noise alone, whose principal components are about equally strong."""
    enough = timeline.frame_counts.min() >= settings.least_still_frames
    alike = (
        coarse.differs_by_noise_alone(low, high, settings.still_power)
        for low, high in timeline.slice_ranges
    )
    return bool(enough) and all(alike)


def centred_displacements(
    means: np.ndarray, timeline: Timeline, settings: SynchronisationSettings
) -> tuple[np.ndarray, np.ndarray]:
    """The lungs' displacements (moment, xyz) about each position's mean, and which positions had
    enough frames registered. `means` is NaN at the other frames, which are interpolated."""
    displacements, registered = np.zeros_like(means), np.zeros(len(timeline.positions), bool)
    for position, moments in enumerate(timeline.moments_by_position):
        known = np.isfinite(means[moments, 0])
        if known.any():
            frames = np.arange(len(known))
            filled = [np.interp(frames, frames[known], axis[known]) for axis in means[moments].T]
            displacements[moments] = np.transpose(filled) - np.mean(filled, axis=1)
            registered[position] = known.mean() >= settings.least_registered
    return displacements, registered


def with_stand_ins(
    displacements: np.ndarray,
    registered: np.ndarray,
    component: np.ndarray,
    timeline: Timeline,
    settings: SynchronisationSettings,
) -> tuple[np.ndarray, np.ndarray]:
    """Fills in the displacements where the disks missed the breathing, and says where they did not.

    The paper leaves out positions with no lung, or hardly any motion. Here the slices' first
    principal `component` (moment) stands in, with its sign as at the nearest measured position.
    """
    principal, by_position = lung_mode(displacements), timeline.moments_by_position
    amplitudes = [principal.amplitude(displacements[moments]) for moments in by_position]
    pairs = zip(by_position, amplitudes, strict=True)
    agreements = np.array([cosine(component[moments], values) for moments, values in pairs])
    moving = np.array([values.std() >= settings.least_motion_mm for values in amplitudes])
    measured = registered & moving & (np.abs(agreements) >= settings.least_agreement)
    sources, completed = np.flatnonzero(measured), displacements.copy()
    for position in np.flatnonzero(~measured).tolist():
        flip = len(sources) and agreements[sources[np.abs(sources - position).argmin()]] < 0
        values = component[by_position[position]] * (-1 if flip else 1)
        completed[by_position[position]] = np.outer(
            values, settings.least_motion_mm * principal.mode
        )
    return completed, measured


def lung_mode(displacements: np.ndarray) -> PrincipalMode:
    """The principal axis of the lungs' `displacements` (moment, xyz), as a unit vector."""
    # On inhaling, a slice shows tissue from further back and higher up.
    return PrincipalMode.of(displacements, np.eye(3)[..., None], np.array([[0], [1], [1]]))


def respiration_signal(
    displacements: np.ndarray,
    measured: np.ndarray,
    timeline: Timeline,
    slice_mm: float,
    settings: SynchronisationSettings,
) -> np.ndarray:
    """(moment): the amplitude (figure 5), scaled to 0 at exhale and 1 at a usual inhale.

    A breath's depth is judged against those at the `measured` positions around it, as motion
    grows towards the diaphragm. `slice_mm` is the slices' spacing.
    """
    amplitude = lung_mode(displacements).amplitude(displacements)
    rises = [
        amplitude[moments] - np.quantile(amplitude[moments], settings.exhale_quantile)
        for moments in timeline.moments_by_position
    ]
    depths = np.array([rise.max() for rise in rises]) + 1e-6
    z = slice_mm * timeline.slice_ranges.mean(axis=1)
    for position in np.flatnonzero(measured):
        near = measured & (np.abs(z - z[position]) <= settings.neighbours_mm)
        # As many on either side, or the slope along z would pass for a deeper breath.
        below, above = near[:position].sum(), near[position + 1 :].sum()
        side = min(below, above)
        around = np.flatnonzero(near)[below - side : below + side + 1]
        rises[position] *= depths[position] / np.median(depths[around])
    return np.concatenate([rise / depth for rise, depth in zip(rises, depths, strict=True)])


def synchronised_phases(
    displacements: np.ndarray, timeline: Timeline, settings: SynchronisationSettings
) -> np.ndarray:
    """(moment): its phase, as a fraction of a breath from end-inhale.

    Each position's series is stretched to one length of breath, and shifted to match the one
    before it by eq. 4.
    """
    phases, steps = np.empty(timeline.count), np.arange(STEPS) / STEPS
    cycles: list[np.ndarray] = []
    times = np.arange(timeline.count) if timeline.times is None else timeline.times
    for moments in timeline.moments_by_position:
        phases[moments], series = _periodic_fit(displacements[moments], times[moments], settings)
        cycle = fourier_basis(steps, len(series) // 2) @ series
        if cycles:
            shift = np.argmax([(cycles[-1] * np.roll(cycle, -j, 0)).sum() for j in range(STEPS)])
            cycle = np.roll(cycle, -shift, 0)
            phases[moments] -= steps[shift]
        cycles.append(cycle)
    inhale = lung_mode(displacements).amplitude(np.sum(cycles, axis=0)).argmax()
    return (phases - steps[inhale]) % 1


def _periodic_fit(
    displacements: np.ndarray, times: np.ndarray, settings: SynchronisationSettings
) -> tuple[np.ndarray, np.ndarray]:
    """The frames' phases at the frequency that fits best, and the Fourier series of that cycle."""
    count, harmonics = len(times), 1 + (len(times) >= settings.second_harmonic_frames)
    elapsed = (times - times[0]) / (np.ptp(times) or 1) * (count - 1) / count
    orders = np.arange(-harmonics, harmonics + 1)
    penalty, fits = settings.harmonic_penalty * count * np.diag(orders**4.0), []
    breaths = 1 / settings.longest_breath, max(count / settings.shortest_breath_frames, 1)
    for frequency in np.linspace(*breaths, max(100, 5 * count)):
        design = fourier_basis(frequency * elapsed, harmonics)
        series = np.linalg.solve(design.T @ design + penalty, design.T @ displacements)
        fits.append(((series * (design.T @ displacements)).sum(), frequency, series))
    _, frequency, series = max(fits, key=lambda fit: fit[0])
    series[orders == 0] = 0
    return frequency * elapsed, series
