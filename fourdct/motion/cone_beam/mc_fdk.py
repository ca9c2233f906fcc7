"""Motion-compensated FDK: every view, backprojected through the motion that it saw.

Rit et al. 2007, section 2.3, with a state for each view in place of ten bins.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from fourdct.breathing.align import check_offset
from fourdct.breathing.from_projections import check_trace, signal_from_projections
from fourdct.breathing.view_clock import checked_phases, on_view_clock, view_times
from fourdct.data import (
    Field,
    Grid,
    Image,
    Moments,
    Motion,
    ProjectionScan,
    Signal,
    SliceScan,
    SliceTags,
    Source,
)
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError, OptionError
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.breath import breath_at
from fourdct.motion.cone_beam.isocentre import find_isocentre
from fourdct.motion.cone_beam.models import FieldModel, Model, SplineModel
from fourdct.motion.cone_beam.moving_fdk import check_room, moving_fdk, render_states
from fourdct.motion.cone_beam.view_states import diaphragm_mode, states_from_trace, view_state_space
from fourdct.motion.verdict import warn_if_failed
from fourdct.motion.warp import Reference
from fourdct.progress import log
from fourdct.recon.cone_beam.fdk import filtered_views, warn_of_gap
from fourdct.recon.cone_beam.field_of_view import checked_spans, spans_in_view, within
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.opposed import check_signs
from fourdct.recon.cone_beam.projectors import whole_scan
from fourdct.recon.cone_beam.scatter import with_scatter_removed

_EDGE_MM, _LEAST_SHARPENING = 1.5, 1.01
"""Edges of that width must gain this factor in energy, or the motion is doubted."""
_MOST_MISS, _HARMLESS_MISS_MM = 0.5, 2.0
"""A trace may disagree with the views by that share of the usual breath, or by that distance."""


def mc_fdk(
    motion: Motion | Field,
    scan: ProjectionScan,
    signal: Signal | None = None,
    *,
    phases: np.ndarray | None = None,
    signal_offset: float | None = None,
    isocentre: Triple | Image | SliceScan | None = None,
    at: Moments | None = None,
    state: str | None = None,
    grid: Grid | None = None,
    **filtering: Any,
) -> Image:
    """Ten phases of the motion's breath, each from all the views, about the scan's isocentre.

    Each view's state comes from `signal`, or from its fraction of that breath in `phases`, or
    else from the views. `isocentre` is its place in the motion's coordinates, or the scan that
    the motion was fitted to, in which it is then found; RTK's fields need none. `at` and `state`
    are as in `mc_recon`. `grid`, `filter`, `cutoff`, `thickness`, `truncation_correction` and
    `water` are as in `recon_fdk`.
    """
    if isinstance(motion, Field):
        motion.check_is_cycle()
    elif motion.breaths is None:
        raise DataError(f"{motion.source.name}: is of an ungated scan, so it holds no breath")
    name, geometry = scan.source.name, scan.geometry
    if phases is not None and signal is not None:
        raise OptionError("give --phases or --signal, not both")
    check_offset(signal, signal_offset)
    scan = with_scatter_removed(scan, isocentre if isinstance(isocentre, Image) else None)
    views, grid = filtered_views(scan, grid, **filtering)
    warn_of_gap(views.orbit, np.ones(len(geometry)), name, "the scan")
    check_signs(scan)
    model = _placed(motion, isocentre, views, scan)
    mode = diaphragm_mode(model.breath, model.moves)
    _check_end_inhale(mode.amplitude(model.breath), motion.source.name)
    states = _states_of_views(model, mode, scan, signal, signal_offset, phases)
    wanted = view_state_space(model.breath, mode, states, scan, grid).choose(at, state)

    check_room(views, model, wanted.values, grid, name)
    spans = checked_spans(geometry, views.orbit, grid, name)
    _check_overlap(model.grid, grid, within(spans, grid), motion.source.name, name)
    reference = moving_fdk(views, scan, model, states, wanted.values, grid)
    _check_sharper(reference, views, motion.source.name, name)
    voxels = render_states(reference, model, wanted.values, grid, spans)
    if isinstance(motion, Motion):
        warn_if_failed(motion)
    history = (*motion.source.history, *scan.source.history)
    source = Source(name, history=history, dicom=scan.source.dicom, position=scan.source.position)
    tags = SliceTags(views.filter.thickness or None)
    return Image(voxels, grid, wanted.phases, wanted.labels, tags=tags, source=source)


def _placed(
    motion: Motion | Field,
    isocentre: Triple | Image | SliceScan | None,
    views: FilteredViews,
    scan: ProjectionScan,
) -> Model:
    if isinstance(isocentre, Image | SliceScan):
        if not isocentre.grid.matches(motion.grid):
            raise DataError(
                f"{isocentre.source.name}: is not on the grid of {motion.source.name}, so the "
                "isocentre cannot be found in it; give --isocentre"
            )
        isocentre = find_isocentre(views, scan, isocentre, "give --isocentre")
    if isinstance(motion, Field):
        return FieldModel(motion, (0, 0, 0) if isocentre is None else isocentre)
    if isocentre is None:
        raise OptionError(f"{motion.source.name} has coordinates of its own; give the isocentre")
    return SplineModel(motion, isocentre)


def _states_of_views(
    model: Model,
    mode: PrincipalMode,
    scan: ProjectionScan,
    signal: Signal | None,
    offset: float | None,
    phases: np.ndarray | None,
) -> np.ndarray:
    if phases is not None:
        return breath_at(model.breath, checked_phases(phases, scan))
    times = view_times(scan)
    if signal is None:
        signal = signal_from_projections(scan)
        return states_from_trace(model.breath, mode, signal, times, signal.at(times))
    signal = on_view_clock(scan, signal, offset)
    seen = check_trace(scan, signal.at(times), signal.source.name)
    states = states_from_trace(model.breath, mode, signal, times, (seen or signal).at(times))
    if seen:
        usual = np.ptp(mode.amplitude(model.breath))
        _check_amplitudes(mode.amplitude(states), usual, seen, signal.source.name)
    return states


def _check_amplitudes(amplitudes: np.ndarray, usual: float, seen: Signal, name: str) -> None:
    """A marker on the chest may show a sigh or a cough that the diaphragm did not make."""
    misses = np.abs(amplitudes - np.polyval(np.polyfit(seen.values, amplitudes, 1), seen.values))
    if misses.max() > max(_MOST_MISS * usual, _HARMLESS_MISS_MM):
        log.warning(
            "%s: at %.1f s it puts the lungs %.0f mm from where the views show them; "
            "without --signal, the views are followed",
            *(name, seen.times[misses.argmax()], misses.max()),
        )


def _check_end_inhale(amplitudes: np.ndarray, name: str) -> None:
    peak = amplitudes.argmax() / len(amplitudes)
    if np.ptp(amplitudes) > 1 and 0.2 < peak < 0.8:
        log.warning("%s: has end-inhale near %.0f%%, not at phase 0%%", name, 100 * peak)


def _check_overlap(known: Grid, grid: Grid, seen: np.ndarray, motion: str, scan: str) -> None:
    x, y, z = (
        np.abs(grid.centres(a) - known.centres(a).mean()) <= known.size[a] * known.spacing[a] / 2
        for a in range(3)
    )
    if not seen[np.ix_(z, y, x)].any():
        raise DataError(
            f"{motion}: about the isocentre it covers {known}, which is none of the image of "
            f"{scan}; check --isocentre"
        )
    if len(beyond := grid.centres(2)[~z & seen.any(axis=(1, 2))]):
        log.warning(
            "%s: knows the motion only from z = %.0f to %.0f mm; %d slices lie beyond that",
            *(motion, *known.centres(2)[[0, -1]], len(beyond)),
        )


def _check_sharper(reference: Reference, views: FilteredViews, motion: str, scan: str) -> None:
    """The right motion brings edges together, and any other smears those that were still."""
    grid = reference.grid
    step = max(int(4 / max(grid.spacing[:2])), 1)
    moved = reference.values[:, ::step, ::step] * np.float32(views.water / -AIR_HU)
    some = Grid(moved.shape[::-1], tuple(np.multiply(grid.spacing, [step, step, 1])), grid.origin)
    spans = spans_in_view(views.panel, views.orbit, some, (-5, -10))
    still = whole_scan(views, some, spans_in_view(views.panel, views.orbit, some), "still views")
    inside, width = within(spans, some), max(_EDGE_MM / grid.spacing[2], 0.6)
    after, before = (
        np.square(ndimage.gaussian_filter1d(v, width, axis=0, order=1)[inside], dtype=float).sum()
        for v in (moved, still)
    )
    if not before:
        return
    if after >= _LEAST_SHARPENING * before:
        log.info("%s: makes edges across the axis %.2f times as sharp", motion, after / before)
    else:
        log.warning(
            "%s: does not make %s sharper (its edges have %.2f of their energy in plain FDK); "
            "check the trace or the phases, and the isocentre",
            *(motion, scan, after / before),
        )
