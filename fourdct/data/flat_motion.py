"""A Motion as one flat record, the same for every kind of scan.

NPZ files store that form, and release 0.1.0 had it in Python too. Where a kind of scan has no
moments or no breath, the record holds placeholders. Nothing else in fourdct should read it.
"""

from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from fourdct.data.acquisition import (
    Acquisition,
    ConeBeamViews,
    Registered,
    Slabs,
    SpiralFrames,
    Ungated,
)
from fourdct.data.deformation import Breaths, Deformation
from fourdct.data.grid import Grid
from fourdct.data.scan_link import ScanLink
from fourdct.data.source import Source
from fourdct.data.timeline import Timeline

_ONLY_FLAT = {"timeline", "breath", "deepest", "shallowest", "misfit", "registration"}
_SHARED = "explained", "method", "grid", "scan", "source", "settings"
T = TypeVar("T", bound=type)


def flattened(motion: Any) -> dict[str, Any]:
    """A Motion's flat record, as arguments of `from_flat`."""
    deformation, timeline, breaths = motion.deformation, motion.timeline, motion.breaths
    if breaths is None:
        states, zero = Ungated.states_around_passing(), np.zeros(2, np.float32)
        deformation, breaths = replace(deformation, surrogates=states), Breaths(None, *[zero] * 3)
        timeline = Timeline.at_one_position(timeline.slice_count, len(states))
    usual = breaths.representative
    return {name: getattr(motion, name) for name in (*_SHARED, "registration")} | {
        "deformation": deformation,
        "timeline": timeline,
        "breath": breaths.mid_position[None] if usual is None else usual,
        "deepest": breaths.deepest,
        "shallowest": breaths.shallowest,
        "misfit": np.resize(motion.residuals, timeline.count),
        "kind": type(motion.acquisition),
        "details": {} if motion.registration else vars(motion.acquisition),
    }


def from_flat(
    deformation: Deformation,
    timeline: Timeline,
    breath: np.ndarray,
    deepest: np.ndarray,
    shallowest: np.ndarray,
    misfit: np.ndarray,
    explained: float,
    method: str,
    grid: Grid,
    scan: ScanLink,
    source: Source | None = None,
    registration: Registered | None = None,
    *,
    settings: dict[str, Any] | None = None,
    kind: type[Acquisition] | None = None,
    details: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """A Motion's own arguments. A record that states no `kind` is recognised by what it holds.

    `details` are the further fields of that kind.
    """
    if breath.ndim != 2 or not len(breath):
        raise ValueError("its breath has no states")
    if kind is None or (kind is Registered and registration is None):
        raw = ConeBeamViews if timeline.seen is None else SpiralFrames
        sliced = timeline.seen is None and not scan.has_views
        kind = Ungated if method == "conjugate" else Slabs if sliced else raw
    middle = breath.mean(axis=0) if registration else np.zeros_like(breath[0])
    breaths = Breaths(breath if len(breath) > 1 else None, middle, deepest, shallowest)
    if kind is Ungated:
        deformation = replace(deformation, surrogates=deformation.surrogates[:0])
        timeline, misfit = Timeline.at_one_position(timeline.slice_count, 0), misfit[:1]
    shared = explained, method, grid, scan, source or Source(), settings or {}
    own: dict[str, Any] = (details or {}) | {"timeline": timeline}
    return dict(zip(_SHARED, shared, strict=True)) | {
        "deformation": deformation,
        "acquisition": replace(registration, **own) if registration else kind(**own),
        "breaths": None if kind is Ungated else breaths,
        "residuals": misfit,
    }


class FlatAttributes:
    """Keeps the attributes of release 0.1.0 readable."""

    breath = property(lambda self: flattened(self)["breath"])
    deepest = property(lambda self: flattened(self)["deepest"])
    shallowest = property(lambda self: flattened(self)["shallowest"])
    misfit = property(lambda self: flattened(self)["misfit"])
    ungated = property(lambda self: isinstance(self.acquisition, Ungated))
    cone_beam = property(lambda self: isinstance(self.acquisition, ConeBeamViews))


def accepting_flat_arguments(cls: T) -> T:
    """Keeps the constructor of release 0.1.0 working, also through `dataclasses.replace`."""
    own = vars(cls)["__init__"]

    @wraps(own)
    def either(self: Any, *args: Any, **given: Any) -> None:
        flat = {name: given.pop(name) for name in _ONLY_FLAT & given.keys()}
        if flat and "acquisition" in given:
            args, given = (), from_flat(**flattened(cls(**given)) | flat)
        elif flat or any(isinstance(argument, Timeline) for argument in args):
            args, given = (), from_flat(*args, **given, **flat)
        own(self, *args, **given)

    cls.__init__ = either  # type: ignore[misc]
    return cls
