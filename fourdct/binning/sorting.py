"""Choosing a scan's views by breathing state.

A cone-beam scan's as in Rit et al. 2007, section 2.3; a spiral scan's as in Werner et al. 2017.
"""

import numpy as np

from fourdct.binning.gaps import report_gaps, report_stand_ins
from fourdct.binning.passes import (
    amplitude_levels,
    amplitude_passes,
    phase_passes,
    window_moments,
)
from fourdct.binning.rule import MEANINGS, Measure, Rule, percent
from fourdct.binning.spiral_views import spiral_breathing
from fourdct.breathing.align import check_offset
from fourdct.breathing.cycles import local_amplitude_at, phase_at
from fourdct.breathing.from_projections import check_phases, check_trace, signal_from_projections
from fourdct.breathing.spiral import check_pitch
from fourdct.breathing.view_clock import checked_phases, on_view_clock, view_times
from fourdct.data import Binning, ProjectionScan, ScanLink, Signal, Source, ViewRecord
from fourdct.errors import DataError, OptionError
from fourdct.progress import log
from fourdct.recon.cone_beam.opposed import check_signs
from fourdct.recon.cone_beam.orbit import WIDE_GAP_DEGREES, classify_orbit
from fourdct.recon.fan_beam.spiral import Spiral

EDGE = 1e-9
"""A view on the edge between two bins goes to the upper one, whatever the rounding."""
Bins = dict[str, np.ndarray]
"""By label: which views belong."""


def sort_projections(
    scan: ProjectionScan,
    signal: Signal | None = None,
    *,
    by: Measure = "phase",
    bins: int | None = None,
    equal_count: bool = False,
    split: bool = False,
    centre: float | None = None,
    width: float | None = None,
    phases: np.ndarray | None = None,
    signal_offset: float | None = None,
) -> Binning:
    """Puts every view into one of `bins` (ten by default), or picks those in one window.

    Breathing comes from `signal`, or from each view's phase in `phases`, or else from the views.
    `phases`, `centre` and `width` are fractions. `split` keeps inhale and exhale apart.

    A spiral scan's bins are states, with half a turn of views about each moment at which the
    breathing passes them.
    """
    rule, name = Rule(by, bins, equal_count, split, centre, width), scan.source.name
    if phases is not None and (signal is not None or by != "phase"):
        raise OptionError("given phases can only be sorted by phase, and without --signal")
    check_offset(signal, signal_offset)
    if width is None and rule.count > len(scan.geometry):
        raise DataError(f"{name}: its {len(scan.geometry)} views cannot fill {rule.count} bins")
    check_signs(scan)
    sort = _sort_spiral if scan.geometry.couch_moves else _sort_cone_beam
    return sort(scan, rule, signal, signal_offset, phases)


def _sort_cone_beam(
    scan: ProjectionScan,
    rule: Rule,
    signal: Signal | None,
    offset: float | None,
    phases: np.ndarray | None,
) -> Binning:
    name = scan.source.name
    orbit, times, values = classify_orbit(scan.geometry, name), view_times(scan), None
    if phases is not None:
        phases, origin = checked_phases(phases, scan), "the given phases"
        check_phases(scan, phases, origin)
    else:
        if signal is None:
            signal = signal_from_projections(scan)
        else:
            signal = on_view_clock(scan, signal, offset)
            check_trace(scan, signal.at(times), signal.source.name)
        values = signal.at(times)
        phases, origin = _phases_if_any(signal, times, rule), signal.source.name
    if rule.by == "phase":
        assert phases is not None
        chosen, percentages = _by_phase(phases, rule)
    else:
        assert signal is not None
        chosen, percentages = _by_amplitude(signal, times, rule), None
    if empty := [label for label, views in chosen.items() if not views.any()]:
        remedy = "use fewer --bins, or --equal-count" if rule.width is None else "widen --width"
        raise DataError(f"{name}: by {origin}, no view falls in bin {', '.join(empty)}; {remedy}")
    gaps = {label: orbit.largest_gap(views) for label, views in chosen.items()}
    log.info("%s: %s; every view in a bin counts", name, rule)
    for label, gap in gaps.items():
        log.info("  %12s: %4d views, largest gap %s", label, chosen[label].sum(), gap)
    if wide := [label for label, gap in gaps.items() if gap.degrees > WIDE_GAP_DEGREES]:
        worst = max(wide, key=lambda label: gaps[label].degrees)
        log.warning(
            "%s: %d of %d bins have a gap wide enough to distort the image; bin %s has no view "
            "over %s",
            *(name, len(wide), len(gaps), worst, gaps[worst]),
        )
    return Binning(
        np.array([*chosen.values()], np.float32),
        tuple(chosen),
        percentages,
        str(rule),
        ScanLink.to(scan),
        Source(f"the binning of {name}", history=scan.source.history),
        tuple(gap.degrees for gap in gaps.values()),
        ViewRecord.of(scan, values, phases),
    )


