"""A structure in every phase, and the internal target volume that it sweeps out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fourdct.data import Grid, Image, Motion, Source, Structure, Target
from fourdct.data.boxes import box_of, describe_box
from fourdct.data.structures import REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.motion.states import checked_breaths
from fourdct.planning.names import PHASE, state_named, usual_names
from fourdct.planning.outlines import traced
from fourdct.planning.propagator import Propagated, Propagator
from fourdct.progress import log, progress

MASK_UNITS = "mask"


def propagate(
    motion: Motion,
    drawn: Structure | Image,
    *,
    drawn_on: str | None = None,
    states: Sequence[str] | None = None,
    grid: Grid | None = None,
) -> Target:
    """A structure or a mask in ten phases of the representative breath, or in other `states`.

    `drawn_on` is the state that it shows, unless the structure knows. States are named as for
    `displacement_field`; "scan:50%" is a phase as the scanner sorted it. `grid` is that of
    `mc_recon`'s volumes unless given.
    """
    checked_breaths(motion)
    wanted = [state_named(motion, name) for name in states or usual_names(motion)]
    result = _Result(motion, drawn, drawn_on, grid, len(wanted))
    for state in progress(wanted, "carrying"):
        carried = result.carrier.carried(state.values)
        result.add(state.name, carried, state.name, f"carried from {result.carrier.state.name}")
    return result.finished()


def itv(
    motion: Motion,
    drawn: Structure | Image,
    *,
    drawn_on: str | None = None,
    percentile: float | None = None,
    grid: Grid | None = None,
) -> Target:
    """Wherever a structure goes during the representative breath, also between its ten phases.

    With a `percentile`, also during that share of the scan's own breaths: those that stray least
    from the representative one. The other arguments are those of `propagate`.
    """
    checked_breaths(motion)
    if percentile is not None and not 0 < percentile <= 100:
        raise OptionError(f"--percentile must be above 0 and at most 100, not {percentile:g}")
    result = _Result(motion, drawn, drawn_on, grid, 1)
    carrier = result.carrier
    states, covered = carrier.sweep.states(percentile)
    union = carrier.carried(states[0])
    for state in progress(states[1:], "sweeping"):
        union = _union(union, carrier.carried(state))
    label = "ITV" if percentile is None else f"ITV{percentile:g}"
    result.add(label, union, None, f"drawn on {carrier.state.name}, over {covered}")
    return result.finished()


def _union(a: Propagated, b: Propagated) -> Propagated:
    box = box_of(np.hstack([a.grid.box, b.grid.box]))
    size = np.rint(np.ptp(box, axis=1) / a.grid.spacing)
    grid = Grid(tuple(size), a.grid.spacing, tuple(np.minimum(a.grid.origin, b.grid.origin)))
    depths = np.full(grid.shape, -1, np.float32)
    for part in (a, b):
        own = depths[grid.within(part.grid.box)]
        np.maximum(own, part.depths, out=own)
    return Propagated(depths, grid, a.folded or b.folded)


class _Result:
    """Gathers the volumes of a Target, and what the user must be told about them."""

    def __init__(
        self,
        motion: Motion,
        drawn: Structure | Image,
        drawn_on: str | None,
        grid: Grid | None,
        count: int,
    ) -> None:
        self.motion, self.grid = motion, grid or motion.image_grid
        self.source = Source(drawn.source.name, history=motion.source.history)
        self.title = drawn.name if isinstance(drawn, Structure) else "mask"
        check_grid_fits(self.grid, 2 * count, self.source.name)
        self.carrier = Propagator(motion, drawn, drawn_on, self.grid)
        self.voxels = np.zeros((count, *self.grid.shape), np.int16)
        self.labels: list[str] = []
        self.structures: list[Structure] = []
        self.doubts: dict[str, list[str]] = {}

    def add(self, label: str, carried: Propagated, state: str | None, description: str) -> None:
        inside, name = carried.depths > 0, self.source.name
        doubts = ["lies where the motion folds"] * carried.folded
        doubts += ["was drawn up to the scan's edge, and may go on beyond"] * self.carrier.cut_off
        if state != REFERENCE and (
            unknown := _share_beyond(inside, carried, self.motion.known_box)
        ):
            where = describe_box(self.motion.known_box)
            if unknown > 0.5 and self.motion.registration:
                raise DataError(
                    f"{name}: in {label}, {unknown:.0%} of {self.title!r} lies beyond {where}, "
                    f"where {self.motion.source.name} is known; register the slices that show it"
                )
            doubts.append(f"leaves {where}, beyond which the motion is a guess")
        kept = carried.grid.within(self.grid.box)
        if not inside[kept].any():
            raise DataError(f"{name}: in {label}, {self.title!r} holds no voxel of {self.grid}")
        if _share_beyond(inside, carried, self.grid.box):
            doubts.append("is cut off at the edge of the image")
        part = carried.grid.part(kept)
        self.voxels[len(self.labels)][self.grid.within(part.box)] = inside[kept]
        millilitres = np.count_nonzero(inside[kept]) * np.prod(part.spacing) / 1000
        log.info("%s of %r: %.2f ml, %s", label, self.title, millilitres, description)
        for doubt in doubts:
            self.doubts.setdefault(doubt, []).append(label)
        contours = traced(carried.depths[kept], part)
        text = "; ".join([description, *doubts])
        # Planning systems cut names short, so what tells them apart comes first.
        about: dict[str, Any] = {"description": text, "source": self.source, "grid": self.grid}
        self.structures.append(Structure(f"{label} {self.title}", contours, state, **about))
        self.labels.append(label)

    def finished(self) -> Target:
        for doubt, labels in self.doubts.items():
            log.warning("%s: %r %s (%s)", self.source.name, self.title, doubt, ", ".join(labels))
        phases = tuple(float(found[1]) for n in self.labels if (found := PHASE.fullmatch(n)))
        by_phase = len(phases) == len(self.labels) and (np.diff(phases) > 0).all()
        mask = Image(self.voxels, self.grid, units=MASK_UNITS, source=self.source)
        mask = replace(mask, phases=phases) if by_phase else replace(mask, labels=(*self.labels,))
        return Target(mask, tuple(self.structures))


def _share_beyond(inside: np.ndarray, carried: Propagated, box: np.ndarray) -> float:
    return float(1 - inside[carried.grid.within(box)].sum() / inside.sum()) if inside.any() else 0
