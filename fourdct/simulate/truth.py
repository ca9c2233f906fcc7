"""What every simulation knows besides its scan."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from fourdct.data import Grid, Image, Moments, Signal
from fourdct.progress import progress
from fourdct.simulate import breaths
from fourdct.simulate.analytic import AnalyticPhantom
from fourdct.simulate.phantom import Phantom

GOLDEN_SECTION = 0.382
P = TypeVar("P", bound=Phantom | AnalyticPhantom)


@dataclass(frozen=True, eq=False)
class Simulation(Generic[P]):
    phantom: P = field(repr=False)
    grid: Grid
    trace: Signal
    duration: float
    """How long the scan lasts, in seconds."""
    moment_times: np.ndarray
    """When the truth is known."""

    @property
    def moments(self) -> Moments:
        return Moments(self.moment_times)

    @cached_property
    def tumour_centres(self) -> np.ndarray:
        """(moment, xyz) in mm."""
        return self.phantom.tumour_centres(self.moment_times)

    @cached_property
    def truth(self) -> Image:
        """One noise-free volume for each moment."""
        grid, times = self.grid, self.moment_times
        voxels = np.empty((len(times), *grid.shape), np.int16)
        for index, time in enumerate(progress(times, "truth")):
            voxels[index] = np.rint(self.phantom.volume(grid, time))
        return Image(voxels, grid, labels=tuple(f"t={time:.2f} s" for time in times))


def spread_views(views: int, duration: float, count: int) -> np.ndarray:
    """Picks views evenly through the scan, moved so that even a few of them span a usual breath."""
    order, breath = np.arange(count), breaths.USUAL_PERIOD_S * views / duration
    earliest = (order + 0.5) * views / count - breath / 2
    moved = earliest + (GOLDEN_SECTION * order * breath - earliest) % breath
    return np.sort(np.rint(moved).astype(int) % views)
