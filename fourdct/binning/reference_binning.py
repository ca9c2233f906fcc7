"""Binning a spiral scan by the patient's own reference cycle (Werner et al. 2017)."""

import numpy as np
from scipy import ndimage
from scipy.signal import find_peaks

from fourdct.binning.gaps import report_gaps, report_stand_ins
from fourdct.binning.reference_cycle import distances, plane_path, reference_cycle
from fourdct.binning.rule import USUAL_BINS, percent
from fourdct.binning.spiral_views import spiral_breathing
from fourdct.breathing.align import check_offset
from fourdct.breathing.cycles import phase_at
from fourdct.breathing.spiral import peaks_around
from fourdct.data import (
    Binning,
    Candidates,
    ProjectionScan,
    ReferenceCycle,
    ScanLink,
    Signal,
    Source,
    ViewRecord,
)
from fourdct.errors import DataError, OptionError
from fourdct.progress import log
from fourdct.recon.fan_beam.spiral import Spiral

USUAL_TOLERANCE, USUAL_CANDIDATES = 0.05, 7
"""The values of Werner et al. 2017."""
STEP_S = 0.01
CLOSEST_PASSES = 0.4
"""In periods. A deep breath crosses the usual peak twice, and only the better crossing counts."""
FARTHEST_CANDIDATE = 0.15
"""In periods. The amplitude hardly changes at end-exhale, but the anatomy goes on settling."""


def bin_reference(
    scan: ProjectionScan,
    signal: Signal | None = None,
    *,
    bins: int = USUAL_BINS,
    tolerance: float = USUAL_TOLERANCE,
    candidates: int = USUAL_CANDIDATES,
    signal_offset: float | None = None,
) -> Binning:
    """Bins a spiral scan into states at equal steps of time along the patient's mean breath.

    The first state is end-inhale. Each bin has half a turn of views about each moment that comes
    nearest to its state. About each such moment, `candidates` more lie within `tolerance`, a
    fraction of the breath, for `recon_fbp(least_artifacts=True)` to choose from. Without
    `signal`, the breathing is taken from the views.
    """
    check_options(bins, tolerance, candidates)
    check_offset(signal, signal_offset)
    if not scan.geometry.couch_moves:
        raise DataError(f"{scan.source.name}: is not a spiral scan; bin it with sort-projections")
    spiral = Spiral.of(scan)
    signal = spiral_breathing(scan, spiral, signal, signal_offset)
    cycle, amplitudes, rates = _breathing(spiral, signal)
    period, phases = cycle.period / spiral.view_s, np.arange(bins) / bins
    # The paper discards the views of any inhale that is deeper than the mean one.
    usable = amplitudes <= cycle.amplitudes.max()
    gates, choices = {}, []
    for phase in phases:
        label = f"{percent(phase)}%"
        distance = np.where(usable, distances(cycle, phase, amplitudes, rates), np.inf)
        moments = _nearest_moments(distance, spiral, period)
        if not len(moments):
            raise DataError(
                f"{spiral.name}: by {signal.source.name}, no view comes near state {label}; "
                "the scan must last a whole breath"
            )
        report_stand_ins(
            spiral, label, moments, (amplitudes[moments] - cycle.at(phase)[0]) / cycle.depth
        )
        gates[label] = spiral.gate(moments)
        choices.append(
            [
                _candidates(moment, amplitudes / cycle.depth, usable, tolerance, period, candidates)
                for moment in moments
            ]
        )
    report_gaps(spiral, gates)
    rule = (
        f"{bins} states of the reference cycle, from 0% at end-inhale; {candidates} candidates "
        f"within {percent(tolerance)}% of each"
    )
    log.info("%s: %s", spiral.name, rule)
    return Binning(
        np.array([*gates.values()]),
        tuple(gates),
        tuple(100 * n / bins for n in range(bins)),
        rule,
        ScanLink.to(scan),
        Source(f"the binning of {spiral.name}", history=scan.source.history),
        record=ViewRecord.of(scan, signal.at(spiral.times), phase_at(signal, spiral.times)),
        cycle=cycle,
        candidates=Candidates(
            np.repeat(np.arange(bins), [*map(len, choices)]), np.concatenate(choices)
        ),
    )


def check_options(bins: int, tolerance: float, candidates: int) -> None:
    if bins < 1:
        raise OptionError("--bins must be at least 1")
    if not 0 < tolerance <= FARTHEST_CANDIDATE:
        raise OptionError(f"--tolerance must be above 0 and up to {percent(FARTHEST_CANDIDATE)}%")
    if candidates % 2 == 0 or not 3 <= candidates <= 15:
        raise OptionError("--candidates must be odd, with the state in the middle, from 3 to 15")


def _breathing(spiral: Spiral, signal: Signal) -> tuple[ReferenceCycle, np.ndarray, np.ndarray]:
    """Gives the reference cycle, and the amplitude and its rate of change at each view."""
    peaks = peaks_around(signal, spiral.times)
    clock = np.arange(signal.times[0], signal.times[-1], STEP_S)
    amplitudes, rates = plane_path(signal.at(clock), np.median(np.diff(peaks)), STEP_S)
    cycle = reference_cycle(clock, amplitudes, peaks)
    log.info(
        "%s: the reference cycle, from %d breaths, lasts %.1f s and is %s deep",
        *(signal.source.name, len(peaks) - 1, cycle.period),
        f"{cycle.depth:.3g} {signal.units}".strip(),
    )
    return cycle, np.interp(spiral.times, clock, amplitudes), np.interp(spiral.times, clock, rates)


def _nearest_moments(distance: np.ndarray, spiral: Spiral, period: float) -> np.ndarray:
    """Picks the views that, for some table position, come nearest to the state.

    `distance` is each view's from the state. A poor breath is thus passed over where the pitch
    leaves a better one.
    """
    edge = int(spiral.half_turn / 2)
    dips, _ = find_peaks(-distance, distance=max(CLOSEST_PASSES * period, 1))
    window = max(int(spiral.longest_breath), 1)
    best = ndimage.grey_opening(distance, window, mode="nearest")
    return dips[(distance[dips] <= best[dips]) & (dips >= edge) & (dips < len(distance) - edge)]


def _candidates(
    moment: int, depths: np.ndarray, usable: np.ndarray, tolerance: float, period: float, count: int
) -> np.ndarray:
    """Views that sample the paper's uncertainty interval, with `moment` in the middle."""
    ends = []
    for way in (-1, 1):
        steps = np.arange(int(FARTHEST_CANDIDATE * period) + 1)
        views = np.clip(moment + way * steps, 0, len(depths) - 1)
        near = (np.abs(depths[views] - depths[moment]) <= tolerance) | (steps <= tolerance * period)
        ends.append(views[np.logical_and.accumulate(near & usable[views])][-1])
    return np.rint(
        np.interp(np.linspace(-1, 1, count), (-1, 0, 1), (ends[0], moment, ends[1]))
    ).astype(int)
