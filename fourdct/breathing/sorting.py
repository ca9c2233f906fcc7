"""Choosing a cone-beam scan's views by breathing state (Rit et al. 2007, section 2.3)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fourdct.breathing.align import align
from fourdct.breathing.cycles import local_amplitude_at, phase_at
from fourdct.breathing.from_projections import (
    check_phases,
    check_trace,
    signal_from_projections,
    view_times,
)
from fourdct.data import Binning, ProjectionScan, ScanLink, Signal, Source, ViewRecord
from fourdct.errors import DataError, OptionError
from fourdct.progress import log
from fourdct.recon.orbit import WIDE_GAP_DEGREES, classify_orbit

Measure = Literal["phase", "amplitude", "local-amplitude"]
MEANINGS = {
    "phase": "phase, from 0% at end-inhale",
    "amplitude": "amplitude, from 0% at the scan's deepest exhale to 100% at its deepest inhale",
    "local-amplitude": "amplitude within each half breath, from 0% at exhale to 100% at inhale",
}
USUAL_BINS = 10
EDGE = 1e-9
"""A view on the edge between two bins goes to the upper one, whatever the rounding."""
Bins = dict[str, np.ndarray]
"""By label: which views belong."""


@dataclass(frozen=True)
class Rule:
    """The arguments of `sort_projections` that say how views are chosen."""

    by: Measure
    bins: int | None
    equal_count: bool
    split: bool
    centre: float | None
    width: float | None

    def __post_init__(self) -> None:
        if self.by not in MEANINGS:
            raise OptionError(f"--by must be one of {', '.join(MEANINGS)}, not {self.by!r}")
        if self.split and self.by == "phase":
            raise OptionError(
                "--split is for amplitudes; phases keep inhale and exhale apart anyway"
            )
        if self.centre is None and self.width is None:
            if self.count < 1 or (self.split and self.count % 2):
                raise OptionError("--bins must be at least 1, and even with --split")
        elif self.centre is None or self.width is None:
            raise OptionError("a window needs both --centre and --width")
        elif self.bins is not None or self.equal_count:
            raise OptionError("--centre and --width give one window, not --bins or --equal-count")
        elif not (0 <= self.centre <= 1 and 0 < self.width <= 1):
            raise OptionError("--centre must be from 0 to 100%, and --width above 0 and up to 100%")

    @property
    def count(self) -> int:
        return USUAL_BINS if self.bins is None else self.bins

    def __str__(self) -> str:
        if self.width is None:
            shape = f"{self.count} bins of equal {'count' if self.equal_count else 'width'}"
        else:
            shape = f"a window {_percent(self.width)}% wide"
        return f"{shape} by {MEANINGS[self.by]}{'; inhale and exhale apart' * self.split}"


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
    """
    rule, name = Rule(by, bins, equal_count, split, centre, width), scan.source.name
    if phases is not None and (signal is not None or by != "phase"):
        raise OptionError("given phases can only be sorted by phase, and without --signal")
    if signal is None and signal_offset is not None:
        raise OptionError("--signal-offset needs --signal")
    if width is None and rule.count > len(scan.geometry):
        raise DataError(f"{name}: its {len(scan.geometry)} views cannot fill {rule.count} bins")
    orbit, times, values = classify_orbit(scan.geometry, name), view_times(scan), None
    if phases is not None:
        phases, origin = checked_phases(phases, scan), "the given phases"
        check_phases(scan, phases, origin)
    else:
        if signal is None:
            signal = signal_from_projections(scan)
        else:
            signal = on_view_clock(scan, signal, signal_offset)
            check_trace(scan, signal.at(times), signal.source.name)
        values = signal.at(times)
        phases, origin = _phases_if_any(signal, times, rule), signal.source.name
    if by == "phase":
        assert phases is not None
        chosen, percentages = _by_phase(phases, rule)
    else:
        assert signal is not None
        chosen, percentages = _by_amplitude(signal, times, rule), None
    if empty := [label for label, views in chosen.items() if not views.any()]:
        remedy = "use fewer --bins, or --equal-count" if width is None else "widen --width"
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
        ViewRecord(scan.geometry.angles % 360, scan.times, values, phases),
    )


