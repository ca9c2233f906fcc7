"""The time of each of a scan's views, and a trace or phases at those times."""

import numpy as np

from fourdct.breathing.align import align
from fourdct.data import ProjectionScan, Signal
from fourdct.errors import DataError
from fourdct.progress import log

USUAL_VIEW_S = 0.125
"""For a scan without times. Linacs take 5 to 15 views a second, so breaths keep a likely period."""


def view_times(scan: ProjectionScan) -> np.ndarray:
    """Gives the time of each view: the scan's own, or else steps of a usual length."""
    return USUAL_VIEW_S * np.arange(len(scan.geometry)) if scan.times is None else scan.times


def on_view_clock(scan: ProjectionScan, signal: Signal, offset: float | None) -> Signal:
    """Puts a recorded trace on the clock of `view_times`."""
    if scan.times is not None:
        return align(signal, scan.times, scan.started, offset)
    count = len(scan.geometry)
    if len(signal.values) != count or offset is not None:
        raise DataError(
            f"{scan.source.name}: has no times, so {signal.source.name} can only be used with one "
            f"sample for each of the {count} views (it has {len(signal.values)}) and no offset; "
            "add times.txt to an RTK folder, or leave out --signal"
        )
    log.info("%s: aligned by taking one sample for each view", signal.source.name)
    return Signal(view_times(scan), signal.values, signal.units, source=signal.source)


def checked_phases(phases: np.ndarray, scan: ProjectionScan) -> np.ndarray:
    phases, count = np.asarray(phases, float), len(scan.geometry)
    if phases.shape != (count,) or not ((phases >= 0) & (phases <= 1)).all():
        raise DataError(f"{scan.source.name}: needs {count} phases from 0 to 1, one for each view")
    return phases % 1
