"""The raw data of helical CT: slow, for 4D CT, or fast and ungated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fourdct.data import Geometry, Grid, Image, ProjectionScan, fan_geometry
from fourdct.data.image import AIR_HU, USUAL_WATER
from fourdct.errors import OptionError
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.simulate.thin_beam import add_thin_beam
from fourdct.progress import progress
from fourdct.simulate import breaths
from fourdct.simulate.patient import breathing_phantom, random_streams
from fourdct.simulate.phantom import BODY_AND_COUCH, Phantom
from fourdct.simulate.settings import Settings
from fourdct.simulate.truth import Simulation, spread_views
from fourdct.simulate.views import SIMULATED
from fourdct.threads import in_threads

SOURCE_TO_AXIS_MM, SOURCE_TO_DETECTOR_MM = 595.0, 1085.6
FIELD_MM = 450.0
"""The field of view, which holds the body and the couch."""
WIDENING = 1 + FIELD_MM / 2 / SOURCE_TO_AXIS_MM
"""How much the beam widens from the axis to the far side of the field."""
MOST_PIXELS = 1 << 30
Clock = Callable[[np.ndarray, float], np.ndarray]
"""From the z of slices and the time of a view, to the moments at which it shows them."""


@dataclass(frozen=True)
class Scanner:
    """A helical scanner that runs from the head down, for as long as it sees `grid`."""

    grid: Grid
    settings: Settings = field(repr=False)

    @property
    def speed(self) -> float:
        return self.settings["pitch"] * self.settings["collimation"] / self.settings["turn_time"]

    @property
    def reach(self) -> float:
        """How far a view sees along z, to either side of the source."""
        return WIDENING * self.settings["collimation"] / 2

    @property
    def start(self) -> float:
        return self.grid.centres(2)[-1] + self.grid.spacing[2] / 2 + self.reach

    @property
    def count(self) -> int:
        length = self.grid.size[2] * self.grid.spacing[2] + 2 * self.reach
        return math.ceil(length / self.speed / self.interval) + 1

    @property
    def interval(self) -> float:
        return self.settings["turn_time"] / self.settings["turn_views"]

    @property
    def times(self) -> np.ndarray:
        return self.interval * np.arange(self.count)

    def passes(self, z: np.ndarray) -> np.ndarray:
        """When the source is at `z`, or nearest to it."""
        return np.clip((self.start - z) / self.speed, 0, self.interval * (self.count - 1))

    def geometry(self, times: np.ndarray) -> Geometry:
        """The detector is cylindrical, and set off by a quarter of a column."""
        columns, rows = self.settings["detector"]
        width = 2 * math.asin(FIELD_MM / 2 / SOURCE_TO_AXIS_MM) * SOURCE_TO_DETECTOR_MM / columns
        height = self.settings["collimation"] / rows * SOURCE_TO_DETECTOR_MM / SOURCE_TO_AXIS_MM
        path = 360 * times / self.settings["turn_time"], self.start - self.speed * times
        distances = SOURCE_TO_AXIS_MM, SOURCE_TO_DETECTOR_MM
        return fan_geometry(*path, (columns, rows), (width, height), *distances, width / 4)


@dataclass(frozen=True, eq=False)
class HelicalSimulation(Simulation[Phantom]):
    scanner: Scanner
    noise_seed: int

    @cached_property
    def scan(self) -> ProjectionScan:
        """The views, which are computed when first asked for, and then held in memory."""
        # Nothing moves further than one of the phantom's voxels from one drawing to the next.
        speed = self.phantom.motion.fastest
        interval = self.phantom.grid.spacing[0] / speed if speed else math.inf
        return self._scanned(lambda z, time: np.full(len(z), time), interval)

    def _scanned(self, clock: Clock, interval: float) -> ProjectionScan:
        """Each view blends the line integrals of two drawings, which are `interval` s apart."""
        scanner, times = self.scanner, self.scanner.times
        geometry, photons = scanner.geometry(times), scanner.settings["photons"]
        views = np.zeros((len(times), *geometry.size[::-1]), np.float32)
        interval = min(interval, scanner.reach / scanner.speed)
        moments, interval = np.linspace(
            0, times[-1], math.ceil(times[-1] / interval) + 1, retstep=True
        )
        for moment in progress(moments, "scanning"):
            shares = 1 - np.abs(times - moment) / interval
            if (near := np.flatnonzero(shares > 0)).size:
                some = slice(near[0], near[-1] + 1)
                self._add_drawing(clock, moment, times[some], shares[some], views[some])
        if photons:
            in_threads(
                lambda n: add_noise(views[n], photons, (self.noise_seed, n)), range(len(views))
            )
        return ProjectionScan(
            geometry, lambda at: views.take(at, axis=0), times, water=USUAL_WATER, source=SIMULATED
        )

    def _add_drawing(
        self, clock: Clock, moment: float, times: np.ndarray, shares: np.ndarray, views: np.ndarray
    ) -> None:
        geometry, reach = self.scanner.geometry(times), self.scanner.reach
        whole = BODY_AND_COUCH.resized(spacing=self.phantom.grid.spacing)
        (x, y, z), step = whole.origin, whole.spacing[2]
        heights = geometry.sources[:, 2]
        first, last = (heights.min() - reach - z) // step, (heights.max() + reach - z) // step + 1
        slab = replace(
            whole, size=(*whole.size[:2], last - first + 1), origin=(x, y, z + first * step)
        )
        hu = self.phantom.slices(slab, np.arange(slab.size[2]), clock(slab.centres(2), moment))
        _add_line_integrals(USUAL_WATER * (1 - hu / AIR_HU), slab, geometry, shares, views)


class UngatedSimulation(HelicalSimulation):
    """A fast helical scan, whose one moment is that at which the source passed the tumour."""

    @property
    def slice_times(self) -> np.ndarray:
        """(z): when the source passed each slice of `grid`."""
        return self.scanner.passes(self.grid.centres(2))

    @cached_property
    def truth(self) -> Image:
        """One volume: each slice as it was when the source passed it."""
        hu = self.phantom.slices(self.grid, np.arange(self.grid.size[2]), self.slice_times)
        return Image(np.rint(hu[None]).astype(np.int16), self.grid)

    @cached_property
    def still(self) -> ProjectionScan:
        """A scan of the truth held still, with the noise of `scan`."""
        return self._scanned(lambda z, _: self.scanner.passes(z), math.inf)


def simulate_helical(ungated: bool, settings: Settings) -> HelicalSimulation:
    scanner, (columns, rows) = Scanner(settings["grid"], settings), settings["detector"]
    if scanner.count * columns * rows > MOST_PIXELS:
        raise OptionError(
            f"{scanner.count} views of {columns} x {rows} pixels are too many to hold in memory; "
            "lower --turn-views or --detector, raise --pitch, or take fewer slices"
        )
    random, times = random_streams(settings["seed"]), scanner.times
    duration = float(times[-1])
    # The trace goes on until the last breath has ended.
    spare = breaths.DIAPHRAGM_LEAD_S if settings["trace"] else 2 * settings["period"]
    phantom, trace = breathing_phantom(settings, duration + spare, random)
    kind: type[HelicalSimulation]
    if ungated:
        apart = np.abs(scanner.passes(phantom.tumour_centres(times)[:, 2]) - times)
        kind, moments = UngatedSimulation, times[[apart.argmin()]]
    else:
        kind = HelicalSimulation
        moments = times[spread_views(len(times), duration, settings["moments"])]
    seed = int(random.photons.integers(1 << 63))
    return kind(phantom, settings["grid"], trace, duration, moments, scanner, seed)


def _add_line_integrals(
    volume: np.ndarray, grid: Grid, geometry: Geometry, shares: np.ndarray, views: np.ndarray
) -> None:
    """Adds to each view its share of the projection of a (z, y, x) volume in 1/mm.

    The voxels must be cubes, and the detector centred on the source.
    """
    (nz, ny, nx), step = grid.shape, grid.spacing[0]
    padded = aligned_zeros((ny + 2, nx + 2, math.ceil(nz / WIDTH) * WIDTH))
    padded[1:-1, 1:-1, :nz] = volume.transpose(1, 2, 0)
    u, v = (
        geometry.corners[0, a] + geometry.pitch[a] * np.arange(geometry.size[a]) for a in (0, 1)
    )
    angles = np.radians(geometry.angles)[:, None] - u / geometry.radius
    rays = geometry.radius / step * np.stack([-np.sin(angles), np.cos(angles)], axis=-1)
    sources = (geometry.sources - grid.origin) / step + (1, 1, 0)
    rises = (v / step).astype(np.float32)
    in_threads(
        lambda n: add_thin_beam(padded, sources[n], rays[n], rises, step * shares[n], views[n]),
        range(len(views)),
    )


def add_noise(view: np.ndarray, photons: float, seed: tuple[int, int]) -> None:
    """Adds normal noise of Poisson's variance: Poisson draws would differ between twin scans."""
    counts = np.float32(photons) * np.exp(-view)
    counts += np.sqrt(counts) * np.random.default_rng(seed).standard_normal(view.shape, np.float32)
    np.log(np.float32(photons) / np.maximum(counts, 0.5), out=view)
