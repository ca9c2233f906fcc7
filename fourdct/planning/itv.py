"""A structure in every phase, and the internal target volume that it sweeps out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from fourdct.data import Grid, Image, Motion, Source, Structure, Target
from fourdct.data.boxes import box_of, describe_box
from fourdct.data.grid import Triple
from fourdct.data.structures import MASK_UNITS, REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.motion.gating import whole_breath
from fourdct.motion.state_names import PHASE, Window
from fourdct.motion.states import State, checked_breaths, states_named
from fourdct.motion.verdict import warn_of_findings
from fourdct.planning.contours import traced
from fourdct.planning.margins import checked_margin, fine_grid, grown, margin_name
from fourdct.planning.propagator import Propagated, Propagator
from fourdct.planning.targets import Drawn, as_shape, drawn_state
from fourdct.progress import log, progress


def propagate(
    motion: Motion,
    drawn: Drawn,
    *,
    drawn_on: str | None = None,
    states: str | Sequence[str] | None = None,
    grid: Grid | None = None,
) -> Target:
    """A structure, a mask or a point in ten phases of the representative breath, or in `states`.

    `drawn_on` is the state that it shows, unless it knows. States are named as for
    `displacement_field`. `grid` is that of `mc_recon`'s volumes unless given.
    """
    propagator = propagator_of(motion, drawn, drawn_on, grid)
    names = [states] if isinstance(states, str) else states or ()
    return in_states(propagator, [one for name in names for one in states_named(motion, name)])


def itv(
    motion: Motion,
    drawn: Drawn,
    *,
    drawn_on: str | None = None,
    percentile: float | None = None,
    window: str | None = None,
    margin: float | Triple = 0.0,
    grid: Grid | None = None,
) -> Target:
    """Wherever a structure goes during the representative breath, also between its ten phases.

    With a `percentile`, also during that share of the scan's own breaths: those that stray least
    from the representative one. A `window` such as "40%:60%" keeps only those phases. `margin`
    grows the result, by one distance in mm or by one for each of x, y and z. The other arguments
    are those of `propagate`.
    """
    gate, radii = None if window is None else Window.parse(window), checked_margin(margin)
    return swept_volume(propagator_of(motion, drawn, drawn_on, grid), percentile, gate, radii)


def propagator_of(
    motion: Motion, drawn: Drawn, drawn_on: str | None, grid: Grid | None
) -> Propagator:
    checked_breaths(motion)
    shape = as_shape(drawn)
    return Propagator(
        motion, shape, drawn_state(motion, shape, drawn_on), grid or motion.image_grid
    )


def in_states(
    propagator: Propagator, states: Sequence[State] = (), window: Window | None = None
) -> Target:
    """Does the work of `propagate`, with a Propagator that may serve for the ITV too."""
    states = states or states_named(propagator.motion, None)
    if window:
        whole_breath(propagator.motion)
        states = [s for s in states if s.phase is not None and window.holds(np.array(s.phase))]
        if not states:
            raise OptionError(f"--phases: there is none in the window {window}")
    target = _TargetBuilder(propagator, len(states))
    description = f"propagated from {propagator.state.name}"
    for state in progress(states, "propagating"):
        moved = propagator.to_state(state)
        target.add(state.name, moved, state.name, description, propagator.interpreted_type)
    return target.finished()


def swept_volume(
    propagator: Propagator, percentile: float | None, window: Window | None, margin: Triple
) -> Target:
    """Does the work of `itv`: unites the structure over the states that the ITV must cover."""
    target, grid = _TargetBuilder(propagator, 1), propagator.grid
    states, covered = propagator.sampled.itv_states(percentile, window)
    swept_on = fine_grid(grid, propagator.box) if any(margin) else grid
    moved = (propagator.to_state(State("", s), swept_on) for s in progress(states, "sweeping"))
    union, label = reduce(_union, moved), "ITV" if percentile is None else f"ITV{percentile:g}"
    if any(margin):
        union, label = grown(union, margin, grid, propagator.name), f"{label}+{margin_name(margin)}"
        covered += ", grown by {:g}, {:g} and {:g} mm along x, y and z".format(*margin)
    label += f" {window}" if window else ""
    kind = "PTV" if any(margin) else "CTV"  # DICOM has no term for an ITV.
    target.add(label, union, None, f"drawn on {propagator.state.name}, over {covered}", kind)
    amplitude = propagator.amplitude(states)
    log.info(
        "%r travels %.1f mm along x, %.1f along y and %.1f along z", propagator.title, *amplitude
    )
    return replace(target.finished(), amplitude=amplitude)


def _union(a: Propagated, b: Propagated) -> Propagated:
    box = box_of(np.hstack([a.grid.box, b.grid.box]))
    size = np.rint(np.ptp(box, axis=1) / a.grid.spacing)
    grid = Grid(tuple(size), a.grid.spacing, tuple(np.minimum(a.grid.origin, b.grid.origin)))
    distance = np.full(grid.shape, -1, np.float32)
    for part in (a, b):
        own = distance[grid.within(part.grid.box)]
        np.maximum(own, part.distance, out=own)
    return Propagated(distance, grid, a.folded or b.folded)


class _TargetBuilder:
    """Gathers the volumes of a Target, and what the user must be told about them."""

    def __init__(self, propagator: Propagator, count: int) -> None:
        self.motion, self.grid, self.title = propagator.motion, propagator.grid, propagator.title
        self.source = Source(propagator.name, history=self.motion.source.history)
        self.drawn_to_edge = propagator.cut_off
        check_grid_fits(self.grid, 2 * count, self.source.name)
        self.voxels = np.zeros((count, *self.grid.shape), np.int16)
        self.labels: list[str] = []
        self.structures: list[Structure] = []
        self.doubts: dict[str, list[str]] = {}

    def add(
        self, label: str, moved: Propagated, state: str | None, description: str, kind: str
    ) -> None:
        inside, name = moved.distance > 0, self.source.name
        doubts = ["lies where the motion folds"] * moved.folded
        doubts += ["was drawn up to the scan's edge, and may go on beyond"] * self.drawn_to_edge
        unknown = _share_beyond(inside, moved, self.motion.known_box)
        if unknown and state != REFERENCE:
            where = describe_box(self.motion.known_box)
            if unknown > 0.5 and self.motion.registration:
                raise DataError(
                    f"{name}: in {label}, {unknown:.0%} of {self.title!r} lies beyond {where}, "
                    f"where {self.motion.source.name} is known; register the slices that show it"
                )
            doubts.append(f"leaves {where}, beyond which the motion is a guess")
        kept = moved.grid.within(self.grid.box)
        if not inside[kept].any():
            raise DataError(f"{name}: in {label}, {self.title!r} holds no voxel of {self.grid}")
        if _share_beyond(inside, moved, self.grid.box):
            doubts.append("is cut off at the edge of the image")
        part = moved.grid.part(kept)
        self.voxels[len(self.labels)][self.grid.within(part.box)] = inside[kept]
        millilitres = np.count_nonzero(inside[kept]) * np.prod(part.spacing) / 1000
        log.info("%s of %r: %.2f ml, %s", label, self.title, millilitres, description)
        for doubt in doubts:
            self.doubts.setdefault(doubt, []).append(label)
        contours = traced(moved.distance[kept], part)
        text = "; ".join([description, *doubts])
        # Planning systems cut names short, so what tells them apart comes first.
        title = f"{label} {self.title}"
        self.structures.append(
            Structure(title, contours, state, False, text, self.source, self.grid, kind)
        )
        self.labels.append(label)

    def finished(self) -> Target:
        for doubt, labels in self.doubts.items():
            log.warning("%s: %r %s (%s)", self.source.name, self.title, doubt, ", ".join(labels))
        reached = box_of(self.grid.places(self.voxels.max(axis=0) > 0).T)
        warn_of_findings(self.motion, {repr(self.title): reached})
        phases = tuple(float(found[1]) for n in self.labels if (found := PHASE.fullmatch(n)))
        by_phase = len(phases) == len(self.labels) and (np.diff(phases) > 0).all()
        mask = Image(self.voxels, self.grid, units=MASK_UNITS, source=self.source)
        mask = replace(mask, phases=phases) if by_phase else replace(mask, labels=(*self.labels,))
        return Target(mask, tuple(self.structures))


def _share_beyond(inside: np.ndarray, moved: Propagated, box: np.ndarray) -> float:
    return float(1 - inside[moved.grid.within(box)].sum() / inside.sum()) if inside.any() else 0
