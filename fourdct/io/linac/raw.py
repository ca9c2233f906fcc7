"""A scan as a format's reader finds it, before its pixels are line integrals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fourdct.data import ProjectionScan
from fourdct.data.correction import Correction
from fourdct.errors import DataError

LONGEST_SCAN_S = 7200.0


@dataclass(frozen=True)
class RawScan:
    scan: ProjectionScan
    """Its views are the stored values; for a vendor's format, intensities."""
    air: Callable[[int], np.ndarray | float] | None = None
    """Each view's intensity without a patient. None if the format does not say what pixels are."""
    air_origin: str = ""
    """Where `air` came from, in words."""
    air_is_measured: bool = False
    output: np.ndarray | None = None
    """(view): the tube's relative output, to which an air image is scaled."""
    position: str | None = None
    """How the folder says that the patient lay. The geometry does not yet obey it."""
    blades: np.ndarray | None = None
    """(2, 2): the first and last column, and row, that the folder says are lit. In fractions."""
    calibration: Callable[[], Correction | None] = lambda: None
    """Reads what the folder states of scatter and lag."""


def scan_clock(times: np.ndarray, name: str) -> np.ndarray:
    """Checks the views' times, and gives them as seconds since the first."""
    if (stuck := np.flatnonzero(~(np.diff(times) > 0))).size:
        raise DataError(f"{name}: view {stuck[0] + 1} (from 0) is not later than the one before")
    if times[-1] - times[0] > LONGEST_SCAN_S:
        raise DataError(f"{name}: the views span {np.ptp(times):g} s; are these times in seconds?")
    return times - times[0]
