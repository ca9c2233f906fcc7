"""Cine and helical 4D CT of a moving phantom."""

import math
from dataclasses import dataclass

import numpy as np

from fourdct.data import Grid, Image, Moments, Signal, SliceScan, SliceTags
from fourdct.errors import OptionError
from fourdct.progress import progress
from fourdct.simulate import breaths, scanners
from fourdct.simulate.patient import breathing_phantom, random_streams
from fourdct.simulate.phantom import Phantom
from fourdct.simulate.scanners import PHASES, Exposures, Protocol
from fourdct.simulate.settings import Settings
from fourdct.simulate.truth import Simulation

FEWEST_INSTANTS = 3


@dataclass(frozen=True, eq=False)
class SliceSimulation(Simulation[Phantom]):
    cine: SliceScan | None
    """None for a helical scan, which leaves no unsorted slices."""
    sorted: Image
    exposures: Exposures
    """When the slices of `sorted` were taken, which its tags do not tell."""
    slice_moments: Moments
    """The moments of the truth, as the slices of `sorted` that were taken then."""

    @property
    def scan(self) -> SliceScan | Image:
        return self.cine or self.sorted

    @property
    def sorted_times(self) -> np.ndarray:
        """(phase, z): the time that counts most in each slice; NaN if it is interpolated."""
        return self.exposures.times[0]

    def exposure_rows(self) -> list[tuple[int, float, float, float]]:
        """Phase, z, time and share, for each breath in each slice. A gap has none."""
        times, shares = (each.transpose(1, 2, 0).round(6) for each in self.exposures)
        z = self.grid.centres(2).round(3)
        return [
            (PHASES[at[0]], z.item(at[1]), times.item(at), shares.item(at))
            for at in zip(*shares.nonzero(), strict=True)
        ]


def simulate_slices(helical: bool, settings: Settings) -> SliceSimulation:
    grid, trace, random = settings["grid"], settings["trace"], random_streams(settings["seed"])
    period = breaths.usual_period(trace) if trace else settings["period"]
    dwell = settings["dwell"] or period + scanners.SPARE_S
    protocol = Protocol(grid.size[2], settings["slab"], period, dwell)
    phantom, recorded = breathing_phantom(settings, protocol.duration, random)

    scanner = _Scanner(phantom, grid, settings["noise"], settings["turn_time"] / 2, random.photons)
    if helical:
        exposures = scanners.helical_exposures(protocol, recorded, settings["join"])
        cine, voxels = None, _scan_helical(scanner, exposures)
    else:
        frame_times = scanners.cine_times(protocol, settings["frames"])
        cine, voxels, times = _scan_cine(scanner, frame_times, recorded)
        exposures = Exposures(times[None], np.ones_like(times[None]))
    tags = SliceTags(thickness=grid.spacing[2], helical=helical)
    times = exposures.times[0]
    phases, indices = _spread_slices(np.isfinite(times), settings["moments"])
    return SliceSimulation(
        phantom,
        grid,
        recorded,
        duration=np.nanmax(times),
        moment_times=times[phases, indices],
        cine=cine,
        sorted=Image(voxels, grid, phases=PHASES, tags=tags),
        exposures=exposures,
        slice_moments=Moments(phases=np.take(PHASES, phases) * 1.0, z=grid.centres(2)[indices]),
    )


@dataclass(frozen=True)
class _Scanner:
    phantom: Phantom
    grid: Grid
    noise: float
    exposure: float
    """How long a slice takes, in s."""
    random: np.random.Generator

    def slices(self, indices: np.ndarray, times: np.ndarray) -> np.ndarray:
        if not self.exposure:
            return self.phantom.slices(self.grid, indices, times)
        # Nothing moves further than one of the phantom's voxels from one instant to the next.
        voxels = self.exposure * self.phantom.motion.fastest / self.phantom.grid.spacing[0]
        count = max(math.ceil(voxels), FEWEST_INSTANTS)
        offsets = ((np.arange(count) + 0.5) / count - 0.5) * self.exposure
        return np.mean([self.phantom.slices(self.grid, indices, times + t) for t in offsets], 0)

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


def _scan_helical(scanner: _Scanner, exposures: Exposures) -> np.ndarray:
    voxels = np.empty((len(PHASES), *scanner.grid.shape), np.int16)
    for phase in progress(range(len(PHASES)), "scanning"):
        seen = np.flatnonzero(exposures.shares[0, phase])
        if not len(seen):
            raise OptionError(f"no slice is in the beam at {PHASES[phase]}%; raise --dwell")
        times, shares = (each[:, phase, seen] for each in exposures)
        main = scanner.slices(seen, times[0])
        volume = main.copy()
        for time, share in zip(times[1:], shares[1:], strict=True):
            both = np.flatnonzero(share)
            other = scanner.slices(seen[both], time[both])
            volume[both] += share[both, None, None] * (other - main[both])
        # A blend of breaths is made of more views, and so has less noise.
        measured = scanner.digitise(volume, np.hypot.reduce(shares)[:, None, None])
        voxels[phase] = _across_gaps(measured, seen, scanner.grid.size[2])
    return voxels


def _across_gaps(measured: np.ndarray, seen: np.ndarray, count: int) -> np.ndarray:
    """Interpolates linearly along z, noise and all, between the slices `seen`."""
    place = np.interp(np.arange(count), seen, np.arange(len(seen)))
    below, above = measured[np.floor(place).astype(int)], measured[np.ceil(place).astype(int)]
    return np.rint(below + (place % 1).astype(np.float32)[:, None, None] * (above - below))


def _spread_slices(seen: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Picks phase and slice indices, evenly through the scan; even a few of them span a breath.

    A slice in a gap has no time, so the nearest of those `seen` (phase, slice) stands in.
    """
    order, slices = np.arange(count), seen.shape[1]
    phases, even = 3 * order % len(PHASES), ((order[::-1] + 0.5) * slices / count).astype(int)
    apart = np.abs(np.arange(slices) - even[:, None])
    return phases, np.where(seen[phases], apart, slices).argmin(axis=1)
