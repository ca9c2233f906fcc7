"""Cine and helical 4D CT of the breathing thorax."""

from dataclasses import dataclass

import numpy as np

from fourdct.data import Grid, Image, Moments, Signal, SliceScan, SliceTags
from fourdct.progress import progress
from fourdct.simulate import breaths, scanners
from fourdct.simulate.patient import breathing_thorax, random_streams
from fourdct.simulate.phantom import Phantom
from fourdct.simulate.scanners import PHASES, Protocol
from fourdct.simulate.settings import Settings
from fourdct.simulate.truth import Simulation


@dataclass(frozen=True, eq=False)
class SliceSimulation(Simulation[Phantom]):
    cine: SliceScan | None
    """None for a helical scan, which leaves no unsorted slices."""
    sorted: Image
    sorted_times: np.ndarray
    """(phase, z): when each slice of `sorted` was taken, which its tags do not tell."""
    slice_moments: Moments
    """The moments of the truth, as the slices of `sorted` that were taken then."""

    @property
    def scan(self) -> SliceScan | Image:
        return self.cine or self.sorted


def simulate_slices(helical: bool, settings: Settings) -> SliceSimulation:
    grid, trace, random = settings["grid"], settings["trace"], random_streams(settings["seed"])
    period = breaths.usual_period(trace) if trace else breaths.USUAL_PERIOD_S
    protocol = Protocol(grid.size[2], settings["slab"], period)
    phantom, recorded = breathing_thorax(settings, protocol.duration, random)

    scanner = _Scanner(phantom, grid, settings["noise"], random.photons)
    if helical:
        times, other_times, shares = scanners.helical_times(protocol, recorded)
        cine, voxels = None, _scan_helical(scanner, times, other_times, shares)
    else:
        frame_times = scanners.cine_times(protocol, settings["frames"])
        cine, voxels, times = _scan_cine(scanner, frame_times, recorded)
    tags = SliceTags(thickness=grid.spacing[2], helical=helical)
    phases, indices = _spread_slices(grid.size[2], settings["moments"])
    return SliceSimulation(
        phantom,
        grid,
        recorded,
        duration=times.max(),
        moment_times=times[phases, indices],
        cine=cine,
        sorted=Image(voxels, grid, phases=PHASES, tags=tags),
        sorted_times=times,
        slice_moments=Moments(phases=np.take(PHASES, phases) * 1.0, z=grid.centres(2)[indices]),
    )


@dataclass(frozen=True)
class _Scanner:
    phantom: Phantom
    grid: Grid
    noise: float
    random: np.random.Generator

    def slices(self, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.phantom.slices(self.grid, indices, times)

    def digitise(self, pixels: np.ndarray, noise_share: np.ndarray | float = 1) -> np.ndarray:
        noisy = pixels + noise_share * self.noise * self.random.standard_normal(
            pixels.shape, np.float32
        )
        return np.clip(np.rint(noisy), -1024, 3071).astype(np.int16)


def _scan_cine(
    scanner: _Scanner, times: np.ndarray, trace: Signal
) -> tuple[SliceScan, np.ndarray, np.ndarray]:
    """The slices, their sorting into phases, and the times of the sorted slices."""
    grid, (count, frames) = scanner.grid, times.shape
    indices = np.arange(count)
    pixels = np.empty((count, frames, *grid.shape[1:]), np.int16)
    for index in progress(indices, "scanning"):
        pixels[index] = scanner.digitise(scanner.slices(np.full(frames, index), times[index]))
    cine = SliceScan(
        pixels.reshape(-1, *grid.shape[1:]),
        grid,
        np.repeat(indices, frames),
        times.ravel(),
        thickness=grid.spacing[2],
    )
    chosen = scanners.frames_by_phase(times, trace)
    return cine, pixels[indices, chosen], times[indices, chosen]


def _scan_helical(
    scanner: _Scanner, times: np.ndarray, other_times: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    indices = np.arange(times.shape[1])
    voxels = np.empty((len(times), *scanner.grid.shape), np.int16)
    for phase, share in enumerate(progress(shares, "scanning")):
        volume = scanner.slices(indices, times[phase])
        both = np.flatnonzero(share)
        other = scanner.slices(both, other_times[phase, both])
        volume[both] += share[both, None, None] * (other - volume[both])
        # A blend of two breaths is made of more views, and so has less noise.
        voxels[phase] = scanner.digitise(volume, np.hypot(share, 1 - share)[:, None, None])
    return voxels


def _spread_slices(slices: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Picks phase and slice indices, evenly through the scan; even a few of them span a breath."""
    order = np.arange(count)
    return 3 * order % len(PHASES), ((order[::-1] + 0.5) * slices / count).astype(int)
