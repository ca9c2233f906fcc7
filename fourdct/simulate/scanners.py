"""When a scanner takes each slice, and which slices it sorts into which phase."""

import math
from dataclasses import dataclass

import numpy as np

from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Signal

PHASES = tuple(range(0, 100, 10))
SPARE_S = 1.5
"""A slice stays in the beam this much longer than a usual breath."""
COUCH_MOVE_S = 1.0
HANDOVER = 0.3
"""The share of the table's travel in a breath over which a helical scan blends two breaths."""


@dataclass(frozen=True)
class Protocol:
    slices: int
    slab: int
    """Slices that the detector covers at once."""
    period: float
    """The usual breath, as the operator measured it before the scan."""

    @property
    def dwell(self) -> float:
        return self.period + SPARE_S

    @property
    def duration(self) -> float:
        """A time long enough for either scanner, and to see the last breath end."""
        return (math.ceil(self.slices / self.slab) + 2) * (self.dwell + COUCH_MOVE_S)

    def slabs_before(self) -> np.ndarray:
        """For each slice, how many slabs' widths are scanned earlier: the head goes first."""
        return np.arange(self.slices)[::-1] / self.slab


def cine_times(protocol: Protocol, frames: int) -> np.ndarray:
    """(slice, frame): the couch stands still for each slab."""
    starts = np.floor(protocol.slabs_before()) * (protocol.dwell + COUCH_MOVE_S)
    return starts[:, None] + np.arange(frames) * protocol.dwell / frames


def frames_by_phase(times: np.ndarray, trace: Signal) -> np.ndarray:
    """(phase, slice): the frame whose phase on the trace is nearest."""
    apart = phase_at(trace, times) - np.divide(PHASES, 100)[:, None, None]
    return np.abs((apart + 0.5) % 1 - 0.5).argmin(axis=-1)


def helical_times(protocol: Protocol, trace: Signal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gives when each (phase, slice) is taken, as a blend of two breaths.

    These are the time of that phase nearest to when the table passed the slice, the next nearest,
    and the share that is taken from the latter.
    """
    passed = (protocol.slabs_before() + 1) * protocol.dwell
    peaks = end_inhales(trace)
    breaths = np.arange(len(peaks))
    phases = np.divide(PHASES, 100)[:, None]
    place = np.interp(passed, peaks, breaths) - phases
    nearest = np.clip(np.rint(place), 0, len(peaks) - 2)
    other = np.clip(nearest + np.sign(place - nearest), 0, len(peaks) - 2)
    share = np.clip(0.5 - (0.5 - np.abs(place - nearest)) / HANDOVER, 0, 0.5)
    first, second = (np.interp(breath + phases, breaths, peaks) for breath in (nearest, other))
    return first, second, share