def on_view_clock(scan: ProjectionScan, signal: Signal, offset: float | None) -> Signal:
    """A recorded trace, on the clock of `view_times`."""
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


def _phases_if_any(signal: Signal, times: np.ndarray, rule: Rule) -> np.ndarray | None:
    """Plain amplitudes need no whole breath."""
    try:
        return phase_at(signal, times)
    except DataError:
        if rule.by == "amplitude" and not rule.split:
            return None
        raise


def checked_phases(phases: np.ndarray, scan: ProjectionScan) -> np.ndarray:
    phases, count = np.asarray(phases, float), len(scan.geometry)
    if phases.shape != (count,) or not ((phases >= 0) & (phases <= 1)).all():
        raise DataError(f"{scan.source.name}: needs {count} phases from 0 to 1, one for each view")
    return phases % 1


def _by_phase(phases: np.ndarray, rule: Rule) -> tuple[Bins, tuple[float, ...]]:
    """Bins are centred on their phases, so the first reaches to both sides of end-inhale."""
    if rule.centre is not None and rule.width is not None:
        centre = rule.centre % 1
        inside = (phases - centre + rule.width / 2 + EDGE) % 1 < rule.width
        return {f"{_percent(centre)}%": inside}, (round(100 * centre, 6),)
    shifted = (phases + 0.5 / rule.count + EDGE) % 1
    index = _equal_counts(shifted, rule.count) if rule.equal_count else shifted * rule.count // 1
    chosen = {f"{_percent(n / rule.count)}%": index == n for n in range(rule.count)}
    return chosen, tuple(100 * n / rule.count for n in range(rule.count))


def _by_amplitude(signal: Signal, times: np.ndarray, rule: Rule) -> Bins:
    values = signal.at(times)
    if not np.ptp(values):
        raise DataError(f"{signal.source.name}: is flat throughout the scan")
    amplitudes = (values - values.min()) / np.ptp(values)
    everything = np.ones(len(times), bool)
    if rule.by == "amplitude" and not rule.split:
        return _levels(amplitudes, everything, rule)
    local, inhaling = local_amplitude_at(signal, times)
    amplitudes = amplitudes if rule.by == "amplitude" else local
    if not rule.split:
        return _levels(amplitudes, everything, rule)
    out, in_ = (_levels(amplitudes, among, rule) for among in (~inhaling, inhaling))
    falling = {f"{label} Ex": views for label, views in reversed(out.items())}
    return falling | {f"{label} In": views for label, views in in_.items()}


def _levels(amplitudes: np.ndarray, among: np.ndarray, rule: Rule) -> Bins:
    """From exhale upward. Bins of equal count are named by their share of the views."""
    if rule.centre is not None and rule.width is not None:
        # As in the paper's figure 4, a window at an extreme keeps its whole width.
        low = min(max(rule.centre - rule.width / 2, 0), 1 - rule.width)
        high = low + rule.width
        below = (amplitudes + EDGE < high) | (high + EDGE >= 1)
        return {f"{_percent(low)}-{_percent(high)}%": among & below & (amplitudes + EDGE >= low)}
    count = rule.count // 2 if rule.split else rule.count
    index = np.minimum((amplitudes + EDGE) * count // 1, count - 1)
    if rule.equal_count:
        index[among] = _equal_counts(amplitudes[among], count)
    return {
        f"{_percent(n / count)}-{_percent((n + 1) / count)}%": among & (index == n)
        for n in range(count)
    }


def _equal_counts(values: np.ndarray, count: int) -> np.ndarray:
    return values.argsort(kind="stable").argsort() * count // max(len(values), 1)


def _percent(fraction: float) -> str:
    return f"{round(100 * fraction, 2) + 0.0:g}"