def _sort_spiral(
    scan: ProjectionScan,
    rule: Rule,
    signal: Signal | None,
    offset: float | None,
    phases: np.ndarray | None,
) -> Binning:
    if rule.equal_count:
        raise OptionError("--equal-count is for cone-beam scans; a spiral's bins are half turns")
    if rule.by != "phase" and rule.width is None and rule.count % 2:
        raise OptionError("--bins must be even: a spiral's amplitudes have inhale and exhale apart")
    spiral, values = Spiral.of(scan), None
    if phases is None:
        signal = spiral_breathing(scan, spiral, signal, offset)
        values, phases = signal.at(spiral.times), phase_at(signal, spiral.times)
    else:
        phases = checked_phases(phases, scan)
        breaths = max(np.ptp(np.unwrap(phases, period=1)), 1)
        check_pitch(spiral, np.ptp(spiral.times) / breaths)
    percentages = None
    if rule.by == "phase":
        chosen, percentages = _by_phase(phases, rule)
        passes = phase_passes(phases, rule.count)
    else:
        assert signal is not None
        chosen = _by_amplitude(signal, spiral.times, rule)
        passes = _amplitude_passes(spiral, signal, rule) if rule.width is None else {}
    if rule.width is None:
        words = f"{rule.count} states by {MEANINGS[rule.by]}; half a turn about each pass"
    else:
        passes = {label: window_moments(views, spiral.half_turn) for label, views in chosen.items()}
        words = f"{rule}; at least half a turn about each pass"
    if empty := [label for label, moments in passes.items() if not len(moments)]:
        raise DataError(
            f"{spiral.name}: the breathing never passes bin {', '.join(empty)} during the scan"
        )
    gates = {label: spiral.gate(moments) for label, moments in passes.items()}
    log.info("%s: %s", spiral.name, words)
    report_gaps(spiral, gates)
    return Binning(
        np.array([*gates.values()]),
        tuple(gates),
        percentages,
        words,
        ScanLink.to(scan),
        Source(f"the binning of {spiral.name}", history=scan.source.history),
        record=ViewRecord.of(scan, values, phases),
    )


def _amplitude_passes(spiral: Spiral, signal: Signal, rule: Rule) -> dict[str, np.ndarray]:
    local, inhaling = local_amplitude_at(signal, spiral.times)
    amplitudes = _overall_amplitudes(signal, spiral.times) if rule.by == "amplitude" else local
    passes = amplitude_passes(amplitudes, inhaling, rule.count)
    for label, (level, _) in amplitude_levels(rule.count).items():
        report_stand_ins(spiral, label, passes[label], amplitudes[passes[label]] - level)
    return passes


def _phases_if_any(signal: Signal, times: np.ndarray, rule: Rule) -> np.ndarray | None:
    """Gives the phases, or None if there is no whole breath and the rule needs none."""
    try:
        return phase_at(signal, times)
    except DataError:
        if rule.by == "amplitude" and not rule.split:
            return None
        raise


def _by_phase(phases: np.ndarray, rule: Rule) -> tuple[Bins, tuple[float, ...]]:
    """Bins are centred on their phases, so the first reaches to both sides of end-inhale."""
    if rule.centre is not None and rule.width is not None:
        centre = rule.centre % 1
        inside = (phases - centre + rule.width / 2 + EDGE) % 1 < rule.width
        return {f"{percent(centre)}%": inside}, (round(100 * centre, 6),)
    shifted = (phases + 0.5 / rule.count + EDGE) % 1
    index = _equal_counts(shifted, rule.count) if rule.equal_count else shifted * rule.count // 1
    chosen = {f"{percent(n / rule.count)}%": index == n for n in range(rule.count)}
    return chosen, tuple(100 * n / rule.count for n in range(rule.count))


def _overall_amplitudes(signal: Signal, times: np.ndarray) -> np.ndarray:
    values = signal.at(times)
    if not np.ptp(values):
        raise DataError(f"{signal.source.name}: is flat throughout the scan")
    return (values - values.min()) / np.ptp(values)


def _by_amplitude(signal: Signal, times: np.ndarray, rule: Rule) -> Bins:
    amplitudes = _overall_amplitudes(signal, times)
    everything = np.ones(len(times), bool)
    if rule.by == "amplitude" and not rule.split:
        return _amplitude_bins(amplitudes, everything, rule)
    local, inhaling = local_amplitude_at(signal, times)
    amplitudes = amplitudes if rule.by == "amplitude" else local
    if not rule.split:
        return _amplitude_bins(amplitudes, everything, rule)
    out, in_ = (_amplitude_bins(amplitudes, among, rule) for among in (~inhaling, inhaling))
    falling = {f"{label} Ex": views for label, views in reversed(out.items())}
    return falling | {f"{label} In": views for label, views in in_.items()}


def _amplitude_bins(amplitudes: np.ndarray, among: np.ndarray, rule: Rule) -> Bins:
    """Bins the views `among` from exhale upward. Bins of equal count are named by percentile."""
    if rule.centre is not None and rule.width is not None:
        # As in the paper's figure 4, a window at an extreme keeps its whole width.
        low = min(max(rule.centre - rule.width / 2, 0), 1 - rule.width)
        high = low + rule.width
        below = (amplitudes + EDGE < high) | (high + EDGE >= 1)
        return {f"{percent(low)}-{percent(high)}%": among & below & (amplitudes + EDGE >= low)}
    count = rule.count // 2 if rule.split else rule.count
    index = np.minimum((amplitudes + EDGE) * count // 1, count - 1)
    if rule.equal_count:
        index[among] = _equal_counts(amplitudes[among], count)
    return {
        f"{percent(n / count)}-{percent((n + 1) / count)}%": among & (index == n)
        for n in range(count)
    }


def _equal_counts(values: np.ndarray, count: int) -> np.ndarray:
    return values.argsort(kind="stable").argsort() * count // max(len(values), 1)
