"""What is taken out of a cone beam's views: the panel's lag, scatter, and beam hardening."""

import math
from dataclasses import dataclass

import numpy as np

F32 = np.float32
CELLS = 32
"""Scatter is smooth, so it is worked out on so many cells along the panel's longer side."""
LEAST_PRIMARY = 0.05
"""Of a pixel's reading."""
BEHIND_PATIENT = 0.7
"""A line integral, as of 35 mm of water."""
MOST_KERNELS, MOST_ITERATIONS = 64, 20
DEEPEST = 30.0
"""Line integrals are held within this, so that their exponentials are finite."""


@dataclass(frozen=True)
class ScatterKernel:
    """One Gaussian of a kernel superposition (Sun and Star-Lack, Phys Med Biol 55:6695, 2010).

    A pencil beam with line integral p, and transmission T, scatters amplitude * T^alpha * p^beta
    times what is left of it.
    """

    amplitude: float
    alpha: float
    beta: float
    width_mm: float
    """On the panel."""
    thinnest: float = 0.0
    thickest: float = DEEPEST
    """It holds for line integrals between these."""
    gamma: float = 0.0
    """How much more scatter reaches a thinner place, for each unit of line integral."""
    mirrored: bool = False
    """Makes up for what would be scattered in from beyond the panel's edges."""

    def __post_init__(self) -> None:
        if not (0 <= self.amplitude < 1e6 and abs(self.alpha) <= 1 and 0 <= self.beta <= 4):
            raise ValueError("a scatter kernel's amplitude or exponents are out of range")
        if not (1 <= self.width_mm <= 1e4 and abs(self.gamma) <= 10):
            raise ValueError("a scatter kernel's width or asymmetry is out of range")


@dataclass(frozen=True)
class Correction:
    lag: float = 0.0
    """The share of each reading that is left in the next."""
    kernels: tuple[ScatterKernel, ...] = ()
    iterations: int = 1
    """With one, the kernels act on the readings; with more, on the primary that is left."""
    grid_slope: float = 0.0
    grid_floor: float = 0.0
    """An antiscatter grid passes this much less for each mm along a column, down to the floor."""
    uniform: float = 0.0
    """Scatter that is this share of the mean reading behind the patient (Boellaard et al.,
    Radiother Oncol 44:149, 1997)."""
    hardening: float = 0.0
    """A line integral p becomes p + hardening * p^2."""
    water: float | None = None
    """Water's attenuation in 1/mm after all that, if it is known."""

    def __post_init__(self) -> None:
        if not (0 <= self.lag < 0.5 and 0 <= self.uniform < 1 and 0 <= self.hardening < 1e3):
            raise ValueError("a lag, a share of scatter or a hardening is out of range")
        if self.water is not None and self.water <= 0:
            raise ValueError("water's attenuation is not above zero")
        if len(self.kernels) > MOST_KERNELS or self.iterations > MOST_ITERATIONS:
            raise ValueError(f"there are over {MOST_KERNELS} scatter kernels, or too many steps")


def block_means(count: int, blocks: int) -> np.ndarray:
    """(block, pixel): weights that average pixels into blocks of equal width."""
    edges = np.linspace(0, count, blocks + 1)[:, None]
    return (np.diff((edges - np.arange(count)).clip(0, 1), axis=0) * blocks / count).astype(F32)


def _interpolation(count: int, blocks: int) -> np.ndarray:
    """(pixel, block): linear between the blocks' centres."""
    places = (np.arange(count) + 0.5) * blocks / count - 0.5
    return np.array([np.interp(places, np.arange(blocks), one) for one in np.eye(blocks)], F32).T


class Corrector:
    """Corrects line integrals (view, row, column) on a panel of `size` columns and rows.

    `open_beam` (row, column) is the panel's reading without a patient, if a bowtie shapes it.
    """

    def __init__(
        self,
        correction: Correction,
        size: tuple[int, int],
        pitch: tuple[float, float],
        open_beam: np.ndarray | None,
    ) -> None:
        self._correction, sides = correction, np.multiply(size, pitch)
        cells = np.minimum(np.ceil(CELLS * sides / sides.max()), size).astype(int)
        self._across, self._down = map(block_means, size, cells)
        self._wider, self._taller = map(_interpolation, size, cells)
        self._beam = F32(1) if open_beam is None else self._cell_means(open_beam).clip(1e-6)
        apart = [
            np.abs(np.arange(n) - np.arange(n)[:, None]) * side / n
            for n, side in zip(cells, sides, strict=True)
        ]
        passed = np.maximum(1 - correction.grid_slope * apart[1], correction.grid_floor)
        self._spreads = []
        for kernel in correction.kernels:
            across, down = (np.exp(-0.5 * (mm / kernel.width_mm) ** 2) for mm in apart)
            if kernel.mirrored:
                across, down = (each / each.sum(axis=1, keepdims=True) for each in (across, down))
            else:
                down *= np.prod(sides / cells) / (2 * math.pi * kernel.width_mm**2)
            self._spreads.append(((down * passed).astype(F32), across.T.astype(F32)))

    def __call__(self, views: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
        """`earlier` has the view before each, for the lag."""
        correction, views = self._correction, views.clip(-DEEPEST, DEEPEST)
        readings = np.exp(-views)
        primary = readings - self.scatter(views)
        if earlier is not None:
            primary += F32(correction.lag / (1 - correction.lag)) * (
                readings - np.exp(-earlier.clip(-DEEPEST, DEEPEST))
            )
        readings *= F32(LEAST_PRIMARY)
        logs = np.log(np.maximum(primary, readings, out=primary), out=primary)
        return logs * (F32(correction.hardening) * logs - 1)

    def scatter(self, views: np.ndarray) -> np.ndarray:
        """Gives the scatter in each pixel, as a share of the open beam there."""
        correction, lines = self._correction, self._cell_means(views).clip(0, DEEPEST)
        readings = np.exp(-lines)
        scatter = self._superposed(lines)
        for _ in range(correction.iterations - 1):
            primary = np.maximum(readings - scatter, LEAST_PRIMARY * readings)
            # Half steps, since more scatter leaves less primary, and whole ones would swing.
            scatter = (scatter + self._superposed(-np.log(primary))) / 2
        if correction.uniform:
            seen, behind = readings * self._beam, lines > BEHIND_PATIENT
            mean = (seen * behind).sum(axis=(1, 2)) / behind.sum(axis=(1, 2)).clip(1)
            most = (1 - 2 * LEAST_PRIMARY) * seen.min(axis=(1, 2))
            scatter += np.minimum(correction.uniform * mean, most)[:, None, None] / self._beam
        return self._taller @ scatter @ self._wider.T

    def _superposed(self, lines: np.ndarray) -> np.ndarray:
        total = np.zeros_like(lines)
        for kernel, (down, across) in zip(self._correction.kernels, self._spreads, strict=True):
            sources = self._beam * np.exp(-(1 + kernel.alpha) * lines) * lines**kernel.beta
            sources *= kernel.amplitude * ((lines >= kernel.thinnest) & (lines < kernel.thickest))
            spread = down @ sources @ across
            if kernel.gamma:
                spread += kernel.gamma * (down @ (lines * sources) @ across - lines * spread)
            total += spread
        return total.clip(0) / self._beam

    def _cell_means(self, views: np.ndarray) -> np.ndarray:
        return self._down @ views @ self._across.T
