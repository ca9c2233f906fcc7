"""A scan of the phantom, with its truth."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fourdct.data import Grid, Image, Signal, SliceScan, SliceTags
from fourdct.data.moments import Moments
from fourdct.errors import OptionError
from fourdct.progress import progress
from fourdct.simulate import breaths, scanners
from fourdct.simulate.motion import PhantomMotion
from fourdct.simulate.phantom import Phantom
from fourdct.simulate.scanners import PHASES, Protocol

THORAX = Grid((240, 184, 104), (1.5, 1.5, 3), (-179.25, -134.25, -160.5))
DETAIL_MM = (1.0, 8.0)
"""The phantom is drawn as finely as it is scanned, within these limits."""


@dataclass(frozen=True, eq=False)
class Simulation:
    cine: SliceScan | None
    """None for a helical scan, which leaves no unsorted slices."""
    sorted: Image
    sorted_times: np.ndarray
    """(phase, z): when each slice of `sorted` was taken, which its tags do not tell."""
    trace: Signal
    moment_times: np.ndarray
    """When the truth is known."""
    slice_moments: Moments
    """The same moments, as the slices of `sorted` that were taken then."""
    tumour_centres: np.ndarray
    """(moment, xyz) in mm."""
    phantom: Phantom = field(repr=False)

    @property
    def moments(self) -> Moments:
        return Moments(self.moment_times)

    @cached_property
    def truth(self) -> Image:
        """One noise-free volume for each moment."""
        grid, times = self.sorted.grid, self.moment_times
        voxels = np.empty((len(times), *grid.shape), np.int16)
        for index, time in enumerate(progress(times, "truth")):
            voxels[index] = np.rint(self.phantom.volume(grid, time))
        return Image(voxels, grid, labels=tuple(f"t={time:.2f} s" for time in times))


def simulate_scan(
    kind: str = "cine",
    *,
    grid: Grid = THORAX,
    size: tuple[int, int, int] | None = None,
    spacing: tuple[float, float, float] | None = None,
    frames: int = 14,
    slab: int = 8,
    moments: int = 20,
    depth: float = 1.0,
    irregularity: float = 1.0,
    noise: float = 12.0,
    trace: Signal | None = None,
    seed: int = 0,
) -> Simulation:
    """Scans the breathing phantom with a "cine" or a "helical-sorted" scanner.

    `size` and `spacing` resize `grid` about its centre. A cine scanner takes `frames` images
    of `slab` slices at each couch position. `depth` scales all motion, `noise` is in HU, and
    `trace` replaces the invented breathing, whose `irregularity` is 0 if all breaths are alike.
    """
    if kind not in ("cine", "helical-sorted"):
        raise OptionError(f"there is no {kind!r} scanner")
    for name, value, most in (
        ("depth", depth, 3),
        ("irregularity", irregularity, 2),
        ("noise", noise, 1000),
    ):
        if not 0 <= value <= most:
            raise OptionError(f"--{name} must be from 0 to {most}, not {value:g}")
    if min(frames, slab, moments) < 1:
        raise OptionError("--frames, --slab and --moments must be at least 1")
    if size or spacing:
        grid = grid.resized(size, spacing)
    anatomy, rhythm, belly, marker, photons = np.random.default_rng(seed).spawn(5)

    period = breaths.usual_period(trace) if trace else breaths.USUAL_PERIOD_S
    protocol = Protocol(grid.size[2], slab, period)
    if trace:
        chest = breaths.recorded_chest(trace, protocol.duration)
    else:
        chest = breaths.invented_chest(protocol.duration, irregularity, rhythm)
    recorded = breaths.record(chest, marker)
    motion = PhantomMotion(breaths.with_diaphragm(chest, irregularity, belly), depth)
    phantom = Phantom(motion, float(np.clip(min(grid.spacing[:2]), *DETAIL_MM)), anatomy)

    camera = _Camera(phantom, grid, noise, photons)
    if kind == "cine":
        cine, voxels, times = _scan_cine(camera, scanners.cine_times(protocol, frames), recorded)
    else:
        times, other_times, shares = scanners.helical_times(protocol, recorded)
        cine, voxels = None, _scan_helical(camera, times, other_times, shares)
    tags = SliceTags(thickness=grid.spacing[2], helical=cine is None)
    phases, levels = _spread_slices(grid.size[2], moments)
    return Simulation(
        cine=cine,
        sorted=Image(voxels, grid, phases=PHASES, tags=tags),
        sorted_times=times,
        trace=recorded,
        moment_times=times[phases, levels],
        slice_moments=Moments(phases=np.take(PHASES, phases) * 1.0, z=grid.centres(2)[levels]),
        tumour_centres=phantom.tumour_centres(times[phases, levels]),
        phantom=phantom,
    )


@dataclass(frozen=True)
class _Camera:
    phantom: Phantom
    grid: Grid
    noise: float
    random: np.random.Generator

    def see(self, levels: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.phantom.slices(self.grid, levels, times)

    def digitise(self, pixels: np.ndarray) -> np.ndarray:
        noisy = pixels + self.noise * self.random.standard_normal(pixels.shape, np.float32)
        return np.clip(np.rint(noisy), -1024, 3071).astype(np.int16)


def _scan_cine(
    camera: _Camera, times: np.ndarray, trace: Signal
) -> tuple[SliceScan, np.ndarray, np.ndarray]:
    """The slices, their sorting into phases, and the times of the sorted slices."""
    grid, (count, frames) = camera.grid, times.shape
    levels = np.arange(count)
    pixels = np.empty((count, frames, *grid.shape[1:]), np.int16)
    for level in progress(levels, "scanning"):
        pixels[level] = camera.digitise(camera.see(np.full(frames, level), times[level]))
    cine = SliceScan(
        pixels.reshape(-1, *grid.shape[1:]),
        grid,
        np.repeat(levels, frames),
        times.ravel(),
        thickness=grid.spacing[2],
    )
    chosen = scanners.frames_by_phase(times, trace)
    return cine, pixels[levels, chosen], times[levels, chosen]


def _scan_helical(
    camera: _Camera, times: np.ndarray, other_times: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    levels = np.arange(times.shape[1])
    voxels = np.empty((len(times), *camera.grid.shape), np.int16)
    for phase, share in enumerate(progress(shares, "scanning")):
        volume = camera.see(levels, times[phase])
        both = np.flatnonzero(share)
        other = camera.see(both, other_times[phase, both])
        volume[both] += share[both, None, None] * (other - volume[both])
        voxels[phase] = camera.digitise(volume)
    return voxels


def _spread_slices(levels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Phase and level indices, evenly through the scan; even a few of them span a breath."""
    order = np.arange(count)
    return 3 * order % len(PHASES), ((order[::-1] + 0.5) * levels / count).astype(int)
