"""When a scanner takes each slice, and which slices it sorts into which phase."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fourdct.breathing.cycles import end_inhales, phase_at
from fourdct.data import Signal

PHASES = tuple(range(0, 100, 10))
SPARE_S = 1.5
"""By default, a slice stays in the beam this much longer than a usual breath."""
COUCH_MOVE_S = 1.0
HANDOVER = 0.3
"""The share of the table's travel in a breath over which a helical scan blends two breaths."""


class Exposures(NamedTuple):
    """What sorted slices are made of, as (breath, phase, slice), with the greatest share first.

    A slice's shares add up to 1, or to 0 if it lies in a gap.
    """

    times: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class Protocol:
    slices: int
    slab: int
    """Slices that the detector covers at once."""
    period: float
    """The usual breath, as the operator measured it before the scan."""
    dwell: float
    """How long a slice stays in the beam."""

    @property
    def duration(self) -> float:
        """A time long enough for either scanner, and to see the last breath end."""
        spare = 2 * max(self.period + SPARE_S - self.dwell, 0)
        return (math.ceil(self.slices / self.slab) + 2) * (self.dwell + COUCH_MOVE_S) + spare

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


def helical_exposures(protocol: Protocol, trace: Signal, join: str) -> Exposures:
    """Takes each slice from the breaths that reached its phase while it was in the beam."""
    passed = (protocol.slabs_before() + 1) * protocol.dwell
    if join == "handover":
        return _handed_over(passed, trace)
    breaths = np.unwrap(phase_at(trace, trace.times), period=1)
    wanted = np.arange(math.ceil(breaths[-1]))[:, None] + np.divide(PHASES, 100)
    reached = np.interp(wanted, breaths, trace.times, left=np.inf, right=np.inf)[..., None]
    apart = np.abs(reached - passed) / (protocol.dwell / 2)
    count = 1 if join == "nearest" else max((apart < 1).sum(axis=0).max(), 1)
    order = np.argsort(apart, axis=0)[:count]
    weights = np.maximum(1 - np.take_along_axis(apart, order, 0), 0)
    shares = np.divide(weights, weights.sum(axis=0), out=np.zeros_like(weights), where=weights > 0)
    return Exposures(np.where(shares > 0, np.take_along_axis(reached, order, 0), np.nan), shares)


def _handed_over(passed: np.ndarray, trace: Signal) -> Exposures:
    """The two nearest breaths, however far off, so that there is never a gap."""
    peaks = end_inhales(trace)
    breaths = np.arange(len(peaks))
    phases = np.divide(PHASES, 100)[:, None]
    place = np.interp(passed, peaks, breaths) - phases
    nearest = np.clip(np.rint(place), 0, len(peaks) - 2)
    other = np.clip(nearest + np.sign(place - nearest), 0, len(peaks) - 2)
    share = np.clip(0.5 - (0.5 - np.abs(place - nearest)) / HANDOVER, 0, 0.5)
    times = np.interp(np.stack([nearest, other]) + phases, breaths, peaks)
    return Exposures(times, np.stack([1 - share, share]))
