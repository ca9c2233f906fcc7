"""The paths of targets of every kind, and what is left of their motion in a gating window."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from fourdct.data import Image, Moments, Motion, Paths, Points, Structure
from fourdct.data.structures import STRUCTURE_UNITS
from fourdct.errors import OptionError
from fourdct.metrics.masks import spread_evenly
from fourdct.motion import track as tracking
from fourdct.motion.gating import moment_phases, whole_breath
from fourdct.motion.state_maps import to_reference
from fourdct.motion.state_names import Window
from fourdct.motion.states import State, States, StateSpace, state_named
from fourdct.planning.propagator import Propagator
from fourdct.planning.signed_distance import as_mask, drawn_box
from fourdct.planning.targets import Drawn, as_points, state_or_reference
from fourdct.progress import log

Targets = Drawn | Sequence[Structure | Image]
Row = dict[str, Any]
USUAL_WINDOWS = (
    *(Window(start, width) for width in range(10, 100, 10) for start in range(0, 100, 10)),
    Window(0, 100),
)
MOST_GATED, MOST_MOMENTS = 100, 2000


def track(
    motion: Motion,
    what: Targets,
    *,
    drawn_on: str | None = None,
    at: Moments | None = None,
    breath: bool = False,
    window: str | None = None,
) -> Paths:
    """The paths of points (x, y, z in mm), or of the centres of masks or structures.

    `drawn_on` is the state that they show. Without it, a structure must know its own, and points
    and masks lie in the motion's reference. The paths run over every moment of the scan; or over
    ten phases of the representative breath, if `breath` is set or the scan's couch positions
    share no clock. A `window` such as "40%:60%" keeps only those phases.
    """
    follow = partial(tracking.track, motion, at=at, breath=breath, window=window)
    return _joined(motion, what, drawn_on, lambda one, state: follow(one, drawn_on=state))


def _joined(
    motion: Motion,
    what: Targets,
    drawn_on: str | None,
    follow: Callable[[Points | Image, str | None], Paths],
) -> Paths:
    is_list = isinstance(what, list | tuple) and what and isinstance(what[0], Structure | Image)
    several: Any = what if is_list else [what]
    parts = []
    for one in map(as_points, several):
        state = state_or_reference(motion, one, drawn_on)
        parts.append(
            follow(as_mask(one, motion.grid) if isinstance(one, Structure) else one, state)
        )
    radii = [part.uncertainty for part in parts if part.uncertainty is not None]
    return replace(
        parts[0],
        points=tuple(label for part in parts for label in part.points),
        places=np.concatenate([part.places for part in parts]),
        doubtful=np.concatenate([part.doubtful for part in parts]),
        uncertainty=np.concatenate(radii) if radii else None,
    )


def gating_table(
    motion: Motion, what: Targets, *, drawn_on: str | None = None, windows: str | Sequence[str] = ()
) -> list[Row]:
    """A row for each target and gating window, with its duty cycle and its residual motion in mm.

    The usual `windows` are all that open and close at a tenth of the breath. The residual motion
    is that of the representative breath, and the last column that of all the scan's breaths.
    """
    texts = [windows] if isinstance(windows, str) else windows
    gates = [Window.parse(text) for text in texts] or USUAL_WINDOWS
    space, steps = StateSpace.of(motion), np.arange(100.0)
    whole_breath(motion)
    steps = np.unique([*steps, *(phase for gate in gates for phase in gate.phases(100))])
    some = spread_evenly(len(motion.surrogates), MOST_MOMENTS)
    moments = some[np.unique(motion.surrogates[some], axis=0, return_index=True)[1]]
    phases = moment_phases(motion)[moments]
    values = np.vstack([[space.at_phase(step) for step in steps], motion.surrogates[moments]])

    def follow(one: Points | Image, state: str | None) -> Paths:
        if isinstance(one, Points) and len(one.places) > MOST_GATED:
            raise OptionError(f"{one.name}: a gating table takes up to {MOST_GATED} points")
        return tracking.follow(motion, one, state, States(values, labels=("",) * len(values)))

    paths, rows = _joined(motion, what, drawn_on, follow), []
    for label, path in zip(paths.points, paths.places, strict=True):
        own = []
        for gate in gates:
            usual, seen = (
                path[: len(steps)][gate.holds(steps)],
                path[len(steps) :][gate.holds(phases)],
            )
            spans = np.ptp(usual, axis=0).round(2).tolist()
            own.append(
                {"point": label, "window": str(gate), "duty_cycle": round(gate.width / 100, 4)}
                | {f"residual_{axis}": mm for axis, mm in zip("xyz", spans, strict=True)}
                | {"residual_mm": _widest(usual)}
                | {"scan_residual_mm": None if motion.field_per_phase else _widest(seen)}
            )
        _announce_best(own)
        rows += own
    return rows


def _widest(places: np.ndarray) -> float | None:
    return round(float(pdist(places).max()), 2) if len(places) > 1 else None


def _announce_best(rows: list[Row]) -> None:
    for duty in sorted({row["duty_cycle"] for row in rows}):
        best = min(
            (r for r in rows if r["duty_cycle"] == duty), key=lambda r: r["residual_mm"] or 0
        )
        log.info(
            "%r: at a duty cycle of %.0f%%, %s leaves %.1f mm",
            *(best["point"], 100 * duty, best["window"], best["residual_mm"] or 0),
        )


def in_reference(motion: Motion, drawn: Drawn, drawn_on: str | None) -> Points | Image:
    """A target as the motion's reference has it. A mask gets fine voxels, to keep its centre."""
    one = as_points(drawn)
    if (name := state_or_reference(motion, one, drawn_on)) is None:
        return as_mask(one, motion.grid) if isinstance(one, Structure) else one
    if isinstance(one, Points):
        tracking.check_inside(motion, one.places, one.name, name)
        return replace(one, places=to_reference(motion, state_named(motion, name), one.places))
    step = max(min(motion.grid.spacing) / 2, np.ptp(drawn_box(one), axis=1).max() / 100)
    propagator = Propagator(motion, one, name, replace(motion.grid, spacing=(step, step, step)))
    moved = propagator.to_state(State("", np.zeros_like(propagator.state.values)))
    voxels = (moved.distance > 0).astype(np.int16)[None]
    return Image(voxels, moved.grid, None, (propagator.title,), STRUCTURE_UNITS, source=one.source)
