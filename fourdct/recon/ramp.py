"""The ramp filter and its windows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fourdct.errors import OptionError

WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hann": lambda f: np.cos(np.pi * f / 2) ** 2,
}
"""Each is a function of the frequency, as a fraction of the cut-off."""


@dataclass(frozen=True)
class Filter:
    window: str
    cutoff: float
    """As a fraction of the detector's Nyquist frequency."""
    thickness: float
    """In mm at the axis: rows are averaged to give slices this thick. 0 leaves them alone."""

    def __post_init__(self) -> None:
        if self.window not in WINDOWS:
            raise OptionError(f"{self.window!r} is not a filter; choose from {', '.join(WINDOWS)}")
        if not 0 < self.cutoff <= 1:
            raise OptionError(f"the cut-off must be above 0 and at most 1, not {self.cutoff:g}")
        if not 0 <= self.thickness < np.inf:
            raise OptionError(f"the slice thickness must be 0 or more, not {self.thickness:g}")

    def __str__(self) -> str:
        slices = f", slices {self.thickness:.3g} mm thick" if self.thickness else ""
        return f"{self.window} filter cut off at {self.cutoff:.2g} of Nyquist{slices}"

    def response(self, period: int) -> np.ndarray:
        """(period): the spectrum, in the order of `numpy.fft`, for pixels of width 1.

        It comes from the sampled kernel (Kak and Slaney 1988, chapter 3, eq. 61): sampling the
        ramp itself would lose its mean, and shift every voxel.
        """
        lags = np.minimum(np.arange(period), period - np.arange(period))
        kernel = np.where(lags % 2, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0)
        kernel[0] = 1 / 4
        fractions = 2 * lags / period / self.cutoff
        return np.fft.fft(kernel).real * WINDOWS[self.window](fractions) * (fractions <= 1)

    def row_average(self, height: float, rows: int) -> tuple[np.ndarray, int]:
        """The weights over neighbouring rows of `height` mm, and how many rows to step by."""
        width = min(self.thickness / height, rows)
        step = max(int(width / 4), 1)
        # Interpolating between rows blurs as two boxes of one row would, and variances add. The
        # second box makes every row count alike, whichever of them the steps land on.
        taps = np.convolve(_box(np.sqrt(max(width**2 - 2, 1))), _box(step))
        return (taps / taps.sum()).astype(np.float32), step


def _box(width: float) -> np.ndarray:
    reach = int(np.ceil(width / 2 - 0.5))
    return np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)


def transform_tables(
    filter: Filter, columns: int, first: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the `turns` and `gains` with which `convolve_rows` filters so many `columns`.

    They serve for `count` columns of output, from `first` on.
    """
    longest_lag = max(first + count, columns - first)
    # The last few lags may wrap round: the kernel is all but flat there.
    return _tables(filter, 1 << int(np.ceil(np.log2(1.9 * longest_lag))))


@functools.lru_cache(maxsize=8)
def _tables(filter: Filter, period: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.zeros(1, int)
    while len(order) < period:
        order = np.concatenate([2 * order, 2 * order + 1])
    angles = 2 * np.pi * np.arange(period) / period
    turns = np.column_stack([np.cos(angles), np.sin(angles)])
    return turns.astype(np.float32), (filter.response(period)[order] / period).astype(np.float32)
